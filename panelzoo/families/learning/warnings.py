"""Doubts about a fitted learning model."""

from panelzoo.data_loaders.panels import warnings_in
from panelzoo.runs.run import Run


def doubts(run: Run) -> list[str]:
    warnings = warnings_in(run.panel)
    if "intercept" not in run.posterior and (logged := run.specification.design.logged):
        warnings.append(
            f"There are no brand intercepts, so the level of the covariates does their job: beta[{logged[0]}] is "
            "no pure response, and depends on the covariate's unit. Compare with --intercepts."
        )
    return warnings
