"""A spike at zero is missed by steps that suit the rest of the posterior, under a verdict of Converged."""

import numpy as np
import pymc as pm
import pytest
from checks import FEW, POOLED_LOGIT
from scipy import stats

import panelzoo
from panelzoo.diagnostics.sensitivity import PROBES, has_spike, spikes_and_slabs


@pytest.mark.parametrize(
    ("prior", "spiked"),
    [
        (stats.gamma(0.5, scale=2), True),
        (stats.gamma(0.2, scale=1 / 120), True),
        (stats.halfcauchy(scale=1e-3), True),
        (stats.lognorm(3, scale=np.exp(-5)), True),
        (stats.lognorm(2, scale=np.exp(-1)), False),
        (stats.halfnorm(scale=1e-3), False),
        (stats.expon(scale=0.1), False),
        (stats.invgamma(3), False),
        (stats.uniform(0.2, 1), False),
    ],
)
def test_a_spike_is_told_from_a_tight_prior_and_from_one_that_avoids_zero(prior, spiked):
    assert has_spike(prior.logpdf(PROBES)) == spiked


@pytest.mark.parametrize("family", [stats.halfnorm, stats.expon, stats.uniform])
def test_a_light_tail_is_no_spike_at_any_scale(family):
    assert not any(has_spike(family(scale=scale).logpdf(PROBES)) for scale in np.logspace(-6, 2, 200))


@pytest.mark.parametrize("width", [1e-8, 1e-3, 0.01, 0.02])
def test_a_spike_on_a_spread_is_named(width):
    with pm.Model() as model:
        pm.Mixture("spread", [0.5, 0.5], pm.HalfNormal.dist([width, 1.0]))
    assert len(spikes_and_slabs(model)) == 1


@pytest.mark.slow
def test_only_a_mixture_with_a_narrow_part_at_zero_is_named():
    with pm.Model() as model:
        pm.NormalMixture("broad", [0.5, 0.5], [0, 1], [0.5, 1.0], shape=2)
        pm.NormalMixture("narrow", pm.Dirichlet("weights", [5, 5]), [0, 0], [1e-4, 1.0], shape=2)
    (warning,) = spikes_and_slabs(model)
    assert warning.startswith("The prior of narrow has a narrow spike")


@pytest.mark.slow
def test_a_run_warns_of_it(small_table, tmp_path):
    added = 'pm.NormalMixture("extra", [0.5, 0.5], [0, 0], [1e-6, 1.0])'
    (tmp_path / "mine.py").write_text(POOLED_LOGIT.replace("utility = ", f"{added}\n        utility = "))
    run = panelzoo.fit(tmp_path / "mine.py", small_table.head(120), **FEW)
    assert sum("The prior of extra has a narrow spike" in warning for warning in run.warnings) == 1
