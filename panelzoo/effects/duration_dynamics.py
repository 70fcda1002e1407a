"""What changes in marketing do to later spells under the dynamic duration model (Fok, 2003, 6.2.3 and 6.3.3)."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.spells import Pieces, weighted_mix
from panelzoo.errors import InputError, unknown
from panelzoo.inference.graphs import interpreted, observed_density, spread_draws
from panelzoo.models.duration_simulation import Households, purchase_times
from panelzoo.registry import find_model

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

_LEAD_IN, _BEFORE = 8, 3  # typical spells to reach a steady state; weeks shown before the promotion


def _require_the_thesis_equation(run: "Run") -> None:
    """These results follow from the equation, not from the graph, so an edit of it must not go unnoticed."""
    if run.panel.attrs["outcome"] != "time":
        raise InputError(f"{run.name} has no dynamics between spells. Fit duration.")
    original = find_model("duration")
    if run.specification.model.source == original.source:
        return
    try:
        own = replace(run.specification, model=original, priors=original.module.Priors()).graph(
            run.fitted_panel
        )[1]
        draw = run.posterior.isel(chain=0, draw=0)
        edited, thesis = (interpreted(m.free_RVs, [observed_density(m)])(draw)[0] for m in (run.model, own))
        same = np.allclose(edited, thesis, rtol=1e-10)
    except (InputError, KeyError, ValueError):
        same = False
    if not same:
        raise InputError(
            f"{run.name} changes the equation of `duration`, from which these responses are derived."
        )


def responses(run: "Run", spells: int = 5) -> xr.Dataset:
    """Table 6.1: draws of the change in log length of this and later spells, per unit of each covariate.

    `temporary` changes it for one spell and `permanent` for good; `shock` follows an unexplained unit.
    """
    _require_the_thesis_equation(run)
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


def _households(run: "Run", point: dict[str, np.ndarray], household: np.ndarray, segment: int) -> Households:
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


def promotion(
    run: "Run",
    x: str,
    size: float | None = None,
    segment: int = 1,
    weeks: int = 10,
    draws: int = 40,
    households: int = 10_000,
    seed: int = 0,
) -> xr.Dataset:
    """Figure 6.3: simulated purchases per household and week, with and without a change of `x` in week 0.

    Other covariates stay at their means. `size` defaults to one standard deviation of the households'
    mix, downwards for a price. Both scenarios of a draw use the same random numbers.
    """
    _require_the_thesis_equation(run)
    panel, changing = run.fitted_panel, names(run.posterior, "x")
    in_calendar = [name for name in changing if name in names(panel, "x")]
    if x not in in_calendar:
        raise unknown("calendar covariate", x, in_calendar)
    if not 1 <= segment <= run.posterior.sizes.get("segment", 1):
        raise InputError(f"The run has no segment {segment}.")
    if size is None:
        pieces = Pieces.of(panel)
        mix = weighted_mix(panel, panel["buyer_of"].values[pieces.spell], pieces.period)
        size = float(mix[:, names(panel, "x").index(x)].std()) * (-1 if "price" in x.casefold() else 1)

    rng, rates = np.random.default_rng(seed), []
    basket = np.zeros((households, len(changing) - len(in_calendar)))
    for point in spread_draws(run.posterior, draws, list(map(str, run.posterior.data_vars))):
        copies = rng.integers(run.posterior.sizes.get("household", 1), size=households)
        population = _households(run, point, copies, segment - 1)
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
