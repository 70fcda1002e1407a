"""Fits the cases named on the command line, or all, and prints our estimates beside the published ones."""

import sys

import panelzoo
from replications.cases import CASES, Case
from replications.files import Unavailable


def replicate(case: Case) -> bool:
    run = panelzoo.fit(case.model, case.data(), progress=False, **case.settings)
    table = run.summary().loc[list(case.published), ["mean", "sd"]]
    table.insert(0, "published", case.published.values())
    table["gap in sd"] = (table["mean"] - table["published"]) / table["sd"]
    print(table.round(4).to_string(), run.verdict, sep="\n")
    if case.log_likelihood:
        best = float(run.log_likelihood().sum("obs").max())
        print(
            f"The best draw's log likelihood is {best:.2f}; the published maximum is {case.log_likelihood}."
        )
    if case.hit_rate:
        print(
            f"Hold-out hit rate {float(run.scores['holdout']['hit_rate'].mean()):.3f}; published {case.hit_rate}."
        )
    largest = table["gap in sd"].abs().max()
    print(
        f"The largest gap is {largest:.2f} sd; limit {case.limit:g} {'met' if largest <= case.limit else 'MISSED'}."
    )
    return bool(largest <= case.limit and run.verdict.converged)


if unknown := set(sys.argv[1:]) - set(CASES):
    sys.exit(f"Unknown case {unknown.pop()!r}. Choose from: {', '.join(CASES)}.")
agreed = []
for name in sys.argv[1:] or CASES:
    print(f"\n== {name}: {CASES[name].model}, against {CASES[name].source}", flush=True)
    try:
        agreed.append(replicate(CASES[name]))
    except Unavailable as reason:
        print(f"Skipped: {reason}.")
sys.exit(0 if all(agreed) else 3)
