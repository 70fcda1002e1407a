"""A simulated panel of households with one or several shoppers, in plain NumPy."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from panelzoo.errors import InputError
from panelzoo.simulators.scanner_panels import Simulated, long_table, unequal_histories

# Table 5 of Bruno, Cebollada and Chintagunta (2018): between households above the diagonal, within below.
_COFFEE_CORRELATIONS = np.array(
    [
        [1.00, -0.45, 0.16, -0.02, -0.21, 0.12, -0.29, 0.09],
        [-0.04, 1.00, 0.00, -0.23, -0.21, -0.65, 0.22, 0.03],
        [-0.09, 0.05, 1.00, 0.11, -0.04, 0.06, -0.10, 0.03],
        [0.27, -0.07, 0.01, 1.00, -0.01, 0.08, -0.46, 0.38],
        [-0.05, 0.05, 0.02, -0.25, 1.00, 0.03, 0.05, -0.27],
        [-0.10, 0.05, 0.13, -0.10, -0.11, 1.00, -0.31, 0.08],
        [-0.02, -0.05, -0.04, 0.06, -0.23, -0.08, 1.00, -0.21],
        [-0.05, -0.01, 0.00, 0.03, -0.20, 0.08, 0.06, 1.00],
    ]
)


@dataclass(frozen=True)
class HouseholdSimulation:
    """The paper's coffee data (Tables 1, 3, 5 and 7), with an outside good.

    Spreads run over the brands, price, feature and state dependence. With fewer brands, give each of the
    lists by brand anew.
    """

    households: int = 1568
    with_several_members: int = 213
    trips: int = 17455
    prices: tuple[float, ...] = (1.55, 1.20, 1.46, 1.58, 1.15, 1.39)
    intercept: tuple[float, ...] = (2.38, -4.63, 0.22, 0.29, -1.04, -1.65)
    beta: tuple[float, ...] = (-2.47, 0.09)
    state_dependence: float = 0.74
    member_state_dependence: float = 2.17
    household_sd: tuple[float, ...] = (2.38, 4.71, 2.84, 3.22, 3.50, 4.05, 0.57, 0.44, 0.68)
    member_sd: tuple[float, ...] = (1.27, 0.87, 0.85, 1.19, 2.03, 1.37, 0.22, 0.50, 1.90)
    nesting: float = 1.0
    # Who shops: intercept, primary shopped last, weekend, log days since the last trip.
    shopper_mean: tuple[float, ...] = (1.71, -0.20, 0.04, -0.15)
    shopper_sd: tuple[float, ...] = (0.26, 0.79, 0.84, 0.10)


def _covariance(sd: tuple[float, ...], below: np.ndarray) -> np.ndarray:
    """`below` holds the correlations under its diagonal. State dependence is independent of the rest."""
    kept = [*range(len(sd) - 3), 6, 7]
    correlation = np.eye(len(sd))
    correlation[:-1, :-1] = (np.tril(below) + np.tril(below, -1).T)[np.ix_(kept, kept)]
    return correlation * np.outer(sd, sd)


def _as_reported(level: str, covariance: np.ndarray, x_mean: np.ndarray) -> dict[str, np.ndarray]:
    """A level's sd and correlations, with the intercepts at the mean covariates."""
    to_mean = np.eye(len(covariance))
    to_mean[:-3, -3:-1] = x_mean
    covariance = to_mean @ covariance @ to_mean.T
    sd = np.sqrt(np.diag(covariance))
    pairs = (covariance / np.outer(sd, sd))[np.triu_indices(len(sd) - 1, 1)]
    return {f"{level}_sd": sd, f"{level}_correlation": pairs}


def simulate_households(settings: HouseholdSimulation, rng: np.random.Generator) -> Simulated:
    count, brands = settings.households, len(settings.intercept)
    by_brand = {len(settings.prices), len(settings.household_sd) - 3, len(settings.member_sd) - 3}
    if by_brand != {brands} or brands > 6:
        raise InputError("Give up to 6 intercepts, as many prices, and three more values for each spread.")
    household, occasion = unequal_histories(count, settings.trips, rng)
    several = np.zeros(count, bool)
    several[rng.choice(count, settings.with_several_members, replace=False)] = True
    others = 1 + (rng.random(count) < 0.07)
    between = _covariance(settings.household_sd, _COFFEE_CORRELATIONS.T)
    within = _covariance(settings.member_sd, _COFFEE_CORRELATIONS)
    theta = rng.multivariate_normal(np.zeros(len(between)), between, count, method="cholesky")
    theta += [*settings.intercept, *settings.beta, settings.state_dependence]
    eta = rng.multivariate_normal(np.zeros(len(within)), within, 3 * count, method="cholesky")
    eta[:, -1] += settings.member_state_dependence
    eta = eta.reshape(count, 3, -1) * several[:, None, None]
    who = rng.normal(settings.shopper_mean, settings.shopper_sd, (count, 4))

    shape = (len(household), brands)
    feature = rng.random(shape) < 0.15
    price = np.round(settings.prices * rng.lognormal(0, 0.1, shape) * np.where(feature, 0.85, 1.0), 2)
    x_mean = np.array([price.mean(), feature.mean()])
    gap = rng.geometric(1 / 14, len(household))
    day, member, choice = gap.copy(), np.zeros(len(household), int), np.zeros(len(household), int)
    last, own_last = np.full(count, -1), np.full((count, 3), -1)
    for position in range(occasion.max() + 1):
        rows = np.flatnonzero(occasion == position)
        h = household[rows]
        if position == 0:
            # The process begins here, so the first purchase reveals nothing.
            member[rows], choice[rows] = several[h], rng.integers(brands, size=len(rows))
        else:
            day[rows] += day[rows - 1]
            trip = np.c_[np.ones(len(rows)), member[rows - 1] == 0, day[rows] % 7 >= 5, np.log(gap[rows])]
            primary = (rng.random(len(rows)) < expit((who[h] * trip).sum(axis=1))) | ~several[h]
            member[rows] = np.where(primary, 0, rng.integers(1, others[h] + 1))
            own = theta[h] + eta[h, member[rows]]
            utility = own[:, :brands] + own[:, [brands]] * price[rows] + own[:, [brands + 1]] * feature[rows]
            utility += theta[h, -1:] * (last[h, None] == np.arange(brands))
            utility += eta[h, member[rows], -1:] * (own_last[h, member[rows], None] == np.arange(brands))
            level = own[:, :brands].mean(axis=1) + own[:, brands : brands + 2] @ x_mean
            attraction = level + settings.nesting * (logsumexp(utility, axis=1) - level)
            buys = rng.random(len(rows)) < expit(attraction)
            choice[rows] = np.where(buys, (utility + rng.gumbel(size=utility.shape)).argmax(axis=1), brands)
        bought = rows[choice[rows] < brands]
        last[household[bought]] = own_last[household[bought], member[bought]] = choice[bought]

    dates = np.datetime64("2007-04-30") + day  # from a Monday
    table = long_table(
        household, occasion, choice, np.dstack([price, feature]), member=member + 1, date=dates
    )
    names = "intercept", "beta", "state_dependence", "member_state_dependence"
    truth = {name: getattr(settings, name) for name in names}
    return table, truth | _as_reported("household", between, x_mean) | _as_reported("member", within, x_mean)


def simulate_shoppers(settings: HouseholdSimulation, rng: np.random.Generator) -> Simulated:
    table, _ = simulate_households(settings, rng)
    mean, sd = np.array(settings.shopper_mean), np.array(settings.shopper_sd)
    return table, {"intercept": mean[:1], "beta": mean[1:], "beta_sd": sd[1:]}
