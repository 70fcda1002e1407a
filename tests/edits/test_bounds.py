"""A transform can bound a variable where its distribution does not. Nothing may then draw from that distribution."""

import numpy as np
import pymc as pm
import pytest
from checks import POOLED_LOGIT, run_at
from pymc.distributions.transforms import Interval, log, logodds, ordered, simplex

import panelzoo
from panelzoo.blocks.heterogeneity import NearlyLinear
from panelzoo.diagnostics.scores import refusals
from panelzoo.inference.priors import bounded_by_transform, require_density_at_zero

POSITIVE = """log, ones = pm.distributions.transforms.log, [1.0] * len(data.coords["household"])
        own = pm.{}("own", dims="household", default_transform=log, initval=ones)
        utility = own[data.household, None] * """


def test_only_transforms_that_cut_a_distribution_are_found():
    with pm.Model() as model:
        scale = pm.HalfNormal("half", default_transform=NearlyLinear(1.0))
        pm.TruncatedNormal("truncated", lower=0.0, upper=scale)
        pm.Dirichlet("sparse", [0.01] * 3)
        pm.ZeroSumNormal("zero_sum", shape=3)
        pm.LKJCholeskyCov("covariance", n=3, eta=2, sd_dist=pm.HalfNormal.dist())
        pm.Gamma("vague", 0.001, 0.001)
        pm.Normal("far", transform=Interval(-9.0, 9.0))
        pm.Normal("positive", 0.0, scale, transform=log)
        pm.LogNormal("sorted", shape=2, transform=ordered)
        pm.Normal("shares", shape=3, transform=simplex)
        pm.Uniform("narrower", 0.0, 2.0, default_transform=Interval(0.0, 1.0))
        pm.Normal("chance", 0.5, 2.0, transform=logodds)
        pm.Uniform("upper_half", -1.0, 1.0, default_transform=logodds)
        pm.Uniform("whole", 0.0, 1.0, default_transform=logodds)
    found = bounded_by_transform(model, model.free_RVs)
    assert found == ["positive", "sorted", "shares", "narrower", "chance", "upper_half"]


def test_a_bayes_factor_is_refused_under_a_hyperprior_that_is_cut():
    with pm.Model() as model:
        beta = pm.Normal("beta", pm.Normal("centre", transform=log), shape=2)
    with pytest.raises(panelzoo.Refused, match="transform of centre"):
        require_density_at_zero(model, beta, "No Bayes factors")


@pytest.mark.parametrize("distribution", ["Normal", "HalfNormal"])
def test_a_new_household_is_not_drawn_outside_its_bounds(distribution, small_table, tmp_path):
    file = tmp_path / "positive.py"
    file.write_text(POOLED_LOGIT.replace("utility = ", POSITIVE.format(distribution)))
    run = run_at(file, small_table, {"beta": -1.0}, x="price", holdout="households:0.25")
    known = small_table[small_table["household"] == run.posterior["household"].values[0]].drop(
        columns="chosen"
    )
    assert np.isfinite(run.predict(known)["probability"]).all()
    if distribution == "HalfNormal":
        assert not refusals(run.scores) and len(run.predict(known.assign(household="new"))) == len(known)
        return
    assert [("transform of own" in reason) for reason in refusals(run.scores)] == [True, True]
    assert "holdout" not in run.scores and run.scores["checks"]["prior"].isnull().all()
    with pytest.raises(panelzoo.Refused, match="transform of own"):
        run.predict(known.assign(household="new"))
