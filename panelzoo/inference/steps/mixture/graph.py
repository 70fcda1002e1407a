"""Between a mixture's state and its graph.

The conjugate draws are written for the priors of `blocks/components.py` and normal means, which the guard proves. The
likelihood and all other priors are the graph's own.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace
from scipy.linalg import solve_triangular
from scipy.special import softmax

from panelzoo.blocks.components import Components
from panelzoo.blocks.declared import populations_of
from panelzoo.inference.cut import Cut, placeholder
from panelzoo.inference.density import Layout, threadsafe_function
from panelzoo.inference.graphs import Point, family_of, free_behind, interpreted, parents_of, unit_dim
from panelzoo.inference.guard import GraphMismatch, prior_parameters, value_of
from panelzoo.inference.steps.mixture.state import Level, Mixture
from panelzoo.likelihoods.covariance import below_diagonal, pack
from panelzoo.likelihoods.fused import Tensor


class MixtureGraph:
    """`likelihood` reads the values and the `others`: those numbers of the population that have no conjugate draw."""

    count: int  # of components
    size: int  # of the terms that vary

    def __init__(self, model: pm.Model) -> None:
        self.model, marks, start = model, populations_of(model), model.initial_point(0)
        self.cut = Cut(model, marks, start)
        if len(self.cut.all_parts) > 1:
            raise GraphMismatch("beside a mixture, the households may have no other effects")
        self.mark, self.households = marks[0], self.cut.households
        if (declared := getattr(self.mark.raw.tag, "components", None)) is None:
            raise GraphMismatch("with several components they need the built-in priors of those")
        self.layout = layout = Layout(
            model, [own for own in model.free_RVs if not unit_dim(model, own)], start
        )
        self._at: dict[Tensor, Any] = dict(zip(layout.variables, layout.positions.values(), strict=True))
        own = [*self._read_components(declared), self._read_means(declared)]
        self.others = np.setdiff1d(np.arange(layout.size), np.concatenate([each.ravel() for each in own]))

        self._reads_others = bool(np.isin(self.cut.read(layout), self.others).any())
        values, others = placeholder((self.size, self.households)), placeholder(self.others.shape)
        known = layout.slices(pt.as_tensor(layout.flatten(start))[self.others].set(others))
        for value, positions in zip(layout.values, layout.positions.values(), strict=True):
            if not np.isin(positions, self.others).any():
                known[value] = value.type.filter_variable(pt.as_tensor(start[value.name]))
        density = graph_replace(
            self.cut.density, known | {self.cut.all_parts[0].values: values.T}, strict=False
        )
        slopes = pt.grad(density.sum(), [values, others], disconnected_inputs="ignore")
        self.signature = [values, others], [density[:-1][0].inc(density[-1]), *slopes]
        self.likelihood = threadsafe_function(*self.signature, with_numba=False)
        self._require_independence()

    def _read_components(self, declared: Components) -> list[np.ndarray]:
        """Returns their positions."""

        def prior(variable: Tensor, position: int) -> float:
            return float(np.ravel(prior_parameters(self.model, variable.name)[position])[0])

        (self.count, self.size), scale = self._at[declared.effects[0]].shape, declared.scale
        effects = [self._at[own].reshape(self.count, -1, self.size) for own in declared.effects]
        self._standard, self._covariance = np.hstack(effects), self._at[declared.covariance]
        self._prior_sd = np.repeat(
            [prior(own, 1) for own in declared.effects], [own.shape[1] for own in effects]
        )
        self._shares, self._full = np.atleast_2d(self._at[declared.shares]), declared.correlated
        self._spread = np.zeros(0, int) if scale is None else self._at[scale]
        # An inverse gamma is an inverse Wishart of size one, with twice its shape and scale.
        wishart = (prior(declared.covariance, k + self._full) * (2 - self._full) for k in range(2))
        self._fixed = (
            np.ascontiguousarray((self._prior_sd * value_of(declared.features)).T),
            value_of(declared.first_brand).argmax(axis=1),
            self.size if self._full else 1,
            prior(declared.shares, 0),
            *wishart,
            np.zeros(len(self._spread))
            + (0 if scale is None else prior_parameters(self.model, scale.name)[-1]),
        )
        return [self._spread, self._covariance, self._shares, self._standard]

    def _read_means(self, declared: Components) -> np.ndarray:
        """Each is declared to be one number of a variable, so their table also arranges positions and priors."""
        variables = free_behind(self.model, declared.means)
        if any(family_of(own) != "Normal" or parents_of(self.model, own) for own in variables):
            raise GraphMismatch("with several components they need normal priors for the means")
        table = interpreted(variables, [declared.means.T.copy()])
        parts = {
            own.name: np.broadcast_arrays(self._at[own], *prior_parameters(self.model, own.name))
            for own in variables
        }
        positions, centre, sd = (table({name: own[k] for name, own in parts.items()})[0] for k in range(3))
        self._means = positions.astype(int)
        self._of_means = [
            np.ascontiguousarray(own) for own in (value_of(declared.traits).T, centre, sd**-2.0)
        ]
        return self._means

    def _require_independence(self) -> None:
        """Any two households differ in some binary digit of their numbers."""
        rng, others = np.random.default_rng(0), self.layout.flatten(self.layout.start)[self.others]
        before, after = rng.normal(0, 0.5, (2, self.size, self.households))
        densities = [self.likelihood(values, others)[0] for values in (before, after)]
        for digit in range(self.households.bit_length()):
            moved = np.arange(self.households) >> digit & 1 == 0
            if not np.allclose(
                self.likelihood(np.where(moved, after, before), others)[0], np.where(moved, *densities[::-1])
            ):
                raise GraphMismatch("the households of its mixture are not independent given the population")

    def new_state(self) -> tuple[Level, Mixture]:
        size, count, units, rows = self.size, self.count, self.households, self.size + len(self.others)
        shapes = self._means.shape, (rows, units), (units,), (rows, units), (rows, rows, units)
        level = Level._make((size, self._reads_others, *self._of_means, *map(np.zeros, shapes)))
        state = map(
            np.zeros, ((len(self._shares), count), (count, size, size), (count, size, len(self._prior_sd)))
        )
        return level, Mixture._make(
            (*self._fixed, *state, np.ones(size), np.zeros(units, int), np.zeros((size, units)))
        )

    def read(self, point: Point, level: Level, mixture: Mixture) -> None:
        population, size = self.layout.flatten(point), self.size
        level.mean[:], level.values[size:] = population[self._means], population[self.others, None]
        level.values[:size] = level.mean @ level.traits + point[self.mark.raw.name].T
        free = population[self._shares]
        mixture.shares[:] = softmax(np.c_[free, -free.sum(axis=1)], axis=1)
        mixture.spread[: len(self._spread)] = np.exp(population[self._spread])
        packed = population[self._covariance] / (2 - self._full)
        roots = np.exp(packed[:, :size, None]) * np.eye(size)
        if self._full:
            rows, columns = below_diagonal(size)
            roots[:, rows, columns] = packed[:, size:]
        mixture.roots[:] = mixture.spread[:, None] * roots
        mixture.effects[:] = mixture.roots @ population[self._standard].mT / self._prior_sd

    def write(self, level: Level, mixture: Mixture) -> Point:
        population = np.empty(self.layout.size)
        roots = mixture.roots / mixture.spread[:, None]
        logs = np.log(mixture.shares)
        population[self._means], population[self.others] = level.mean, level.values[self.size :, 0]
        population[self._shares] = (logs - logs.mean(axis=1, keepdims=True))[:, :-1]
        population[self._standard] = (np.linalg.solve(mixture.roots, mixture.effects) * self._prior_sd).mT
        population[self._spread] = np.log(mixture.spread[: len(self._spread)])
        population[self._covariance] = pack(roots) if self._full else 2 * np.log(np.diagonal(roots, 0, 1, 2))
        raw = (level.values[: self.size] - level.mean @ level.traits).T
        return self.layout.unflatten(population) | {self.mark.raw.name: raw}

    def log_prior(self, level: Level, mixture: Mixture) -> float:
        """Of what has conjugate draws, on the graph's unconstrained scale."""
        logp = -0.5 * (level.mean_precision * (level.mean - level.mean_centre) ** 2).sum()
        logp += mixture.concentration * np.log(mixture.shares).sum()
        if len(mixture.spread_sd):
            logp += (np.log(mixture.spread) - 0.5 * (mixture.spread / mixture.spread_sd) ** 2).sum()
        roots = mixture.roots / mixture.spread[:, None]
        powers = mixture.dof + np.arange(self.size) % mixture.block
        logp -= (powers * np.log(np.diagonal(roots, 0, 1, 2))).sum()
        for root, effects in zip(roots, mixture.effects / mixture.spread[:, None], strict=True):
            columns = np.c_[np.sqrt(mixture.scale) * np.eye(self.size), effects]
            logp -= 0.5 * (solve_triangular(root, columns, lower=True, check_finite=False) ** 2).sum()
        return float(logp)
