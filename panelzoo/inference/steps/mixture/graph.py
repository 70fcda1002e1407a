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

from panelzoo.blocks.declared import populations_of
from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.inference.cut import Cut, placeholder
from panelzoo.inference.density import Layout, threadsafe_function
from panelzoo.inference.graphs import Point, family_of, free_behind, unit_dim
from panelzoo.inference.guard import GraphMismatch, data_of, prior_parameters
from panelzoo.inference.steps.mixture.state import Level, Mixture
from panelzoo.likelihoods.covariance import below_diagonal, pack

_EFFECTS, _SHIFT, _PACKED = f"household{EFFECT_ENDING}", "segment_shift_raw", "segment_covariance_packed"
_SPREAD, _VARIANCE, _GIVEN = (
    "segment_scale_standardised",
    "segment_variance_raw",
    "segment_share_given_first_raw",
)


class MixtureGraph:
    """`likelihood` reads the values and the `others`: those numbers of the population that have no conjugate draw."""

    count: int  # of components
    size: int  # of the terms that vary
    _means: np.ndarray  # (term, trait): their positions

    def __init__(self, model: pm.Model) -> None:
        self.model, marks, start = model, populations_of(model), model.initial_point(0)
        self.cut = Cut(model, marks, start)
        if len(self.cut.all_parts) > 1:
            raise GraphMismatch("beside a mixture, the households may have no other effects")
        self.mark, self.households = marks[0], self.cut.households
        self.layout = layout = Layout(
            model, [own for own in model.free_RVs if not unit_dim(model, own)], start
        )
        self._at: dict[str, Any] = dict(
            zip((own.name for own in layout.variables), layout.positions.values(), strict=True)
        )
        self._read_components()
        self._read_means()
        own = [self._at[name] for name in (_SPREAD, _VARIANCE, _PACKED) if name in self._at]
        own += [self._shares, self._standard, self._means]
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

    def _read_components(self) -> None:
        model, data = self.model, data_of(self.mark.raw)

        def prior(name: str, position: int) -> float:
            return float(np.ravel(prior_parameters(model, name)[position])[0])

        (self.count, self.size), self._standard = self._at[_SHIFT].shape, self._at[_SHIFT][:, None]
        self._prior_sd, features = np.array([prior(_SHIFT, 1)]), np.ones((1, self.households))
        if _EFFECTS in self._at:
            features = np.vstack([features, data["household_first_purchase"].T])
            self._prior_sd = np.r_[self._prior_sd, [prior(_EFFECTS, 1)] * (len(features) - 1)]
            self._standard = np.hstack([self._standard, self._at[_EFFECTS]])
        shares, group = _GIVEN if _GIVEN in self._at else "segment_share", np.zeros(self.households, int)
        if shares == _GIVEN:
            seen = np.isin(model.coords["brand"], model.coords["first_brand"])
            group = data["household_first_brand"][:, seen].argmax(axis=1)
        # An inverse gamma is an inverse Wishart of size one, with twice its shape and scale.
        self._shares, full = np.atleast_2d(self._at[shares]), _PACKED in self._at
        dof, scale = (prior(_PACKED, k + 1) if full else 2 * prior(_VARIANCE, k) for k in range(2))
        spread_sd = (
            prior_parameters(model, _SPREAD)[-1] + np.zeros(self.size) if _SPREAD in self._at else np.zeros(0)
        )
        features = np.ascontiguousarray(self._prior_sd[:, None] * features)
        self._fixed = features, group, self.size if full else 1, prior(shares, 0), dof, scale, spread_sd

    def _read_means(self) -> None:
        """Which normal number moves which term, alike for all or by a trait."""
        model, layout, vector = self.model, self.layout, pt.vector("population")
        traits = np.c_[
            np.ones(self.households),
            data_of(self.mark.mean).get("household_traits", np.ones((self.households, 0))),
        ].T
        (mean,) = model.replace_rvs_by_values([self.mark.mean + np.zeros((self.households, self.size))])
        mean_at, start = (
            threadsafe_function([vector], [layout.of_vector(mean, vector)], False),
            layout.flatten(layout.start),
        )
        found = np.full((3, self.size, len(traits)), -1.0)
        for variable in (own for own in free_behind(model, self.mark.mean) if family_of(own) == "Normal"):
            for position, centre, sd in np.broadcast(
                self._at[variable.name], *prior_parameters(model, variable.name)
            ):
                change = mean_at(start + (np.arange(len(start)) == position))[0] - mean_at(start)[0]
                for term, trait in np.argwhere(np.isclose(change.T[:, None], traits).all(axis=2)):
                    found[:, term, trait] = position, centre, sd**-2.0
        if not free_behind(model, self.mark.mean):
            found, traits = found[:, :, :0], traits[:0]
        if (found[0] < 0).any():
            raise GraphMismatch("with several components they need normal priors for the means")
        self._means, self._of_means = (
            found[0].astype(int),
            [np.ascontiguousarray(own) for own in (traits, *found[1:])],
        )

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
        shapes = self._means.shape, (rows, units), (rows, units), (rows, rows, units)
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
        mixture.spread[:] = np.exp(population[self._at[_SPREAD]]) if _SPREAD in self._at else 1.0
        packed = population[self._at[_PACKED]] if _PACKED in self._at else population[self._at[_VARIANCE]] / 2
        roots = np.exp(packed[:, :size, None]) * np.eye(size)
        if _PACKED in self._at:
            rows, columns = below_diagonal(size)
            roots[:, rows, columns] = packed[:, size:]
        mixture.roots[:] = mixture.spread[:, None] * roots
        mixture.effects[:] = mixture.roots @ population[self._standard].mT / self._prior_sd

    def write(self, level: Level, mixture: Mixture) -> Point:
        population, roots, logs = (
            np.empty(self.layout.size),
            mixture.roots / mixture.spread[:, None],
            np.log(mixture.shares),
        )
        population[self._means], population[self.others] = level.mean, level.values[self.size :, 0]
        population[self._shares] = (logs - logs.mean(axis=1, keepdims=True))[:, :-1]
        population[self._standard] = (np.linalg.solve(mixture.roots, mixture.effects) * self._prior_sd).mT
        if _SPREAD in self._at:
            population[self._at[_SPREAD]] = np.log(mixture.spread)
        if _PACKED in self._at:
            population[self._at[_PACKED]] = pack(roots)
        else:
            population[self._at[_VARIANCE]] = 2 * np.log(np.diagonal(roots, 0, 1, 2))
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
