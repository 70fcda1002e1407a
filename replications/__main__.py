"""Fits the cases named on the command line, or all, and records our estimates beside the published ones."""

import sys
from functools import partial

import panelzoo
from measurements.ledger import Figures, Ledger, command
from replications.cases import CASES, Case


def replicate(case: Case) -> Figures:
    run = panelzoo.fit(case.model, case.data(), progress=False, **case.settings)
    table, scores = run.summary(), {}
    estimates = {name: (own, *table.loc[name, ["mean", "sd"]]) for name, own in case.published.items()}
    if case.log_likelihood:
        scores["best log likelihood"] = case.log_likelihood, float(run.log_likelihood().sum("obs").max())
    if case.hit_rate:
        scores["hold-out hit rate"] = case.hit_rate, float(run.scores["holdout"]["hit_rate"].mean())
    is_near = all(abs(mean - published) <= case.limit * sd for published, mean, sd in estimates.values())
    passed = bool(is_near and run.verdict.converged)
    return {"source": case.source, "passed": passed, "estimates": estimates, "scores": scores}


@command
def main(names: tuple[str, ...], again: bool) -> None:
    """Replicate the cases NAMES. The exit status is 3 if one is too far off, or has not converged."""
    cases = {name: partial(replicate, case) for name, case in CASES.items()}
    found = Ledger("replicate", "replications").run(cases, names, again)
    sys.exit(0 if all(case["passed"] for case in found.values()) else 3)


if __name__ == "__main__":
    main()
