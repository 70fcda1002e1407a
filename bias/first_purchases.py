"""The bias that each treatment of first purchases keeps in an endless sample.

Logit choice among three brands, four purchases per household, and normal tastes with sd 1.5. Every history
is enumerated, so each treatment's expected log likelihood is maximised without simulation.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from measurements.ledger import Figures

HISTORIES = np.array(list(product(range(3), repeat=4)))
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
GRID = np.array(list(product(_NODES, repeat=2)))
MASS = np.outer(_WEIGHTS, _WEIGHTS).ravel() / _WEIGHTS.sum() ** 2
MEAN, ROOT = np.array([0.5, -0.5]), np.linalg.cholesky(1.5**2 * (1 + np.eye(2)))
TREATMENTS = ("given", "no lag", "stationary", "own equation", "first brand", "given the shelf")


@dataclass(frozen=True)
class Shop:
    """Which brands a group of households can buy."""

    first: np.ndarray  # at the first purchase
    usual: np.ndarray  # before and after it


ALL = np.ones(3)
SHELVES = [ALL, *(1 - np.eye(3))]


def _moves(taste: np.ndarray, habit: float, shelf: np.ndarray) -> np.ndarray:
    """(node, last brand, next brand)."""
    utility = np.pad(taste, [(0, 0), (0, 1)])[:, None] + habit * np.eye(3)
    return softmax(np.where(shelf > 0, utility, -np.inf), axis=2)


def _first(taste: np.ndarray, habit: float, shop: Shop) -> np.ndarray:
    """(node, brand): the first purchase of a household that has long been shopping."""
    plain = _moves(taste, 0.0, shop.usual)[:, 0]
    last = plain * (1 + np.expm1(habit) * plain)
    return np.einsum("nl,nlj->nj", last / last.sum(axis=1, keepdims=True), _moves(taste, habit, shop.first))


def _later(moves: np.ndarray) -> np.ndarray:
    return moves[:, HISTORIES[:, :-1], HISTORIES[:, 1:]].prod(axis=2)


def _histories(treatment: str, values: np.ndarray, shop: Shop, shares: np.ndarray) -> np.ndarray:
    habit, extra, first = values[0], values[6:], HISTORIES[:, 0]
    taste = values[1:3] + GRID @ np.array([[values[3], values[4]], [0, values[5]]])
    if treatment in ("first brand", "given the shelf"):
        shifts = (np.eye(3) - shares)[:, :2] @ extra.reshape(2, 2)
        by_first = np.array([MASS @ _later(_moves(taste + shift, habit, shop.usual)) for shift in shifts])
        return by_first[first, np.arange(len(first))]
    opening = {
        "given": lambda: np.ones((len(GRID), 3)),
        "no lag": lambda: _first(taste, 0.0, shop),
        "stationary": lambda: _first(taste, habit, shop),
        "own equation": lambda: _first(extra[:2] + (1 + extra[2]) * taste, 0.0, shop),
    }[treatment]()
    return MASS @ (opening[:, first] * _later(_moves(taste, habit, shop.usual)))


def limit(treatment: str, habit: float, shops: list[Shop], by_taste: bool) -> np.ndarray:
    """The bias of the habit and of a mean taste. Without `by_taste`, the first purchase is a free sample."""
    taste = MEAN + GRID @ ROOT.T
    openings = [_first(taste * by_taste, habit * by_taste, shop) for shop in shops]
    truths = [
        MASS @ (own[:, HISTORIES[:, 0]] * _later(_moves(taste, habit, shop.usual)))
        for own, shop in zip(openings, shops, strict=True)
    ]

    expected = [MASS @ opening for opening in openings]
    if treatment == "first brand":
        expected = [np.mean(expected, axis=0)] * len(shops)

    def loss(values: np.ndarray) -> float:
        return -sum(
            truth @ np.log(_histories(treatment, values, shop, shares) + 1e-300)
            for truth, shop, shares in zip(truths, shops, expected, strict=True)
        )

    start = np.r_[habit, MEAN, 2, 1, 2, np.zeros(4)]
    return (minimize(loss, start, method="BFGS").x - start)[:2]


def limits() -> Figures:
    cases = {
        "0": (0.0, [Shop(ALL, ALL)], True),
        "1": (1.0, [Shop(ALL, ALL)], True),
        "1, brands missing at the first purchase": (1.0, [Shop(own, ALL) for own in SHELVES], True),
        "1, shops that never stock a brand": (1.0, [Shop(own, own) for own in SHELVES], True),
        "1, a regional brand": (1.0, [Shop(own, own) for own in SHELVES[:2]], True),
        "1, first purchase unrelated to taste": (1.0, [Shop(ALL, ALL)], False),
    }
    found = {
        name: [limit(own, *case).round(4).tolist() for own in TREATMENTS] for name, case in cases.items()
    }
    return {"treatments": TREATMENTS, "limits": found}
