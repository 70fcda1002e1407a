"""What every kind of panel has: labels, notes on how it was read, and a hold-out sample.

A split marks occasions in `held_out`, so lags still run across it.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.text_table import names_a_log_price, plain_name
from panelzoo.errors import InputError, unknown

_FORMS = "last, last:COUNT, households:FRACTION (such as households:0.25), fold:2/5 or date:YYYY-MM-DD"


def notes_of(panel: xr.Dataset) -> list[str]:
    """Everything skipped, repaired or assumed on the way to this panel."""
    return list(json.loads(panel.attrs.get("notes", "[]")))


def with_notes(panel: xr.Dataset, *notes: str) -> xr.Dataset:
    return panel.assign_attrs(notes=json.dumps(list(dict.fromkeys([*notes_of(panel), *notes]))))


def fault_in(panel: xr.Dataset, problem: object, column: str | None = None) -> InputError:
    """The error, which names the data that the panel was read from."""
    where = "" if column is None else f", column {column!r}"
    return InputError(f"{panel.attrs['source']}{where}: {problem}")


def names(panel: xr.Dataset, dim: str) -> list[str]:
    return [str(label) for label in panel[dim].values]


def coords_of(**labels: Iterable[object]) -> dict[str, Any]:
    """As text, also where there are none."""
    return {dim: np.array(list(map(str, own)), str) for dim, own in labels.items()}


def positions(labels: Any, among: Any) -> np.ndarray:
    """Each label's position among distinct labels, or -1."""
    return pd.Index(among, dtype=object).get_indexer(pd.Index(labels, dtype=object))


_WARNING_MARK = "WARNING: "


def warnings_in(panel: xr.Dataset) -> list[str]:
    marked = [note.removeprefix(_WARNING_MARK) for note in notes_of(panel) if note.startswith(_WARNING_MARK)]
    return [note[0].upper() + note[1:] for note in marked]


def plain_notes(panel: xr.Dataset) -> list[str]:
    return [note for note in notes_of(panel) if not note.startswith(_WARNING_MARK)]


def spelt_in(panel: xr.Dataset, name: str, flag: str) -> str:
    """The panel's own spelling of a covariate that a flag names."""
    x = names(panel, "x")
    # A covariate that holds levels has a label for each.
    own = {plain_name(label): label for label in (*(label.partition("[")[0] for label in x), *x)}
    if plain_name(name) not in own:
        raise unknown(f"covariate in {flag}", name, x)
    return own[plain_name(name)]


def price_in(panel: xr.Dataset, spelling: Spelling) -> str:
    """The covariate that is the price. The default need not be there, and may be a declared log of it."""
    logged = [spelt_in(panel, name, "--logged") for name in spelling.logged]
    if spelling.price != Spelling.price or Spelling.price in map(plain_name, names(panel, "x")):
        return spelt_in(panel, spelling.price, "--price")
    return next(filter(names_a_log_price, logged), spelling.price)


def position_in(labels: list[str], label: str, kind: str) -> int:
    if str(label) not in labels:
        raise unknown(kind, label, labels)
    return labels.index(str(label))


def mean_traits(panel: xr.Dataset) -> np.ndarray:
    """A household's own trait is averaged over households, so that long histories do not set the population's mean."""
    by_household = pd.DataFrame(panel["traits"].values).groupby(panel["household"].values)
    is_steady = (by_household.max() == by_household.min()).all().to_numpy(bool)
    over_households = by_household.first().mean().to_numpy(float)
    return np.where(is_steady, over_households, panel["traits"].values.mean(axis=0))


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
    return some_households(panel, max(1, len(set(panel["household"].values)) * rows // panel.sizes["obs"]))


def holdout_mask(panel: xr.Dataset, holdout: str) -> np.ndarray:
    household = panel["household"].values
    kind, _, value = holdout.partition(":")
    if holdout == "last" or (kind == "last" and value.isdecimal()):
        rows = pd.Series(household).groupby(household)
        return ((rows.cumcount() > 0) & (rows.cumcount(ascending=False) < int(value or 1))).to_numpy()
    if kind == "date" and "date" not in panel.coords:
        raise fault_in(panel, f"holdout {holdout!r} needs a 'date' column.")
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


def split(
    panel: xr.Dataset,
    holdout: str | None,
    mark: Callable[[xr.Dataset, str], np.ndarray] = holdout_mask,
    row: str = "occasion",
) -> xr.Dataset:
    """Add `held_out`. By default: each household's last occasions, some households, or a date and all later ones."""
    if holdout is None:
        nothing = np.zeros(panel.sizes["obs"], bool)
        return panel if "held_out" in panel else panel.assign(held_out=("obs", nothing))
    mask = mark(panel, holdout)
    if mask.all() or not mask.any():
        raise fault_in(panel, f"holdout {holdout!r} holds out {'every' if mask.all() else 'no'} {row}.")
    return panel.assign(held_out=("obs", mask))


def not_held_out(panel: xr.Dataset) -> xr.Dataset:
    return panel.isel(obs=~panel["held_out"].values)


def numbered(panel: xr.Dataset) -> xr.Dataset:
    """With each row's `position`, by which it is known in any part of the panel."""
    return panel.assign_coords(position=("obs", np.arange(panel.sizes["obs"])))


def household_codes(panel: xr.Dataset) -> np.ndarray:
    """(obs): the households, numbered as they first occur."""
    return pd.factorize(panel["household"].values)[0]


def last_of_household(panel: xr.Dataset) -> np.ndarray:
    """(obs): whether no later row is the household's."""
    return ~pd.Series(panel["household"].values).duplicated(keep="last").to_numpy()


def sum_before(values: np.ndarray, household: np.ndarray) -> np.ndarray:
    """Each row's sum over its household's earlier rows. A household's rows are adjacent, and numbered in order."""
    total = np.cumsum(values) - values
    return total - total[np.unique(household, return_index=True)[1]][household]


def with_values(panel: xr.Dataset, **values: Any) -> xr.Dataset:
    """With other values in some variables, each broadcast to that one's shape."""
    full = {name: np.broadcast_to(own, panel[name].shape).copy() for name, own in values.items()}
    return panel.assign({name: panel[name].copy(data=own) for name, own in full.items()})


def stacked(panels: Sequence[xr.Dataset]) -> xr.Dataset:
    """The rows of all of them, with whatever else the first has."""
    return xr.concat(panels, "obs", data_vars="minimal", coords="minimal", compat="override", join="override")


def noted(table: pd.DataFrame, *notes: str) -> pd.DataFrame:
    """An answer, with what its reader should know in `attrs["notes"]`."""
    table.attrs["notes"] = list(notes)
    return table
