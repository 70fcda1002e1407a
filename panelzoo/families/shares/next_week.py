"""One week's log attractions with their errors, drawn from the graph's own distribution."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from panelzoo.errors import Refused
from panelzoo.families.shares.graph import ShareGraph
from panelzoo.inference.graphs import Point
from panelzoo.likelihoods.shares import draw_errors


def _errors_given(errors: np.ndarray, observed: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Turn a draw of `errors` (obs, slot) into one given the `observed` errors, which are NaN where unknown."""
    unknown, loadings = np.isnan(observed), whitener @ helmert(errors.shape[1])
    precision = np.where(unknown[:, :, None], loadings.mT @ loadings, np.eye(errors.shape[1]))
    return errors + np.linalg.solve(precision, np.nan_to_num(observed - errors)[:, :, None])[:, :, 0]


def _weights_given(
    observed: np.ndarray, whitener: np.ndarray, dof: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each week's factor on the precision of Student-t errors, given those of them that were `observed`."""
    told, squares = np.isfinite(observed).any(axis=1), np.zeros(len(observed))
    expected = _errors_given(np.zeros(observed[told].shape), observed[told], whitener[told])
    squares[told] = ((whitener[told] @ (expected @ helmert(observed.shape[1]).T)[:, :, None]) ** 2).sum(
        axis=(1, 2)
    )
    return rng.chisquare(dof + np.isfinite(observed).sum(axis=1) - told) / (dof + squares)


class NextWeek:
    def __init__(self, graph: ShareGraph, rng: np.random.Generator) -> None:
        self.graph, self.rng, self.lay_out = graph, rng, graph.alignment.drawing(rng)

    @cached_property
    def _redraw(self) -> Callable[[Point], list[np.ndarray]]:
        return self.graph.function([self.graph.observed], self.rng)

    def _hand_written(self, point: Point, rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
        try:
            (values,) = self._redraw(point)
        except NotImplementedError:
            raise Refused("No forecasts: log_share cannot be drawn from. Give it a `random`.") from None
        if values.shape != self.graph.data.counted.shape:
            raise Refused("No forecasts: log_share does not hold log shares as (obs, slot).")
        if np.isfinite(seen).any():
            raise Refused(
                "No forecast through a recent stock-out: a hand-written log_share does not say what the other brands' "
                "errors tell of the absent one's. For Student-t errors, give `observe_shares` a `dof`."
            )
        return values[rows]

    def draw(self, point: Point, rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """For `rows` of the graph, given their `seen` log shares, which are NaN where unknown."""
        if self.graph.is_hand_written:
            return self._hand_written(point, rows, seen)
        attraction, whitener, *dof = self.graph.attraction_and_whitener(point)
        attraction, whitener = attraction[rows], whitener[rows]
        observed = seen - attraction
        if dof:
            own = np.broadcast_to(dof[0], len(self.graph.data.counted))[rows]
            whitener = whitener * np.sqrt(_weights_given(observed, whitener, own, self.rng))[:, None, None]
        errors = draw_errors(whitener, self.rng)
        if (told := np.isfinite(observed).any(axis=1)).any():
            errors[told] = _errors_given(errors[told], observed[told], whitener[told])
        return attraction + errors
