"""Reading data as `fit` would, and showing what was understood or how the file might be read."""

import shlex
from collections.abc import Mapping
from os import PathLike
from typing import Any

import xarray as xr

from panelzoo.catalogue import MODELS
from panelzoo.data_loaders.audit.flaws import outcomes
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Table
from panelzoo.data_loaders.guesses import describe, guess_settings
from panelzoo.data_loaders.panels import notes_of
from panelzoo.data_loaders.previews import first_rows
from panelzoo.datasets import is_built_in
from panelzoo.errors import InputError
from panelzoo.registry import find_model
from panelzoo.runs import storage
from panelzoo.runs.family import Data
from panelzoo.runs.job import Job
from panelzoo.settings import make, names_of
from panelzoo.workflows.editing import describe_edit
from panelzoo.workflows.fitting import Model, prepare

# The flags that an error may ask for, and that leave nothing to choose.
_REMEDIES: dict[str, dict[str, Any]] = {
    "--outside-good": {"outside_good": True},
    "--no-state-dependence": {"state_dependence": False},
    "--zeros absent": {"zeros": "absent"},
}
_LARGEST_TRIED = 2_000_000  # rows, past which reading a file again would delay the error


def _flags(settings: Mapping[str, Any]) -> list[str]:
    words = []
    for name, value in settings.items():
        flag = "--" + name.replace("_", "-")
        if name in ("columns", "priors"):
            words += [word for pair in dict(value).items() for word in (flag[:-1], "{}={}".format(*pair))]
        elif isinstance(value, bool):
            words.append(flag if value else flag.replace("--", "--no-"))
        elif isinstance(value, Mapping):
            words += [flag, ",".join(f"{code}={label}" for code, label in value.items())]
        elif isinstance(value, list | tuple):
            words += [flag, ",".join(map(str, value))]
        elif isinstance(value, str | int | float | PathLike):
            words += [flag, str(value)]
    return words


def _attempt(model: Model, data: Data, settings: dict[str, Any]) -> str | None:
    """What stops these settings, after adding to them the remedies that the errors name."""
    while True:
        try:
            prepare(model, data, **settings)
        except InputError as error:
            named = [
                own
                for flag, own in _REMEDIES.items()
                if flag in str(error) and not own.keys() & settings.keys()
            ]
            if not named:
                return str(error)
            settings |= named[0]
        else:
            return None


def _advice(model: Model, data: Data, settings: Mapping[str, Any], problem: str) -> list[str]:
    source = data[0] if isinstance(data, tuple) else data
    if (
        is_built_in(source)
        or isinstance(source, xr.Dataset)
        or ("the limit is" in problem and "alternatives" not in problem)
    ):
        return []
    given = {name: value for name, value in settings.items() if value is not None}
    try:
        family = find_model(model).entry.family
        table = Table(
            source, make(Spelling, {name: given[name] for name in names_of(Spelling) if name in given})
        )
        if len(table) > _LARGEST_TRIED:
            return []
        lines, better = [describe(table)], given | guess_settings(table, family, given)
    except InputError:
        return []
    remaining = _attempt(model, data, better)
    if _flags(better) == _flags(given) or remaining == problem:
        return lines
    name = str(source) if isinstance(source, str | PathLike) else "FILE"
    lead = "This reads it; check that each column means what it is taken for:"
    lines += [
        "This gets further:" if remaining else lead,
        "  " + shlex.join(["panelzoo", "check", str(model), name, *_flags(better)]),
    ]
    return lines + [f"It then stops at: {remaining}"] * bool(remaining)


def check(model: Model, data: Data, **settings: Any) -> list[str]:
    """Raise what `fit` would raise before sampling; otherwise describe the data as read, and any edited graph.

    An error about the data has notes on what the table holds, and on the flags that would probably read it.
    """
    try:
        prepared = prepare(model, data, **settings)
    except InputError as error:
        for line in _advice(model, data, settings, str(error)):
            error.add_note(line)
        raise
    job = Job(*prepared)
    job.estimate.require(job.settings, None)
    dims = ", ".join(f"{length:,} {dim}" for dim, length in job.panel.sizes.items())
    return [
        *(f"Note: {note}" for note in notes_of(job.panel)),
        outcomes(job.panel),
        "The first rows, as understood:",
        *(f"  {line}" for line in first_rows(job.panel).to_string(index=False).splitlines()),
        *(describe_edit(job) if job.specification.model.name not in MODELS else ()),
        str(job.estimate),
        f"Ready to fit {job.specification.model.name}: {dims}; {job.density.size:,} parameters.",
        f"Data hash: {storage.digest(list(job.record['data_hash'].values()))[:16]}",
    ]
