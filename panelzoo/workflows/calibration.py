"""Simulation-based calibration of a model with its sampler (Talts et al., 2018)."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from panelzoo.diagnostics.calibration import RANKS, conclusion, uniformity
from panelzoo.errors import InputError
from panelzoo.inference.progress import Reporter
from panelzoo.reports.calibration import write_calibration_report
from panelzoo.runs import storage
from panelzoo.runs.family import Data
from panelzoo.runs.folder import is_occupied, require_writable
from panelzoo.runs.job import Job
from panelzoo.runs.locking import sole_writer
from panelzoo.runs.run import Folder
from panelzoo.settings import read_config
from panelzoo.workflows.fitting import Model, prepare
from panelzoo.workflows.replications import ENOUGH_ESS, Replications
from panelzoo.writing import as_path, write_text

_SAVED, _FEWEST = "calibration.json", 10


def _identity(job: Job) -> dict[str, Any]:
    """What replications must share to be pooled."""
    sampling = asdict(job.settings)
    parts = {
        **{part: job.specification.manifest()[part] for part in ("priors", "options")},
        "model file": storage.digest([job.specification.model.code.text]),
        "data": job.record["data_hash"],
        "sampling": {
            name: sampling[name] for name in sampling.keys() - {"cores", "max_memory", "save_every"}
        },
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
    table.attrs |= {
        "calibrated": bool(table["passed"].all()),
        "notes": [conclusion(table, replications), *_cautions(fits)],
        "ranks": ranks.to_dict("list"),
    }
    if folder:
        title = f"Calibration of {specification.model.name}"
        table.attrs["report"] = write_calibration_report(title, ranks, table, folder)
    return table
