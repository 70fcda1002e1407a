"""Simulated choices under each model of households, at the values of its paper."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from panelzoo.errors import InputError
from panelzoo.likelihoods.choice import Kernel
from panelzoo.simulators.scanner_panels import ChoiceSimulation, Simulated, Trips, simulate_choices


@dataclass(frozen=True)
class ProbitSimulation(ChoiceSimulation):
    """The size and Table 3 values of the paper's cereal data."""

    beta: tuple[float, ...] = (-0.072, 0.045)
    intercept: tuple[float, ...] = (1.920, 2.211, 1.249, 0.996, 0.403)
    state_dependence: float = 0.109


def _one_state(settings: Any, rng: np.random.Generator, added: Callable[[Trips], Any]) -> Simulated:
    """With the intercepts, the last brand and the marketing in the utility, and whatever is `added`."""

    def utility(trips: Trips) -> np.ndarray:
        habit = settings.state_dependence * trips.bought_last
        return np.r_[settings.intercept, 0] + habit + trips.marketing_effect + added(trips)

    table, truth = simulate_choices(settings, len(settings.intercept) + 1, settings.beta, utility, rng)
    return table, truth | {"intercept": settings.intercept, "state_dependence": settings.state_dependence}


def simulate_probit(settings: ProbitSimulation, rng: np.random.Generator) -> Simulated:
    return _one_state(settings, rng, lambda trips: 0.0)


@dataclass(frozen=True)
class CrossSimulation(ProbitSimulation):
    """The size and Table 4 values of the paper's cereal data."""

    beta: tuple[float, ...] = (-0.063, 0.063)
    intercept: tuple[float, ...] = (1.848, 2.130, 1.203, 0.962, 0.357)
    state_dependence: float = 0.114
    # By trait, then x.
    cross_effect: tuple[float, ...] = (-0.023, -0.026, 0.054, 0.039, 0.018, -0.024, 0.009, 0.006)


def simulate_cross(settings: CrossSimulation, rng: np.random.Generator) -> Simulated:
    effect = np.reshape(settings.cross_effect, (-1, len(settings.beta)))

    def crossed(trips: Trips) -> np.ndarray:
        return np.einsum("nw,wk,njk->nj", trips.traits[:, 1 : len(effect) + 1], effect, trips.marketing)

    table, truth = _one_state(settings, rng, crossed)
    return table, truth | {"cross_effect": effect}


@dataclass(frozen=True)
class ResponsivenessSimulation(ChoiceSimulation):
    """The size and Table 2 values of the paper's cereal data."""

    gamma: tuple[float, ...] = (0.019, 0.062, -0.140, 0.058, 0.048)
    beta: tuple[float, ...] = (-0.159, 0.165)
    responsive_intercept: tuple[float, ...] = (3.110, 2.759, 2.117, 1.832, 0.217)
    unresponsive_intercept: tuple[float, ...] = (0.961, 2.121, 0.824, 0.714, 0.393)
    state_dependence: tuple[float, ...] = (0.036, 0.256)
    link: Kernel | None = None


def simulate_responsiveness(settings: ResponsivenessSimulation, rng: np.random.Generator) -> Simulated:
    intercept = np.array([settings.unresponsive_intercept, settings.responsive_intercept])
    state_dependence, gamma = np.array(settings.state_dependence), np.array(settings.gamma)
    link = ndtr if (settings.link or settings.kernel) == "probit" else expit

    def utility(trips: Trips) -> np.ndarray:
        state = (rng.random(len(trips.traits)) < link(trips.traits[:, : len(gamma)] @ gamma)).astype(int)
        return (
            np.pad(intercept[state], [(0, 0), (0, 1)])
            + state_dependence[state, None] * trips.bought_last
            + state[:, None] * trips.marketing_effect
        )

    table, truth = simulate_choices(settings, intercept.shape[1] + 1, settings.beta, utility, rng)
    return table, {**truth, "gamma": gamma, "intercept": intercept, "state_dependence": state_dependence}


@dataclass(frozen=True)
class LogitSimulation(ChoiceSimulation):
    """About the size of the Cracker data."""

    households: int = 136
    purchases: int = 3292
    kernel: Kernel = "logit"
    intercept: tuple[float, ...] = (-0.5, 0.5, 1.0)
    beta: tuple[float, ...] = (-1.0, 0.4, 0.2)
    state_dependence: float = 0.6
    state_dependence_sd: float = 0.5


def simulate_logit(settings: LogitSimulation, rng: np.random.Generator) -> Simulated:
    if settings.segment_share:
        raise InputError("The hierarchical logit has no segments.")
    habit = rng.normal(0.0, settings.state_dependence_sd, (settings.households, 1))
    table, truth = _one_state(settings, rng, lambda trips: habit[trips.household] * trips.bought_last)
    spreads = np.r_[truth.pop("preference_sd"), truth["beta_sd"], settings.state_dependence_sd]
    return table, truth | {"household_sd": spreads}


@dataclass(frozen=True)
class PlainSimulation:
    """Covariates have variance 1, and mean 0 but for the price. The last brand is the base."""

    households: int = 100
    purchases: int = 2400
    intercept: tuple[float, ...] = (-0.5, 0.5, 1.0)
    beta: tuple[float, ...] = (-1.0, 0.4, 0.2)


def simulate_plain(settings: PlainSimulation, rng: np.random.Generator) -> Simulated:
    # `simulate_choices` makes the first purchases at random, so they are left out.
    same: dict[str, Any] = vars(settings) | {"purchases": settings.purchases + settings.households}
    alike = ProbitSimulation(**same, preference_sd=0.0, beta_sd=0.0, kernel="logit", state_dependence=0.0)
    table = simulate_probit(alike, rng)[0]
    table = table.assign(occasion=table["occasion"] - 1).query("occasion > 0").reset_index(drop=True)
    return table, {"intercept": settings.intercept, "beta": settings.beta}
