"""The replications whose data come with the installed packages. `make replicate` has the others."""

import pytest

import panelzoo
from replications.cases import CASES


@pytest.mark.slow
@pytest.mark.parametrize("name", ["yogurt", "travel-mode"])
def test_the_plain_logit_gives_the_published_estimates(name):
    case = CASES[name]
    run = panelzoo.fit(case.model, case.data(), progress=False, **case.settings)
    ours = run.summary().loc[list(case.published)]
    assert (
        run.verdict.converged
        and ((ours["mean"] - [*case.published.values()]).abs() < case.limit * ours["sd"]).all()
    )
