"""What changes in marketing do to later spells under the dynamic duration model (Fok, 2003, 6.2.3 and 6.3.3)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.purchases.calendar import on_sale, period_at
from panelzoo.data_loaders.purchases.spells import mean_mix
from panelzoo.errors import InputError, unknown
from panelzoo.families.common.reading import is_price
from panelzoo.inference.graphs import spread_draws
from panelzoo.runs.edits import require_built_in_likelihood
from panelzoo.runs.run import Run
from panelzoo.simulators.durations import Households, purchase_times

_LEAD_IN, _BEFORE = 8, 3  # typical spells to reach a steady state; weeks shown before the promotion


def require_the_thesis_equation(run: Run) -> None:
    """These results follow from the equation, not from the graph, so an edit of it must not go unnoticed."""
    if run.panel.attrs["outcome"] != "time":
        raise InputError(f"{run.name} has no dynamics between spells. Fit duration.")
    require_built_in_likelihood(run, "from which these responses are derived")


def responses(run: Run, spells: int = 5) -> xr.Dataset:
    """Table 6.1: draws of the change in log length of this and later spells, per unit of each covariate.

    `temporary` changes it for one spell and `permanent` for good; `shock` follows an unexplained unit.
    """
    require_the_thesis_equation(run)
    if "long_run" not in run.posterior:
        raise InputError(
            f"This run of {run.name} has no covariate that changes over time, so nothing to respond to."
        )
    short, long, rho = (run.posterior[name] for name in ("short_run", "long_run", "carryover"))
    ahead = xr.DataArray(np.arange(spells + 1), {"spell": np.arange(spells + 1)})
    permanent = long + rho**ahead * (short - long)
    return xr.Dataset(
        {
            "temporary": permanent - permanent.shift(spell=1, fill_value=0.0),
            "permanent": permanent,
            "shock": rho**ahead,
        }
    )


def _households(run: Run, point: dict[str, np.ndarray], household: np.ndarray, segment: int) -> Households:
    """Copies of the fitted `household`s at the mean traits, with covariates measured from their means."""

    def own(name: str, forward: np.ufunc = np.positive, back: np.ufunc = np.positive) -> np.ndarray:
        value = point[name][segment] if "segment" in run.posterior[name].dims else point[name]
        terms = names(run.posterior, "term") if "household_deviation" in point else []
        stem = name.removesuffix("_standardised").removeprefix("first_" * (name == "first_shape"))
        stem = "long_run" if stem == "short_run" and "short_run_standardised" not in run.posterior else stem
        columns = [k for k, term in enumerate(terms) if term.partition(" ")[0] == stem]
        shape = (len(household), *np.shape(value))
        shift = (
            point["household_deviation"][household][:, columns].reshape(shape) if columns else np.zeros(shape)
        )
        return back(forward(value) + shift)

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
    stores, brands = (
        panel[name].values[panel["buyer_of"].values] for name in ("store_weight", "brand_weight")
    )
    return float(np.sqrt(((stores @ variance) * brands).sum(axis=1).mean()))


def promotion(
    run: Run, x: str, size: float | None, segment: int, weeks: int, draws: int, households: int, seed: int
) -> xr.Dataset:
    """Figure 6.3: simulated purchases per household and week, with and without a change of `x` in week 0.

    Marketing otherwise stays at the mean mix that the households met. `size` defaults to one standard
    deviation of a brand's `x` over time, downwards for a price. Both scenarios of a draw use the same random numbers.
    """
    require_the_thesis_equation(run)
    panel, changing = run.fitted_panel, names(run.posterior, "x")
    in_calendar = [name for name in changing if name in names(panel, "x")]
    if x not in in_calendar:
        raise unknown("calendar covariate", x, in_calendar)
    if not 1 <= segment <= run.posterior.sizes.get("segment", 1):
        raise InputError(f"The run has no segment {segment}.")
    if size is None:
        size = _usual_change(panel, x) * (-1 if is_price(run, x) else 1)
    # The intercept is at the mean over all brands, however few households buy them.
    met = mean_mix(panel) - run.specification.design.mean[: panel.sizes["x"]]
    shifts = pd.Series(met, names(panel, "x"))

    rng, rates = np.random.default_rng(seed), []
    basket = np.zeros((households, len(changing) - len(in_calendar)))
    for point in spread_draws(run.posterior, draws, list(map(str, run.posterior.data_vars))):
        copies = rng.integers(run.posterior.sizes.get("household", 1), size=households)
        population = _households(run, point, copies, segment - 1)
        level = population.level + population.long_run @ shifts.reindex(changing, fill_value=0.0).to_numpy()
        if "long_run_trait" in point:
            effects = np.atleast_2d(point["long_run_trait"])[segment - 1]
            level += effects @ shifts.reindex(names(run.posterior, "trait"), fill_value=0.0).to_numpy()
        population = replace(population, level=level)
        lead_in = _BEFORE + int(np.clip(_LEAD_IN * np.exp(np.median(population.level)), 8, 104))
        start, shared = rng.uniform(0, lead_in / _LEAD_IN, households), int(rng.integers(2**63))
        for change in (0.0, size):
            calendar, ends = np.zeros((1, 3, len(in_calendar))), lead_in + np.array([0, 1, weeks + 1])
            calendar[0, 1, in_calendar.index(x)] = change
            rounds = purchase_times(
                population, calendar, ends, 0 * copies, start, lambda: basket, np.random.default_rng(shared)
            )
            week = np.concatenate([times for _, times, _ in rounds]).astype(int)
            rates.append(np.bincount(week, minlength=ends[-1])[lead_in - _BEFORE :] / households)
    return xr.Dataset(
        {"without": (("draw", "week"), rates[::2]), "with": (("draw", "week"), rates[1::2])},
        coords={"week": np.arange(-_BEFORE, weeks + 1)},
        attrs={"x": x, "size": size, "segment": segment},
    )
