"""Elasticities of market shares and their paths after a change, in an average week of each market as it now is."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from panelzoo.data_loaders.panels import names, not_held_out, with_values
from panelzoo.data_loaders.shares.history import average_week, with_lags
from panelzoo.diagnostics.stability import never_settles
from panelzoo.errors import Refused
from panelzoo.families.common.reach import blame
from panelzoo.families.shares.forecasts import lag_order, last_rows
from panelzoo.families.shares.graph import ShareGraph, require_location, require_other_weeks, with_recent
from panelzoo.inference.graphs import Point
from panelzoo.runs.edits import has_built_in_likelihood, once_per_run
from panelzoo.runs.run import Run

_STEP = 1e-5


def usual_weeks(run: Run) -> xr.Dataset:
    """Each market's last fitted week, at its mean shares and with lags."""
    history = not_held_out(run.panel)
    last = with_values(history.isel(obs=last_rows(history)), share=average_week(history)[0])
    return with_lags(last, lag_order(run))


@dataclass(frozen=True)
class Slopes:
    """Derivatives of the log attractions, read from the graph by differences."""

    marketing: np.ndarray  # (draw, market, lag, x, slot, source)
    past: np.ndarray  # (draw, market, lag - 1, slot, source)
    shares: np.ndarray  # (market, slot), averaged since the last entry or exit; zero for brands gone
    x_mean: np.ndarray  # (market, slot, x)
    # As `marketing`, for a rise at that lag and all later weeks. At a kink, that is not the sum of the lags' slopes.
    sustained: np.ndarray | None = None

    @classmethod
    def of(cls, run: Run, draws: int) -> "Slopes":
        require_slopes(run)
        slopes = cls.by_differences(run, draws, _STEP)
        if has_built_in_likelihood(run):
            return slopes
        return replace(slopes, sustained=cls.by_differences(run, draws, _STEP, sustained=True).marketing)

    @classmethod
    def by_differences(cls, run: Run, draws: int | Point, step: float, sustained: bool = False) -> "Slopes":
        weeks, lags = usual_weeks(run), lag_order(run)
        shares, x_mean = average_week(not_held_out(run.panel))
        centre = np.dstack([x_mean, np.log(shares)])
        shape = (lags + 1, *centre.shape[1:])  # lag, source, and x followed by the log share
        moves = np.vstack([np.zeros(np.prod(shape)), step * np.eye(np.prod(shape))]).reshape(-1, *shape)
        moves = moves[:, ::-1].cumsum(axis=1)[:, ::-1] if sustained else moves
        moved = (centre[:, None, None] + moves).reshape(-1, *shape)
        rows = np.repeat(np.arange(len(centre)), len(moves))
        weeks = with_recent(weeks.isel(obs=rows), moved[..., :-1], moved[..., -1])
        graph = ShareGraph(run, weeks, rows=np.zeros(len(moved), int))  # any variable by row stays as it is
        points = graph.draws(draws) if isinstance(draws, int) else [graph.alignment.centring()(dict(draws))]
        values = np.array([graph.attraction_and_whitener(point)[0] for point in points])
        values = values.reshape(len(values), len(centre), len(moves), -1)
        slopes = ((values[:, :, 1:] - values[:, :, :1]) / step).reshape(*values.shape[:2], *shape, -1)
        slopes = slopes.transpose(0, 1, 2, 4, 5, 3)
        return cls(slopes[:, :, :, :-1], slopes[:, :, 1:, -1], np.nan_to_num(shares), np.nan_to_num(x_mean))

    @property
    def to_log_shares(self) -> np.ndarray:
        """(market, 1, slot, slot): from changes in log attractions to changes in log shares."""
        return (np.eye(self.shares.shape[1]) - self.shares[:, None, :])[:, None]

    def _lasting(self) -> np.ndarray:
        return self.marketing.cumsum(axis=2) if self.sustained is None else self.sustained

    def pulse(self, weeks: int, for_good: bool = False) -> np.ndarray:
        """(week, draw, market, x, slot, source): log shares with one more unit of x for one week, or for good."""
        path: list[np.ndarray] = []
        pushes, last = self._lasting() if for_good else self.marketing, self.marketing.shape[2] - 1
        for week in range(weeks):
            push = pushes[:, :, min(week, last)] * (for_good or week <= last)
            for lag in range(min(week, self.past.shape[2])):
                push = push + self.past[:, :, lag, None] @ path[week - 1 - lag]
            path.append(self.to_log_shares @ push)
        return np.array(path)

    def settled(self) -> np.ndarray:
        """(draw, market, x, slot, source): log shares long after a permanent change; NaN if they never settle."""
        feedback = self.to_log_shares @ self.past.sum(axis=2, keepdims=True)
        unstable = self.unstable()
        feedback[unstable] = 0.0  # a unit root would leave nothing to solve
        result = np.linalg.solve(
            np.eye(feedback.shape[-1]) - feedback, self.to_log_shares @ self._lasting()[:, :, -1]
        )
        result[unstable] = np.nan
        return result

    def unstable(self) -> np.ndarray:
        """(draw, market): whether the shares never settle."""
        return never_settles(self.to_log_shares @ self.past)


@once_per_run
def _rough_term(run: Run) -> str | None:
    """One that jumps in an average week, or has a kink in the past shares, which may move either way."""

    def smooth(point: Point) -> bool:
        up, further, down = (Slopes.by_differences(run, point, step) for step in (_STEP, 4 * _STEP, -_STEP))
        pairs = (up.marketing, further.marketing), (up.past, further.past), (up.past, down.past)
        falls = down.marketing, Slopes.by_differences(run, point, -4 * _STEP).marketing
        return all(np.allclose(*pair, rtol=0.02, atol=0.01, equal_nan=True) for pair in (*pairs, falls))

    return None if has_built_in_likelihood(run) else blame(run, smooth)


def require_slopes(run: Run) -> None:
    require_other_weeks(run)
    require_location(run)
    if term := _rough_term(run):
        raise Refused(
            f"{term} jumps or bends sharply in an average week, so the shares have no slope there. Compare `predict` "
            "under two plans instead."
        )


def elasticities(run: Run, draws: int = 400) -> xr.DataArray:
    """(draw, horizon, x, pair): d log share of `brand` / d log x of `changed_brand`, for brands of one market.

    Long-run values are NaN in the draws in which the shares never settle; `attrs["unstable"]` is their share.
    """
    slopes, panel = Slopes.of(run, draws), run.panel
    both = np.stack([slopes.pulse(1)[0], slopes.settled()], axis=1)
    per_percent = np.where(panel["logged"].values, 1.0, slopes.x_mean).transpose(0, 2, 1)[:, :, None, :]
    market, slot, source = np.nonzero((slopes.shares > 0)[:, :, None] & (slopes.shares > 0)[:, None, :])
    labels = panel["brand"].values[panel["brand_of"].values]
    result = xr.DataArray(
        (both * per_percent).transpose(0, 1, 3, 2, 4, 5)[:, :, :, market, slot, source],
        dims=("draw", "horizon", "x", "pair"),
        coords={
            "horizon": ["short run", "long run"],
            "x": names(panel, "x"),
            "brand": ("pair", labels[market, slot]),
            "changed_brand": ("pair", labels[market, source]),
        },
        name="elasticity",
        attrs={"unstable": float(slopes.unstable().any(axis=1).mean())},
    )
    return result.set_index(pair=["brand", "changed_brand"])
