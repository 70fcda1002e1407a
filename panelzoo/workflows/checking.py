"""A model file to edit, and what `fit` would make of a file and its data, or how those might be read."""

import shlex
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from panelzoo.catalogue import MODELS
from panelzoo.data_loaders.audit.flaws import outcomes
from panelzoo.data_loaders.files.grids import Spelling
from panelzoo.data_loaders.files.table import Table
from panelzoo.data_loaders.panels import notes_of
from panelzoo.data_loaders.previews import describe, first_rows, guess_settings
from panelzoo.datasets import is_built_in
from panelzoo.errors import InputError, Refused, listing, unknown
from panelzoo.inference.graphs import dims_of, family_of, interpreted, own_density, parents_of
from panelzoo.inference.paths import is_path
from panelzoo.likelihoods.fused import Tensor
from panelzoo.registry import find_model
from panelzoo.runs import storage
from panelzoo.runs.edits import a_draw, agree, as_built_in, has_built_in_likelihood
from panelzoo.runs.family import Data
from panelzoo.runs.job import Job
from panelzoo.runs.run import Folder, Run
from panelzoo.settings import make, names_of
from panelzoo.workflows.fitting import Model, prepare
from panelzoo.writing import as_path, write_text

_SCATTER = 0.3  # on the unconstrained scale: away from zeros that hide a term, but not far out
# The flags that an error may ask for, and that leave nothing to choose.
_REMEDIES: dict[str, dict[str, Any]] = {
    "--outside-good": {"outside_good": True},
    "--no-state-dependence": {"state_dependence": False},
    "--zeros absent": {"zeros": "absent"},
}
_LARGEST_TRIED = 2_000_000  # rows, past which reading a file again would delay the error


