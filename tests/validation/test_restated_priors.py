"""A prior that is stated in another way, but is the same, must leave the posterior as it is.

The guard compares joint densities. So it cannot see a move that holds the wrong variables once they are renamed or
transformed.
"""

from functools import cache

import pytest
from checks import SMALL_HOUSEHOLDS, SMALL_LEARNING, assert_same_posterior, restate

import panelzoo
from panelzoo.diagnostics.convergence import population

pytestmark = pytest.mark.validation
OFFERS = ("observation-heterogeneity", {"households": 40, "decisions": 500})
CHOICES = {"households": 25, "purchases": 400, "intercept": (0.0, 0.5)}
# The model, its simulation, its settings, and the priors to restate.
CASES = {
    "rules": (*OFFERS, {"w": "balance"}, "beta_standardised gamma_standardised gamma_intercept_standardised"),
    "rule-per-household": (*OFFERS, {"structure": "household"}, "gamma_intercept_standardised"),
    "logit": (
        "hierarchical-logit",
        CHOICES,
        {"w": "income"},
        "intercept_standardised beta_standardised state_dependence trait_effect_standardised",
    ),
    "members": ("intra-household", SMALL_HOUSEHOLDS, {"outside_good": True}, "beta_standardised"),
    "markets": (
        "attraction-ecm",
        {"markets": 11, "weeks": 30},
        {},
        "short_run_trait_effect_standardised long_run_raw",
    ),
    "learning": (
        "learning",
        SMALL_LEARNING,
        {},
        "beta_standardised carryover_standardised error_log_sd_raw initial_loading",
    ),
}


def fitted(case):
    model, size, settings, _ = CASES[case]
    data = panelzoo.simulate(model, **size)[0]
    return panelzoo.fit(model, data, sampler="gibbs", chains=2, draws=1000, progress=False, **settings)


as_built = cache(fitted)


@pytest.mark.parametrize("form", ["truncated", "transformed", "shifted"])
@pytest.mark.parametrize(
    ("case", "name"), [(case, name) for case in CASES for name in CASES[case][3].split()]
)
def test_the_steps_find_the_same_posterior_or_refuse(case, name, form, monkeypatch):
    expected = as_built(case)
    # A run builds its graph when first asked, so ask before the prior is restated.
    variables = {v.name for v in expected.model.value_vars}
    restate(monkeypatch, name, form)
    try:
        found = fitted(case)
    except panelzoo.InputError as refusal:
        print(refusal)
        assert case not in ("rules", "rule-per-household", "learning"), "their steps take any prior"
        return
    assert {v.name for v in found.model.value_vars} != variables
    assert_same_posterior(found.posterior, expected.posterior, population(expected.posterior))
