"""The weeks behind the cross-products, which change when an edit adds a term or weighs the weeks."""

from typing import Any

import numpy as np
from scipy.linalg import helmert

from panelzoo.inference.steps.ecm.kernels import Markets, State, error_precision, feature_weights
from panelzoo.inference.steps.small_matrices import product
from panelzoo.likelihoods.kernels.jit import kernel


def _strangers(market: np.ndarray, counted: np.ndarray, with_holes: np.ndarray) -> np.ndarray:
    """(pair, 3): a market and two slots, where the first is absent in most weeks of the second."""
    pairs = []
    for m in with_holes:
        together = counted[market == m].T @ counted[market == m].astype(int)
        pairs += [(m, *pair) for pair in np.argwhere(np.triu(2 * together < np.diag(together)))]
    return np.array(pairs, np.int64).reshape(-1, 3)


@kernel
def _squares(markets: Markets, state: State, features: np.ndarray, first: np.ndarray) -> np.ndarray:
    squares, width = np.zeros(len(features)), features.shape[2]
    errors = np.empty(features.shape[1])
    for m in range(len(state.carryover)):
        weights = feature_weights(markets, state, m, state.carryover[m], state.carryover[m] - 1)
        loadings = product(state.whiteners[m], markets.helmert)
        for pattern in range(markets.first_pattern[m], markets.first_pattern[m + 1]):
            used, precision = markets.used[pattern], error_precision(markets, loadings, pattern)
            for t in range(first[pattern], first[pattern + 1]):
                for i in range(used):
                    errors[i] = 0.0
                    for f in range(0 if markets.holes[pattern, i] else width):
                        errors[i] += weights[0, i * width + f] * features[t, i, f]
                for i in range(used):
                    for j in range(used):
                        squares[t] += errors[i] * precision[i, j] * errors[j]
    return squares


@kernel
def _products(flat: np.ndarray, weights: np.ndarray, first: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """In one call, since chains would hand the GIL to and fro at each of NumPy's small products."""
    products, start = np.empty((sides * sides).sum()), 0
    for pattern, side in enumerate(sides):
        count = first[pattern + 1] - first[pattern]
        plain, weighted = np.empty((count, side)), np.empty((count, side))
        for t in range(count):
            row, weight = flat[first[pattern] + t], weights[first[pattern] + t]
            for f in range(side):
                plain[t, f], weighted[t, f] = row[f], weight * row[f]
        np.dot(weighted.T, plain, products[start : start + side * side].reshape(side, side))
        start += side * side
    return products


class Weeks:
    """An entry is a week, and entries are sorted by pattern."""

    def __init__(self, data: dict[str, np.ndarray], log_share: np.ndarray) -> None:
        marketing, last, market = data["marketing"], data["past"][:, 0], data["market_of_obs"]
        reach = data["reach" if "holes" in data else "used"]
        holes = data["holes"].any(axis=1) if "holes" in data else np.zeros(log_share.shape, bool)
        self.data, self.counted = data, (np.arange(holes.shape[1]) < reach[:, None]) & ~holes
        change = log_share - data["typical_log_share"] - last
        features = np.dstack(
            [marketing[:, 0] - marketing[:, 1], marketing[:, 1], np.ones_like(last), last, change]
        )
        self.patterns, pattern_of, sizes = np.unique(
            np.c_[market, reach, holes], axis=0, return_inverse=True, return_counts=True
        )
        self.week, self.first = np.argsort(pattern_of, kind="stable"), np.cumsum([0, *sizes])
        self.has_holes, self.contrasts = holes[self.week].any(axis=1), self.counted.sum(axis=1)[self.week] - 1
        self.features, self._sides = features[self.week], self.patterns[:, 1] * features.shape[2]
        self._change = change[self.week]

    def change_less(self, added: np.ndarray) -> np.ndarray:
        """The last feature, with `added` (obs, slot) taken from the log shares."""
        return self._change - np.where(self.counted, added, 0.0).take(self.week, axis=0)

    def products(self, features: np.ndarray, weights: np.ndarray | None = None) -> dict[str, Any]:
        """The fields of `Markets` that depend on the entries' features and weights."""
        flat = features.reshape(len(features), -1)
        weights = np.ones(len(flat)) if weights is None else weights
        rows = flat[self.has_holes] * np.sqrt(weights[self.has_holes, None])
        return {"products": _products(flat, weights, self.first, self._sides), "rows": rows}

    def squares(self, markets: Markets, state: State, features: np.ndarray) -> np.ndarray:
        """Each entry's sum of squared whitened errors."""
        return _squares(markets, state, features, self.first)

    def fields(self, brand_count: int) -> tuple[np.ndarray, ...]:
        """The first fields of `Markets`."""
        market, patterns, sums = self.data["market_of_obs"], self.patterns, self.products(self.features)
        starts, has_holes = np.unique(market, return_index=True)[1], patterns[:, 2:].any(axis=1)
        return (
            np.r_[self.data["brand_of_obs"][starts, 0], brand_count],
            np.searchsorted(patterns[:, 0], np.arange(len(starts) + 1)),
            patterns[:, 1].copy(),
            np.diff(self.first).astype(float),
            np.cumsum([0, *self._sides**2]),
            sums["products"],
            helmert(self.features.shape[1]),
            np.ascontiguousarray(self.data["traits"].T),
            np.ascontiguousarray(patterns[:, 2:], bool),
            np.cumsum([0, *np.diff(self.first) * has_holes]),
            sums["rows"],
            _strangers(market, self.counted, np.unique(patterns[has_holes, 0])),
        )
