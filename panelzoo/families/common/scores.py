"""The scores that families share: leave-one-out estimates and predictive checks, of which some may be refused.

Where one occasion says much about its household's effects, the posterior has no draws of what they could be
without it, and the usual estimate is too high. So each draw's effects are joined by others from that draw's
population, and all are weighted by the household's likelihood. That is a step of iterated importance resampling,
which leaves the posterior as it is. So the importance ratios keep their mean for any number of new effects, and
lose most of their tail.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from panelzoo.diagnostics.criteria import psis_loo
from panelzoo.diagnostics.scores import REFUSED, RELIABLE_PARETO_K
from panelzoo.errors import Refused
from panelzoo.families.common import alignment
from panelzoo.families.common.alignment import distribution_of, population_of
from panelzoo.families.common.graph import Graph, HouseholdGraph
from panelzoo.inference.graphs import Point, interpreted, parents_of, unit_axis, unit_dim
from panelzoo.inference.priors import prior_sampler, require_plain_prior
from panelzoo.runs.edits import agree
from panelzoo.runs.run import Run

ByPoint = Callable[[Point], np.ndarray]
_DRAWS, _NEW_EFFECTS = 500, 10
_FEWEST_DRAWS = 200  # in a shorter run, the tails cannot be judged with or without new effects
_UNRELIABLE_SHARE = 0.001  # of the points; fewer move the total by too little for the work
_LEAST_USE = 0.1  # the new effects' share of the weight; with less, the usual estimate's more draws win
_IMPOSSIBLE = -1e6
REPLICATES = 200
type Statistics = Callable[[np.ndarray], Mapping[str, Any]]
type Scoring = Callable[[Run, xr.Dataset, np.random.Generator], xr.Dataset]
_NO_PRIOR = "No prior predictive checks"


class _NewEffects:
    """Draws households' and members' effects from the population of a posterior draw."""

    def __init__(self, graph: HouseholdGraph, rng: np.random.Generator) -> None:
        self.graph, self.rng, model = graph, rng, graph.model
        self._draw = {}
        for effect in graph.unit_variables:
            population = distribution_of(population_of(graph.run, effect, unit_axis(model, effect)))
            self._draw[effect.name] = interpreted(parents_of(model, effect), [population], rng)

    def __call__(self, point: Point) -> Point:
        point = dict(point)
        for name, draw in self._draw.items():  # parents come first
            point[name] = draw(point)[0]
        return point

    def stay_at_home(self, by_point: ByPoint, household: np.ndarray) -> bool:
        """Whether new effects for some households leave the others' likelihoods as they are."""
        model, point = self.graph.model, next(self.graph.draws(1, self.rng))
        changed, kept = self(point), self.rng.permutation(household.max() + 1) % 2 == 0
        for effect in self.graph.unit_variables:
            of_member = unit_dim(model, effect) == "member"
            units = kept[self.graph.data.household_of_member().get_value()] if of_member else kept
            where = (slice(None),) * unit_axis(model, effect) + (units,)
            changed[effect.name][where] = point[effect.name][where]
        return agree(by_point(changed)[kept[household]], by_point(point)[kept[household]])


def _only_the_likelihood_reads_the_effects(graph: HouseholdGraph) -> bool:
    model, effects = graph.model, set(graph.unit_variables)
    others = set(model.basic_RVs) - effects - {graph.observed}
    return not any(effects.intersection(parents_of(model, other)) for other in others)


