"""A simulated credit-card panel: offers, the cards held, and decisions by one of two rules."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

_CARDS = 5
ITEM_WEIGHTS = {"apr": 1.0, "fee": 15.0}  # a fee of $100 is as bad as 15 points of interest


@dataclass(frozen=True)
class OfferSimulation:
    """The size and Table 2 of the paper. APR is in percent, and fee and balance in hundreds of dollars.

    The paper gives no units, so these and the offers' distribution are made up.
    """

    households: int = 271
    decisions: int = 1804
    beta: tuple[float, ...] = (-0.310, -9.523, -0.177, -6.370)  # apr, fee by the rule feature, then by item
    beta_variance: tuple[float, ...] = (0.521, 48.862, 0.417, 39.275)
    beta_covariance: tuple[float, ...] = (-3.411, 2.501)
    gamma: tuple[float, ...] = (-0.0043, 0.0152, 0.0017)  # intercept, balance, adopted
    gamma_variance: float = 0.2378
    rule_per_household: bool = False
    apr_sd: float = 2.5  # over cards
    fee_sd: float = 0.15  # given the APR


def _cards(shape: tuple[int, ...], settings: OfferSimulation, rng: np.random.Generator) -> np.ndarray:
    """(..., [apr, fee]). Low interest tends to come with a fee."""
    apr = rng.normal(14.5, settings.apr_sd, shape).clip(5, None)
    fee = rng.normal(0.35 - 0.05 * (apr - 14.5), settings.fee_sd).clip(0, None)
    return np.stack([apr, fee], axis=-1).round(2)


def simulate_offers(
    settings: OfferSimulation, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A household holds five cards, and an adopted one replaces its oldest."""
    count = settings.households
    lengths = 1 + rng.multinomial(settings.decisions - count, np.full(count, 1 / count))
    mean, sd = np.reshape(settings.beta, (2, 2)), np.sqrt(np.reshape(settings.beta_variance, (2, 2)))
    covariances = [np.diag(sd[k] ** 2) + settings.beta_covariance[k] * (1 - np.eye(2)) for k in range(2)]
    draw = partial(rng.multivariate_normal, size=count, check_valid="raise")
    beta = np.stack(list(map(draw, mean, covariances)), axis=1)
    intercept = rng.normal(settings.gamma[0], np.sqrt(settings.gamma_variance), count)
    own_rule = rng.random(count) > ndtr(settings.gamma[0])
    held = _cards((count, _CARDS), settings, rng)
    usual = rng.gamma(2, 12, count)
    adopted = np.zeros(count, int)
    parts = []
    for quarter in range(lengths.max()):
        offer, balance = _cards((count,), settings, rng), (usual * rng.lognormal(-0.2, 0.6, count)).round(1)
        best_item = held[np.arange(count), (held @ list(ITEM_WEIGHTS.values())).argmin(axis=1)]
        reference = np.stack([held.min(axis=1), best_item], axis=1)
        second = rng.random(count) > ndtr(intercept + np.c_[balance, adopted] @ settings.gamma[1:])
        index = ((offer[:, None] - reference) * beta).sum(axis=2)
        used = np.where(own_rule if settings.rule_per_household else second, index[:, 1], index[:, 0])
        response = 1 * (used + rng.normal(size=count) > 0)
        part = pd.DataFrame({"household": np.arange(count), "occasion": quarter + 1, "response": response})
        part[["apr", "fee"]] = offer
        part[["apr_feature", "fee_feature", "apr_item", "fee_item"]] = reference.reshape(count, 4)
        parts.append(part.assign(balance=balance, adopted=adopted)[lengths > quarter])
        held = np.where(response[:, None, None], np.concatenate([held[:, 1:], offer[:, None]], axis=1), held)
        adopted = response

    table = pd.concat(parts).sort_values(["household", "occasion"], ignore_index=True)
    truth = {"beta": mean, "beta_sd": sd, "beta_correlation": settings.beta_covariance / sd.prod(axis=1)}
    if settings.rule_per_household:
        truth["rule_share"] = ndtr(settings.gamma[0] * np.array([1, -1]))
    else:
        truth |= {"gamma": settings.gamma, "gamma_sd": np.sqrt(settings.gamma_variance)}
    return table.assign(household="h" + (table["household"] + 1).astype(str)), truth
