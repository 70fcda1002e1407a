"""Simulated scanner panels. Plain NumPy, so that recovering their parameters tests the graphs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelzoo.errors import InputError
from panelzoo.likelihoods.choice import Kernel

Simulated = tuple[pd.DataFrame, dict[str, Any]]  # a table, and the true values by variable name
INSTRUMENTS = ("price", "feature", "display")
_MEAN_PRICE = 6.0  # so that prices are positive, and have elasticities
TRAITS = ("household_size", "income", "basket_spend", "recency")


@dataclass(frozen=True)
class ChoiceSimulation:
    """Covariates have variance 1, and mean 0 but for the price. The last brand is the base.

    The paper does not print its covariance matrices, so the spreads here are only plausible.
    """

    households: int = 244
    purchases: int = 6496
    preference_sd: float = 1.0
    preference_correlation: float = 0.3
    segment_share: tuple[float, ...] = ()  # if given, households share that many sets of preferences
    beta_sd: float = 0.4
    kernel: Kernel = "probit"


@dataclass(frozen=True)
class Trips:
    """One trip by each of several households."""

    household: np.ndarray  # (trip,)
    marketing: np.ndarray  # (trip, brand, x)
    marketing_effect: np.ndarray  # (trip, brand), by the household's own coefficients
    traits: np.ndarray  # (trip, w), starting with ones
    bought_last: np.ndarray  # (trip, brand)


def unequal_histories(
    households: int, occasions: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's household and its position in that household's history of two or more."""
    if households < 1 or occasions < 2 * households:
        raise InputError(f"{occasions:,} occasions cannot give each of {households:,} households two.")
    lengths = 2 + rng.multinomial(occasions - 2 * households, rng.dirichlet(np.full(households, 3.0)))
    household = np.repeat(np.arange(households), lengths)
    return household, np.arange(occasions) - (np.cumsum(lengths) - lengths)[household]


def long_table(
    household: np.ndarray,
    occasion: np.ndarray,
    choice: np.ndarray,
    marketing: np.ndarray,
    **per_trip: np.ndarray,
) -> pd.DataFrame:
    rows, brands, instruments = marketing.shape
    brand = np.tile(np.arange(brands), rows)
    return pd.DataFrame(
        {
            "household": np.repeat([f"h{h + 1}" for h in household], brands),
            "occasion": np.repeat(occasion + 1, brands),
            "brand": np.array([f"brand{j + 1}" for j in range(brands)])[brand],
            "chosen": (brand == np.repeat(choice, brands)).astype(int),
            **{name: marketing[:, :, k].ravel() for k, name in enumerate(INSTRUMENTS[:instruments])},
            **{name: np.repeat(values, brands) for name, values in per_trip.items()},
        }
    )


def equally_correlated(normals: np.ndarray, correlation: float) -> np.ndarray:
    """By the symmetric root. NumPy's SVD of tied eigenvalues would give each processor its own panel."""
    own, shared = 1 - correlation, 1 + (normals.shape[1] - 1) * correlation
    if min(own, shared) < 0:
        raise InputError(f"{normals.shape[1]} preferences cannot all have a correlation of {correlation}.")
    mean = normals.mean(axis=1, keepdims=True)
    return np.sqrt(own) * (normals - mean) + np.sqrt(shared) * mean


def simulate_choices(
    settings: ChoiceSimulation,
    brands: int,
    beta: Sequence[float],
    utility: Callable[[Trips], np.ndarray],
    rng: np.random.Generator,
) -> Simulated:
    """Choices by `utility` plus household preferences and errors, each feeding the next trip's lag."""
    if not 0 < len(beta) <= len(INSTRUMENTS):
        raise InputError(f"beta takes one value each for up to {', '.join(INSTRUMENTS)}.")
    count = settings.households
    household, occasion = unequal_histories(count, settings.purchases, rng)
    marketing = rng.normal(size=(len(household), brands, len(beta)))
    marketing[:, :, 1:] = ((marketing[:, :, 1:] > 0.8416) - 0.2) / 0.4  # promoted one time in five
    of_household, of_trip = rng.normal(size=(count, 2))[household], rng.normal(size=(len(household), 2))
    traits = np.c_[np.ones(len(household)), of_household, of_trip]
    normals = rng.normal(size=(count, brands - 1))
    preference = settings.preference_sd * equally_correlated(normals, settings.preference_correlation)
    spread = {"preference_sd": np.full(brands - 1, settings.preference_sd)}
    if shares := settings.segment_share:
        positions = preference[: len(shares)] - shares @ preference[: len(shares)]
        preference = positions[rng.choice(len(shares), count, p=shares)]
        spread = {"segment_share": np.array(shares), "segment_preference": positions}
    preference = np.pad(preference, [(0, 0), (0, 1)])
    household_beta = beta + settings.beta_sd * rng.normal(size=(count, len(beta)))
    errors = rng.normal if settings.kernel == "probit" else rng.gumbel

    choice = np.zeros(len(household), int)
    for position in range(occasion.max() + 1):
        rows = np.flatnonzero(occasion == position)
        effect = np.einsum("njk,nk->nj", marketing[rows], household_beta[household[rows]])
        # The process begins here, so the first purchase reveals nothing. `make bias` begins it earlier.
        if position == 0:
            choice[rows] = rng.integers(brands, size=len(rows))
            continue
        trips = Trips(
            household[rows], marketing[rows], effect, traits[rows], np.eye(brands)[choice[rows - 1]]
        )
        choice[rows] = (utility(trips) + preference[household[rows]] + errors(size=effect.shape)).argmax(
            axis=1
        )

    marketing[:, :, 0] += _MEAN_PRICE  # which moves no choice
    table = long_table(household, occasion, choice, marketing, **dict(zip(TRAITS, traits.T[1:], strict=True)))
    return table, {"beta": beta, "beta_sd": np.full(len(beta), settings.beta_sd), **spread}
