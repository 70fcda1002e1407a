"""Runs or the variants of one model side by side, with standard errors of their differences."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import combinations, product
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from panelzoo.diagnostics.scores import (
    SUMMED,
    against_the_best,
    pointwise,
    score_warnings,
    totals,
    unreliable_points,
)
from panelzoo.errors import InputError, listing
from panelzoo.inference.progress import Reporter
from panelzoo.registry import find_model
from panelzoo.reports.page import Block, FigureBlock, Section, TableBlock, style, write_page
from panelzoo.reports.plots import BLUE, rows_around_zero
from panelzoo.reports.privacy import without_ids
from panelzoo.runs.family import Data
from panelzoo.runs.reporting import SCORES_EXPLAINED, ids_of
from panelzoo.runs.run import Folder, Run
from panelzoo.settings import read_config
from panelzoo.workflows.fitting import Model, earlier_run, fit, load_run, prepare
from panelzoo.writing import as_path

Comparable = Run | str | PathLike[str]
_ONLY_FOR_FIT = ("overwrite", "resume", "report", "progress", "trust")


def _named(runs: Sequence[Comparable] | Mapping[str, Comparable], trust: bool | None) -> dict[str, Run]:
    opened = [
        run if isinstance(run, Run) else load_run(run, trust=trust)
        for run in (runs.values() if isinstance(runs, Mapping) else runs)
    ]
    candidates = [
        list(runs) if isinstance(runs, Mapping) else [run.name for run in opened],
        [run.folder.name if run.folder else run.name for run in opened],
        [str(run.folder or run.name) for run in opened],
        [f"{k}: {run.name}" for k, run in enumerate(opened, 1)],
    ]
    labels = next(labels for labels in candidates if len(set(labels)) == len(labels))
    return dict(zip(labels, opened, strict=True))


def refuse_different_data(hashes: Mapping[str, dict[str, str]]) -> None:
    """From each run's fingerprint, whose first part is the outcome."""
    for (first, ours), (second, theirs) in combinations(hashes.items(), 2):
        parts = [part for part in ours if theirs.get(part, ours[part]) != ours[part]]
        if parts or next(iter(ours)) != next(iter(theirs)):
            raise InputError(
                f"{first} and {second} were fitted to different data ({listing(parts) or 'another kind'}), "
                "so their scores cannot be compared. Fit both to the same table with the same --holdout."
            )


def _is_clear(ranked: pd.DataFrame) -> pd.Series:
    """For each run but the first, whether it is behind by more than noise."""
    return (ranked["difference"].abs() > 2 * ranked["difference_se"]).iloc[1:]


def conclusion_of(ranked: pd.DataFrame, what: str, score: str) -> str:
    """Which run predicts best, and whether that is more than noise. `ranked` is one score by run, the best first."""
    if len(ranked) < 2:
        return f"{ranked.index[0]} is the only model."
    close = ranked.index[1:][~_is_clear(ranked)]
    rival = ranked.loc[close[0] if len(close) else ranked.index[1]]
    best = f"{ranked.index[0]} predicts {what} best, by {'less' if len(close) else 'more'} than two standard errors."
    lead = (
        f"Its lead over {rival.name} is {abs(rival['difference']):,.1f} in {score}, with a standard error "
        f"of {rival['difference_se']:,.1f}"
    )
    if not len(close):
        return f"{best} {lead}: more than noise."
    return f"{best} {lead}: that could be noise, so these data do not decide between it and {listing(close)}."


def _doubt_about_loo(ranked: pd.DataFrame, best: Run) -> str:
    """A sentence, if the best run's unreliable points could make up its lead. Each can be about one too high."""
    unreliable = unreliable_points(best.scores)
    return (
        f" But its LOO is unreliable for {unreliable:,} observation(s), which could explain the lead. "
        "Compare with --holdout."
    ) * bool(unreliable > abs(ranked["difference"].iloc[1]) and _is_clear(ranked).all())


@style()
def _lead_figure(ranked: pd.DataFrame, score: str) -> FigureBlock:
    figure, ax = rows_around_zero(list(ranked.index), f"{score} against the best")
    errors = 2 * ranked["difference_se"]
    ax.errorbar(ranked["difference"], range(len(ranked)), xerr=errors, fmt="o", color=BLUE)
    caption = "Bars are two standard errors. A run whose bar reaches zero may predict as well as the best."
    return FigureBlock(caption, figure)


