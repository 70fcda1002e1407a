"""Between the graph of the error-correction attraction model and its kernels."""

import numpy as np
import pymc as pm
from scipy.linalg import helmert
from scipy.special import expit, log_expit, logit

from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.ecm.kernels import Markets, State, log_density, sweeps
from panelzoo.inference.steps.guard import data_of, prior_parameters, value_of
from panelzoo.likelihoods.covariance import pack
from panelzoo.likelihoods.half_t_covariance import pack_relative

SWEEPS = 3  # per draw
_RUNS = ("short_run", "long_run")


def _strangers(market: np.ndarray, counted: np.ndarray, with_holes: np.ndarray) -> np.ndarray:
    """(pair, 3): a market and two slots, where the first is absent in most weeks of the second."""
    pairs = []
    for m in with_holes:
        together = counted[market == m].T @ counted[market == m].astype(int)
        pairs += [(m, *pair) for pair in np.argwhere(np.triu(2 * together < np.diag(together)))]
    return np.array(pairs, np.int64).reshape(-1, 3)


def cross_products(
    data: dict[str, np.ndarray], log_share: np.ndarray, brand_count: int
) -> tuple[np.ndarray, ...]:
    """The first fields of `Markets`."""
    marketing, past, market = (data[name] for name in ("marketing", "past", "market_of_obs"))
    used = data["reach" if "holes" in data else "used"]
    holes = data["holes"].any(axis=1) if "holes" in data else np.zeros(log_share.shape, bool)
    share = log_share - data["typical_log_share"]
    last = past[:, 0]
    features = np.dstack(
        [marketing[:, 0] - marketing[:, 1], marketing[:, 1], np.ones_like(last), last, share - last]
    )
    patterns, pattern_of, weeks = np.unique(
        np.c_[market, used, holes], axis=0, return_inverse=True, return_counts=True
    )
    rows_by_pattern = np.split(np.argsort(pattern_of, kind="stable"), np.cumsum(weeks)[:-1])
    products = []
    for rows, brands in zip(rows_by_pattern, patterns[:, 1], strict=True):
        flat = features[rows, :brands].reshape(len(rows), -1)
        products.append((flat.T @ flat).ravel())
    starts = np.unique(market, return_index=True)[1]
    has_holes, in_order = patterns[:, 2:].any(axis=1), np.concatenate(rows_by_pattern)
    counted = (np.arange(holes.shape[1]) < used[:, None]) & ~holes
    return (
        np.r_[data["brand_of_obs"][starts, 0], brand_count],
        np.searchsorted(patterns[:, 0], np.arange(len(starts) + 1)),
        patterns[:, 1].copy(),
        weeks.astype(float),
        np.cumsum([0, *map(len, products)]),
        np.concatenate(products),
        helmert(marketing.shape[2]),
        np.ascontiguousarray(data["traits"].T),
        np.ascontiguousarray(patterns[:, 2:], bool),
        np.cumsum([0, *weeks * has_holes]),
        np.ascontiguousarray(features.reshape(len(used), -1)[in_order[holes[in_order].any(axis=1)]]),
        _strangers(market, counted, np.unique(patterns[has_holes, 0])),
    )


