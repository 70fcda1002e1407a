"""What can be asked of a fitted model of purchase timing."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import fault_in, names
from panelzoo.data_loaders.purchases.calendar import dates_at, on_sale, period_at, weeks_since_origin
from panelzoo.data_loaders.purchases.spells import mean_mix, with_population_weights_of
from panelzoo.datasets import is_built_in
from panelzoo.errors import InputError, unknown
from panelzoo.families.common.reading import calendar_of, for_new_data, is_price, read_purchases, with_own_ids
from panelzoo.families.timing import prediction
from panelzoo.families.timing.prediction import next_purchase
from panelzoo.families.timing.reading import check_graph, with_derived
from panelzoo.inference.graphs import spread_draws
from panelzoo.runs.edits import require_built_in_likelihood
from panelzoo.runs.family import Tables, question
from panelzoo.runs.run import FileSettings, Run
from panelzoo.simulators.durations import Households, purchase_times

_LEAD_IN, _BEFORE = 8, 3  # typical spells to reach a steady state; weeks shown before the promotion


def require_the_thesis_equation(run: Run) -> None:
    """These results follow from the equation, not from the graph, so an edit of it must not go unnoticed."""
    if run.panel.attrs["outcome"] != "time":
        raise InputError(f"{run.name} has no dynamics between spells. Fit duration.")
    require_built_in_likelihood(run, "from which these responses are derived")


def _households(run: Run, point: dict[str, np.ndarray], household: np.ndarray, segment: int) -> Households:
    """Copies of the fitted `household`s at the mean traits, with covariates measured from their means."""

    def own(name: str, forward: np.ufunc = np.positive, back: np.ufunc = np.positive) -> np.ndarray:
        value = point[name][segment] if "segment" in run.posterior[name].dims else point[name]
        terms = names(run.posterior, "term") if "household_deviation" in point else []
        stem = name.removesuffix("_standardised").removeprefix("first_" * (name == "first_shape"))
        stem = "long_run" if stem == "short_run" and "short_run_standardised" not in run.posterior else stem
        columns = [k for k, term in enumerate(terms) if term.partition(" ")[0] == stem]
        shape = (len(household), *np.shape(value))
        if not columns:
            return np.broadcast_to(value, shape).copy()
        return back(forward(value) + point["household_deviation"][household][:, columns].reshape(shape))

    return Households(
        level=own("intercept_standardised"),
        first_shift=own("first_shift"),
        shape=own("shape", np.log, np.exp),
        first_shape=own("first_shape", np.log, np.exp),
        carryover=own("carryover", np.arctanh, np.tanh),
        short_run=own("short_run"),
        long_run=own("long_run"),
    )


def _usual_change(panel: xr.Dataset, x: str) -> float:
    """The standard deviation of a brand's `x` in a store over the fitted periods, by the households' weights."""
    periods = slice(int(period_at(panel, panel["stop"].values).max()) + 1)
    values, sold = panel["marketing"].sel(x=x).values[periods], on_sale(panel)[periods]
    variance = np.ma.masked_array(values, ~sold).var(axis=0).filled(0.0)
    buyer = panel["buyer_of"].values
    stores, brands = panel["store_weight"].values[buyer], panel["brand_weight"].values[buyer]
    return float(np.sqrt(((stores @ variance) * brands).sum(axis=1).mean()))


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
            raise fault_in(panel, "the run was fitted with a 'volume' column, which is missing.")
        # What the fit has seen of a household is in its posterior already, and must not count twice.
        sample = self.fitted_panel
        seen = sample["stop"].to_series().groupby(sample["household"].values).max()
        until = pd.Series(weeks_since_origin(panel, dates_at(old, seen.to_numpy())), seen.index)
        panel["held_from"] = "obs", until.reindex(panel["household"].values).fillna(-np.inf).to_numpy() + 1e-5
        panel = with_population_weights_of(panel, old) if "usual_brand" in old else panel
        panel = with_derived(panel, options, np.ones(panel.sizes["obs"], bool))
        if "on_sale" in panel:
            check_graph(*self.graph(panel))
        table = next_purchase(self, panel, weeks, draws, np.random.default_rng(seed))
        return with_own_ids(table, data, settings, panel)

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
        """For `duration`: draws of the change in log length of this and later spells, per unit of a covariate.

        `temporary` changes it for one spell and `permanent` for good; `shock` follows an unexplained unit. This is
        Table 6.1 of Fok (2003).
        """
        require_the_thesis_equation(self)
        if "long_run" not in self.posterior:
            raise InputError(
                f"This run of {self.name} has no covariate that changes over time, so nothing to respond to."
            )
        short, long, rho = (self.posterior[name] for name in ("short_run", "long_run", "carryover"))
        ahead = xr.DataArray(np.arange(spells + 1), {"spell": np.arange(spells + 1)})
        permanent = long + rho**ahead * (short - long)
        temporary = permanent - permanent.shift(spell=1, fill_value=0.0)
        return xr.Dataset({"temporary": temporary, "permanent": permanent, "shock": rho**ahead})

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

        `size` defaults to one standard deviation of a brand's `x` over time, downwards for a price. Marketing
        otherwise stays at the households' mean mix, and both scenarios use the same random numbers (Figure 6.3).
        """
        require_the_thesis_equation(self)
        panel, changing = self.fitted_panel, names(self.posterior, "x")
        in_calendar = [name for name in changing if name in names(panel, "x")]
        if x not in in_calendar:
            raise unknown("calendar covariate", x, in_calendar)
        if not 1 <= segment <= self.posterior.sizes.get("segment", 1):
            raise InputError(f"The run has no segment {segment}.")
        if size is None:
            size = _usual_change(panel, x) * (-1 if is_price(self, x) else 1)
        # The intercept is at the mean over all brands, however few households buy them.
        met = mean_mix(panel) - self.specification.design.mean[: panel.sizes["x"]]
        shifts = pd.Series(met, names(panel, "x"))
        in_changing = shifts.reindex(changing, fill_value=0.0).to_numpy()

        rng, rates = np.random.default_rng(seed), []
        basket = np.zeros((households, len(changing) - len(in_calendar)))
        for point in spread_draws(self.posterior, draws, list(map(str, self.posterior.data_vars))):
            copies = rng.integers(self.posterior.sizes.get("household", 1), size=households)
            population = _households(self, point, copies, segment - 1)
            level = population.level + population.long_run @ in_changing
            if "long_run_trait" in point:
                effects = np.atleast_2d(point["long_run_trait"])[segment - 1]
                level += effects @ shifts.reindex(names(self.posterior, "trait"), fill_value=0.0).to_numpy()
            population = replace(population, level=level)
            lead_in = _BEFORE + int(np.clip(_LEAD_IN * np.exp(np.median(population.level)), 8, 104))
            start, shared = rng.uniform(0, lead_in / _LEAD_IN, households), int(rng.integers(2**63))
            for change in (0.0, size):
                calendar, ends = np.zeros((1, 3, len(in_calendar))), lead_in + np.array([0, 1, weeks + 1])
                calendar[0, 1, in_calendar.index(x)] = change
                common = np.random.default_rng(shared)
                rounds = purchase_times(population, calendar, ends, 0 * copies, start, lambda: basket, common)
                week = np.concatenate([times for _, times, _ in rounds]).astype(int)
                rates.append(np.bincount(week, minlength=ends[-1])[lead_in - _BEFORE :] / households)
        return xr.Dataset(
            {"without": (("draw", "week"), rates[::2]), "with": (("draw", "week"), rates[1::2])},
            coords={"week": np.arange(-_BEFORE, weeks + 1)},
            attrs={"x": x, "size": size, "segment": segment},
        )
