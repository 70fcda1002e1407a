"""Prior predictive simulation: every model's defaults allow what real data show."""

import numpy as np
import pytest

import panelzoo
from panelzoo.catalogue import MODELS
from panelzoo.inference.graphs import interpreted
from panelzoo.workflows.fitting import prepare
from tests.models.test_every_model import EXAMPLES

# A strong effect is three times a usual one, on the standardised scale: of utilities, log shares or log weeks.
_STRONG = {"choice": 3.0, "shares": 1.0, "timing": 1.0}
_LOGIT = "choice", "beta_standardised"
# The kind of scale, the mean effect, its spread, and an index of a probability.
CHECKED = {
    "logit": (*_LOGIT, None, None),
    "responsiveness": (*_LOGIT, "response_sd_standardised", "gamma_standardised"),
    "probit": (*_LOGIT, "response_sd_standardised", None),
    "probit-cross": (*_LOGIT, "response_sd_standardised", None),
    "hierarchical-logit": (*_LOGIT, "household_sd_standardised", None),
    "intra-household": (*_LOGIT, "member_sd_standardised", None),
    "shopper": (*_LOGIT, "household_sd_standardised", None),
    "attraction-ecm": ("shares", "short_run_trait_effect_standardised", "short_run_sd", None),
    "attraction": ("shares", "effect_raw", None, None),
    "brand-entry": ("shares", "effect_raw", None, None),
    "duration": ("timing", "short_run_standardised", None, None),
    "purchase-timing": (*_LOGIT, None, None),
    "learning": (*_LOGIT, "household_sd_standardised", None),
    "observation-heterogeneity": (*_LOGIT, "beta_sd", "gamma_intercept_standardised"),
}


@pytest.mark.parametrize("model", MODELS)
def test_defaults_allow_no_spread_a_strong_covariate_and_all_trips_or_none(model):
    (simulator, size, settings), (scale, *names) = EXAMPLES[model], CHECKED[model]
    specification, panel, _ = prepare(model, panelzoo.simulate(simulator, **size)[0], **settings)
    data, graph = specification.graph(specification.model.family.fitted(panel, specification.options))
    outputs = {name: graph[name].ravel()[0] for name in names if name}
    draw = interpreted([], list(outputs.values()), np.random.default_rng(0))
    draws = dict(zip(outputs, np.transpose([draw({}) for _ in range(1000)]), strict=True))
    (effect, spread, index), strong = names, _STRONG[scale]
    events = [abs(draws[effect]) > strong, abs(draws[effect]) < strong / 10]
    if spread:
        values = draws[spread] * (1.0 if spread.endswith("_standardised") else np.ravel(data.x_scale)[0])
        events += [values < strong / 30, values > strong / 3]
    if index:
        events += [draws[index] > 1.65, draws[index] < -1.65]
    assert min(event.mean() for event in events) > 0.02
