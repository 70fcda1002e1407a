"""What can be asked of a fitted learning model."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import noted
from panelzoo.errors import InputError
from panelzoo.families.choice import reading as choice
from panelzoo.families.choice.run import DynamicRun
from panelzoo.families.choice.scenarios import (
    Changes,
    during,
    scenario,
    steadied_notes,
)
from panelzoo.families.common.reading import require_price_level
from panelzoo.families.learning import prediction, scores
from panelzoo.families.learning.prediction import rows_from
from panelzoo.runs.family import Tables, question
from panelzoo.runs.run import FileSettings


class LearningRun(DynamicRun):
    """A fitted `learning` model. `draws` is the number of posterior draws that an answer uses."""

    _over_time = prediction.long_run

    @question
    def predict(
        self, data: Tables, *, draws: int = 200, seed: int = 0, **reading: Unpack[FileSettings]
    ) -> pd.DataFrame:
        """The probability of each brand, and of no purchase, in new periods, given the household's earlier choices."""
        new = choice.read_new(self, data, **reading)
        table = prediction.predict_choices(self, new, draws, np.random.default_rng(seed))
        return choice.in_terms_of(table, self, data, new, **reading)

    @question
    def what_if(
        self,
        *,
        set: Changes | None = None,
        scale: Changes | None = None,
        add: Changes | None = None,
        without: str | Sequence[str] = (),
        from_period: float | str | None = None,
        draws: int = 100,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Shares period by period under a scenario that starts in `from_period`, beside the shares without it.

        Covariates are `set`, then multiplied by `scale`, then added to, as in `ChoiceRun.what_if`.
        """
        require_price_level(self, scale or ())
        panel = self.fitted_panel
        changed, later = scenario(panel, set, scale, add, without), rows_from(self, panel, from_period)
        if not later.any():
            raise InputError(f"No fitted period is as late as {from_period}.")
        table = prediction.shares_over_time(
            self, panel, during(panel, changed, later), draws, np.random.default_rng(seed)
        )
        return noted(table, *steadied_notes(panel, set))

    @question
    def valuations(self, household: str | None = None) -> xr.Dataset:
        """The posterior mean and sd of the valuation paths, of one household or all."""
        return prediction.valuations(self, household)

    @question
    def discounting(self, *, draws: int = 100) -> xr.DataArray:
        """(draw, household, brand): how much of a surprise enters the household's valuation of the brand."""
        return prediction.discounting(self, draws)

    @question
    def log_likelihood(self, *, particles: int = 64) -> xr.DataArray:
        """(chain, draw, obs): of each choice given the household's earlier ones, by a filter with `particles`."""
        self._require_room_for_log_likelihood()
        return scores.log_likelihood(self, particles)
