"""Parts of a panel of spells: windows of time, hold-out samples, the pieces between calendar changes, and what a
household's purchases so far say about its brands and stores.

A spell's weights come from the purchase that opens it and the earlier ones. A few purchases say little, and
noisy weights would weaken every estimated effect, so they are drawn towards the population's.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.clock.spellings import read_day
from panelzoo.data_loaders.panels import fault_in, holdout_mask, household_codes, numbered, with_notes
from panelzoo.data_loaders.purchases.calendar import dates_at, on_sale, period_at, weeks_since_origin
from panelzoo.data_loaders.purchases.loading import CENSORED

_ROUNDING = 1e-9
_TRACE = 1e-12  # of weight on everything, for a household whose own stores or brands have nothing on sale
_ROWS_AT_ONCE = 200_000
_KINDS = ("brand", "store")


def window(panel: xr.Dataset, begin: np.ndarray | float, end: np.ndarray | float) -> xr.Dataset:
    """What is seen of each spell in (begin, end]. A spell that runs past `end` is censored there."""
    enter, stop = np.maximum(panel["enter"].values, begin), np.minimum(panel["stop"].values, end)
    return panel.assign(
        enter=("obs", enter),
        stop=("obs", stop),
        limit=("obs", np.minimum(panel["limit"].values, end)),
        choice=("obs", np.where(stop < panel["stop"].values, CENSORED, panel["choice"].values)),
    ).isel(obs=stop > enter)


def unbroken(panel: xr.Dataset, begin: np.ndarray | float, end: np.ndarray | float) -> xr.Dataset:
    """The spells as if nothing were bought in (begin, end], so that their likelihood is a survival chance."""
    begin, end = (np.broadcast_to(time, panel.sizes["obs"]).astype(float) for time in (begin, end))
    nothing = np.full(len(end), CENSORED)
    return panel.assign(enter=("obs", begin), stop=("obs", end), limit=("obs", end), choice=("obs", nothing))


def _before_the_last(panel: xr.Dataset, count: int) -> float:
    """The start of the day or period from which households average `count` repeat purchases, at most half of all.

    A cut at each household's own purchase would always hold out its censored spell. That is the one that the end of
    observation happened to hit, so it tends to be long, and the spells that are left would be too short.
    """
    purchases = np.sort(panel["stop"].values[panel["choice"].values != CENSORED])
    first = purchases[-min(count * len(pd.unique(panel["household"].values)), max(len(purchases) // 2, 1))]
    if panel.attrs["discrete"]:
        return float(np.r_[0, panel["end"].values][period_at(panel, first)])
    return float(weeks_since_origin(panel, dates_at(panel, first).astype("datetime64[D]")))


def split_spells(panel: xr.Dataset, holdout: str | None) -> xr.Dataset:
    """Add `held_from`, the time from which each spell is held out."""
    panel = numbered(panel)
    if holdout is None:
        return panel if "held_from" in panel else panel.assign(held_from=panel["start"] + np.inf)
    if holdout.startswith("date:"):
        cut = float(weeks_since_origin(panel, read_day(holdout.removeprefix("date:"), "holdout")))
        held_from = np.full(panel.sizes["obs"], cut)
    elif holdout.startswith("last") and holdout_mask(panel, holdout).any():
        cut = _before_the_last(panel, int(holdout.partition(":")[2] or 1))
        held_from = np.full(panel.sizes["obs"], cut)
        panel = with_notes(panel, f"Holdout {holdout!r} is everything from {dates_at(panel, cut)!s:.10} on.")
    else:
        held_from = np.where(holdout_mask(panel, holdout), -np.inf, np.inf)
    panel = panel.assign(held_from=("obs", held_from))
    fitted, held_out = (part(panel).sizes["obs"] for part in (fitted_spells, held_out_spells))
    if not (fitted and held_out):
        raise fault_in(panel, f"holdout {holdout!r} holds out {'no' if fitted else 'every'} spell.")
    return panel


def fitted_spells(panel: xr.Dataset) -> xr.Dataset:
    return window(panel, -np.inf, panel["held_from"].values)


def held_out_spells(panel: xr.Dataset) -> xr.Dataset:
    return window(panel, panel["held_from"].values, np.inf)


def _with_buyers(panel: xr.Dataset, buyer: np.ndarray, weights: dict[str, np.ndarray]) -> xr.Dataset:
    variables = {f"{kind}_weight": (("buyer", kind), own) for kind, own in weights.items()}
    return panel.drop_dims("buyer", errors="ignore").assign({"buyer_of": ("obs", buyer), **variables})


def with_weights(panel: xr.Dataset, counted: np.ndarray) -> xr.Dataset:
    """Add each household's shares of volume by brand and by store, over the `counted` purchases.

    A household without any takes the average of the others' shares. `buyer_of` is its row in them.
    These are the thesis's weights, which know later purchases; `with_past_weights` do not.
    """
    buyer = household_codes(panel)

    def shares(kind: str) -> np.ndarray:
        volume = np.zeros((buyer.max() + 1, panel.sizes[kind]))
        np.add.at(volume, buyer, volumes(panel, kind) * counted[:, None])
        known = volume.sum(axis=1) > 0
        volume[known] /= volume[known].sum(axis=1, keepdims=True)
        volume[~known] = volume[known].mean(axis=0) if known.any() else 1 / volume.shape[1]
        return volume

    return _with_buyers(panel, buyer, {kind: shares(kind) for kind in _KINDS})


def seen_marketing(panel: xr.Dataset, buyer: np.ndarray, period: np.ndarray) -> np.ndarray:
    """(row, brand, x): the calendar as each buyer meets it, averaged over its stores that sell the brand."""
    calendar, weights, sold = panel["marketing"].values, panel["store_weight"].values, on_sale(panel)
    if panel.sizes["store"] == 1:
        return calendar[period, 0]
    seen = np.empty((len(buyer), *calendar.shape[2:]))
    for one, rows in pd.Series(period).groupby(period).indices.items():
        if sold[one].all():
            seen[rows] = np.tensordot(weights[buyer[rows]], calendar[one], 1)
        else:
            own = weights[buyer[rows]] + _TRACE
            seen[rows] = np.tensordot(own, calendar[one], 1) / np.maximum(own @ sold[one], 1e-300)[..., None]
    return seen


def seen_shares(panel: xr.Dataset, buyer: np.ndarray, period: np.ndarray) -> np.ndarray:
    """(row, brand): the buyer's brand weights, among the brands on sale."""
    weights = panel["brand_weight"].values[buyer]
    if "on_sale" not in panel:
        return weights
    weights = (weights + _TRACE) * on_sale(panel).any(axis=1)[period]
    return weights / weights.sum(axis=1, keepdims=True)