def compare(
    *runs: Comparable | Sequence[Comparable] | Mapping[str, Comparable],
    out: str | PathLike[str] | None = None,
    trust: bool | None = None,
) -> pd.DataFrame:
    """Each score of each run, and its difference from the best run, indexed by (score, run).

    The best run has the highest hold-out log score, or without a hold-out sample the highest `elpd_loo`.
    Warnings are in `attrs["notes"]`. With `out`, the table is also saved there as HTML, CSV and LaTeX.
    `trust` is as in `load_run`.
    """
    given = runs[0] if len(runs) == 1 and isinstance(runs[0], list | tuple | Mapping) else runs
    named = _named(given, trust)  # type: ignore[arg-type]
    if len(named) < 2:
        raise InputError("Give at least two runs to compare.")
    refuse_different_data({label: run.record["data_hash"] for label, run in named.items()})
    unconverged = [label for label, run in named.items() if not run.verdict.converged]
    notes = [f"{label} has NOT CONVERGED: its scores may be wrong." for label in unconverged]
    notes += [f"{label}: {run.failed_write}" for label, run in named.items() if run.failed_write]
    warned: dict[str, list[str]] = {}
    for label, run in named.items():
        for warning in score_warnings(run.scores):
            warned.setdefault(without_ids(warning, ids_of(run)), []).append(label)
    notes += [f"{', '.join(labels)}: {warning}" for warning, labels in warned.items()]
    scores = {label: pointwise(run.scores) for label, run in named.items()}

    rows, ranking = list[tuple[Any, ...]](), list[str]()
    for score in next(iter(scores.values())):
        if score == "p_loo" or any(score not in own for own in scores.values()):
            continue
        shared = reduce(np.intersect1d, (own[score]["point"].values for own in scores.values()))
        if (left_out := max(len(own[score]) for own in scores.values()) - len(shared)) > 0:
            notes.append(f"{score} leaves out {left_out:,} observation(s) that not every run models.")
        values = {label: own[score].sel(point=shared) for label, own in scores.items()}
        ranking = ranking or sorted(values, key=lambda label: -float(values[label].sum()))
        best, summed = values[ranking[0]], score in SUMMED
        for label in ranking:
            own, cluster = values[label].values, best["cluster"].values
            rows.append((score, label, *against_the_best(own, best.values, cluster, summed)))
    overall = {label: totals(named[label].scores) for label in ranking}
    if len({len(own["elpd_loo"]) for own in scores.values()}) == 1:
        for score, best_value in overall[ranking[0]].items():
            if all(score in own for own in overall.values()):
                rows += [
                    (score, label, own[score], np.nan, own[score] - best_value, np.nan)
                    for label, own in overall.items()
                ]
    columns = ["score", "run", "value", "se", "difference", "difference_se"]
    table = pd.DataFrame(rows, columns=columns).set_index(["score", "run"])
    score = rows[0][0]
    ranked, what = table.xs(score), "the held-out data" if score == "log_score" else "left-out observations"
    conclusion = conclusion_of(ranked, what, score)
    if score == "elpd_loo":
        conclusion += _doubt_about_loo(ranked, named[ranking[0]])
    table.attrs |= {"notes": [conclusion, *notes], "converged": not unconverged}
    if out is not None:
        overview = table["value"].unstack("score").loc[ranking, table.index.unique("score")]
        blocks: list[Block] = [
            _lead_figure(ranked, score),
            TableBlock("overview", SCORES_EXPLAINED, overview.rename_axis(columns=None)),
            TableBlock("comparison", "With standard errors, and differences from the best run.", table),
        ]
        sections, path = [Section("Scores", blocks, notes)], as_path(out) / "comparison.html"
        table.attrs["report"] = write_page(path, "Model comparison", conclusion, not unconverged, sections)
    return table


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
    in_config = settings.get("config") and "holdout" in read_config(settings["config"])[0]
    if not (settings.get("holdout") or in_config):
        settings["holdout"] = file.entry.holdout
    folders = {label: None if out is None else as_path(out) / label for label in variants}
    for label, folder in folders.items():  # fail before the first fit, not after it
        own = settings | variants[label]
        prepare(model, data, **{name: own[name] for name in own if name not in _ONLY_FOR_FIT})
        earlier_run(model, folder, settings)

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
