"""What a fitted attraction model found. The effects are scenarios on the graph, in an average week."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from panelzoo.blocks.share_data import ShareData
from panelzoo.data_loaders.panels import names, not_held_out
from panelzoo.data_loaders.shares.brand_traits import in_levels
from panelzoo.data_loaders.shares.history import average_week
from panelzoo.errors import listing
from panelzoo.families.common.reading import is_price
from panelzoo.families.common.report import CUT, DRAWS, POINTS, in_words, share_findings, usual_step
from panelzoo.families.shares.average_weeks import MOST_UNSTABLE, AverageWeeks, Horizon
from panelzoo.families.shares.forecasts import lag_order
from panelzoo.families.shares.warnings import unidentified
from panelzoo.reports.findings import Estimate, Finding, effect, intervals, rounded, strongest
from panelzoo.runs.edits import has_built_in_likelihood, once_per_run
from panelzoo.runs.run import Run


class _Changes:
    """Each of some brands changes one instrument: the leader of a single market, or all brands of several."""

    def __init__(self, run: Run) -> None:
        panel, shares = run.panel, average_week(not_held_out(run.panel))[0]
        self.run, self.is_single = run, panel.sizes["market"] == 1
        self.market, self.slot = np.nonzero(shares == np.nanmax(shares) if self.is_single else shares > 0)
        self.market, self.slot = (own[: 1 if self.is_single else None] for own in (self.market, self.slot))
        self.weeks, self.rows = AverageWeeks(run, self.market, DRAWS), np.arange(len(self.market))
        brands = np.array(list(map(in_words, names(panel, "brand"))))
        self.labels = brands[panel["brand_of"].values[self.market[0]]]
        self.whose = self.labels[self.slot[0]] if self.is_single else "a brand"
        self.unit = POINTS if self.is_single else "%"
        self.instruments = sorted(names(panel, "x"), key=lambda x: not is_price(run, x))
        data = ShareData(run.fitted_panel, run.specification.design)
        self._open = " ".join(unidentified(data, run.specification.options))

    def _with(self, x: str, values: np.ndarray | float) -> np.ndarray:
        marketing = self.weeks.marketing.copy()
        marketing[self.rows, self.slot, names(self.run.panel, "x").index(x)] = values
        return marketing

    def plan(self, x: str) -> tuple[str, np.ndarray, np.ndarray]:
        """The change in words, and the marketing without and with it."""
        panel, k, usual = self.run.panel, names(self.run.panel, "x").index(x), self.weeks.marketing
        own = usual[self.rows, self.slot, k]
        seen = in_levels(panel)[:, :, k][np.isfinite(panel["share"].values)]
        if (logged := bool(panel["logged"][k])) or (is_price(self.run, x) and seen.min() > 0):
            cut = self._with(x, own + np.log(CUT) if logged else own * CUT)
            return f"a {1 - CUT:.0%} cut in the {x} of {self.whose}", usual, cut
        if np.isin(seen, (0, 1)).all():
            return f"having {x} on rather than off for {self.whose}", self._with(x, 0), self._with(x, 1)
        step = usual_step(self.run.specification.design.x_scale[k] * np.array([-1, 1]))
        return f"a rise of {step:g} in the {x} of {self.whose}", usual, self._with(x, own + step)

    def shares(self, x: str, horizon: Horizon) -> np.ndarray:
        """(without or with the change, draw, row, slot), in percent."""
        return 100 * np.array([self.weeks.shares(own, horizon) for own in self.plan(x)[1:]])

    def own(self, x: str, horizon: Horizon) -> np.ndarray:
        """(draw): one brand's change in points, or the median over brands of the change in percent."""
        before, after = self.shares(x, horizon)[:, :, self.rows, self.slot]
        return (after - before)[:, 0] if self.is_single else 100 * np.nanmedian(after / before - 1, axis=1)

    def doubt(self, x: str) -> str:
        named = any(f"{start}{x}{end}" in self._open for start in ("[", " ") for end in ("]", ",", " are"))
        return "the data do not identify it, as a warning explains" * named


_changes = once_per_run(_Changes)


def first_effect(run: Run) -> list[Finding]:
    changes = _changes(run)
    x, when = changes.instruments[0], " in that week"
    cause = changes.plan(x)[0]
    if changes.is_single and not changes.doubt(x):
        before, after = changes.shares(x, "short run")[:, :, 0]
        sold = changes.weeks.usual[0] > 0
        moved = dict(zip(changes.labels[sold], (after - before).T[sold], strict=True))
        return share_findings(cause, changes.whose, before[:, changes.slot[0]], moved, when=when)
    draws = {changes.plan(own)[0]: changes.own(own, "short run") for own in changes.instruments}
    caption = "What a brand's marketing does to its share in that week."
    figure = intervals("own_effects", caption, draws, f"change in its share, in {changes.unit.strip()}")
    detail = f", for the median of {len(changes.rows):,} brands in {run.panel.sizes['market']:,} markets"
    estimate = Estimate(draws[cause], changes.unit)
    outcome, doubt = f"its share{when}", changes.doubt(x)
    return [effect("main effect", cause, outcome, estimate, detail=detail, doubt=doubt, figure=figure)]


def _never_settle(share: float) -> str:
    return f"in {share:.0%} of the draws the shares never settle" * (share > MOST_UNSTABLE)


