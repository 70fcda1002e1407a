"""What a model of shares can be asked, with the checks that its graph must pass for each."""

import numpy as np

from panelzoo.families.common.checks import require_prior_draws
from panelzoo.families.shares.dynamics import require_slopes
from panelzoo.families.shares.forecasts import next_weeks, require_week_labels, simulate_paths
from panelzoo.families.shares.graph import reach_of, require_other_weeks
from panelzoo.families.shares.markets.average_weeks import require_average_weeks
from panelzoo.runs.family import Answers
from panelzoo.runs.run import Run


def _one_path(run: Run) -> None:
    simulate_paths(run, run.panel, next_weeks(run.panel, 1), 1, np.random.default_rng(0), replay=True)


ANSWERS: Answers[Run] = {
    "in-sample scores": [reach_of],
    "hold-out scores": [require_other_weeks],
    "prior predictive checks": [require_prior_draws],
    "forecast, predict": [require_other_weeks, require_week_labels, _one_path],
    "elasticities, responses": [require_slopes],
    "best_prices, equilibrium, implied_costs, diversion_ratios": [require_average_weeks],
}
