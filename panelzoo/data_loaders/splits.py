"""Hold-out samples. A split marks occasions in `held_out`, so lags still run across it."""

from hashlib import sha256

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import with_notes
from panelzoo.errors import InputError

_FORMS = "last, last:COUNT, households:FRACTION (such as households:0.25), fold:2/5 or date:YYYY-MM-DD"


def held_out_households(households: np.ndarray, fraction: float, start: float = 0.0) -> np.ndarray:
    """Chosen by a hash of the id, so every model, seed and row order holds out the same ones."""
    shuffled = sorted(pd.unique(households), key=lambda label: sha256(label.encode()).digest())
    return pd.Index(households).isin(shuffled[round(start * len(shuffled)) : round(fraction * len(shuffled))])


def some_households(panel: xr.Dataset, count: int) -> xr.Dataset:
    """A fixed random sample of the households, unrelated to which are held out."""
    if count < 1:
        raise InputError(f"The setting 'max_households' must be at least 1, not {count}.")
    households = panel["household"].values
    shuffled = sorted(pd.unique(households), key=lambda label: sha256(label.encode()).digest()[::-1])
    kept = pd.Index(households).isin(shuffled[:count])
    left_out = f"{max(len(shuffled) - count, 0):,} household(s) with {(~kept).sum():,} occasion(s)"
    return with_notes(panel.isel(obs=kept), f"Left out {left_out}, to keep at most {count:,}.")


def at_most(panel: xr.Dataset, rows: int) -> xr.Dataset:
    """The panel, or a fixed sample of its households with about that many rows."""
    if panel.sizes["obs"] <= rows:
        return panel
    return some_households(
        panel, max(1, len(pd.unique(panel["household"].values)) * rows // panel.sizes["obs"])
    )


def holdout_mask(panel: xr.Dataset, holdout: str) -> np.ndarray:
    household = panel["household"].values
    kind, _, value = holdout.partition(":")
    if holdout == "last" or (kind == "last" and value.isdecimal()):
        rows = pd.Series(household).groupby(household)
        return ((rows.cumcount() > 0) & (rows.cumcount(ascending=False) < int(value or 1))).to_numpy()
    if kind == "date" and "date" not in panel.coords:
        raise InputError(f"{panel.attrs['source']}: holdout {holdout!r} needs a 'date' column.")
    try:
        if kind == "households" and 0 < float(value) < 1:
            return held_out_households(household, float(value))
        if kind == "fold":
            fold, folds = map(int, value.split("/"))
            if 1 <= fold <= folds:
                return held_out_households(household, fold / folds, (fold - 1) / folds)
        if kind == "date":
            return panel["date"].values >= np.datetime64(value)
    except ValueError:
        pass
    raise InputError(f"Cannot read holdout {holdout!r}. Use {_FORMS}.")


def split(panel: xr.Dataset, holdout: str | None) -> xr.Dataset:
    """Mark each household's last occasions, a fraction of the households, or a date and all later ones."""
    if holdout is None:
        return (
            panel
            if "held_out" in panel
            else panel.assign(held_out=("obs", np.zeros(panel.sizes["obs"], bool)))
        )
    mask = holdout_mask(panel, holdout)
    if mask.all() or not mask.any():
        amount = "every" if mask.all() else "no"
        raise InputError(f"{panel.attrs['source']}: holdout {holdout!r} holds out {amount} occasion.")
    return panel.assign(held_out=("obs", mask))