def long_run(run: Run) -> Iterator[Finding]:
    changes = _changes(run)
    if not lag_order(run):
        return
    x, unstable = changes.instruments[0], float(changes.weeks.unstable.mean())
    if unstable == 1:
        return
    short, long = (changes.own(x, horizon) for horizon in ("short run", "long run"))
    doubt = _never_settle(unstable) or changes.doubt(x)
    gap, estimate = Estimate(abs(long) - abs(short)), Estimate(long, changes.unit)
    detail = (
        f", which is {'more' if gap.median > 0 else 'less'} than at first"
        if gap.is_clear
        else "; it is uncertain whether that is more or less than at first"
    )
    cause = f"keeping up {changes.plan(x)[0]}"
    yield effect("long run", cause, "its share in the long run", estimate, detail=detail, doubt=doubt)


def other_effects(run: Run) -> Iterator[Finding]:
    changes = _changes(run)
    draws = {x: changes.own(x, "short run") for x in changes.instruments[1:]}
    for x, estimate in strongest(draws, changes.unit)[:2]:
        yield effect(
            f"effect of {x}", changes.plan(x)[0], "its share in that week", estimate, doubt=changes.doubt(x)
        )


def _newcomers(run: Run) -> tuple[str, np.ndarray]:
    """The entry or exit in words, and the entrants' weekly share since, in percent."""
    panel, design = not_held_out(run.panel), run.specification.design
    after = panel["period"].values >= design.break_period
    shares, labels = panel["share"].values[:, design.incumbents :], _changes(run).labels[design.incumbents :]
    before, later = (np.isfinite(shares[rows]).any(axis=0) for rows in (~after, after))
    events = [
        f"the {kind} of {listing(labels[own])}"
        for kind, own in (("entry", later & ~before), ("exit", before & ~later))
        if own.any()
    ]
    event = f"{' and '.join(events) or 'the change'} in week {panel['week'].values[after][0]}"
    return event, 100 * np.nansum(shares[after][:, later & ~before], axis=1)


def entry(run: Run) -> Iterator[Finding]:
    """Without a shift, all incumbents lose or gain in proportion. This is the clearest departure from that."""
    if (incumbents := run.specification.design.incumbents) is None:
        return
    changes, (event, taken) = _changes(run), _newcomers(run)
    weeks = changes.weeks
    horizon: Horizon = "long run" if lag_order(run) else "short run"
    staying, usual = np.flatnonzero(weeks.usual[0, :incumbents] > 0), 100 * weeks.usual[0]
    unshifted = weeks.unshifted().shares(weeks.marketing, horizon)[:, 0, staying]
    gaps = usual[staying] - usual[staying].sum() * unshifted / unshifted.sum(axis=1, keepdims=True)
    if (abs(gaps) > 1e-9).any():
        slot, estimate = strongest(dict(zip(staying, gaps.T, strict=True)), POINTS)[0]
        outcome = f"the share of {changes.labels[slot]}, beyond moving all incumbents in proportion,"
        detail, doubt = f", to {usual[slot]:.1f}%", _never_settle(float(np.isnan(gaps).any(axis=1).mean()))
        yield effect("entry and shares", event, outcome, estimate, detail=detail, doubt=doubt)
    if taken.any():
        own = Estimate(taken, "%")
        sentence = (
            f"Since {event}, the median weekly share of what entered is {own.worded('in 95% of the weeks,')}."
        )
        yield Finding("entrant", sentence, own)


def shifted_effects(run: Run) -> Iterator[Finding]:
    """Whether the incumbents' buyers react otherwise after the change."""
    posterior, incumbents = run.posterior, run.specification.design.incumbents
    if "short_run_after" not in posterior or not has_built_in_likelihood(run):
        return
    shifts = (posterior["short_run_after"] - posterior["short_run"]).isel(brand=slice(incumbents))
    keys = product(shifts["brand"].values.tolist(), names(posterior, "x"))
    pairs = {(brand, x): shifts.sel(brand=brand, x=x).values for brand, x in keys}
    for (brand, x), estimate in strongest({key: own for key, own in pairs.items() if own.any()})[:1]:
        before = float(posterior["short_run"].sel(brand=brand, x=x).median())
        outcome = f"the coefficient of {x} for {brand} (the likeliest to have shifted)"
        yield effect("entry", "the entry or exit", outcome, estimate, detail=f", from {rounded(before)}")


def carryover(run: Run) -> Iterator[Finding]:
    draws = run.posterior.get("carryover")
    if draws is None or not has_built_in_likelihood(run) or not draws.any():
        return
    estimate = Estimate(100 * draws.mean(draws.dims[2:]).values, "%")
    sentence = f"Of an unexpected gain in log share, {estimate} is left a week later{', on average' * (draws.ndim > 2)}"
    sentence += "." if estimate.is_clear else ", so it is uncertain whether any is."
    yield Finding("carry-over", sentence, estimate, not estimate.is_clear)


def leaders(run: Run) -> Iterator[Finding]:
    """From the data alone."""
    panel = run.panel.isel(obs=~run.panel["held_out"].values & (run.panel["market_of"].values == 0))
    shares, labels = 100 * panel["share"].values, np.array(names(panel, "brand"))[panel["brand_of"].values[0]]
    for slot in np.argsort(-np.nansum(shares, axis=0))[:2]:
        own = Estimate(shares[:, slot], "%")
        sentence = f"The median weekly share of {labels[slot]} was {own.worded('in 95% of the weeks,')}."
        yield Finding(f"share of {labels[slot]}", sentence, own)


FINDINGS = (first_effect, entry, shifted_effects, long_run, other_effects, carryover)
PLAIN_FACTS = (leaders,)
