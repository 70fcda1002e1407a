"""What every kind of panel has: labels, and notes on how it was read."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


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
