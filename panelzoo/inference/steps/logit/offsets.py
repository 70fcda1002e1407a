"""What an edit adds to the utilities, as an offset in one chain's copy of the trips."""

import numpy as np

from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.added_terms import AddedTerms
from panelzoo.inference.steps.logit.graph import LogitGraph
from panelzoo.inference.steps.logit.likelihood import shelf_positions


class Offsets:
    def __init__(self, graph: LogitGraph, added: AddedTerms | None) -> None:
        self.graph, self.added, self.trips = graph, added, graph.trips
        if added:
            self.trips = self.trips._replace(covariates=self.trips.covariates.copy())
            self._shelves = shelf_positions(self.trips, graph.shopper, graph.base)[graph.available]

    def move_to(self, point: Point) -> float:
        """Returns the chosen brands' offsets, which the kernel leaves out of the log likelihood."""
        if not self.added:
            return 0.0
        utility = np.broadcast_to(self.added.at(point)[0], self.graph.available.shape)
        self.trips.covariates.reshape(-1)[self._shelves] = utility[self.graph.available]
        return float(np.take_along_axis(utility, self.graph.choice[:, None], axis=1).sum())
