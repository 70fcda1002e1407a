"""A model's density, cut at the values of its households and members."""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import ancestors, graph_replace, rewrite_graph

from panelzoo.blocks.declared import Declared
from panelzoo.errors import listing
from panelzoo.inference.density import Layout
from panelzoo.inference.graphs import UNIT_DIMS, Point, dims_of, unit_dim
from panelzoo.inference.guard import GraphMismatch, NoSteps
from panelzoo.inference.panel_logit import FusedLogit
from panelzoo.inference.tape.function import data_changed
from panelzoo.likelihoods.fused import Tensor


class Part(NamedTuple):
    """Some of a level's terms: a declared population, or a variable of the units that an edit has added."""

    variable: Tensor
    shape: tuple[int, ...]  # of the variable
    values: Tensor  # (unit, term): a stand-in
    mark: Declared | None

    @property
    def size(self) -> int:
        return self.values.type.shape[1]


class Frame(NamedTuple):
    """A level's normal population."""

    mean: Tensor  # (term, unit)
    precision: Tensor
    constant: Tensor  # what its log density has beside the quadratic form, for all units or for each


def placeholder(shape: tuple[int, ...]) -> Tensor:
    return pt.tensor(dtype="float64", shape=shape)


def lower_inverse(root: Tensor, size: int) -> Tensor:
    return pt.linalg.solve_triangular(root, np.eye(size), lower=True)


def log_determinant(root: Tensor) -> Tensor:
    return pt.log(pt.diagonal(root) ** 2).sum() / 2


def replaced(tensor: Tensor, known: dict[Tensor, Tensor]) -> Tensor:
    return graph_replace(tensor.copy(), known, strict=False)


