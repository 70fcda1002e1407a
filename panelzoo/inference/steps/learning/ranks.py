"""Picking by the rank of the chosen alternative, which differs from lane to lane.

`values` are by alternative, `order` lists the alternatives by rank, and rival k is the k-th of those not chosen.
"""

from typing import Any

import numpy as np

from panelzoo.inference.steps.learning.graph import MARGINS
from panelzoo.likelihoods.kernels import lanes
from panelzoo.likelihoods.kernels.jit import inlined_helper
from panelzoo.likelihoods.kernels.lane_arrays import add, get, put
from panelzoo.likelihoods.kernels.lanes import splat


@inlined_helper
def mark_rank(chosen: np.ndarray, rank: Any) -> None:
    """Fill `chosen` with 1 at the rank, and 0 elsewhere."""
    for k in range(len(chosen)):
        put(chosen, (k,), lanes.maximum(splat(0.0), 1.0 - (rank - float(k)) * (rank - float(k))))


@inlined_helper
def of_chosen(values: np.ndarray, order: np.ndarray, chosen: np.ndarray) -> Any:
    total = splat(0.0)
    for k in range(len(chosen)):
        total += get(chosen, (k,)) * get(values, (order[k],))
    return total


@inlined_helper
def of_rival(values: np.ndarray, order: np.ndarray, rank: Any, k: int) -> Any:
    return lanes.if_positive(rank - float(k), get(values, (order[k],)), get(values, (order[k + 1],)))


@inlined_helper
def by_alternative(result: np.ndarray, by_rival: np.ndarray, own: Any, order: np.ndarray, rank: Any) -> None:
    """Undoes `of_rival`, with `own` in the chosen alternative's place."""
    last = len(order) - 2
    for k in range(len(order)):
        later = lanes.if_positive(float(k) - rank, get(by_rival, (max(k - 1, 0),)), own)
        put(result, (order[k],), lanes.if_positive(rank - float(k), get(by_rival, (min(k, last),)), later))


@inlined_helper
def root_entry(factors: np.ndarray, chosen: np.ndarray, row: int, column: int) -> Any:
    total = splat(0.0)
    for k in range(len(chosen)):
        total += factors[MARGINS + k, row, column] * get(chosen, (k,))
    return total


@inlined_helper
def add_to_root(d_factors: np.ndarray, chosen: np.ndarray, row: int, column: int, slope: Any) -> None:
    for k in range(len(chosen)):
        add(d_factors, (MARGINS + k, row, column), get(chosen, (k,)) * slope)
