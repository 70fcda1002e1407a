"""A study's one comparison report."""

from pathlib import Path

import pandas as pd

from panelzoo.diagnostics.scores import clustered_total, score_table, score_warnings
from panelzoo.reports.page import Section, TableBlock, write_page
from panelzoo.reports.privacy import without_ids
from panelzoo.reports.run_sections import SCORES_EXPLAINED
from panelzoo.runs.reporting import ids_of
from panelzoo.workflows.comparison import conclusion_of
from panelzoo.workflows.loading import load_run

_LEVELS = ["data", "fold", "model"]


def _ranking(points: pd.DataFrame) -> pd.DataFrame:
    """From a log score per (fold, point, cluster) and model. Only the points that all models score count."""
    points = points.dropna()
    cluster, models = (
        points.index.get_level_values("cluster").to_numpy(),
        points.sum().sort_values(ascending=False).index,
    )
    rows = [
        (
            *clustered_total(own, cluster, True),
            *clustered_total(own - points[models[0]].to_numpy(), cluster, True),
        )
        for own in points[models].to_numpy().T
    ]
    return pd.DataFrame(rows, models.rename("model"), ["log_score", "se", "difference", "difference_se"])


def write_study_report(cells: dict[tuple[str, str, str], Path], folder: Path) -> pd.DataFrame:
    """`cells` maps (data, fold, model) to a scored run's folder. Runs are opened one at a time."""
    rows, points, warnings = {}, {}, []
    for cell, path in cells.items():
        run, label = load_run(path), f"{cell[2]} on {cell[0]}, {cell[1]}"
        verdict = {
            "converged": run.verdict.converged,
            "max_r_hat": run.verdict.max_rhat,
            "min_ess": run.verdict.min_ess,
        }
        rows[cell] = score_table(run.scores)["value"].to_dict() | verdict
        warnings += [
            f"{label}: {without_ids(warning, ids_of(run))}" for warning in score_warnings(run.scores)
        ]
        if "holdout" in run.scores:
            scores = run.scores["holdout"]["log_score"]
            index = pd.MultiIndex.from_arrays(
                [scores["point"].values, scores["cluster"].values], names=["point", "cluster"]
            )
            points[cell] = pd.Series(scores.values, index)
    by_cell = pd.DataFrame.from_dict(rows, orient="index").rename_axis(_LEVELS)
    rankings = {}
    if points:
        long = pd.concat(points, names=_LEVELS)
        rankings = {name: _ranking(own.unstack("model")) for name, own in long.groupby("data", sort=False)}
    table = pd.concat(rankings, names=["data"]) if rankings else by_cell
    notes = [
        f"On {name}, {conclusion_of(own, 'the held-out data', 'log_score')}" for name, own in rankings.items()
    ]
    if unconverged := int((~by_cell["converged"]).sum()):
        notes.append(
            f"{unconverged} of {len(by_cell)} cell(s) have NOT CONVERGED: their scores may be wrong. Raise `draws`."
        )
    sections = [
        Section(
            "Ranking",
            [
                TableBlock(
                    "ranking",
                    "Hold-out log scores summed over the folds, with clustered standard errors.",
                    table,
                )
            ],
        ),
        Section("Cells", [TableBlock("cells", SCORES_EXPLAINED, by_cell), *warnings]),
    ]
    report = write_page(
        folder / "comparison.html", f"Study {folder.name}", " ".join(notes), not unconverged, sections
    )
    table.attrs |= {"notes": notes, "converged": not unconverged, "report": report}
    return table
