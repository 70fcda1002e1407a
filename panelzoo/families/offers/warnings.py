"""Doubts about a fitted model of decision rules."""

import pandas as pd

from panelzoo.data_loaders.panels import warnings_in
from panelzoo.errors import InputError
from panelzoo.families.offers.prediction import rule_probabilities
from panelzoo.families.offers.sections import _FEW_DRAWS, _SELDOM
from panelzoo.runs.run import Run


def doubts(run: Run) -> list[str]:
    try:
        shares = rule_probabilities(run, draws=_FEW_DRAWS)["after"].mean("obs").to_series()
    except InputError:  # a single probit
        shares = pd.Series(dtype=float)
    return warnings_in(run.panel) + [
        f"The rule {rule} explains {100 * share:.1f}% of the decisions, so beta[{rule}] may show little more "
        "than its prior. Compare with a fit without that rule."
        for rule, share in shares[shares < _SELDOM].items()
    ]
