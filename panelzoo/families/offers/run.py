"""What can be asked of a fitted model of decision rules."""

from collections.abc import Mapping
from typing import Unpack

import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.table import Source
from panelzoo.families.offers import prediction
from panelzoo.runs.questions import question
from panelzoo.runs.run import FileSettings, Run


class OfferRun(Run):
    """A fitted model of decisions on offers. `draws` is the number of posterior draws that an answer uses."""

    @question
    def predict(
        self, data: Source, *, draws: int = 500, seed: int = 0, **reading: Unpack[FileSettings]
    ) -> pd.DataFrame:
        """The chance that each new offer is accepted, by known and unseen households alike."""
        return prediction.predict(self, data, draws, seed, **reading)

    @question
    def rank(self, offer: Mapping[str, float], *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """The run's households by their chance of accepting `offer`, at their last reference points and covariates."""
        return prediction.rank(self, offer, draws, seed)

    @question
    def rule_probabilities(self, *, draws: int = 500) -> xr.Dataset:
        """Each fitted decision's probability of each rule, `before` and `after` its response is known."""
        return prediction.rule_probabilities(self, draws)

    @question
    def rule_response(self, w: str, *, draws: int = 200, points: int = 9) -> xr.DataArray:
        """Draws of each rule's mean probability, with the covariate `w` set to `points` values across its range."""
        return prediction.rule_response(self, w, draws, points)
