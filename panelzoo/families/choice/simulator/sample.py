"""The cells that go into the page, and the shares that they give. `reports/simulator_shares.js` is its twin."""

import base64
from dataclasses import asdict
from typing import Any

import numpy as np

from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.panels import names
from panelzoo.families.choice.simulator.controls import Plan
from panelzoo.families.choice.simulator.tables import Pool

_CELLS, _INTERVAL_DRAWS, _RIDGE = 8000, 100, 1e-6


def _packed(values: np.ndarray, dtype: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


class Sample:
    """The weights give the pool's shares under the plans `balanced`. The first of the `anchors` is no change."""

    def __init__(self, pool: Pool, balanced: list[Plan], anchors: list[Plan]) -> None:
        count, self.pool, self.anchors = min(_CELLS, pool.size), pool, anchors
        edges = np.arange(count + 1) * pool.size // count
        cells = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        self.tables, gaps = pool.tables.of_cells(cells), []
        for plan in balanced:
            own = pool.tables.probabilities(plan)
            gaps.append(own[cells] - own.mean(axis=0))
        features = np.concatenate(gaps, axis=1)
        centred = features - features.mean(axis=0)
        matrix = centred.T @ centred / count + _RIDGE * np.eye(features.shape[1])
        self.weights = (1 - centred @ np.linalg.solve(matrix, features.mean(axis=0))) / count

        self.step, before = (
            max(1, len(pool.market.points) // _INTERVAL_DRAWS),
            pool.from_the_graph(anchors[0]),
        )
        totals = np.array(
            [before[:: self.step], *(pool.from_the_graph(plan, self.step) for plan in anchors[1:])]
        )
        self.before, self.swings = before.mean(axis=0), totals - totals.mean(axis=1, keepdims=True)

    def changes(self, plan: Plan) -> np.ndarray:
        """(brand): the change in the expected shares."""
        return self.weights @ (self.tables.probabilities(plan) - self.tables.probabilities(self.anchors[0]))

    def for_the_page(self) -> dict[str, Any]:
        usual, panel = self.tables.usual, self.pool.market.panel
        groups = [
            {
                "controls": own.controls,
                "rank": len(own.scores),
                "loadings": _packed(own.loadings),
                "scores": _packed(own.scores),
            }
            for own in self.tables.groups
        ]
        return {
            "brands": names(panel, "brand"),
            "outside": no_purchase_position(panel),
            "controls": list(map(asdict, self.pool.controls)),
            "groups": groups,
            "kernel": usual.kernel,
            "states": len(usual.chances),
            "weights": _packed(self.weights),
            "chances": _packed(usual.chances),
            "utilities": _packed(usual.values),
            "available": _packed(usual.available, "u1"),
            "anchors": [
                {"settings": own.settings.tolist(), "dropped": own.dropped.tolist()} for own in self.anchors
            ],
            "before": self.before.tolist(),
            "draws": self.swings.shape[1],
            "swings": _packed(self.swings),
            "ridge": _RIDGE,
        }