def weighted_mix(panel: xr.Dataset, buyer: np.ndarray, period: np.ndarray) -> np.ndarray:
    """(row, x): the marketing that a buyer meets, averaged over its brands too."""
    mix = np.empty((len(buyer), panel.sizes["x"]))
    for first in range(0, len(buyer), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        where = panel, buyer[rows], period[rows]
        mix[rows] = np.einsum("rb,rbx->rx", seen_shares(*where), seen_marketing(*where))
    return mix


def mean_mix(panel: xr.Dataset) -> np.ndarray:
    """(x): the marketing that the households met in the panel's spells, on average over time."""
    pieces = Pieces.of(panel)
    mix = weighted_mix(panel, panel["buyer_of"].values[pieces.spell], pieces.period)
    return np.average(mix, axis=0, weights=pieces.stop - pieces.begin)


def ragged(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the ranges first[n]..last[n] end to end: each entry's n, and its value."""
    counts = np.maximum(last - first + 1, 0)
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts - first)[owner]


@dataclass(frozen=True)
class Pieces:
    """Spells cut at every change of the calendar. Times count from the start of the spell."""

    spell: np.ndarray
    period: np.ndarray
    begin: np.ndarray
    end: np.ndarray  # where the piece would have ended without a purchase
    stop: np.ndarray
    choice: np.ndarray  # CENSORED if nothing was bought in it

    @classmethod
    def of(cls, panel: xr.Dataset) -> "Pieces":
        """In discrete time, a period belongs to the window in which it ends."""
        start, enter, stop, limit, ends = (
            panel[v].values for v in ("start", "enter", "stop", "limit", "end")
        )
        first = np.searchsorted(ends, enter + _ROUNDING)
        last = period_at(panel, stop - _ROUNDING)
        if panel.attrs["discrete"]:
            last = np.searchsorted(ends, stop + _ROUNDING) - 1
        else:
            first = np.minimum(first, last)
        spell, period = ragged(first, last)
        is_first, is_last = period == first[spell], period == last[spell]
        end = np.minimum(ends[period], limit[spell])
        times = np.where(is_first, enter[spell], ends[period - 1]), end, np.where(is_last, stop[spell], end)
        begin, end, until = (time - start[spell] for time in times)
        choice = np.where(is_last, panel["choice"].values[spell], CENSORED)
        return cls(spell, period, begin, end, until, choice)


def running_total(values: np.ndarray, household: np.ndarray) -> np.ndarray:
    """Each row's sum over its household's rows so far, itself included."""
    return pd.DataFrame(values).groupby(household).cumsum().to_numpy()


def volumes(panel: xr.Dataset, kind: str) -> np.ndarray:
    """(obs, brand or store): what the purchase that opens each spell held. An unknown store has none."""
    bought = panel["bought"].values
    if kind == "brand":
        return bought
    is_its_store = panel["bought_in"].values[:, None] == np.arange(panel.sizes["store"])
    return is_its_store * bought.sum(axis=1, keepdims=True)


def _population(volume: np.ndarray, household: np.ndarray) -> tuple[np.ndarray, float]:
    """The households' mean shares, and their loyalty: the correlation between two purchases of one household."""
    known = volume.any(axis=1)
    if not known.any():
        return np.full(volume.shape[1], 1 / volume.shape[1]), 1.0
    each = volume[known] / volume[known].sum(axis=1, keepdims=True)
    sums = pd.DataFrame(each).groupby(household[known]).sum().to_numpy()
    count = sums.sum(axis=1)
    usual = (sums / count[:, None]).mean(axis=0)
    pairs, by_chance = count @ (count - 1), usual @ usual
    if pairs < 0.5 or by_chance > 1 - 1e-9:
        return usual, 1.0
    agreement = ((sums**2).sum() - (each**2).sum()) / pairs
    return usual, float(np.clip(np.round((agreement - by_chance) / (1 - by_chance), 12), 0.01, 1.0))


def with_population_weights(panel: xr.Dataset, counted: np.ndarray) -> xr.Dataset:
    """Add `usual_<kind>` and `<kind>_loyalty`, for brands and stores, from the `counted` purchases."""
    for kind in _KINDS:
        usual, loyalty = _population(volumes(panel, kind)[counted], panel["household"].values[counted])
        panel = panel.assign({f"usual_{kind}": (kind, usual), f"{kind}_loyalty": loyalty})
    return panel


def with_population_weights_of(panel: xr.Dataset, fitted: xr.Dataset) -> xr.Dataset:
    """The same from a fitted panel, whose stores may be others."""
    for kind in _KINDS:
        usual = fitted[f"usual_{kind}"].to_series().reindex(panel[kind].values, fill_value=0.0).to_numpy()
        usual = usual if usual.any() else np.ones(len(usual))
        loyalty = float(fitted[f"{kind}_loyalty"])
        panel = panel.assign({f"usual_{kind}": (kind, usual / usual.sum()), f"{kind}_loyalty": loyalty})
    return panel


def without_population_weights(panel: xr.Dataset) -> xr.Dataset:
    held = [name for kind in _KINDS for name in (f"usual_{kind}", f"{kind}_loyalty")]
    return panel.drop_vars(held, errors="ignore")


def with_past_weights(panel: xr.Dataset) -> xr.Dataset:
    """Add each spell's weights: the posterior mean of Dirichlet shares, after the household's purchases so far.

    `buyer_of` is the spell's row in them. A household keeps its row for as long as its weights stay the same.
    """
    household, weights = household_codes(panel), {}
    moved = np.r_[True, np.diff(household) != 0]
    for kind in _KINDS:
        volume = volumes(panel, kind)
        total, count = running_total(volume, household), running_total(volume.any(axis=1) * 1.0, household)
        own = total / np.maximum(total.sum(axis=1, keepdims=True), 1e-300)
        trust = count / np.maximum(count + 1 / float(panel[f"{kind}_loyalty"]) - 1, 1.0)
        weights[kind] = trust * own + (1 - trust) * panel[f"usual_{kind}"].values
        moved[1:] |= (np.abs(np.diff(weights[kind], axis=0)) > 1e-14).any(axis=1)
    return _with_buyers(panel, np.cumsum(moved) - 1, {kind: own[moved] for kind, own in weights.items()})


def with_brand_history(panel: xr.Dataset) -> xr.Dataset:
    """Add `times_bought` (obs, brand), up to the start of each spell, and the household's `first_brand`."""
    household, brand = panel["household"].values, panel["previous"].values
    return panel.assign(
        times_bought=(("obs", "brand"), running_total(np.eye(panel.sizes["brand"])[brand], household)),
        first_brand=("obs", pd.Series(brand).groupby(household).transform("first").to_numpy()),
    )
