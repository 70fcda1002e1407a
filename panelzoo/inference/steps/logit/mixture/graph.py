"""Reading a mixture's prior values and state out of its graph, and writing the state back."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.guard import data_of, prior_parameters
from panelzoo.inference.steps.logit.graph import LogitGraph
from panelzoo.inference.steps.logit.levels import Level
from panelzoo.inference.steps.logit.mixture.state import Mixture
from panelzoo.inference.steps.logit.terms import MIXED
from panelzoo.likelihoods.covariance import below_diagonal, pack

_EFFECTS, _SHIFT, _PACKED = f"household{EFFECT_ENDING}", "segment_shift_raw", "segment_covariance_packed"
_SPREAD, _VARIANCE, _BRANDS = "segment_scale_standardised", "segment_variance_raw", "first_brand_share_raw"


def _from_simplex(free: np.ndarray) -> np.ndarray:
    return softmax(np.concatenate([free, -free.sum(axis=-1, keepdims=True)], axis=-1), axis=-1)


def _to_simplex(shares: np.ndarray) -> np.ndarray:
    return (np.log(shares) - np.log(shares).mean(axis=-1, keepdims=True))[..., :-1]


class MixtureGraph:
    def __init__(self, graph: LogitGraph) -> None:
        model, self.means = graph.model, graph.layout[0]
        self.names, data = set(model.named_vars), data_of(model[MIXED])

        def prior(name: str, position: int) -> float:
            return float(np.ravel(prior_parameters(model, name)[position])[0])

        self.count, self.size, units = (len(model.coords[dim]) for dim in ("segment", "term", "household"))
        self.prior_sd, features = np.array([prior(_SHIFT, 1)]), np.ones((1, units))
        if _EFFECTS in self.names:
            features = np.vstack([features, data["household_first_purchase"].T])
            self.prior_sd = np.r_[self.prior_sd, [prior(_EFFECTS, 1)] * (len(features) - 1)]
        self.shares, group, self.brand_counts = "segment_share", np.zeros(units, int), None
        if _BRANDS in self.names:
            seen = np.isin(model.coords["brand"], model.coords["first_brand"])
            self.shares, group = (
                "segment_share_given_first_raw",
                data["household_first_brand"][:, seen].argmax(axis=1),
            )
            self.brand_counts = prior_parameters(model, _BRANDS)[0]
        # An inverse gamma is an inverse Wishart of size one, with twice its shape and scale.
        full = _PACKED in self.names
        dof, scale = (prior(_PACKED, k + 1) if full else 2 * prior(_VARIANCE, k) for k in range(2))
        spread_sd = (
            prior_parameters(model, _SPREAD)[-1] + np.zeros(self.size)
            if _SPREAD in self.names
            else np.zeros(0)
        )
        features = np.ascontiguousarray(self.prior_sd[:, None] * features)
        self._fixed = features, group, self.size if full else 1, prior(self.shares, 0), dof, scale, spread_sd

    def new_mixture(self) -> Mixture:
        (features, units), groups = (
            self._fixed[0].shape,
            1 if self.brand_counts is None else len(self.brand_counts),
        )
        shapes = (groups, self.count), (self.count, self.size, self.size), (self.count, self.size, features)
        state = (
            *map(np.zeros, shapes),
            np.ones(self.size),
            np.zeros(units, int),
            np.zeros((self.size, units)),
        )
        return Mixture._make((*self._fixed, *state))

    def read(self, point: Point, level: Level, mixture: Mixture) -> None:
        self.means.read_means(point, level)
        level.values[: self.size] = level.mean[: self.size] @ level.traits + point[MIXED].T
        mixture.shares[:] = _from_simplex(point[f"{self.shares}_simplex__"])
        mixture.spread[:] = np.exp(point.get(f"{_SPREAD}_log__", 0.0))
        logs = point[_PACKED][:, : self.size] if _PACKED in self.names else point[f"{_VARIANCE}_log__"] / 2
        roots = np.exp(logs)[:, :, None] * np.eye(self.size)
        if _PACKED in self.names:
            rows, columns = below_diagonal(self.size)
            roots[:, rows, columns] = point[_PACKED][:, self.size :]
        mixture.roots[:] = mixture.spread[:, None] * roots
        standard = np.hstack([point[_SHIFT][:, None], *([point[_EFFECTS]] if _EFFECTS in self.names else [])])
        mixture.effects[:] = mixture.roots @ standard.mT / self.prior_sd

    def write(self, level: Level, mixture: Mixture) -> Point:
        point, roots = self.means.write_means(level), mixture.roots / mixture.spread[:, None]
        point[MIXED] = (level.values - level.mean @ level.traits)[: self.size].T
        shares = _to_simplex(mixture.shares)
        point[f"{self.shares}_simplex__"] = shares[0] if self.brand_counts is None else shares
        if _SPREAD in self.names:
            point[f"{_SPREAD}_log__"] = np.log(mixture.spread)
        if _PACKED in self.names:
            point[_PACKED] = pack(roots)
        else:
            point[f"{_VARIANCE}_log__"] = 2 * np.log(np.diagonal(roots, 0, 1, 2))
        standard = (np.linalg.solve(mixture.roots, mixture.effects) * self.prior_sd).mT
        return (
            point | {_SHIFT: standard[:, 0]} | ({_EFFECTS: standard[:, 1:]} if _EFFECTS in self.names else {})
        )

    def of_brands(self, point: Point) -> Point:
        """The first brands' shares in the population, which nothing else depends on."""
        return {name: point[name] for name in [f"{_BRANDS}_simplex__"] if name in point}

    def draw_brands(self, rng: np.random.Generator) -> Point:
        if self.brand_counts is None:
            return {}
        return {f"{_BRANDS}_simplex__": _to_simplex(np.maximum(rng.dirichlet(self.brand_counts), 1e-100))}

    def log_prior(self, level: Level, mixture: Mixture, brands: Point) -> float:
        """Of the population, on the graph's unconstrained scale."""
        free = np.isfinite(level.mean_precision)
        logp = -0.5 * level.mean_precision[free] @ (level.mean - level.mean_centre)[free] ** 2
        logp += mixture.concentration * np.log(mixture.shares).sum()
        logp += sum(self.brand_counts @ np.log(_from_simplex(own)) for own in brands.values())
        if len(mixture.spread_sd):
            logp += (np.log(mixture.spread) - 0.5 * (mixture.spread / mixture.spread_sd) ** 2).sum()
        roots = mixture.roots / mixture.spread[:, None]
        powers = mixture.dof + np.arange(self.size) % mixture.block
        logp -= (powers * np.log(np.diagonal(roots, 0, 1, 2))).sum()
        for root, effects in zip(roots, mixture.effects / mixture.spread[:, None], strict=True):
            columns = np.c_[np.sqrt(mixture.scale) * np.eye(self.size), effects]
            logp -= 0.5 * (solve_triangular(root, columns, lower=True, check_finite=False) ** 2).sum()
        return float(logp)
