"""Simulation-based calibration of a model with its sampler (Talts et al., 2018), with one compilation."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from pytensor.graph import ancestors
from threadpoolctl import threadpool_limits

from panelzoo.data_loaders.panels import noted
from panelzoo.diagnostics.calibration import (
    EDGES,
    FALSE_ALARM,
    RANKS,
    conclusion,
    counts_below,
    uniform_band,
    uniformity,
)
from panelzoo.diagnostics.convergence import population, scalar_draws
from panelzoo.diagnostics.mixing import ess_and_rhat
from panelzoo.errors import InputError, Refused
from panelzoo.inference.draw_sets import DrawSet
from panelzoo.inference.graphs import UNIT_DIMS, Point, dims_of, interpreted, observed_density, spread_draws
from panelzoo.inference.paths import is_path
from panelzoo.inference.priors import require_plain_prior
from panelzoo.inference.progress import Reporter
from panelzoo.inference.tape.function import data_changed
from panelzoo.reports import plots
from panelzoo.reports.page import Block, FigureBlock, Section, TableBlock, style, write_page
from panelzoo.runs import storage
from panelzoo.runs.family import Data
from panelzoo.runs.folder import is_occupied, require_writable, sole_writer
from panelzoo.runs.job import Job
from panelzoo.runs.run import Folder
from panelzoo.settings import read_config
from panelzoo.workflows.fitting import Model, prepare
from panelzoo.writing import as_path, write_text

ENOUGH_ESS = 2 * RANKS  # so that the draws which are ranked are nearly independent
_FIRST_DRAWS = 200
_MOST_PLOTTED = 24
_OF_THE_MACHINE = ("cores", "max_memory", "save_every")
_SAVED, _FEWEST = "calibration.json", 10


def _own_outcome(model: pm.Model, observed: Any) -> np.ndarray:
    """The array behind an observed variable. Compiled code sees whatever is later written into it."""
    sources = [v for v in ancestors([model.rvs_to_values[observed]]) if hasattr(v, "get_value")]
    if len(sources) != 1:
        raise InputError(
            f"To be calibrated, {observed.name!r} must observe a tensor of `data`, not an array."
        )
    sources[0].set_value(sources[0].get_value().copy(), borrow=True)  # the panel may share the old one
    return sources[0].get_value(borrow=True)


def _quantities(draws: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """The population's parameters and the first household's. Segments have no names, so they go by size."""
    first = [dim for dim in UNIT_DIMS if dim in draws.dims]  # without its id, since the page may be passed on
    draws = draws.isel({dim: [0] for dim in first}).assign_coords({dim: ["first"] for dim in first})
    if "segment_share" in draws:
        order = np.argsort(-draws["segment_share"].values, axis=-1)
        by_size = draws.drop_vars("segment").isel(segment=xr.Variable(draws["segment_share"].dims, order))
        draws = by_size.assign_coords(segment=draws["segment"]).transpose("chain", "draw", ...)
    shown, units = population(draws), draws.isel(dict.fromkeys(UNIT_DIMS, 0), missing_dims="ignore")
    own = [name for name in population(units) if name not in shown and draws[name].dtype.kind == "f"]
    return scalar_draws(draws, shown + own)


class Replications:
    """Covariates stay as they are, lagged outcomes among them. The likelihood is the same function either way."""

    def __init__(self, job: Job, reporter: Reporter) -> None:
        model, self.settings = job.graph, job.settings
        require_plain_prior(model, model.basic_RVs, "No calibration")
        if "weight" in job.panel and "choice" in job.panel:
            raise Refused("No calibration: a weighted likelihood simulates no data. Leave out --weights.")
        self.model, self.outcomes = model, [_own_outcome(model, observed) for observed in model.observed_RVs]
        self.sampler = job.best_sampler(reporter)
        self.sampler.reporter = Reporter(False)
        self._variables = [variable for variable in job.density.expansion.variables if not is_path(variable)]
        # It tells a sampler that ignores the data, whose other ranks would be uniform, from a right one.
        has_paths = any(map(is_path, model.free_RVs))
        self._likelihood = None if has_paths else interpreted(model.free_RVs, [observed_density(model)])

    def truths(self) -> Iterator[Point]:
        """Parameters from the prior with outcomes to match. A seed always gives the same sequence."""
        variables = self._variables + self.model.observed_RVs
        draw = interpreted([], variables, np.random.default_rng(self.settings.seed))
        while True:
            yield {variable.name: value for variable, value in zip(variables, draw({}), strict=True)}

    def _observe(self, truth: Point) -> None:
        for observed, outcome in zip(self.model.observed_RVs, self.outcomes, strict=True):
            outcome[...] = truth[observed.name]
        data_changed()
        if self._likelihood and not np.isfinite(self._likelihood(truth)[0]):
            raise InputError(
                "The priors simulate outcomes too extreme to have a likelihood. Narrow them with --prior."
            )

    def _sample(self, rng: np.random.Generator) -> tuple[DrawSet, float]:
        self.sampler.restart()
        draws, more = None, self.settings.draws or _FIRST_DRAWS
        while True:
            draws = DrawSet(*self.sampler.advance(more, self.settings.thin, rng)).after(draws)
            ess = float(np.nanmin(ess_and_rhat(_quantities(draws.posterior)[1])[0], initial=np.inf))
            ess = ess if np.isfinite(ess) else 0.0
            more = min(draws.length, self.settings.max_draws - draws.length)
            if ess >= ENOUGH_ESS or more <= 0:
                return draws, ess

    def ranks(self, truth: Point, rng: np.random.Generator) -> dict[str, float]:
        """Of each true value among the draws; NaN for a constant. Also the fit's `ess` and `divergences`."""
        self._observe(truth)
        (posterior, statistics), ess = self._sample(rng)
        true = xr.Dataset(
            {v.name: (dims_of(self.model, v), truth[v.name]) for v in self._variables},
            posterior.drop_vars(["chain", "draw"]).coords,
        ).expand_dims(["chain", "draw"])
        (labels, values), expected = _quantities(posterior), _quantities(true)[1][0, 0]
        values = values.reshape(-1, len(labels))
        values = values[np.arange(RANKS - 1) * len(values) // (RANKS - 1)]
        if self._likelihood:
            points = spread_draws(posterior, RANKS - 1, [v.name for v in self.model.free_RVs], repeat=True)
            values = np.c_[values, [self._likelihood(point)[0] for point in points]]
            labels, expected = [*labels, "log likelihood"], np.r_[expected, self._likelihood(truth)[0]]
        tied = np.isclose(values, expected, rtol=1e-12, atol=1e-12)
        ranks = ((values < expected) & ~tied).sum(axis=0) + rng.integers(tied.sum(axis=0) + 1)
        return {
            "ess": round(ess),
            "divergences": int(statistics["diverging"].sum()),
            **dict(zip(labels, np.where(tied.all(axis=0), np.nan, ranks), strict=True)),
        }


@style()
def rank_plots(ranks: pd.DataFrame, table: pd.DataFrame) -> Figure:
    """The ranks' cumulative distribution less the uniform one, for the first quantities of `table`."""
    shown, count = table.head(_MOST_PLOTTED), len(ranks)
    figure, axes = plots.panels(len(shown), height=1.4)
    bands = [uniform_band(count, chance) - EDGES for chance in (FALSE_ALARM / len(table), 0.05)]
    for ax, (label, passed) in zip(axes, shown["passed"].items(), strict=True):
        for band in bands:
            ax.fill_between(EDGES, *band, color=plots.GREY, alpha=0.3, linewidth=0)
        excess = counts_below(ranks[label].to_numpy()) / count - EDGES
        ax.plot(EDGES, excess, plots.BLUE if passed else plots.RED)
        plots.name_after_parameter(ax, str(label))
    return figure


def write_calibration_report(title: str, ranks: pd.DataFrame, table: pd.DataFrame, folder: Path) -> Path:
    banner, *warnings = table.attrs["notes"]
    caption = (
        "The ranks' cumulative distribution less the uniform one, least uniform first. The inner band holds "
        "95% of uniform curves, and the outer one is the test's limit. A hump means that the posterior lies "
        "too high, and a rise followed by a dip that it is too narrow."
    )
    figure = FigureBlock(caption, rank_plots(ranks, table))
    caption = (
        "shift and spread are in standard errors: positive where the posterior is too low, or too narrow."
    )
    blocks: list[Block] = [figure, TableBlock("calibration", caption, table)]
    section = Section("Ranks of the true values", blocks, warnings)
    return write_page(folder / "calibration.html", title, banner, table.attrs["calibrated"], [section])


def _identity(job: Job) -> dict[str, Any]:
    """What replications must share to be pooled."""
    parts = {
        **{part: job.specification.manifest()[part] for part in ("priors", "options")},
        "model file": storage.digest([job.specification.model.code.text]),
        "data": job.record["data_hash"],
        "sampling": {name: own for name, own in asdict(job.settings).items() if name not in _OF_THE_MACHINE},
        "versions": job.record["versions"],
    }
    return json.loads(storage.to_json(parts))


def _earlier(folder: Path, identity: dict[str, Any], resume: bool, overwrite: bool) -> list[dict[str, float]]:
    if not (folder / _SAVED).is_file():
        if is_occupied(folder):
            raise InputError(f"{folder} exists and holds no calibration. Choose another --out.")
        require_writable(folder)
        return []
    if overwrite:
        return []
    if not resume:
        raise InputError(
            f"{folder} already holds a calibration. Choose another --out, or pass --resume or --overwrite."
        )
    try:
        saved = json.loads((folder / _SAVED).read_text(encoding="utf-8"))
        differences = [part for part, own in identity.items() if saved[part] != own]
        rows = [
            dict(zip(saved["columns"], np.array(row, float), strict=True)) for row in saved["replications"]
        ]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder / _SAVED} is damaged. Pass --overwrite to start again.") from error
    if differences:
        raise InputError(
            f"{folder} cannot go on with other {', '.join(differences)}. Choose another --out, or pass --overwrite."
        )
    return rows


