"""What can be asked of a fitted model of purchase timing."""

from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.purchases.calendar import dates_at, weeks_since_origin
from panelzoo.data_loaders.purchases.spells import with_population_weights_of
from panelzoo.datasets import is_built_in
from panelzoo.errors import InputError
from panelzoo.families.common.reading import calendar_of, for_new_data, read_purchases, with_own_ids
from panelzoo.families.timing import dynamics, prediction
from panelzoo.families.timing.prediction import next_purchase
from panelzoo.families.timing.reading import check_graph, with_derived
from panelzoo.runs.family import Tables, question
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
        old, options = self.panel, self.specification.options
        fixed = {"x": names(old, "x"), "w": names(old, "w")}
        own = isinstance(data, tuple) or is_built_in(data) or calendar_of(data)
        defaults = {"censor_date": None} | ({"calendar": None} if own else {})
        settings = for_new_data(self.specification.reading, defaults | reading, **fixed)
        discrete, by_name = bool(old.attrs["discrete"]), settings.lot_by_name
        panel = read_purchases(
            data, settings, discrete, names(old, "brand"), volume=False, lot_by_name=by_name, like=old
        )
        if names(panel, "w") != names(old, "w"):
            raise InputError(
                f"{panel.attrs['source']}: the run was fitted with a 'volume' column, which is missing."
            )
        # What the fit has seen of a household is in its posterior already, and must not count twice.
        sample = self.fitted_panel
        seen = sample["stop"].to_series().groupby(sample["household"].values).max()
        until = pd.Series(weeks_since_origin(panel, dates_at(old, seen.to_numpy())), seen.index)
        panel["held_from"] = "obs", until.reindex(panel["household"].values).fillna(-np.inf).to_numpy() + 1e-5
        panel = with_population_weights_of(panel, old) if "usual_brand" in old else panel
        panel = with_derived(panel, options, np.ones(panel.sizes["obs"], bool))
        if "on_sale" in panel:
            check_graph(*self.graph(panel))
        return with_own_ids(
            next_purchase(self, panel, weeks, draws, np.random.default_rng(seed)), data, settings, panel
        )

    @question
    def forecast(self, weeks: float = 4, *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """The chance that each of the run's households buys within `weeks` of the end of observation."""
        panel = with_derived(self.panel, self.specification.options, np.ones(self.panel.sizes["obs"], bool))
        return next_purchase(self, panel, weeks, draws, np.random.default_rng(seed))

    @question
    def curves(self, *, weeks: float | None = None, draws: int = 200) -> xr.Dataset:
        """Draws of a typical spell's survival and weekly hazard up to `weeks`, under average marketing, by segment."""
        return prediction.curves(self, weeks, draws)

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