class Cut:
    """Its tensors are functions of the population's value variables and of the parts' stand-ins.

    `density` is by household, with a last entry for the rest. It lacks the declared populations' own priors.
    """

    def __init__(self, model: pm.Model, marks: list[Declared], start: Point) -> None:
        if any(variable.dtype != "float64" for variable in model.free_RVs):
            raise NoSteps("they are for normal populations, not for segments")
        self.model, self.households, self._fused = model, len(model.coords["household"]), list[FusedLogit]()
        self.owners = {
            unit: mark.household_of_unit for unit in UNIT_DIMS for mark in marks if mark.unit == unit
        }
        self.parts = {unit: list[Part]() for unit in self.owners}
        for variable in model.free_RVs:
            if unit := unit_dim(model, variable):
                if unit not in self.parts or dims_of(model, variable)[0] != unit:
                    raise GraphMismatch(
                        f"{variable.name} does not start with the dim of a declared population"
                    )
                shape = start[model.rvs_to_values[variable].name].shape
                mark = next((own for own in marks if own.raw is variable), None)
                self.parts[unit].append(
                    Part(variable, shape, placeholder((shape[0], math.prod(shape[1:]))), mark)
                )
        self.all_parts = [part for own in self.parts.values() for part in own]
        terms = self._terms()
        self._read = set(ancestors([terms[variable] for variable in model.observed_RVs]))
        owners = {"household": np.arange(self.households), "obs": marks[0].household_of_row} | self.owners
        density = replaced(self._by_household(terms, owners), self._stand_ins)
        self.density = rewrite_graph(density, include=("canonicalize", "stabilize"))

    def _terms(self) -> dict[Tensor, Tensor]:
        """Each variable's log density. The marks point into the graph of random variables, so that is what is cut."""
        model, marks = self.model, [(part, part.mark) for part in self.all_parts if part.mark]
        raws = {mark.raw: mark.raw.type() for _, mark in marks}
        values = {mark.values: mark.values.type.filter_variable(part.values) for part, mark in marks}
        variables = [variable for variable in model.basic_RVs if variable not in raws]
        marked = {(mark.raw, name): getattr(mark, name) for _, mark in marks for name in ("mean", "roots")}
        others = [own.copy() for own in (*model.potentials, *marked.values())]
        new = graph_replace([*variables, *others], values | raws, strict=False)
        mapping = {
            name: {own: getattr(model, name)[old] for old, own in zip(variables, new, strict=False)}
            for name in ("rvs_to_values", "rvs_to_transforms")
        }
        terms = transformed_conditional_logp(new[: len(variables)], **mapping)
        others = replace_rvs_by_values(new[len(variables) :], **mapping)
        self._marked = dict(zip(marked, others[len(model.potentials) :], strict=True))
        self._stand_ins = {
            raws[part.variable] if part.mark else model.rvs_to_values[part.variable]: self._raw(part)
            for part in self.all_parts
        }
        return dict(zip(variables + model.potentials, terms + others, strict=False))

    def _raw(self, part: Part) -> Tensor:
        raw = part.values
        if part.mark:
            raw = raw - self._marked[part.variable, "mean"]
        if part.mark and not part.mark.centred:
            raw = raw @ lower_inverse(self._marked[part.variable, "roots"][0], part.size).T
        return raw.reshape(part.shape)

    def raws(self) -> list[Tensor]:
        """The graph's own variable for each of `all_parts`."""
        return [replaced(self._raw(part), self._stand_ins) for part in self.all_parts]

    def log_roots(self) -> Tensor:
        """The log Jacobian of all values in those variables."""
        scaled = [part for part in self.all_parts if part.mark and not part.mark.centred]
        logs = [part.shape[0] * log_determinant(self._marked[part.variable, "roots"][0]) for part in scaled]
        return replaced(sum(logs, pt.zeros(())), self._stand_ins)

    def read(self, layout: Layout) -> np.ndarray:
        """The positions of the population's variables that the likelihood reads beside the units' values."""
        own = [layout.positions[value.name].ravel() for value in layout.values if value in self._read]
        return np.concatenate([np.zeros(0, int), *own])

    def reread(self) -> bool:
        """Take up new observed values, and say whether the graph still fits them."""
        fits = [own.reread() for own in self._fused]
        data_changed()
        return all(fits)

    def summed(self, values: Tensor, household: np.ndarray) -> Tensor:
        """By household."""
        if np.array_equal(household, np.arange(self.households)):
            return values
        return pt.zeros(self.households)[pytensor.shared(household)].inc(values)

    def _by_household(self, terms: dict[Tensor, Tensor], owners: dict[str, np.ndarray]) -> Tensor:
        owned, rest = [pt.zeros(self.households)], [pt.zeros(())]
        for variable, term in terms.items():
            owner = owners.get(dims_of(self.model, variable)[0]) if term.ndim and variable.ndim else None
            if owner is None:
                rest.append(term.sum())
            elif FusedLogit.fits(term):
                self._fused.append(fused := FusedLogit(term, owner))
                owned.append(self.summed(fused.logp, fused.household))
            else:
                owned.append(self.summed(term.sum(axis=tuple(range(1, term.ndim))), owner))
        return pt.concatenate([pt.add(*owned), pt.add(*rest)[None]])

    def frame(self, unit: str) -> Frame:
        parts = self.parts[unit]
        size = sum(part.size for part in parts)
        means, precision, constant, end = [], pt.zeros((size, size)), pt.zeros(()), 0
        for part in parts:
            own, variable = slice(end, end := end + part.size), part.variable
            if part.mark:
                mean, root = self._marked[variable, "mean"], self._marked[variable, "roots"][0]
                inverse, constant = lower_inverse(root, part.size), constant - log_determinant(root)
            else:  # its own prior is in the density, so the standard normal is taken back
                mean, inverse, constant = 0.0, np.eye(part.size), constant + (part.values**2).sum(axis=1) / 2
            means.append(pt.broadcast_to(mean, part.values.type.shape))
            precision = precision[own, own].set(inverse.T @ inverse)
        frame = Frame(
            *(
                replaced(own, self._stand_ins)
                for own in (pt.concatenate(means, axis=1).T, precision, constant)
            )
        )
        if circular := [part.variable.name for part in parts if part.values in ancestors(frame[:2])]:
            raise GraphMismatch(f"a population depends on {listing(circular)}, which has the same units")
        return frame
