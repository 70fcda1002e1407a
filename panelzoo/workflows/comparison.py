"""Runs side by side, with standard errors of their differences."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import combinations
from os import PathLike

import numpy as np
import pandas as pd

from panelzoo.diagnostics.scores import SUMMED, clustered_total, pointwise, score_warnings, totals
from panelzoo.errors import InputError, listing
from panelzoo.reports.page import Section, TableBlock, write_page
from panelzoo.reports.run_sections import SCORES_EXPLAINED
from panelzoo.runs.run import Run
from panelzoo.workflows.loading import load_run
from panelzoo.writing import as_path

Comparable = Run | str | PathLike[str]


def _named(runs: Sequence[Comparable] | Mapping[str, Comparable], trust: bool) -> dict[str, Run]:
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


def margin(ranked: pd.DataFrame) -> str:
    """How clearly the first row beats the second, to end a sentence."""
    if len(ranked) < 2:
        return ""
    clear = abs(ranked["difference"].iloc[1]) > 2 * ranked["difference_se"].iloc[1]
    return f", by {'more' if clear else 'less'} than two standard errors"


def compare(
    *runs: Comparable | Sequence[Comparable] | Mapping[str, Comparable],
    out: str | PathLike[str] | None = None,
    trust: bool = True,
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
    notes = [
        f"{label} has NOT CONVERGED: its scores may be wrong."
        for label, run in named.items()
        if not run.verdict.converged
    ]
    converged = not notes
    notes += [f"{label}: {run.failed_write}" for label, run in named.items() if run.failed_write]
    warned: dict[str, list[str]] = {}
    for label, run in named.items():
        for warning in score_warnings(run.scores):
            warned.setdefault(warning, []).append(label)
    notes += [f"{', '.join(labels)}: {warning}" for warning, labels in warned.items()]
    scores = {label: pointwise(run.scores) for label, run in named.items()}

    rows, ranking = [], list[str]()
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
            rows.append(
                (
                    score,
                    label,
                    *clustered_total(own, cluster, summed),
                    *clustered_total(own - best.values, cluster, summed),
                )
            )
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
    conclusion = f"{ranking[0]} has the best {rows[0][0]}{margin(table)}."
    table.attrs |= {"notes": [conclusion, *notes], "converged": converged}
    if out is not None:
        values = (
            table["value"]
            .unstack("score")
            .loc[ranking, table.index.unique("score")]
            .rename_axis(columns=None)
        )
        blocks = [
            TableBlock("overview", SCORES_EXPLAINED, values),
            TableBlock("comparison", "With standard errors, and differences from the best run.", table),
        ]
        section = Section("Scores", blocks, notes)
        table.attrs["report"] = write_page(
            as_path(out) / "comparison.html", "Model comparison", conclusion, converged, [section]
        )
    return table