def _averaged_over_effects(
    renew: _NewEffects, by_point: ByPoint, household: np.ndarray, weights: np.ndarray | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The scores, and by point the new effects' mean share of the weight."""
    graph, potentials = renew.graph, alignment.by_household(renew.graph.model)
    tilt = None if potentials is None else graph.function([potentials])
    values, ratios, use = [], [], np.zeros(len(household))
    for draw in graph.draws(_DRAWS, renew.rng):
        points = [draw, *(renew(draw) for _ in range(_NEW_EFFECTS))]
        own = np.fmax([by_point(point) for point in points], _IMPOSSIBLE)
        counted = own if weights is None else own * weights
        joint = np.array([np.bincount(household, row) for row in counted])
        if tilt:
            joint += np.fmax([tilt(point)[0] for point in points], _IMPOSSIBLE)
        without = joint[:, household] - counted
        largest = without.max(axis=0)
        shares = np.exp(without - largest)
        total = shares.sum(axis=0)
        log_total = largest + np.log(total)
        ratios.append(log_total - logsumexp(joint, axis=0)[household])
        values.append(-ratios[-1] if weights is None else logsumexp(without + own, axis=0) - log_total)
        use += 1 - shares[0] / total
    return psis_loo(np.array(values), log_ratios=np.array(ratios)), use / len(values)


def leave_one_out(
    graph: HouseholdGraph,
    log_likelihood: np.ndarray,
    by_point: Callable[[], ByPoint],
    household: np.ndarray,
    rng: np.random.Generator,
    weights: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """As `psis_loo` of the (draw, point) `log_likelihood`, for one draw of which `by_point` builds a function."""
    usual = psis_loo(log_likelihood, weights)
    reliable = np.mean(usual["pareto_k"] <= RELIABLE_PARETO_K) > 1 - _UNRELIABLE_SHARE
    continuous = any(effect.dtype == "float64" for effect in graph.unit_variables)
    if reliable or not continuous or len(log_likelihood) < _FEWEST_DRAWS:
        return usual
    try:
        alignment.require_a_population(graph.run)
        renew, evaluate = _NewEffects(graph, rng), by_point()
        if not (_only_the_likelihood_reads_the_effects(graph) and renew.stay_at_home(evaluate, household)):
            return usual
    except (Refused, NotImplementedError):  # there is no population, or it cannot be drawn from
        return usual
    averaged, use = _averaged_over_effects(renew, evaluate, household, weights)
    averaged["p_loo"] = usual["p_loo"] + usual["elpd_loo"] - averaged["elpd_loo"]
    # Not only the points with a high Pareto k: the others' estimates are too high where k is low by chance.
    return {name: np.where(use > _LEAST_USE, averaged[name], usual[name]) for name in usual}


def require_prior_draws(run: Run) -> None:
    require_plain_prior(run.model, run.model.observed_RVs, _NO_PRIOR)


def replicated_statistics(graph: Graph, statistics: Statistics, rng: np.random.Generator) -> xr.Dataset:
    """The `checks` group: named statistics of the observed variable, and of its prior and posterior redraws."""
    model, observed, from_prior, attrs = graph.model, graph.observed, None, {}
    try:
        from_prior = prior_sampler(model, [observed], rng, _NO_PRIOR)
    except Refused as refusal:
        attrs[REFUSED] = str(refusal)
    try:
        redraw = graph.function([observed], rng)
        posterior = [statistics(redraw(point)[0]) for point in graph.draws(REPLICATES, rng)]
    except NotImplementedError:
        raise Refused(
            f"No predictive checks: {observed.name} cannot be drawn from. Give it a `random`."
        ) from None
    prior: list[Mapping[str, Any]] = [dict.fromkeys(row, np.nan) for row in posterior]
    try:
        prior = [statistics(from_prior()[0]) for _ in posterior] if from_prior else prior
    except Refused as refusal:
        attrs[REFUSED] = str(refusal)
    real = statistics(interpreted([], [model.rvs_to_values[observed].copy()])({})[0])
    replicates = {
        name: (("replicate", "statistic"), pd.DataFrame(rows).to_numpy(float))
        for name, rows in (("prior", prior), ("posterior", posterior))
    }
    values = {"observed": ("statistic", np.array(list(real.values()), float)), **replicates}
    return xr.Dataset(values, {"statistic": list(real)}, attrs)


class Groups:
    """The groups of a run's scores. One that is refused is left out, and its reason kept."""

    def __init__(self, run: Run, **of_the_fitted_rows: Scoring) -> None:
        self.rng = np.random.default_rng(run.sampling.seed)
        self.groups: dict[str, xr.Dataset] = {}
        self._reasons: list[str] = []
        for name, compute in of_the_fitted_rows.items():
            self.add(name, partial(compute, run, run.fitted_panel, self.rng))

    def add(self, name: str, compute: Callable[[], xr.Dataset]) -> None:
        try:
            self.groups[name] = compute()
        except Refused as refusal:
            self._reasons.append(f"The scores lack the group {name!r}. {refusal}")

    def tree(self) -> xr.DataTree:
        root = xr.Dataset(attrs={REFUSED: "\n".join(self._reasons)} if self._reasons else {})
        return xr.DataTree.from_dict({"/": root, **self.groups})