def _save(folder: Path, identity: dict[str, Any], rows: list[dict[str, float]]) -> None:
    whole = [[None if np.isnan(value) else int(value) for value in row.values()] for row in rows]
    write_text(folder / _SAVED, json.dumps(identity | {"columns": list(rows[0]), "replications": whole}))


def _cautions(fits: pd.DataFrame) -> list[str]:
    cautions = []
    if short := int((fits["ess"] < ENOUGH_ESS).sum()):
        cautions.append(
            f"{short} replication(s) reached --max-draws with an ESS below {ENOUGH_ESS}, which pushes "
            "ranks to the ends."
        )
    if diverged := int((fits["divergences"] > 0).sum()):
        cautions.append(
            f"{diverged} replication(s) had divergences, {fits['divergences'].sum():,.0f} in all."
        )
    return cautions


def calibrate(
    model: Model,
    data: Data,
    *,
    replications: int = 100,
    out: Folder | None = None,
    priors: Mapping[str, Any] | Any = None,
    config: Folder | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = True,
    **settings: Any,
) -> pd.DataFrame:
    """Check that the sampler finds the posterior, on outcomes simulated from the priors for `data`'s covariates.

    Returns a uniformity test per quantity, with `attrs["calibrated"]` and `attrs["ranks"]`. Settings are those of
    `fit`, with one chain by default. `out` gets each replication as it ends, and then `calibration.html`.
    """
    if replications < _FEWEST:
        raise InputError(f"--replications must be at least {_FEWEST}, not {replications}.")
    if resume and (overwrite or out is None):
        raise InputError("--resume goes on with the calibration in --out, and not together with --overwrite.")
    chains = settings.pop("chains", None) or (read_config(config)[0] if config else {}).get("chains", 1)
    specification, panel, sampling = prepare(model, data, priors, config, chains=chains, **settings)
    if min(sampling.draws or RANKS, sampling.max_draws) < RANKS:
        raise InputError(f"Calibration needs --draws and --max-draws of at least {RANKS}.")
    job, reporter = Job(specification, panel, replace(sampling, household_thin=1)), Reporter(progress)
    identity, folder = _identity(job), None if out is None else as_path(out)
    with sole_writer(folder):
        rows = _earlier(folder, identity, resume, overwrite) if folder else []

        if len(rows) < replications:
            with threadpool_limits(1), reporter.bar("Replications", replications) as show:
                fitter = Replications(job, reporter)
                for number, truth in zip(range(replications), fitter.truths(), strict=False):
                    if number == len(rows):
                        rows.append(fitter.ranks(truth, np.random.default_rng([sampling.seed, number])))
                        if folder:
                            _save(folder, identity, rows)
                    show(number + 1)

    fits = pd.DataFrame(rows[:replications]).rename_axis("replication")
    ranks = fits.drop(columns=["ess", "divergences"]).dropna(axis=1, how="all")
    # A quantity that is constant in some replications only ties with all their draws.
    ties = np.random.default_rng(sampling.seed).integers(RANKS, size=ranks.shape)
    ranks = ranks.where(ranks.notna(), ties).astype(int)
    table = uniformity(ranks)
    table = noted(table, conclusion(table, replications), *_cautions(fits))
    table.attrs |= {"calibrated": bool(table["passed"].all()), "ranks": ranks.to_dict("list")}
    if folder:
        title = f"Calibration of {specification.model.name}"
        table.attrs["report"] = write_calibration_report(title, ranks, table, folder)
    return table
