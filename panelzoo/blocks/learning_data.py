"""A period-by-period choice panel as the tensors that the learning model's graph reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from panelzoo.blocks.choice_data import data_tensor
from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError, listing
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.learning import Dynamics

TREND, ELAPSED = "trend", "elapsed"


def periods_waited(bought: np.ndarray, first: np.ndarray) -> np.ndarray:
    """For each row, the periods without a purchase just before it; a household starts from zero."""
    row = np.arange(len(bought))
    fresh = np.r_[False, bought[:-1]]
    fresh[first[:-1]] = True
    return row - np.maximum.accumulate(np.where(fresh, row, 0))


def _first_rows(panel: xr.Dataset) -> np.ndarray:
    household = pd.factorize(panel["household"].values)[0]
    return np.searchsorted(household, np.arange(household[-1] + 2))


@dataclass(frozen=True)
class LearningDesign:
    """What the fitted sample fixes for all later data. Moments are of the x, any trend, and elapsed time."""

    logged: list[str]
    other: str | None  # the composite brand, which has a trend in place of covariates
    origin: float  # the `order` of period 1
    step: float  # of `order`, per period
    mean: list[float]
    sd: list[float]

    @classmethod
    def of(cls, panel: xr.Dataset, logged: list[str], other: str | None) -> "LearningDesign":
        gaps = np.diff(panel["order"].values)[panel["household"].values[1:] == panel["household"].values[:-1]]
        timing = float(panel["order"].min()), float(np.median(gaps)) if len(gaps) else 1.0
        values, applies = cls(logged, other, *timing, [], []).covariates(panel)
        counted = applies & panel["available"].values[:, :-1, None]
        waited = periods_waited(panel["choice"].values < panel.sizes["brand"] - 1, _first_rows(panel)) + 1.0
        columns = [*(values[..., k][counted[..., k]] for k in range(values.shape[2])), waited]
        return cls(
            logged, other, *timing, [float(c.mean()) for c in columns], [float(c.std()) for c in columns]
        )

    def period(self, panel: xr.Dataset) -> np.ndarray:
        return np.round((panel["order"].values - self.origin) / self.step) + 1

    def period_label(self, panel: xr.Dataset) -> np.ndarray:
        """The user's own numbers for the periods. Dates and texts are counted from 1."""
        labels = panel["order"].values if panel.attrs["order_kind"] == "number" else self.period(panel)
        return labels.astype(int) if (labels == labels.round()).all() else labels

    def covariates(self, panel: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        """(obs, brand, covariate) after any logs, and (brand, covariate): which brands each applies to."""
        values, priced = panel["marketing"].values[:, :-1].copy(), panel["brand"].values[:-1] != self.other
        counted = panel["available"].values[:, :-1] & priced
        for k in map(names(panel, "x").index, self.logged):
            if (bad := (counted & (values[:, :, k] <= 0)).any(axis=1)).any():
                where = np.strings.add(
                    panel["household"].values[bad].astype(str),
                    " at " + panel["occasion"].values[bad].astype(str),
                )
                raise InputError(
                    f"{panel.attrs['source']}, column {names(panel, 'x')[k]!r}, household {listing(where)}: "
                    "it enters in logs, so it must be positive."
                )
            values[:, :, k] = np.log(np.where(counted, values[:, :, k], 1.0))
        applies = np.tile(priced[:, None], values.shape[2])
        if self.other is None:
            return values, applies
        trend = np.log(np.maximum(self.period(panel), 1))[:, None] * ~priced
        return np.dstack([values, trend]), np.c_[applies, ~priced]


class LearningData:
    """The tensors of one panel. `brand` leaves out no purchase, which is the position after the last.

    household (obs)          position in the `household` dimension
    first (household + 1)    each household's first row, then the number of rows
    available (obs, brand)
    choice (obs)
    """

    def __init__(self, panel: xr.Dataset, design: LearningDesign) -> None:
        self.panel, self.design = panel, design
        self.unit_of_row, households = pd.factorize(panel["household"].values)
        self.coords: dict[str, Any] = {
            "obs": np.arange(panel.sizes["obs"]),
            "household": list(households),
            "brand": names(panel, "brand")[:-1],
            "x": [*names(panel, "x"), *[TREND] * (design.other is not None), ELAPSED],
        }
        self.household = data_tensor("household_of_obs", self.unit_of_row)
        self.first = data_tensor("first_row", _first_rows(panel))
        self.available = data_tensor("available", panel["available"].values[:, :-1])
        self.choice = data_tensor("chosen", panel["choice"].values)

    def _standardising(self, intercepts: bool) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = np.array(self.design.mean), np.array(self.design.sd)
        return (mean, np.where(sd > 0, sd, 1.0)) if intercepts else (0 * mean, np.hypot(mean, sd))

    def typical_terms(self, intercepts: bool) -> Tensor:
        """(brand, term): as in `terms`, at the fitted sample's mean covariates and before any trend."""
        (centre, scale), typical = self._standardising(intercepts), np.array(self.design.mean)
        if self.design.other is not None:
            typical[-2] = 0.0
        applies = self.design.covariates(self.panel.isel(obs=[0]))[1]
        terms = (typical - centre) / scale * np.c_[applies, np.ones(len(applies))]
        return data_tensor("typical_terms", np.c_[np.eye(len(terms)), terms] if intercepts else terms)

    def terms(self, intercepts: bool) -> tuple[Tensor, Tensor, np.ndarray]:
        """Covariates (obs, brand, term); the elapsed times 1, 2, ...; and the matrix to the units of the data.

        The terms are any brand dummies, then x, of which the last is elapsed time. Without intercepts the
        covariates' levels do their job, so they are divided by their root mean square and not centred.
        """
        mean, (centre, scale) = np.array(self.design.mean), self._standardising(intercepts)
        values, applies = self.design.covariates(self.panel)
        # A brand that is off the shelf drifts as if its marketing were average.
        shown = np.where(self.available.get_value()[:, :, None], values, mean[:-1])
        terms, units = (shown - centre[:-1]) / scale[:-1] * applies, np.diag(1 / scale)
        if intercepts:
            brands = len(applies)
            terms = np.dstack([np.broadcast_to(np.eye(brands), (len(terms), brands, brands)), terms])
            shift = -np.c_[applies, np.ones(brands)] * centre / scale
            units = np.block([[np.eye(brands), shift], [np.zeros((len(scale), brands)), units]])
        elapsed = (np.arange(1, np.diff(self.first.get_value()).max() + 1) - centre[-1]) / scale[-1]
        return data_tensor("terms", terms), data_tensor("elapsed", elapsed), units

    def with_passing(self, dynamics: Dynamics, passing: Tensor) -> Dynamics:
        """Dynamics whose utilities gain `passing` (obs, brand) for that period only.

        The state is then the valuation plus the term, so each period takes out what the last one carried over.
        """
        passing = passing + pt.zeros_like(dynamics.drift)
        continues = data_tensor("continues", (np.diff(self.unit_of_row, prepend=-1) == 0)[:, None] * 1.0)
        carried = dynamics.carry[self.household] * continues * pt.concatenate([passing[:1], passing[:-1]])
        return dynamics._replace(drift=dynamics.drift + passing - carried)
