"""What a fitted timing model found, and the doubts about it. Effects on the wait are those on a typical spell."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import household_codes, names
from panelzoo.data_loaders.purchases.calendar import on_sale
from panelzoo.data_loaders.purchases.loading import CENSORED
from panelzoo.data_loaders.purchases.spells import mean_mix
from panelzoo.families.common.reading import is_price
from panelzoo.families.common.report import CUT, DRAWS, POINTS, in_words, usual_step
from panelzoo.families.timing.prediction import Change, curves, next_brands, waits
from panelzoo.families.timing.sections import agreement_by_horizon
from panelzoo.inference.graphs import spread_draws
from panelzoo.inference.segments import LABELS
from panelzoo.reports.findings import Estimate, Finding, effect, intervals, strongest
from panelzoo.runs.edits import has_built_in_likelihood, once_per_run
from panelzoo.runs.run import Run

_WEAKENING = 0.2  # of beta per unit of history_effect, roughly, in simulated logits with normal tastes
_FEWEST_SPELLS = 30
_LENGTH = ("lengthen", "shorten")


def _clearly_positive(draws: xr.DataArray) -> bool:
    return bool((draws > 0).mean() > 0.975)


def taste_doubts(posterior: xr.Dataset) -> list[str]:
    if "history_effect" in posterior and "beta" in posterior:
        beta, history = posterior["beta"], posterior["history_effect"]
        lost = _WEAKENING * history.mean() * abs(beta.mean(("chain", "draw")))
        if _clearly_positive(history) and (lost > beta.std(("chain", "draw")) / 2).any():
            return [
                f"Households differ in their tastes (history_effect is {float(history.mean()):.2f}), so beta is "
                "an average over tastes, and weaker than one household's response. Fit --tastes normal for that."
            ]
    elif not {"taste_sd", "history_effect"} & set(posterior) and _clearly_positive(
        posterior.get("state_dependence", xr.DataArray(0))
    ):
        return [
            "state_dependence also holds any lasting tastes for brands that the model leaves out, and may be far "
            "too high. Compare with --tastes normal."
        ]
    return []


def _second_lag(run: Run) -> float:
    """The t statistic of the spell before last in a regression of log spells on two lags and w, within segments."""
    panel = run.fitted_panel
    household = household_codes(panel)
    length = np.log((panel["stop"] - panel["start"]).where(panel["choice"] != CENSORED).to_series())
    lags = [length.groupby(household).shift(lag) for lag in range(3)]
    table = pd.DataFrame(np.column_stack([*lags, panel["traits"].values])).dropna()
    if len(table) < _FEWEST_SPELLS:
        return 0.0
    segment = run.posterior[LABELS].values[0, -1][household] if LABELS in run.posterior else 0 * household
    centred = (table - table.groupby(segment[table.index]).transform("mean")).to_numpy()
    inverse = np.linalg.pinv(centred[:, 1:].T @ centred[:, 1:])
    slopes = inverse @ centred[:, 1:].T @ centred[:, 0]
    return float(
        slopes[1] / np.sqrt(inverse[1, 1] * np.var(centred[:, 0] - centred[:, 1:] @ slopes) + 1e-300)
    )


def carryover_doubts(run: Run) -> list[str]:
    posterior = run.posterior
    if "carryover_standardised" not in posterior or "household_sd" in posterior:
        return []
    if not (_clearly_positive(_over_segments(run, posterior["carryover"])) and _second_lag(run) > 2):
        return []
    return [
        "Spells resemble their household's older ones too, so carryover is probably too high: it stands in for "
        "lasting differences between households. Compare with --heterogeneity normal, or more --segments."
    ]


def _survival(run: Run) -> list[str]:
    """Scores are costly, so this doubt comes only once a run has them."""
    if not run.is_scored or "calibration" not in run.scores:
        return []
    table = agreement_by_horizon(run.scores["calibration"].to_dataset())
    off = table.index[(table["observed"] - table["predicted"]).abs() > 3 * table["se"]]
    return [
        f"Survival is off by over three standard errors at {', '.join(f'{k:g}' for k in off)} week(s), so the "
        "hazard's shape does not fit. Try more --segments."
    ] * bool(len(off))


def doubts(run: Run) -> list[str]:
    return [*taste_doubts(run.posterior), *carryover_doubts(run), *_survival(run)]


def _horizon(run: Run) -> float:
    """About the median wait, in whole periods."""
    period = run.panel.attrs["period_weeks"] if run.panel.attrs["discrete"] else 1.0
    return float(period * max(1, round(np.median(waits(run.fitted_panel)) / period)))


def _within(weeks: float) -> str:
    return "within a week" if weeks == 1 else f"within {weeks:.3g} weeks"


def _pooled(run: Run, chances: np.ndarray) -> np.ndarray:
    """From (draw, segment, ...) to the mean over the segments."""
    if "segment_share" not in run.posterior:
        return chances[:, 0]
    shares = [point["segment_share"] for point in spread_draws(run.posterior, DRAWS, ["segment_share"])]
    return np.einsum("ds,ds...->d...", shares, chances)


def _chance(run: Run, weeks: float, change: Change | None = None) -> np.ndarray:
    """(draw), in percent: of a purchase within `weeks` of the last one."""
    return 100 * (1 - _pooled(run, curves(run, weeks, DRAWS, change)["survival"].values[:, :, -1]))


def _is_price(run: Run, x: str) -> bool:
    return is_price(run, x) and float(run.panel["marketing"].sel(x=x).values[on_sale(run.panel)].min()) > 0


def _step(run: Run, x: str) -> tuple[str, float]:
    """A change of all brands' `x` in words, and what it adds to the mean that households meet."""
    panel = run.fitted_panel
    if _is_price(run, x):
        return f"a {1 - CUT:.0%} cut in {x}", (CUT - 1) * float(mean_mix(panel)[names(panel, "x").index(x)])
    step = usual_step(panel["marketing"].sel(x=x).values[on_sale(panel)])
    return f"a rise of {step:g} in {x}", step


