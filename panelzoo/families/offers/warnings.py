"""Doubts about a fitted model of decision rules."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.panels import warnings_in
from panelzoo.diagnostics.convergence import scalar_draws
from panelzoo.errors import InputError
from panelzoo.families.offers.run import OfferRun
from panelzoo.families.offers.sections import _FEW_DRAWS, _SELDOM

# Of a normal posterior with a twentieth on either side of zero, at least 9% lies that near to it.
_FEWEST_DRAWS, _SMALLEST_SIDE, _NEAR, _MOST_NEAR = 400, 0.05, 0.25, 0.03


def two_signs(posterior: xr.Dataset) -> list[str]:
    """Chains that cross between modes converge, so the verdict does not show them."""
    if "gamma" not in posterior or posterior.sizes["chain"] * posterior.sizes["draw"] < _FEWEST_DRAWS:
        return []
    labels, draws = scalar_draws(posterior, ["gamma"])
    return [
        f"{label} has two modes: near {np.median(own[own > 0]):.2g} with probability {(own > 0).mean():.0%}, and "
        f"otherwise near {np.median(own[own < 0]):.2g}. Its mean describes neither. The data leave open which rule "
        "it favours."
        for label, own in zip(labels, draws.reshape(-1, len(labels)).T, strict=True)
        if min((own > 0).mean(), (own < 0).mean()) > _SMALLEST_SIDE
        and (abs(own) < _NEAR * np.median(abs(own))).mean() < _MOST_NEAR
    ]


def doubts(run: OfferRun) -> list[str]:
    try:
        shares = run.rule_probabilities(draws=_FEW_DRAWS)["after"].mean("obs").to_series()
    except InputError:  # a single probit
        shares = pd.Series(dtype=float)
    return (
        warnings_in(run.panel)
        + two_signs(run.posterior)
        + [
            f"The rule {rule} explains {100 * share:.1f}% of the decisions, so beta[{rule}] may show little more "
            "than its prior. Compare with a fit without that rule."
            for rule, share in shares[shares < _SELDOM].items()
        ]
    )
