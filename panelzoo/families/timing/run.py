"""What can be asked of a fitted model of purchase timing."""

from typing import Unpack

import pandas as pd
import xarray as xr

from panelzoo.families.timing import dynamics, prediction, typical_spells
from panelzoo.runs.family import Tables
from panelzoo.runs.questions import question
from panelzoo.runs.run import FileSettings, Run


class TimingRun(Run):
    """A fitted timing model. `draws` is the number of posterior draws that an answer uses."""

    @question
    def predict(
        self,
        data: Tables,
        *,
        weeks: float = 4,
        draws: int = 1000,
        seed: int = 0,
        **reading: Unpack[FileSettings],
    ) -> pd.DataFrame:
        """The chance that each household in other purchases buys within `weeks` of their end, given those purchases."""
        return prediction.predict(self, data, weeks, draws, seed, **reading)

    @question
    def forecast(self, weeks: float = 4, *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """The chance that each of the run's households buys within `weeks` of the end of observation."""
        return prediction.forecast(self, weeks, draws, seed)

    @question
    def curves(self, *, weeks: float | None = None, draws: int = 200) -> xr.Dataset:
        """Draws of a typical spell's survival and weekly hazard up to `weeks`, under average marketing, by segment."""
        return typical_spells.curves(self, weeks, draws)

    @question
    def responses(self, *, spells: int = 5) -> xr.Dataset:
        """For `duration`: draws of the change in log length of this and later spells, per unit of a covariate."""
        return dynamics.responses(self, spells)

    @question
    def promotion(
        self,
        x: str,
        *,
        size: float | None = None,
        segment: int = 1,
        weeks: int = 10,
        draws: int = 40,
        households: int = 10_000,
        seed: int = 0,
    ) -> xr.Dataset:
        """For `duration`: weekly purchases of simulated `households`, with and without a one-week change of `x`.

        `size` defaults to one standard deviation of a brand's `x` over time, downwards for a price.
        """
        return dynamics.promotion(self, x, size, segment, weeks, draws, households, seed)