def _change(run: Run, x: str, brands: np.ndarray | bool = True) -> Change:
    """That step on the calendar, for the brands that are marked."""
    own = np.outer(brands, np.array(names(run.panel, "x")) == x)
    factor, step = (np.where(own, CUT, 1.0), 0.0) if _is_price(run, x) else (1.0, own * _step(run, x)[1])
    return lambda calendar: calendar * factor + step


def _instruments(run: Run) -> list[str]:
    return sorted(names(run.panel, "x"), key=lambda x: not _is_price(run, x))


@once_per_run
def _effects(run: Run) -> list[Finding]:
    weeks = _horizon(run)
    usual = _chance(run, weeks)
    draws = {x: _chance(run, weeks, _change(run, x)) - usual for x in _instruments(run)}
    outcome = f"a typical household's chance of buying {_within(weeks)} of its last purchase"
    caption = f"What all brands' marketing does to {outcome}."
    labelled = {_step(run, x)[0]: own for x, own in draws.items()}
    figure = intervals("purchase_effects", caption, labelled, "change, in percentage points")
    first = [x for x in list(draws)[:1] if _is_price(run, x)]
    return [
        effect(
            f"effect of {x}" if k else "main effect",
            f"{_step(run, x)[0]} for all brands",
            "that chance" if k else outcome,
            estimate,
            detail=f", from {np.median(usual):.0f}%",
            figure=figure,
        )
        for k, (x, estimate) in enumerate(strongest(draws, POINTS, first))
    ]


def main_effects(run: Run) -> list[Finding]:
    return _effects(run)[:3]


def _over_segments(run: Run, draws: xr.DataArray) -> xr.DataArray:
    return (draws * run.posterior["segment_share"]).sum("segment") if "segment" in draws.dims else draws


def long_run(run: Run) -> Iterator[Finding]:
    changing = [x for x in _instruments(run) if "long_run" in run.posterior and x in run.posterior["x"]]
    if run.panel.attrs["outcome"] == "time" and changing and has_built_in_likelihood(run):
        cause, step = _step(run, changing[0])
        change = _over_segments(run, 100 * np.expm1(step * run.posterior["long_run"].sel(x=changing[0])))  # type: ignore[arg-type]
        cause = f"keeping up {cause} for good"
        yield effect("long run", cause, "the time between purchases", Estimate(change, "%"), verbs=_LENGTH)


def carryover(run: Run) -> Iterator[Finding]:
    if "carryover_standardised" in run.posterior and has_built_in_likelihood(run):
        change = Estimate(_over_segments(run, 100 * (2 ** run.posterior["carryover"] - 1)), "%")
        doubt = "it may stand in for lasting differences between households" * bool(carryover_doubts(run))
        cause = "a wait that is twice as long as usual"
        yield effect("carry-over", cause, "the next one", change, verbs=_LENGTH, doubt=doubt)


def brand_choice(run: Run) -> Iterator[Finding]:
    """Not `beta` alone: where the preferred brand's marketing sets the timing, that too decides what is bought."""
    panel = run.fitted_panel
    if panel.attrs["outcome"] == "time" or panel.sizes["brand"] < 2:
        return
    bought = panel["choice"].values
    leader = np.bincount(bought[bought != CENSORED]).argmax()
    is_leader = np.arange(panel.sizes["brand"]) == leader

    def odds(change: Change | None = None) -> np.ndarray:
        chances = _pooled(run, next_brands(run, _horizon(run), DRAWS, change))
        return chances[:, leader] / chances[:, ~is_leader].sum(axis=1)

    outcome = "the odds that a typical household's next purchase is of that brand"
    for x in _instruments(run)[:1]:
        cause = f"{_step(run, x)[0]} for {in_words(names(panel, 'brand')[leader])} alone"
        change = Estimate(100 * (odds(_change(run, x, is_leader)) / odds() - 1), "%")
        yield effect("brand choice", cause, outcome, change)


def loyalty(run: Run) -> Iterator[Finding]:
    posterior, odds = run.posterior, "its odds of being chosen"
    if "state_dependence" in posterior and has_built_in_likelihood(run):
        doubt = "it also holds lasting tastes" * any(
            own.startswith("state_dependence") for own in taste_doubts(posterior)
        )
        change = Estimate(100 * np.expm1(posterior["state_dependence"].values), "%")
        yield effect("loyalty", "having bought a brand last", odds, change, doubt=doubt)


def waiting(run: Run) -> Iterator[Finding]:
    chances = {_within(weeks): _chance(run, weeks) for weeks in _horizon(run) * np.array([1, 3])}
    figure = intervals("repurchase", "A typical household's chance of buying again.", chances, "%")
    for when, draws in chances.items():
        own = Estimate(draws, "%")
        sentence = f"Under average marketing, a typical household buys again {when} in {own} of cases."
        yield Finding(f"buying {when}", sentence, own, figure=figure)


def spells(run: Run) -> Iterator[Finding]:
    """From the data alone."""
    own = Estimate(waits(run.fitted_panel), " weeks")
    yield Finding("waits", f"The median wait between purchases was {own.worded('95% of them lasted')}.", own)


FINDINGS = (main_effects, long_run, brand_choice, loyalty, carryover, waiting)
PLAIN_FACTS = (spells,)
