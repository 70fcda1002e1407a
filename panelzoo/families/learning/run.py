"""What can be asked of a fitted learning model."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import names, noted
from panelzoo.errors import InputError, unknown
from panelzoo.families.choice import reading as choice
from panelzoo.families.choice.run import DynamicRun
from panelzoo.families.choice.scenarios import Changes, during, scenario, share_changes, steadied_notes
from panelzoo.families.common.reading import require_price_level
from panelzoo.families.learning import prediction
from panelzoo.families.learning.prediction import LearningDraws, rows_from
from panelzoo.families.learning.reading import as_recorded, recorded
from panelzoo.inference.paths import GROUP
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
        labels = self.specification.design.period_label(as_recorded(panel))
        periods, period = np.unique(labels, return_inverse=True)
        panels = [panel, during(panel, changed, later)]
        shares = prediction.simulated_shares(self, panels, period, draws, np.random.default_rng(seed))
        before, after = shares.reshape(*shares.shape[:2], -1)
        index = pd.MultiIndex.from_product([periods, names(panel, "brand")], names=["period", "brand"])
        return noted(share_changes(before, after, index), *steadied_notes(panel, set))

    @question
    def valuations(self, household: str | None = None) -> xr.Dataset:
        """The posterior mean and sd of the valuation paths, of one household or all."""
        paths, panel = self.tree[GROUP].to_dataset(), self.fitted_panel
        mean, between = paths["valuation_path"].values
        sd = np.sqrt(between**2 + np.maximum(paths["valuation_variance_path"].values[0], 0))
        brands, dims = names(panel, "brand")[:-1], ("obs", "brand")
        coords = {"brand": brands} | {name: panel[name].variable for name in ("household", "occasion")}
        result = xr.Dataset({"mean": (dims, mean), "sd": (dims, sd)}, coords)
        result["bought"] = dims, panel["choice"].values[:, None] == np.arange(len(brands))
        result.coords["period"] = "obs", self.specification.design.period_label(panel)
        if household is None:
            return result
        if not (own := panel["household"].values == str(household)).any():
            raise unknown("fitted household", household, pd.unique(panel["household"].values))
        return result.isel(obs=own)

    @question
    def discounting(self, *, draws: int = 100) -> xr.DataArray:
        """(draw, household, brand): how much of a surprise enters the household's valuation of the brand.

        It is the diagonal of Cov(Q, U) Var(U)^-1, once repeated updating has settled.
        """
        graph, results = LearningDraws(self, self.fitted_panel), []
        for dynamics in graph.dynamics(draws, np.random.default_rng(0)):
            omega, size = dynamics.omega(), dynamics.carry.shape[1]
            decay = dynamics.carry[:, :, None] * dynamics.carry[:, None, :]
            prior = 0 * decay
            for _ in range(500):
                shared = prior + omega[:size, size:]
                gain = np.linalg.solve(prior + omega[size:, size:], shared.mT).mT
                before, prior = prior, decay * (prior + omega[:size, :size] - gain @ shared.mT)
                if np.abs(prior - before).max() < 1e-7:
                    break
            results.append(np.diagonal(gain, axis1=1, axis2=2))
        coords = {dim: list(graph.model.coords[dim]) for dim in ("household", "brand")}
        return xr.DataArray(results, coords, ("draw", "household", "brand"), name="discounting")

    @question
    def log_likelihood(self, *, particles: int = 64) -> xr.DataArray:
        """(chain, draw, obs): of each choice given the household's earlier ones, by a filter with `particles`."""
        self._require_room_for_log_likelihood()
        panel, sizes, rng = self.fitted_panel, self.posterior.sizes, np.random.default_rng(0)
        results = LearningDraws(self, panel).filtered(sizes["chain"] * sizes["draw"], rng, particles)
        values = np.log([likelihood for likelihood, _ in results]).reshape(sizes["chain"], sizes["draw"], -1)
        coords = {name: panel[name] for name in ("household", "occasion")}
        return xr.DataArray(values, coords, ("chain", "draw", "obs"), name="choice").isel(obs=recorded(panel))
