"""What every kind of panel has: labels, and notes on how it was read."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.text_table import names_a_log_price, plain_name
from panelzoo.errors import unknown


def notes_of(panel: xr.Dataset) -> list[str]:
    """Everything skipped, repaired or assumed on the way to this panel."""
    return list(json.loads(panel.attrs.get("notes", "[]")))


def with_notes(panel: xr.Dataset, *notes: str) -> xr.Dataset:
    return panel.assign_attrs(notes=json.dumps(list(dict.fromkeys([*notes_of(panel), *notes]))))


def names(panel: xr.Dataset, dim: str) -> list[str]:
    return [str(label) for label in panel[dim].values]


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
    return np.where(
        is_steady, by_household.first().mean().to_numpy(float), panel["traits"].values.mean(axis=0)
    )
