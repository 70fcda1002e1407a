"""Every doubt about a run, as sentences."""

from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from panelzoo.inference.run import Run


def unreproduced(scores: xr.DataTree) -> list[str]:
    """A warning, if some statistic of the data lies outside all of the model's replicates."""
    if "checks" not in scores:
        return []
    checks = scores["checks"].to_dataset()
    replicates, observed = checks["posterior"], checks["observed"]
    outside = (observed < replicates.min("replicate")) | (observed > replicates.max("replicate"))
    return [
        f"No posterior replicate reproduces: {', '.join(checks['statistic'].values[outside.values])}. The model "
        "misses something in the data; see the report's predictive checks, and try a richer model."
    ] * bool(outside.any())


def doubts_about(run: "Run") -> list[str]:
    """Scoring is costly, so the predictive checks count only once the run has been scored."""
    found = [str(run.verdict)] * (not run.verdict.converged)
    found += getattr(run.family, "doubts", lambda _: [])(run)
    found += [*run.prior_warnings, *run.prior_check.warnings()]
    return found + (unreproduced(run.scores) if run.is_scored else [])
