"""What a household's purchases so far say about its brands and stores.

A spell's weights come from the purchase that opens it and the earlier ones. A few purchases say little, and
noisy weights would weaken every estimated effect, so they are drawn towards the population's.
"""

import numpy as np
import pandas as pd
import xarray as xr

_KINDS = ("brand", "store")


def running_total(values: np.ndarray, household: np.ndarray) -> np.ndarray:
    """Each row's sum over its household's rows so far, itself included."""
    return pd.DataFrame(values).groupby(household).cumsum().to_numpy()


def volumes(panel: xr.Dataset, kind: str) -> np.ndarray:
    """(obs, brand or store): what the purchase that opens each spell held. An unknown store has none."""
    bought = panel["bought"].values
    if kind == "brand":
        return bought
    return (panel["bought_in"].values[:, None] == np.arange(panel.sizes["store"])) * bought.sum(
        axis=1, keepdims=True
    )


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
    household, weights = pd.factorize(panel["household"].values)[0], {}
    moved = np.r_[True, np.diff(household) != 0]
    for kind in _KINDS:
        volume = volumes(panel, kind)
        total, count = running_total(volume, household), running_total(volume.any(axis=1) * 1.0, household)
        own = total / np.maximum(total.sum(axis=1, keepdims=True), 1e-300)
        trust = count / np.maximum(count + 1 / float(panel[f"{kind}_loyalty"]) - 1, 1.0)
        weights[kind] = trust * own + (1 - trust) * panel[f"usual_{kind}"].values
        moved[1:] |= (np.abs(np.diff(weights[kind], axis=0)) > 1e-14).any(axis=1)
    return panel.drop_dims("buyer", errors="ignore").assign(
        {"buyer_of": ("obs", np.cumsum(moved) - 1)}
        | {f"{kind}_weight": (("buyer", kind), weights[kind][moved]) for kind in _KINDS}
    )


def with_brand_history(panel: xr.Dataset) -> xr.Dataset:
    """Add `times_bought` (obs, brand), up to the start of each spell, and the household's `first_brand`."""
    household, brand = panel["household"].values, panel["previous"].values
    return panel.assign(
        times_bought=(("obs", "brand"), running_total(np.eye(panel.sizes["brand"])[brand], household)),
        first_brand=("obs", pd.Series(brand).groupby(household).transform("first").to_numpy()),
    )
