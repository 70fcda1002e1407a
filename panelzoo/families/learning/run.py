"""What can be asked of a fitted learning model."""

from collections.abc import Sequence
from functools import partial
from typing import Unpack

import pandas as pd
import xarray as xr

from panelzoo.families.choice.scenarios import Changes, scenario, steadied_notes
from panelzoo.families.learning import prediction, scenarios, scores
from panelzoo.runs.family import Tables
from panelzoo.runs.questions import question
from panelzoo.runs.run import FileSettings, Run


class LearningRun(Run):
    """A fitted `learning` model. `draws` is the number of posterior draws that an answer uses."""

    @question
    def predict(
        self, data: Tables, *, draws: int = 200, seed: int = 0, **reading: Unpack[FileSettings]
    ) -> pd.DataFrame:
        """The probability of each brand, and of no purchase, in new periods, given the household's earlier choices."""
        return scenarios.predict(self, data, draws, seed, **reading)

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
        return scenarios.what_if(
            self,
            set=set,
            scale=scale,
            add=add,
            without=without,
            from_period=from_period,
            draws=draws,
            seed=seed,
        )

    @question
    def long_run(
        self,
        *,
        set: Changes | None = None,
        scale: Changes | None = None,
        add: Changes | None = None,
        without: str | Sequence[str] = (),
        periods: int = 20,
        lasting: int = 1,
        permanent: bool = True,
        draws: int = 100,
        seed: int = 0,
    ) -> pd.DataFrame:
        """As `ChoiceRun.long_run`, with the valuations responding, over each household's last fitted `periods`."""
        change = partial(scenario, set=set, scale=scale, add=add, without=without)
        table = scenarios.long_run(self, change, periods, lasting, draws, seed)
        table.attrs["notes"] += steadied_notes(self.fitted_panel, set)
        return table if permanent else table.loc[["temporary"]]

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