def new(model: str, file: Folder, overwrite: bool = False) -> Path:
    """Write a copy of a built-in model's file to edit. NumPy is imported there as `np`, and PyTensor as `pt`."""
    if model not in MODELS:
        raise unknown("model", model, MODELS)
    if (path := as_path(file)).suffix != ".py":
        raise InputError(f"{path}: a model file's name ends in .py.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    write_text(path, find_model(model).source)
    return path


def _distribution(variable: Tensor) -> str:
    return family_of(variable).removeprefix("CustomDist_").removeprefix("CustomSymbolicDist_")


def _variables(model: pm.Model) -> list[str]:
    def line(variable: Tensor) -> str:
        dims = ", ".join(dim if dim in model.coords else "unnamed" for dim in dims_of(model, variable))
        kind = "potential" if variable in model.potentials else _distribution(variable)
        return f"  {variable.name}{f' ({dims})' * bool(dims)}: {kind}{', observed' * (variable in model.observed_RVs)}"

    recorded = f"  Also recorded: {listing((v.name for v in model.deterministics), 40)}"
    used = set(ancestors(model.observed_RVs + model.potentials))
    idle = [v.name for v in model.free_RVs if v not in used and v.name != "first_brand_share_raw"]
    return [
        "Variables:",
        *map(line, model.basic_RVs + model.potentials),
        *[recorded] * bool(model.deterministics),
        *[f"WARNING: {listing(idle)} never reaches the likelihood, so it would keep its prior."] * bool(idle),
    ]


def _same_prior(run: Run, ours: Tensor, theirs: Tensor, original: pm.Model) -> bool:
    try:
        densities = [
            interpreted([variable, *parents_of(model, variable)], [own_density(variable)])(a_draw(run))[0]
            for model, variable in ((run.model, ours), (original, theirs))
        ]
    except (KeyError, ValueError, IndexError, AssertionError):
        return False
    return agree(*densities)


def _differences(run: Run) -> list[str]:
    if (twin := as_built_in(run)) is None:
        return []
    original = twin.model
    ours, theirs = ({v.name: v for v in own.basic_RVs + own.potentials} for own in (run.model, original))
    changes = {"added": [n for n in ours if n not in theirs], "removed": [n for n in theirs if n not in ours]}
    lines = [f"  {verb}: {listing(names, 30)}" for verb, names in changes.items() if names]
    for name, variable in ours.items():
        if name not in theirs or variable in run.model.potentials or is_path(variable):
            continue
        if (now := _distribution(variable)) != (was := _distribution(theirs[name])):
            lines.append(f"  {name} is {now}, and was {was}")
        elif variable in run.model.free_RVs and not _same_prior(run, variable, theirs[name], original):
            lines.append(f"  {name} has another prior of the same family, or another shape")
    lines += ["  the likelihood is another"] * (not has_built_in_likelihood(run))
    return [f"Against {twin.name}:", *(lines or ["  the same graph"])]


def _require_finite(job: Job, position: np.ndarray) -> None:
    density, file = job.density, job.specification.model.module.__file__
    evaluate = density.with_gradient(density.logp, with_numba=False)
    for where, own in (
        ("at its starting point", density.flatten(density.start)),
        ("near its starting point", position),
    ):
        logp, gradient = evaluate(own)
        if np.isnan(logp) or logp == np.inf:
            terms = listing(density.not_finite_terms(density.unflatten(own)))
            raise InputError(
                f"{file}: the log density of {terms} is {logp} {where}. Look for a log or root of a "
                "negative number: the tensors of `data` are centred."
            )
        slopes = zip(density.variables, density.positions.values(), strict=True)
        if np.isfinite(logp) and (bad := [v.name for v, at in slopes if not np.isfinite(gradient[at]).all()]):
            raise InputError(
                f"{file}: the gradient in {listing(bad)} is not finite {where}. Look for a root or a power of zero, or "
                "a `where` whose other branch is not finite."
            )


def refusals(run: Run) -> dict[str, str | None]:
    """For each of the family's answers, why the graph does not support it; None if it does."""
    found: dict[str, str | None] = {}
    for answer, checks in run.family.ANSWERS.items():
        try:
            for check in checks:
                check(run)
            found[answer] = None
        except Refused as refusal:
            found[answer] = str(refusal)
        except InputError:  # the built-in model does not offer it either
            continue
    return found


def describe_edit(job: Job) -> list[str]:
    """The graph's variables, how it differs from the built-in one, and its answers. Raises if it is not finite."""
    density, rng = job.density, np.random.default_rng(0)
    position = density.flatten(density.start) + rng.uniform(-_SCATTER, _SCATTER, density.size)
    _require_finite(job, position)
    groups = {"posterior": density.posterior(position[None, None], rng), "sample_stats": xr.Dataset()}
    kind = job.specification.model.family.FamilyRun
    run = kind(job.specification, job.panel, xr.DataTree.from_dict(groups), job.settings, job.record)
    vars(run)["model"] = job.graph
    found, by_reason = refusals(run), dict[str | None, list[str]]()
    for answer, reason in found.items():
        by_reason.setdefault(reason, []).append(answer)
    answers = [f"Answers available: {'; '.join(by_reason.pop(None, ['none']))}."]
    answers += [f"Refused: {'; '.join(own)}.\n  {reason}" for reason, own in by_reason.items()]
    return [*_variables(job.graph), *_differences(run), *answers]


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
            named = (own for flag, own in _REMEDIES.items() if flag in str(error))
            if not (remedy := next((own for own in named if not own.keys() & settings.keys()), None)):
                return str(error)
            settings |= remedy
        else:
            return None


def _advice(model: Model, data: Data, settings: Mapping[str, Any], problem: str) -> list[str]:
    source = data[0] if isinstance(data, tuple) else data
    is_too_large = "the limit is" in problem and "alternatives" not in problem
    if is_built_in(source) or isinstance(source, xr.Dataset) or is_too_large:
        return []
    given = {name: value for name, value in settings.items() if value is not None}
    try:
        family = find_model(model).entry.family
        spelling = make(Spelling, {name: given[name] for name in names_of(Spelling) if name in given})
        table = Table(source, spelling)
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
