"""Fitting several variants of one model to the same data, and comparing them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import pandas as pd

from panelzoo.errors import InputError
from panelzoo.inference.progress import Reporter
from panelzoo.registry import find_model
from panelzoo.runs.family import Data
from panelzoo.runs.run import Folder
from panelzoo.settings import read_config
from panelzoo.workflows.comparison import compare
from panelzoo.workflows.fitting import Model, earlier_run, fit, prepare
from panelzoo.writing import as_path

_ONLY_FOR_FIT = ("overwrite", "resume", "report", "progress", "trust")


def _grid(vary: Mapping[str, Sequence[Any] | str]) -> dict[str, dict[str, Any]]:
    lists = {
        name.replace("-", "_"): v.split(",") if isinstance(v, str) else v if isinstance(v, Iterable) else [v]
        for name, v in vary.items()
    }
    cells = [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    return {"_".join(f"{name}-{value}" for name, value in cell.items()): cell for cell in cells}


def compare_variants(
    model: Model,
    data: Data,
    *,
    out: Folder | None = None,
    vary: Mapping[str, Sequence[Any] | str] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Fit the variants that the model's paper compares, or every combination of the values in `vary`.

    Returns the table of `compare`, with the runs by label in `attrs["runs"]`. With `out`, each run gets a
    folder there, beside `comparison.html`. Other settings are those of `fit`; a hold-out sample is the default.
    """
    file = find_model(model)
    variants = _grid(vary) if vary else file.entry.variants
    if len(variants) < 2:
        raise InputError(f"Name two or more variants of {file.name}, as in --vary segments=1,2,3.")
    if fixed := sorted({name for own in variants.values() for name in own if settings.get(name) is not None}):
        raise InputError(
            f"{fixed[0]!r} is what the variants differ in. Leave it out, or choose others with --vary."
        )
    if not (
        settings.get("holdout")
        or (settings.get("config") and "holdout" in read_config(settings["config"])[0])
    ):
        settings["holdout"] = file.entry.holdout
    folders = {label: None if out is None else as_path(out) / label for label in variants}
    for label, folder in folders.items():  # fail before the first fit, not after it
        prepare(
            model, data, **{k: v for k, v in settings.items() if k not in _ONLY_FOR_FIT} | variants[label]
        )
        earlier_run(
            model,
            folder,
            bool(settings.get("overwrite")),
            bool(settings.get("resume")),
            settings.get("until_converged"),
            settings.get("trust"),
        )

    runs, reporter = {}, Reporter(settings.get("progress", True))
    for number, (label, own) in enumerate(variants.items(), 1):
        reporter.say(f"Variant {number} of {len(variants)}: {label}")
        runs[label] = fit(model, data, out=folders[label], **settings | own)
    table = compare(runs, out=out)
    table.attrs["runs"] = _Shared(runs)
    return table


class _Shared(dict[str, Any]):
    """pandas deep-copies `attrs` in every operation."""

    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self
