"""The steps that keep an edit, against NUTS on the same graph."""

import pytest
from checks import assert_same_posterior

import panelzoo
from benchmarks.edited_models import EDITS
from panelzoo.diagnostics.convergence import population

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("name", EDITS)
def test_edited_steps_agree_with_nuts(name, markets_table, tmp_path):
    if EDITS[name].model == "attraction-ecm":
        data, settings = markets_table, {"thesis_traits": False}
    else:  # so small that the priors matter
        data = panelzoo.simulate("hierarchical-logit", households=25, purchases=400, intercept=(0.0, 0.5))[0]
        settings = {"priors": {"spread_scale": 0.7}}
    file = EDITS[name].write(tmp_path / "mine.py")
    steps, nuts = (
        panelzoo.fit(file, data, sampler=sampler, target_accept=0.95, progress=False, **settings)
        for sampler in ("gibbs", "nuts")
    )
    print(name, steps.verdict, nuts.verdict, sep="\n")
    assert_same_posterior(steps.posterior, nuts.posterior, population(steps.posterior))
    assert steps.verdict.converged and nuts.verdict.converged
