"""A model file to edit, and what an edited one holds."""

from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from panelzoo.catalogue import MODELS
from panelzoo.errors import InputError, Refused, listing, unknown
from panelzoo.inference.graphs import dims_of, family_of, interpreted, own_density, parents_of
from panelzoo.inference.paths import is_path
from panelzoo.likelihoods.fused import Tensor
from panelzoo.registry import find_model
from panelzoo.runs.edits import a_draw, agree, built_in_graph, has_built_in_likelihood
from panelzoo.runs.job import Job
from panelzoo.runs.run import Folder, Run
from panelzoo.writing import as_path, write_text

_SCATTER = 0.3  # on the unconstrained scale: away from zeros that hide a term, but not far out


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
    if (original := built_in_graph(run)) is None:
        return []
    ours, theirs = (
        {v.name: v for v in model.basic_RVs + model.potentials} for model in (run.model, original)
    )
    lines = [
        f"  {verb}: {listing(names, 30)}"
        for verb, names in (
            ("added", [n for n in ours if n not in theirs]),
            ("removed", [n for n in theirs if n not in ours]),
        )
        if names
    ]
    for name, variable in ours.items():
        if name not in theirs or variable in run.model.potentials or is_path(variable):
            continue
        if (now := _distribution(variable)) != (was := _distribution(theirs[name])):
            lines.append(f"  {name} is {now}, and was {was}")
        elif variable in run.model.free_RVs and not _same_prior(run, variable, theirs[name], original):
            lines.append(f"  {name} has another prior of the same family, or another shape")
    lines += ["  the likelihood is another"] * (not has_built_in_likelihood(run))
    return [
        f"Against {run.specification.original.name}:" if run.specification.original else "",
        *(lines or ["  the same graph"]),
    ]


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
    tree = xr.DataTree.from_dict(
        {"posterior": density.posterior(position[None, None], rng), "sample_stats": xr.Dataset()}
    )
    run = job.specification.model.family.FamilyRun(
        job.specification, job.panel, tree, job.settings, job.record
    )
    vars(run)["model"] = job.graph
    found, by_reason = refusals(run), dict[str | None, list[str]]()
    for answer, reason in found.items():
        by_reason.setdefault(reason, []).append(answer)
    answers = [f"Answers available: {'; '.join(by_reason.pop(None, ['none']))}."]
    answers += [f"Refused: {'; '.join(own)}.\n  {reason}" for reason, own in by_reason.items()]
    return [*_variables(job.graph), *_differences(run), *answers]
