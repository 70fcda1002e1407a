"""A graph's log density, split into a term for each household and the rest."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import rewrite_graph

from panelzoo.blocks.choice_data import data_tensor
from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE
from panelzoo.inference.density import Layout, compiled_if_need_be, threadsafe_function
from panelzoo.inference.graphs import dims_of
from panelzoo.inference.segments import LABELS
from panelzoo.inference.steps.guard import GraphMismatch, NoSteps, data_of

MOST_POPULATION = 400


class State(NamedTuple):
    position: np.ndarray
    by_household: np.ndarray
    logp: float
    gradient: np.ndarray


class SplitGraph:
    def __init__(self, model: pm.Model) -> None:
        if LABELS in model.named_vars:
            raise NoSteps("they are not for segments")
        self.acceptance = TARGET_ACCEPTANCE  # that the chains tune their steps to
        self.layout = Layout(model, model.free_RVs, model.initial_point(0))
        self.population, self.units = self.layout.blocks()
        if not self.units.size or not 0 < len(self.population) <= MOST_POPULATION:
            raise NoSteps("they need household effects, and a population of at most a few hundred parameters")
        if len(self.population) + self.units.size < self.layout.size:
            raise GraphMismatch("some variables belong neither to the population nor to one household")
        variables = model.basic_RVs + model.potentials
        by_household, rest = pt.zeros(len(self.units)), pt.zeros(())
        for variable, term in zip(variables, model.logp(variables, sum=False), strict=True):
            dims = dims_of(model, variable)[: term.ndim]
            if dim := next((own for own in ("household", "obs") if own in dims), None):
                own = term.sum(axis=[k for k in range(term.ndim) if k != dims.index(dim)])
                by_household = (
                    by_household + own if dim == "household" else by_household[self._owners(model)].inc(own)
                )
            else:
                rest += term.sum()
        by_household, rest = rewrite_graph([by_household, rest], include=("canonicalize", "stabilize"))
        slopes = pt.grad(by_household.sum() + rest, self.layout.values, disconnected_inputs="ignore")
        outputs = [by_household, rest, pt.concatenate([slope.ravel() for slope in slopes])]
        self._outputs, self._vector = join_nonshared_inputs(self.layout.start, outputs, self.layout.values)
        self._evaluate = threadsafe_function([self._vector], self._outputs, with_numba=False)
        self._require_independence()

    @staticmethod
    def _owners(model: pm.Model) -> pt.TensorVariable:
        data = {name: values for observed in model.observed_RVs for name, values in data_of(observed).items()}
        return data_tensor("owner_of_obs", data["household_of_obs"])

    def compile(self) -> None:
        self._evaluate = compiled_if_need_be(self._evaluate, [self._vector], self._outputs)

    def at(self, position: np.ndarray) -> State:
        by_household, rest, gradient = self._evaluate(position)
        return State(position, by_household, float(by_household.sum() + rest), gradient)

    def _require_independence(self) -> None:
        """Any two households differ in some bit of their numbers, so one of these moves separates them."""
        rng, households = np.random.default_rng(0), np.arange(len(self.units))
        start = self.layout.flatten(self.layout.start) + rng.uniform(-0.3, 0.3, self.layout.size)
        by_household, rest, _ = self._evaluate(start)
        for bit, side in np.ndindex(max(1, int(households[-1]).bit_length()), 2):
            moving, moved = (households >> bit) % 2 == side, start.copy()
            moved[self.units[moving]] += rng.uniform(-0.3, 0.3, self.units[moving].shape)
            after, other_rest, _ = self._evaluate(moved)
            if not np.allclose(
                np.r_[after[~moving], other_rest], np.r_[by_household[~moving], rest], 1e-12, 1e-12
            ):
                raise GraphMismatch("its households are not independent given the population")
