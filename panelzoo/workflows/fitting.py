"""One `fit` for every model, and opening and extending its run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, is_dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import pymc as pm
import xarray as xr

from panelzoo.catalogue import MODELS, ChoiceModel, ShareModel, TimingModel
from panelzoo.data_loaders.panels import notes_of, with_notes
from panelzoo.errors import InputError
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling
from panelzoo.registry import ModelFile, find_model
from panelzoo.runs.family import Data
from panelzoo.runs.folder import check_destination, is_run, sole_writer
from panelzoo.runs.job import Job
from panelzoo.runs.migrations import design_as_saved
from panelzoo.runs.run import Folder, Run
from panelzoo.runs.saving import read_run
from panelzoo.runs.specification import Specification, specify
from panelzoo.settings import make, read_config
from panelzoo.writing import as_path

Model = str | PathLike[str]

if TYPE_CHECKING:
    from panelzoo.families.choice.run import ChoiceRun, ShopperRun
    from panelzoo.families.learning.run import LearningRun
    from panelzoo.families.offers.run import OfferRun
    from panelzoo.families.shares.run import ShareRun
    from panelzoo.families.timing.run import TimingRun


@overload
def load_run(folder: Folder, *, trust: bool | None = ...) -> Run: ...
@overload
def load_run[R: Run](folder: Folder, kind: type[R], *, trust: bool | None = ...) -> R: ...
def load_run(folder: Folder, kind: type[Run] = Run, *, trust: bool | None = None) -> Run:
    """Open a saved run. Its `model.py` is executed only if it is a release's built-in model, or you fitted it here.

    Otherwise the run offers its draws, summary and saved scores, and the rest needs `trust=True`. With
    `trust=False`, no file in the folder is executed.
    A `kind`, such as `ChoiceRun`, tells an editor which methods it has. A run of another kind is then refused.
    """
    run = read_run(as_path(folder), trust)
    if not isinstance(run, kind):
        raise InputError(f"{folder} holds a {type(run).__name__} of {run.name}, not a {kind.__name__}.")
    return run


@dataclass(frozen=True)
class _Defaults:
    paper: bool = False


def _of_the_paper(file: ModelFile, part: str) -> dict[str, Any]:
    """The "Priors" or "Options" in which the model's source differs from the file's defaults."""
    defaults = getattr(file.module, part)()
    own = asdict(getattr(file.module, f"PAPER_{part.upper()}", defaults))
    return {name: value for name, value in own.items() if value != getattr(defaults, name)}


def prepare(
    model: Model,
    data: Data,
    priors: Any = None,
    config: Folder | None = None,
    like: Run | None = None,
    **settings: Any,
) -> tuple[Specification, xr.Dataset, Sampling]:
    """Check the settings and load the data, as `fit` does before it samples. The run `like` supplies defaults."""
    file = find_model(model)
    file_settings, file_priors = read_config(config) if config else ({}, {})
    settings = file_settings | {name: value for name, value in settings.items() if value is not None}
    paper = make(_Defaults, {"paper": settings.pop("paper", False)}).paper
    if like:
        if like.specification.model.entry != file.entry:
            raise InputError(
                f"{like.folder} holds a run of {like.name}, not of {file.name}. Choose another --out."
            )
        if file.name in MODELS and file.name == like.name:  # a later release may have other defaults
            file = like.specification.model
    if paper:
        paper_options, paper_priors = _of_the_paper(file, "Options"), _of_the_paper(file, "Priors")
        settings = getattr(file.module, "PAPER_READING", {}) | paper_options | settings
        file_priors = paper_priors | file_priors
    if like:
        saved = like.specification.manifest()
        settings = asdict(like.sampling) | saved["reading"] | saved["options"] | settings
        file_priors = saved["priors"] | file_priors
    given = asdict(priors) if is_dataclass(priors) and not isinstance(priors, type) else dict(priors or {})
    specification, panel, sampling = specify(file, data, settings, file_priors | given)
    if like:
        design = design_as_saved(specification.design, like.specification.design)
        specification = replace(specification, design=design)
    if paper and not (hasattr(file.module, "PAPER_PRIORS") or paper_options):
        panel = with_notes(panel, f"{file.name} defines no PAPER_PRIORS, so --paper changes nothing.")
    return specification, panel, sampling


def build_model(model: Model, data: Data, **settings: Any) -> pm.Model:
    """The ordinary PyMC model that `fit` would sample, for use with `pm.sample` and the like."""
    specification, panel, _ = prepare(model, data, **settings)
    return specification.fitted_graph(specification.model.family.fitted(panel, specification.options))[1]


def earlier_run(model: Model, folder: Path | None, settings: Mapping[str, Any]) -> Run | None:
    """The run in `folder` to go on from, under these settings of `fit`. Raises if it cannot be written."""
    overwrite, resume = bool(settings.get("overwrite")), settings.get("resume")
    if resume and (overwrite or folder is None):
        raise InputError("--resume goes on with the run in --out, and not together with --overwrite.")
    if folder is None:
        return None
    going_on = bool(resume or settings.get("until_converged")) and not overwrite and is_run(folder)
    check_destination(folder, overwrite or going_on)
    if not going_on:
        return None
    find_model(model).remember()  # the run may come from another machine, and hold this very file
    earlier = load_run(folder, trust=settings.get("trust"))
    earlier.require_trust()
    return earlier


@overload
def fit(model: ChoiceModel, data: Data, *, out: Folder | None = ..., **settings: Any) -> "ChoiceRun": ...
@overload
def fit(model: ShareModel, data: Data, *, out: Folder | None = ..., **settings: Any) -> "ShareRun": ...
@overload
def fit(model: TimingModel, data: Data, *, out: Folder | None = ..., **settings: Any) -> "TimingRun": ...
@overload
def fit(
    model: Literal["learning"], data: Data, *, out: Folder | None = ..., **settings: Any
) -> "LearningRun": ...
@overload
def fit(
    model: Literal["observation-heterogeneity"], data: Data, *, out: Folder | None = ..., **settings: Any
) -> "OfferRun": ...
@overload
def fit(
    model: Literal["shopper"], data: Data, *, out: Folder | None = ..., **settings: Any
) -> "ShopperRun": ...
@overload
def fit(model: Model, data: Data, *, out: Folder | None = ..., **settings: Any) -> Run: ...
def fit(
    model: Model,
    data: Data,
    *,
    out: Folder | None = None,
    priors: Mapping[str, Any] | Any = None,
    config: Folder | None = None,
    overwrite: bool = False,
    resume: bool = False,
    report: bool = True,
    progress: bool = True,
    trust: bool | None = None,
    **settings: Any,
) -> Run:
    """Fit a built-in model or a model file to a file, DataFrame, panel or built-in data set.

    `settings` are the command line's flags: how to read the data (`x`, `w`, `base`, `holdout`, ...), how
    to sample (`chains`, `draws`, `tune`, `seed`, ...) and the model's own options. They and `priors`
    override the TOML file `config`. `paper=True` takes the source's priors and its treatment of first
    purchases as the defaults. With `out`, the draws are saved there as they come, and then the report.
    `resume` goes on with the run there, whose settings are then the defaults; `trust` is as in `load_run`.
    If `out` fails, the draws are saved elsewhere, and a warning says where.
    """
    reporter, folder = Reporter(progress), None if out is None else as_path(out)
    with sole_writer(folder):
        asked = {"overwrite": overwrite, "resume": resume, "trust": trust}
        earlier = earlier_run(model, folder, settings | asked)
        job = Job(*prepare(model, data, priors, config, earlier, **settings), earlier)
        for note in notes_of(job.panel):
            reporter.say(f"Note: {note}")
        return job.run(reporter, folder, overwrite, report)


@overload
def extend[R: Run](run: R, *, report: bool = ..., progress: bool = ..., **settings: Any) -> R: ...
@overload
def extend(run: Folder, *, report: bool = ..., progress: bool = ..., **settings: Any) -> Run: ...
def extend(
    run: Run | Folder,
    *,
    report: bool = True,
    progress: bool = True,
    trust: bool | None = None,
    **settings: Any,
) -> Run:
    """Go on sampling a run, on its own data and in its folder: to `draws` per chain in all, or `until_converged`."""
    with sole_writer(run.folder if isinstance(run, Run) else as_path(run) if as_path(run).is_dir() else None):
        earlier = run if isinstance(run, Run) else load_run(run, trust=trust)
        sampling = make(Sampling, asdict(earlier.sampling) | settings)
        job = Job(earlier.specification, earlier.panel, sampling, earlier)
        return job.run(Reporter(progress), earlier.folder, report=report)