class EcmTarget:
    def __init__(self, model: pm.Model) -> None:
        observed = model["log_share"]
        data = cross_products(
            data_of(observed), value_of(model.rvs_to_values[observed]), len(model.coords["brand"])
        )
        brands, self.size = np.diff(data[0]), len(model.coords["x"])
        self.exists = np.arange(1, brands.max()) < brands[:, None]
        self.below = self.exists[:, :, None] & np.tri(brands.max() - 1, k=-1, dtype=bool)

        def filled(name: str, shape: tuple[int, ...]) -> list[np.ndarray]:
            return [np.broadcast_to(value, shape).astype(float) for value in prior_parameters(model, name)]

        by_trait = [
            filled(f"{run}_trait_effect_standardised", (len(model.coords["w"]), self.size)) for run in _RUNS
        ]
        centre, sd = (np.ascontiguousarray(np.hstack(pair).T) for pair in zip(*by_trait, strict=True))
        dof, scale = np.array(
            [prior_parameters(model, f"{run}_covariance_packed")[1:] for run in _RUNS], float
        ).T.copy()
        shape, gamma_scale = filled("error_diagonal_raw", (int(self.exists.sum()),))
        error_dof = np.zeros(self.exists.shape)
        error_dof[self.exists] = 2 * shape
        bounds = np.column_stack(filled("carryover", brands.shape))
        on_levels = "level_raw" in model.named_vars
        self.intercept_name = "level_raw" if on_levels else "intercept_raw"
        last = np.cumsum(brands - 1) - 1  # of each market's contrasts
        intercept = filled(self.intercept_name, shape.shape)[1][last] ** -2
        half_t = np.array(
            [type(model[f"{run}_covariance_packed"].owner.op).__name__.startswith("HalfT") for run in _RUNS]
        )
        error_scale = 2 / gamma_scale[last]
        priors = centre, sd**-2, dof, scale, half_t, bounds, intercept, on_levels, error_dof, error_scale
        self.markets = Markets._make((*data, *priors))

    def state_at(self, point: Point) -> State:
        size, markets = self.size, self.markets
        root, whiteners = np.zeros((2 * size, 2 * size)), np.zeros(self.below.shape)
        for k, run in enumerate(_RUNS):
            block, packed = (
                root[k * size : (k + 1) * size, k * size : (k + 1) * size],
                point[f"{run}_covariance_packed"],
            )
            block[np.diag_indices(size)], block[np.tril_indices(size, -1)] = (
                np.exp(packed[:size]),
                packed[size:],
            )
            if markets.half_t[k]:
                block[np.tril_indices(size, -1)] *= np.exp(packed[np.tril_indices(size, -1)[0]])
        by_trait = np.hstack([point[f"{run}_trait_effect_standardised"] for run in _RUNS]).T.copy()
        effects = by_trait @ markets.traits + root @ np.hstack([point[f"{run}_raw"] for run in _RUNS]).T
        carryover = markets.bounds[:, 0] + np.diff(markets.bounds)[:, 0] * expit(
            point["carryover_interval__"]
        )
        intercepts = np.zeros(self.exists.shape)
        intercepts[self.exists], whiteners[self.below] = (
            point[self.intercept_name],
            point.get("error_below_raw", ()),
        )
        np.einsum("mcc->mc", whiteners)[self.exists] = np.exp(point["error_diagonal_raw_log__"] / 2)
        intercepts *= (1 - carryover[:, None]) ** markets.on_levels
        return State(effects, by_trait, root, carryover, intercepts, whiteners)

    def point_at(self, state: State) -> Point:
        markets = self.markets
        standard = np.linalg.solve(state.root, state.effects - state.by_trait @ markets.traits)
        intercepts = state.intercepts / (1 - state.carryover[:, None]) ** markets.on_levels
        point = {
            "carryover_interval__": logit(
                (state.carryover - markets.bounds[:, 0]) / np.diff(markets.bounds)[:, 0]
            ),
            self.intercept_name: intercepts[self.exists],
            "error_diagonal_raw_log__": 2 * np.log(np.einsum("mcc->mc", state.whiteners)[self.exists]),
        }
        for k, run in enumerate(_RUNS):
            own = slice(k * self.size, (k + 1) * self.size)
            point[f"{run}_raw"], point[f"{run}_covariance_packed"] = (
                standard[own].T,
                (pack_relative if markets.half_t[k] else pack)(state.root[own, own]),
            )
            point[f"{run}_trait_effect_standardised"] = state.by_trait[own].T.copy()
        return point | ({"error_below_raw": state.whiteners[self.below]} if self.below.any() else {})

    def log_density(self, point: Point) -> float:
        markets, state, size = self.markets, self.state_at(point), self.size
        total = log_density(markets, state)
        total -= (
            0.5 * markets.intercept_precision[np.nonzero(self.exists)[0]] @ point[self.intercept_name] ** 2
        )
        total -= 0.5 * (markets.trait_precision * (state.by_trait - markets.trait_centre) ** 2).sum()
        total += (log_expit(point["carryover_interval__"]) + log_expit(-point["carryover_interval__"])).sum()
        total += markets.error_dof[self.exists] @ point["error_diagonal_raw_log__"] / 2
        total -= 0.5 * markets.error_scale @ (state.whiteners**2).sum(axis=(1, 2))
        for k, run in enumerate(_RUNS):
            # From the factors' entries to their packed form.
            total += (1 + markets.half_t[k] * np.arange(size)) @ point[f"{run}_covariance_packed"][:size]
            total -= 0.5 * (point[f"{run}_raw"] ** 2).sum()
        return float(total)

    def new_chain(self) -> "EcmChain":
        return EcmChain(self)


class EcmChain:
    def __init__(self, target: EcmTarget) -> None:
        self.target = target

    def set_point(self, point: Point) -> None:
        self.state = self.target.state_at(point)

    def point(self) -> Point:
        return self.target.point_at(self.state)

    def advance(self, rng: np.random.Generator, tune: bool) -> None:
        sweeps(SWEEPS, self.target.markets, self.state, rng)
