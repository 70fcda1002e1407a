"""What can be asked of a fitted model of market shares."""

from collections.abc import Sequence
from typing import Any, Unpack

import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.table import Source
from panelzoo.families.common.pricing.run import PricingRun
from panelzoo.families.shares import dynamics, prediction
from panelzoo.families.shares.markets.demand import ShareDemand
from panelzoo.runs.questions import question
from panelzoo.runs.run import FileSettings


class ShareRun(PricingRun):
    """A fitted attraction model. `draws` is the number of posterior draws that an answer uses."""

    _CONDITIONS = ("market", "horizon")

    def _demand_under(self, named: Sequence[object], **conditions: Any) -> ShareDemand:
        return ShareDemand(self, named, **conditions)

    @question
    def predict(
        self, data: Source, *, draws: int = 1000, seed: int = 0, **reading: Unpack[FileSettings]
    ) -> pd.DataFrame:
        """Shares under the marketing in `data`, simulated on from the last of the run's weeks before it."""
        return prediction.predict(self, data, draws, seed, **reading)

    @question
    def forecast(self, weeks: int = 4, *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Shares in the `weeks` after the run's data, under marketing replayed from random stretches of the past."""
        return prediction.forecast(self, weeks, draws, seed)

    @question
    def elasticities(self, x: str | Sequence[str] | int | None = None, draws: int = 400) -> xr.DataArray:
        """(draw, horizon, x, pair): own and cross elasticities to `x`, by default to every instrument.

        Long-run values are NaN in the draws in which shares never settle. A number in place of `x` is `draws`.
        """
        return prediction.elasticities(self, x, draws)

    @question
    def responses(self, *, weeks: int = 12, draws: int = 400) -> xr.Dataset:
        """(draw, change, week, brand, x): a brand's path after it raises its own `x` for a week, or for good."""
        return dynamics.responses(self, weeks, draws)
