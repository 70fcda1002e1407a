"""One `fit` for every model."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, is_dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from panelzoo.data_loaders.choices import notes_of, with_notes
from panelzoo.data_loaders.table import Source
from panelzoo.errors import InputError
from panelzoo.inference import storage
from panelzoo.inference.density import Density
from panelzoo.inference.gibbs import Gibbs
from panelzoo.inference.graphs import dims_of
from panelzoo.inference.nuts import Nuts
from panelzoo.inference.paths import GROUP
from panelzoo.inference.progress import Reporter
from panelzoo.inference.run import Folder, Run, Specification
from panelzoo.inference.sampling import Sampler, Sampling, sample
from panelzoo.inference.steps.guard import GraphMismatch, Guard, data_of
from panelzoo.registry import ModelFile, find_model, resolve_steps
from panelzoo.settings import make, read_config, share_out

Model = str | PathLike[str]
Sampled = tuple[xr.DataTree, dict[str, Any]]  # the draws, and a record of how they were made
type Data = Source | xr.Dataset | tuple[Source, Source]


def _without_tables(reading: Any) -> Any:
    """A table given as a setting is in the panel by now, and has no place in the run's manifest."""
    return replace(
        reading, **{name: None for name, value in vars(reading).items() if isinstance(value, pd.DataFrame)}
    )


def prepare(
    model: Model, data: Data, priors: Any = None, config: Folder | None = None, **settings: Any
) -> tuple[Specification, xr.Dataset, Sampling]:
    """Check the settings and load the data, as `fit` does before it samples."""
    file = find_model(model)
    file_settings, file_priors = read_config(config) if config else ({}, {})
    given = asdict(priors) if is_dataclass(priors) and not isinstance(priors, type) else dict(priors or {})
    chosen = make(file.module.Priors, file_priors | given, "prior")
    settings = file_settings | {name: value for name, value in settings.items() if value is not None}
    sampling, reading, options = share_out(settings, Sampling, file.family.Reading, file.module.Options)
    panel, design = file.family.load(data, reading, options)
    return Specification(file, chosen, options, _without_tables(reading), design), panel, sampling


def build_model(model: Model, data: Data, **settings: Any) -> pm.Model:
    """The ordinary PyMC model that `fit` would sample, for use with `pm.sample` and the like."""
    specification, panel, _ = prepare(model, data, **settings)
    return specification.graph(specification.model.family.fitted(panel, specification.options))[1]


def _graph_of(specification: Specification, panel: xr.Dataset) -> tuple[xr.Dataset, pm.Model, Density]:
    """The panel, with a note if the graph has no use for its traits; the graph; and its density."""
    tensors, graph = specification.graph(specification.model.family.fitted(panel, specification.options))
    if check_graph := getattr(specification.model.family, "check_graph", None):
        check_graph(tensors, graph)
    used = {name for observed in graph.observed_RVs for name in data_of(observed)}
    if panel.sizes["w"] and not used & {"traits", "household_traits"}:
        panel = with_notes(panel, f"{specification.model.name} does not use --w.")
    return panel, graph, Density(graph, tensors.unit_of_row)


def check(model: Model, data: Data, **settings: Any) -> list[str]:
    """Raise what `fit` would raise before sampling; otherwise describe the data as read."""
    specification, panel, _ = prepare(model, data, **settings)
    family = specification.model.family
    panel, _, density = _graph_of(specification, panel)
    dims = ", ".join(f"{length:,} {dim}" for dim, length in panel.sizes.items())
    return [
        *(f"Note: {note}" for note in notes_of(panel)),
        f"Ready to fit {specification.model.name}: {dims}; {density.size:,} parameters.",
        f"Data hash: {storage.digest(list(family.fingerprint(panel).values()))[:16]}",
    ]


def _timed(
    make_sampler: Callable[[], Sampler], density: Density, settings: Sampling, reporter: Reporter
) -> Sampled:
    began = time.perf_counter()
    sampler, bytes_per_draw = make_sampler(), density.expansion.bytes_per_draw
    compiled, cpu = time.perf_counter(), time.process_time()
    tree = sample(sampler, settings, reporter, bytes_per_draw)
    seconds = {
        "compile": compiled - began,
        "sampling": time.perf_counter() - compiled,
        "sampling_cpu": time.process_time() - cpu,
    }
    return tree, {"sampler": sampler.name, "seconds": seconds}


def _sample(file: ModelFile, density: Density, settings: Sampling, reporter: Reporter) -> Sampled:
    """With the model's custom steps where they provably fit its graph, and otherwise with NUTS."""
    steps, notice = file.entry.steps, {}
    if settings.sampler == "gibbs" and not steps:
        raise InputError(f"{file.name} has no Gibbs steps. Use --sampler auto or nuts.")
    if steps and settings.sampler != "nuts":
        try:
            return _timed(
                lambda: Gibbs(density, Guard(density.model, resolve_steps(steps)), settings, reporter),
                density,
                settings,
                reporter,
            )
        except GraphMismatch as mismatch:
            problem = f"The custom steps do not fit this graph: {mismatch}."
            if settings.sampler == "gibbs":
                raise InputError(f"{problem} Use --sampler auto or nuts.") from mismatch
            notice = {"notice": f"{problem} All variables go to NUTS."}
            reporter.say(notice["notice"])
    tree, record = _timed(lambda: Nuts(density, settings, reporter), density, settings, reporter)
    return tree, record | notice


def _observed(model: pm.Model) -> xr.Dataset:
    values = {rv: model.rvs_to_values[rv].eval(mode="FAST_COMPILE") for rv in model.observed_RVs}
    return xr.Dataset({rv.name: (dims_of(model, rv), value) for rv, value in values.items()})


def fit(
    model: Model,
    data: Data,
    *,
    out: Folder | None = None,
    priors: Mapping[str, Any] | Any = None,
    config: Folder | None = None,
    overwrite: bool = False,
    report: bool = True,
    progress: bool = True,
    **settings: Any,
) -> Run:
    """Fit a built-in model or a model file to a file, DataFrame, panel or built-in data set.

    `settings` are the command line's flags: how to read the data (`x`, `w`, `base`, `holdout`, ...), how
    to sample (`chains`, `draws`, `tune`, `seed`, ...) and the model's own options. They and `priors`
    override the TOML file `config`. With `out`, the run is saved there, with its report.
    """
    reporter = Reporter(progress)
    specification, panel, sampling = prepare(model, data, priors, config, **settings)
    if out is not None:
        storage.check_destination(Path(out), overwrite)
    family = specification.model.family
    panel, graph, density = _graph_of(specification, panel)
    for note in notes_of(panel):
        reporter.say(f"Note: {note}")

    # Chains are the parallelism; BLAS threads on small matrices only compete with them.
    with threadpool_limits(1):
        reporter.say(f"Preparing {specification.model.name}; the first compilation takes about a minute.")
        tree, record = _sample(specification.model, density, sampling, reporter)
        tree["observed_data"] = _observed(graph)
        if paths := density.expansion.paths.dataset():
            tree[GROUP] = paths
        record |= {"data_hash": family.fingerprint(panel), "versions": storage.package_versions()}
        run = Run(specification, panel, tree, sampling, record)
        if out is not None:
            run.save(out, overwrite)  # first, so that nothing after it can lose the draws
            if report:
                reporter.say("Scoring and writing the report.")
                run.report()
    return run
