"""What a set of choices fixes for the kernels."""

from typing import NamedTuple

import numpy as np

from panelzoo.blocks.learning_data import periods_waited
from panelzoo.inference.steps.learning.graph import LearningGraph
from panelzoo.likelihoods.kernels.jit import kernel
from panelzoo.likelihoods.kernels.kalman import period_flags
from panelzoo.likelihoods.kernels.lane_arrays import lay_out, to_lanes


class Arrangement(NamedTuple):
    """The alternatives are the brands and, last, no purchase. A choice has a margin over each of the others."""

    rows: np.ndarray
    slots: np.ndarray
    flags: np.ndarray  # (slot, [present, updates], lane)
    order: np.ndarray  # the alternatives, the most chosen first; a position in it is a rank
    ranks: np.ndarray  # (slot, 1, lane), of the choices
    binding: np.ndarray  # (slot, rival by rank, lane): 1 where the rival is available


@kernel
def _in_lanes(
    first: np.ndarray, updates: np.ndarray, ranks: np.ndarray, binding: np.ndarray
) -> tuple[np.ndarray, ...]:
    rows, slots = lay_out(first)
    return rows, slots, period_flags(updates, rows), to_lanes(ranks, rows), to_lanes(binding, rows)


class Choices:
    def __init__(self, graph: LearningGraph, choice: np.ndarray) -> None:
        bought = choice < graph.available.shape[1]
        self.choice, self.waited = choice, periods_waited(bought, graph.first)
        self.updates = bought | graph.always
        rank = np.argsort(graph.order)[choice]
        offered = np.c_[graph.available, np.ones(len(choice))]
        rows, slots, flags, ranks, binding = _in_lanes(
            graph.first, self.updates, 1.0 * rank[:, None], np.take_along_axis(offered, graph.rivals[rank], 1)
        )
        self.layout = Arrangement(rows, slots, flags, graph.order, ranks, binding)
