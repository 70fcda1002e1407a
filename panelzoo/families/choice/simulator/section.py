"""The report's simulator, once it has been shown to agree with the graph."""

import numpy as np

from panelzoo.errors import Refused
from panelzoo.families.choice.markets.columns import by_sales, marketing_columns
from panelzoo.families.choice.markets.market import Market
from panelzoo.families.choice.scenarios import early_trips_note, market_of
from panelzoo.families.choice.simulator.controls import Control, Plan, random_plan, single_changes
from panelzoo.families.choice.simulator.sample import Sample
from panelzoo.families.choice.simulator.tables import Pool
from panelzoo.reports.page import Blocks, SimulatorBlock, section
from panelzoo.runs.run import Run

_DRAWS = (25, 50, 100, 250, 500)  # each a subset of the last, which `what_if` uses
_TESTS, _BALANCED, _MIXED_ANCHORS, _MOST_SINGLE = 3, 16, 4, 20  # scenarios
_DRAW_ERROR, _MOST_GAP = 0.001, 0.0035  # in shares
_MOST_WORK = 2.5e9  # utilities


def _enough_draws(pilot: Market, controls: list[Control], plans: list[Plan]) -> int:
    """So many that their mean share is close to that of all the draws of `what_if`."""
    variance = max(pilot.shares(plan.applied(controls, pilot.panel)).var(axis=0).max() for plan in plans)
    return next(count for count in _DRAWS[1:] if variance * (1 / count - 1 / _DRAWS[-1]) <= _DRAW_ERROR**2)


class _Plans:
    def __init__(self, market: Market, controls: list[Control]) -> None:
        panel, brands, rng = market.panel, by_sales(market.run), np.random.default_rng(0)
        neutral = Plan.neutral(controls, panel.sizes["brand"])
        single = [plan for plan in single_changes(controls, neutral, brands) if plan.is_possible(panel)]
        spare = [j for j in brands if neutral.without(j).is_possible(panel)]

        def mixed(count: int) -> list[Plan]:
            drops = [spare[k // 2 % len(spare)] if k % 2 and spare else None for k in range(count)]
            return [random_plan(controls, neutral, drop, rng) for drop in drops]

        self.tests, self.balanced = mixed(_TESTS), [neutral, *mixed(_BALANCED)]
        self.anchors = [neutral, *single[: max(_MOST_SINGLE, 2 * len(brands))], *mixed(_MIXED_ANCHORS)]


def _require_room(pilot: Market, evaluations: int) -> None:
    if (utilities := pilot.graph_on(pilot.panel).utilities) is None:
        raise Refused(
            "The page can compute a `Choice` or a `TwoStateChoice`, and `choice` is neither. Use what_if."
        )
    if evaluations * utilities(pilot.points[0]).values.size > _MOST_WORK:
        raise Refused("With so many brands and occasions, it would take too long to prepare. Use what_if.")


@section("Simulator")
def simulator_section(run: Run) -> Blocks:
    pilot = Market(run, _DRAWS[0])
    controls = [Control.of(column, pilot.panel) for column in marketing_columns(run)]
    plans = _Plans(pilot, controls)
    _require_room(pilot, _DRAWS[1] * len(plans.anchors))
    pool = Pool(Market(run, _enough_draws(pilot, controls, plans.tests)), controls)
    exact = [pool.from_the_graph(plan).mean(axis=0) for plan in plans.tests]
    sample = Sample(pool, plans.balanced, plans.anchors)
    gap = np.abs(
        [sample.before + sample.changes(plan) - own for plan, own in zip(plans.tests, exact, strict=True)]
    ).max()
    if not gap <= _MOST_GAP:
        raise Refused(f"In a test, its shares were {100 * gap:.1f} points from the model's own. Use what_if.")
    yield (
        "Change a brand's marketing on all the fitted occasions, and read the expected shares and their changes, with "
        "95% intervals. The red line is the share under the marketing in the data. The effects are short-run."
    )
    yield SimulatorBlock(sample.for_the_page())
    yield (
        f"The page approximates what_if. On {_TESTS} test scenarios, its shares were within "
        f"{100 * gap:.2f} points of the "
        "model's own. Its intervals are rougher, most of all when several things change at once: for figures to "
        "publish, run the line of Python above."
    )
    yield from [*pool.market.notes, *early_trips_note(run, market_of(run))]
