"""Cells for the choice models. Every household has made 40 trips when the panel begins."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from bias.cell import Cell, Truth
from bias.choice_panels import Shoppers

_READING = {"x": ["price"], "base": "c"}
# Also under --paper, so that the two fits differ in the first purchase alone.
_LOGIT = _READING | {"priors": {"state_dependence_correlated": True}}


def _panel(shoppers: Shoppers, truth: Truth, rng: np.random.Generator) -> tuple[Any, Truth]:
    return shoppers.table(rng), {"beta[price]": shoppers.price, **truth}


def _logit_share(run: Any) -> dict[str, np.ndarray]:
    return {"share responsive": expit(run.posterior["gamma"].sel(w="intercept").values.ravel())}


CELLS = [
    Cell(
        "logit-short",
        "500 households of 1 to 7 purchases; skewed tastes; no state dependence; brands run out",
        "hierarchical-logit",
        partial(
            _panel,
            Shoppers(500, (1, 7), 0.0, tastes="skewed", price_sd=1.0, off_shelf=0.1),
            {"state_dependence": 0.0, "intercept[a]": 0.5, "household_sd[a]": 2.0},
        ),
        _LOGIT,
    ),
    Cell(
        "logit-regional",
        "600 households of 2 to 8 purchases, of which 30% can buy brand a",
        "hierarchical-logit",
        partial(
            _panel, Shoppers(600, (2, 8), 0.5, regional=0.3), {"state_dependence": 0.5, "intercept[a]": 0.5}
        ),
        _LOGIT,
    ),
    Cell(
        "logit-outside",
        "300 households of 2 to 16 trips, some without a purchase",
        "hierarchical-logit",
        partial(
            _panel,
            Shoppers(300, (2, 16), 1.0, no_purchase=2.0),
            {"state_dependence": 1.0, "intercept[a]": 2.5},
        ),
        {"x": ["price"], "outside_good": True, "priors": _LOGIT["priors"]},
    ),
    Cell(
        "members",
        "200 households of two members and 8 to 24 trips",
        "intra-household",
        partial(
            _panel,
            Shoppers(200, (8, 24), 0.0, taste_sd=1.5, members=2, member_sd=1.5, member_habit=1.2),
            {"state_dependence": 0.0, "member_state_dependence": 1.2, "member_sd[a]": 1.5},
        ),
        _READING,
    ),
    Cell(
        "probit-short",
        "300 households of 1 to 7 purchases, with one response to price",
        "probit",
        partial(
            _panel,
            Shoppers(300, (1, 7), 0.5, "probit", taste_sd=1.5),
            {"state_dependence": 0.5, "preference_sd[a]": 1.5},
        ),
        _READING,
    ),
    Cell(
        "probit-alike",
        "200 households of 2 to 8 purchases, who do not differ",
        "probit",
        partial(_panel, Shoppers(200, (2, 8), 0.5, "probit", taste_sd=0.0), {"state_dependence": 0.5}),
        _READING,
    ),
    Cell(
        "responsiveness",
        "150 households of 5 to 25 purchases; price counts on 70% of trips",
        "responsiveness",
        partial(
            _panel,
            Shoppers(150, (5, 25), 0.5, price=-8.0, responsive=0.7),
            {"share responsive": 0.7, "state_dependence[responsive]": 0.5},
        ),
        _READING | {"kernel": "logit"},
        _logit_share,
    ),
]
