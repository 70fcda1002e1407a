"""What a share table cannot identify, and the other doubts about a fitted attraction model."""

from typing import Any

import numpy as np

from panelzoo.blocks.restrictions import Restrictions, effect_basis
from panelzoo.blocks.share_data import ShareData
from panelzoo.data_loaders.shares.history import earlier_rows, take_rows
from panelzoo.diagnostics.stability import unstable_draws
from panelzoo.errors import InputError, Refused, listing
from panelzoo.families.shares.average_weeks import MOST_UNSTABLE
from panelzoo.families.shares.dynamics import Slopes
from panelzoo.families.shares.entry_shifts import with_shifts
from panelzoo.families.shares.forecasts import lag_order
from panelzoo.families.shares.graph import ShareGraph, recent_of, require_location, with_recent
from panelzoo.families.shares.sur import system_of
from panelzoo.models.brand_entry import shift_basis
from panelzoo.runs.edits import a_draw, as_built_in, has_built_in_likelihood
from panelzoo.runs.run import Run

_NEARLY_ONE = 0.95
_MOST_SERIAL, _SERIAL_ERRORS = 0.15, 3.0  # a correlation of the residuals, and in standard errors


def _between_brands(regressors: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(brand-week, column) from (week, brand, column), less each week's mean: all that shares respond to."""
    means = (regressors * counted[:, :, None]).sum(axis=1) / counted.sum(axis=1)[:, None]
    return (regressors - means[:, None])[counted]


def _undetermined(columns: np.ndarray) -> np.ndarray:
    """(column,): whether its coefficient can change, with others, and leave the fit as it is."""
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    return (vectors[:, values < 1e-11] ** 2).sum(axis=1) > 1e-6


def _market_wide(data: ShareData) -> np.ndarray:
    """(x,): instruments that move alike for all of a market's brands, such as a holiday."""
    levels = np.nan_to_num(data.panel["recent_marketing"].values[:, 0]) / data.x_scale
    gaps = (_between_brands(x, data.counted) for x in (levels, data.marketing.get_value()[:, 0]))
    return np.minimum(*(np.abs(own).max(axis=0) for own in gaps)) < 1e-9


def _open_in_one_market(data: ShareData, options: Any) -> list[str]:
    """The parameters that the built-in likelihood leaves open, in the order of its regressors."""
    instruments, brands = data.coords["x"], data.coords["brand"]
    form, incumbents = options.restrictions(instruments), data.design.incumbents or 0
    shifts = options.shifting(instruments) if hasattr(options, "shifting") else []
    wide = _market_wide(data)

    def labels(name: str, k: int, basis: np.ndarray) -> list[str]:
        """Named by the brand whose instrument acts. Those of a market-wide one have a sentence of their own."""
        sources = [np.flatnonzero(matrix.any(axis=0)) for matrix in basis]
        whose = [brands[own[0]] if len(own) == 1 else "all" for own in sources]
        return ["" if wide[k] else f"{name}[{brand}, {instruments[k]}]" for brand in whose]

    names = [""] * (len(brands) - 1)  # intercepts are open only along with an effect
    for lag, k in np.ndindex(form.lags + 1, len(instruments)):
        basis = effect_basis(form.of_instrument(lag, k), len(brands))
        names += labels("long_run" if lag else "short_run", k, basis)
    names += ["carryover"] * (form.lags * len(effect_basis(form.dynamics, len(brands))))
    names += ["intercept_shift"] * ((incumbents - 1) * ("intercepts" in shifts))
    for k in (k for k, name in enumerate(instruments) if name in shifts):
        names += labels("short_run_after", k, shift_basis(form, k, len(brands), incumbents))
    system = with_shifts(data, options, shifts) if shifts else system_of(data, form)
    is_open = _undetermined(_between_brands(system.regressors, data.counted))
    return [name for name in dict.fromkeys(np.array(names)[is_open]) if name]


def _open_over_markets(data: ShareData) -> list[str]:
    """A brand's own effect can come from other brands'. The mean over brands has nowhere to come from."""
    is_open = _undetermined(_between_brands(data.marketing.get_value()[:, 0], data.counted))
    is_open &= ~_market_wide(data)
    return [f"short_run_mean[{name}]" for name in np.array(data.coords["x"])[is_open]]


def _forms(form: Restrictions, k: int) -> set[str]:
    """The restrictions under which instrument `k` acts, at any lag."""
    return {form.of_instrument(lag, k) for lag in range(form.lags + 1)} - {"none"}


def unidentified(data: ShareData, options: Any) -> list[str]:
    """Sentences on the effects whose posterior is only their prior."""
    instruments, sentences = data.coords["x"], []
    wide, one_market = _market_wide(data), hasattr(options, "restrictions")
    if one_market:
        wide &= [bool(_forms(options.restrictions(instruments), k)) for k in range(len(wide))]
    if wide.any():
        sentences.append(
            f"`short_run` and `long_run` of {listing(np.array(instruments)[wide])} are not identified: what moves "
            "alike for all brands cancels from the shares. Read only the differences between brands, or leave it "
            "out of --x."
        )
    if names := _open_in_one_market(data, options) if one_market else _open_over_markets(data):
        remedy = ", pool it with --effects NAME=RE" * one_market
        remedy += ", leave it out of --shifts" * hasattr(options, "shifting")
        sentences.append(
            f"The data cannot identify {listing(names, 6)}, so the prior sets the estimate: the instrument does not "
            f"vary there, or moves in step with another. Leave it out of --x{remedy}, or add weeks in which it varies."
        )
    return sentences


def _never_together(data: ShareData) -> list[str]:
    pairs = []
    for market in np.unique(data.unit_of_row[~data.counted.all(axis=1)]):
        brands = data.brand_of[market][data.brand_of[market] >= 0]
        counted = data.counted[data.unit_of_row == market][:, : len(brands)]
        labels = np.array(data.coords["brand"])[brands]
        pairs += [" & ".join(labels[pair]) for pair in np.argwhere(np.triu(~(counted.T @ counted)))]
    return [
        f"Never on sale together, so their `error_correlation` comes from the prior: {listing(pairs)}."
    ] * bool(pairs)


def check_identified(data: ShareData, options: Any) -> list[str]:
    """Notes on what the data leave open. Refuses an instrument of which they can tell nothing at all."""
    instruments = data.coords["x"]
    if hasattr(options, "restrictions"):
        for k in np.flatnonzero(_market_wide(data)):
            if _forms(options.restrictions(instruments), int(k)) == {"RE"}:
                raise InputError(
                    f"{data.panel.attrs['source']}, column {instruments[k]!r}: it moves alike for all brands, so an "
                    "effect that is equal for all cancels from the shares. Leave it out of --x, or estimate how "
                    f"the brands differ with --effects {instruments[k]}=RC."
                )
    return unidentified(data, options) + _never_together(data)


def _unstable_share(run: Run) -> float:
    depends_on_shares = getattr(run.specification.options, "dynamics", "CD") in ("NR", "RD")
    if depends_on_shares or not has_built_in_likelihood(run):
        try:
            return float(Slopes.of(run, 200).unstable().any(axis=1).mean())
        except Refused:
            return 0.0
    return (
        float(unstable_draws(run.posterior).mean(axis=(0, 1)).max()) if "brand" in run.posterior.dims else 0.0
    )


def _drifting(run: Run) -> list[str]:
    """A carry-over that is bounded by one has no unstable draws. They gather at the bound instead."""
    carryover = run.posterior.get("carryover")
    if carryover is None or "market" not in carryover.dims:
        return []
    near = ((carryover > _NEARLY_ONE).mean(("chain", "draw")) > 0.1).values
    return [
        f"`carryover` may well exceed {_NEARLY_ONE} in {near.sum()} of {len(near)} market(s), where the data say "
        "little about `long_run` and its prior pushes the carry-over up. Pool more markets, pass "
        "--no-thesis-traits, or fit a single market with `attraction`."
    ] * bool(near.mean() >= 0.5)


def _serially_correlated(run: Run) -> list[str]:
    """Weeks then count as more evidence than they are, and a slow swing passes for a shift."""
    try:
        require_location(run)
    except Refused:
        return []
    graph = ShareGraph(run, panel := run.fitted_panel)
    attraction = np.mean([graph.attraction_and_whitener(point)[0] for point in graph.draws(20)], axis=0)
    errors = np.where(graph.data.counted, graph.data.log_share.get_value() - attraction, np.nan)
    errors -= np.nanmean(errors, axis=1, keepdims=True)
    before = take_rows(errors, earlier_rows(panel["market_of"].values, panel["period"].values, 1)[:, 1])
    products = np.nansum(errors * before, axis=1)
    correlation = products.sum() / np.nansum(errors**2)
    if abs(correlation) < _MOST_SERIAL or abs(products.sum()) <= _SERIAL_ERRORS * np.linalg.norm(products):
        return []
    has_lags = hasattr(run.specification.options, "lags")
    remedy = f"Fit with --lags {lag_order(run) + 1}" if has_lags else "Fit `attraction` with more --lags"
    return [
        f"The errors are correlated from week to week ({correlation:.2f}), so every interval has the wrong width, "
        f"and tests find shifts that are not there. {remedy}, or add what moves the shares slowly to --x."
    ]


def partial_effects(run: Run) -> list[str]:
    """Where the recorded effects are no longer the graph's: what the edit adds moves with the marketing or shares."""
    if has_built_in_likelihood(run) or (original := as_built_in(run)) is None:
        return []
    panel, rng = run.fitted_panel, np.random.default_rng(0)
    marketing, log_share = recent_of(panel)

    def added(*recent: np.ndarray) -> np.ndarray:
        weeks, rows = with_recent(panel, *recent), np.arange(panel.sizes["obs"])
        graphs = (ShareGraph.probing(own, weeks, rows=rows) for own in (run, original))
        ours, theirs = (graph.attraction_and_whitener(a_draw(run))[0] for graph in graphs)
        return np.nan_to_num(np.diff(np.where(weeks["counted"], ours - theirs, np.nan)))

    def noise(values: np.ndarray) -> np.ndarray:
        return 0.1 * rng.normal(size=values.shape)

    changes = {
        x: (marketing + noise(marketing) * own, log_share)
        for x, own in zip(panel["x"].values, np.eye(panel.sizes["x"]), strict=True)
    }
    changes["last week's shares"] = marketing, log_share + noise(log_share)
    try:
        before = added(marketing, log_share)
        moved = [name for name, own in changes.items() if not np.allclose(added(*own), before, atol=1e-7)]
    except (KeyError, ValueError, IndexError, AssertionError):  # it lacks the built-in model's variables
        return []
    return [
        f"{run.name} lets {listing(moved)} act in other ways too, so `short_run`, `long_run` and `carryover` are of "
        "the built-in terms only. Report `elasticities` and `responses`, which are of the whole graph."
    ] * bool(moved)


def doubts(run: Run) -> list[str]:
    sentences = unidentified(ShareData(run.fitted_panel, run.specification.design), run.specification.options)
    if (unstable := _unstable_share(run)) > MOST_UNSTABLE:
        sentences.append(
            f"`long_run` may not exist: in {unstable:.0%} of draws the shares never settle. Its median and interval, "
            "and the long-run elasticities, are of the other draws. Report `responses` over a fixed number of "
            "weeks instead, or add what makes the shares drift to --x."
        )
    return sentences + _drifting(run) + _serially_correlated(run) + partial_effects(run)
