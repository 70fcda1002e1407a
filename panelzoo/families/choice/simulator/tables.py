"""A pool of cells, and what each setting of the controls adds to their utilities, as read from the graph."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product
from math import prod

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from panelzoo.errors import Refused, listing
from panelzoo.families.choice.markets.market import Market
from panelzoo.families.choice.markets.utilities import Utilities
from panelzoo.families.choice.simulator.controls import Control, Plan

_POOL, _SKETCHED_ROWS, _MOST_KNOTS = 100_000, 2000, 400
_NEGLIGIBLE = 1e-3  # root mean square, in utility
_MOST_CELL_GAP = 0.002  # on average, in a brand's probability


@dataclass(frozen=True)
class Group:
    """Controls that interact. Their table is the product of loadings and scores."""

    controls: list[int]
    loadings: np.ndarray  # (settings of each control..., rank)
    scores: np.ndarray  # (rank, state, cell, brand)


@dataclass(frozen=True)
class Tables:
    usual: Utilities
    groups: list[Group]

    def of_cells(self, cells: np.ndarray) -> "Tables":
        kernel, chances, values, available = self.usual
        usual = Utilities(kernel, chances[:, cells], values[:, cells], available[cells])
        return Tables(usual, [replace(own, scores=own.scores[:, :, cells]) for own in self.groups])

    def probabilities(self, plan: Plan) -> np.ndarray:
        """(cell, brand)."""
        values = self.usual.values.copy()
        for own in self.groups:
            for loading, score in zip(
                own.loadings[tuple(plan.settings[own.controls])].T, own.scores, strict=True
            ):
                values += loading * score
        return self.usual._replace(
            values=values, available=self.usual.available & ~plan.dropped
        ).probabilities()


class Pool:
    """Every draw has as many cells, and every occasion as many as its weight calls for."""

    def __init__(self, market: Market, controls: list[Control]) -> None:
        self.market, self.controls = market, controls
        self.neutral, count = Plan.neutral(controls, market.panel.sizes["brand"]), len(market.points)
        self.size = min(_POOL, max(count * market.panel.sizes["obs"], _SKETCHED_ROWS))
        rows = np.searchsorted(market.weights.cumsum(), (np.arange(self.size) + 0.5) / self.size)
        self._rows = [rows[draw::count] for draw in range(count)]
        usual = self._read({})
        self.tables = Tables(usual, [self._tabulated(own, usual.values) for own in self._interacting()])

    def _utilities(self, positions: dict[int, int], draws: range) -> Iterator[Utilities]:
        """With some controls at these settings for all their brands."""
        plan = self.neutral
        for k, position in positions.items():
            plan = plan.with_setting(k, self.controls[k].brands, position)
        utilities = self.market.graph_on(plan.applied(self.controls, self.market.panel)).utilities
        assert utilities is not None
        for draw in draws:
            own = utilities(self.market.points[draw])
            yield (
                own if own.available.all() else own._replace(values=np.where(own.available, own.values, 0.0))
            )

    def _read(self, positions: dict[int, int]) -> Utilities:
        count, parts = len(self._rows), []
        for own, rows in zip(self._utilities(positions, range(count)), self._rows, strict=True):
            parts.append((own.chances[:, rows].T, own.values[:, rows].swapaxes(0, 1), own.available[rows]))
        order = np.argsort(np.concatenate([np.arange(draw, self.size, count) for draw in range(count)]))
        chances, values, available = (np.concatenate(part)[order] for part in zip(*parts, strict=True))
        return Utilities(own.kernel, chances.T, values.swapaxes(0, 1), available)

    def _sketch(self, positions: dict[int, int]) -> np.ndarray:
        """Some utilities of a few draws: enough to see the form of a control's effect."""
        count, step = len(self._rows), 1 + self.market.panel.sizes["obs"] // _SKETCHED_ROWS
        return np.ravel(
            [own.values[:, ::step] for own in self._utilities(positions, range(0, count, 1 + count // 3))]
        )

    def _interacting(self) -> list[list[int]]:
        probes = [[0] if own.how == "scale" else range(1, len(own.settings))[-2:] for own in self.controls]
        usual, linked = self._sketch({}), np.eye(len(probes), dtype=bool)
        alone = {(k, at): self._sketch({k: at}) for k, own in enumerate(probes) for at in own}
        for one, other in combinations(alone, 2):
            if not linked[one[0], other[0]]:
                both = self._sketch(dict([one, other]))
                linked[one[0], other[0]] = not np.allclose(both + usual, alone[one] + alone[other], atol=1e-6)
        count, labels = connected_components(linked, directed=False)
        return [np.flatnonzero(labels == k).tolist() for k in range(count)]

    def _tabulated(self, group: list[int], usual: np.ndarray) -> Group:
        knots, columns = (
            [self.controls[k].knots for k in group],
            listing(self.controls[k].column for k in group),
        )
        if prod(map(len, knots)) > _MOST_KNOTS:
            raise Refused(
                f"The effects of {columns} interact in too many ways to store in a page. Use what_if."
            )
        settings = [dict(zip(group, own, strict=True)) for own in product(*knots)]
        table = np.array([self._sketch(own) for own in settings]) - self._sketch({})
        if not np.isfinite(table).all():
            raise Refused(f"Some utilities are not finite as {columns} changes. Use what_if.")
        squares, vectors = np.linalg.eigh(table @ table.T / table.size)
        vectors = vectors[:, squares.cumsum() > _NEGLIGIBLE**2]
        # As many settings as there are vectors tell a cell's whole table.
        telling = qr(vectors.T, pivoting=True)[2][: vectors.shape[1]]
        scores = np.reshape([self._read(settings[k]).values - usual for k in telling], (-1, *usual.shape))
        loadings = (vectors @ np.linalg.inv(vectors[telling])).reshape(*map(len, knots), len(telling))
        for axis, (k, own) in enumerate(zip(group, knots, strict=True)):
            weights = make_interp_spline(own, np.eye(len(own)), 1)(range(len(self.controls[k].settings)))
            loadings = np.moveaxis(np.tensordot(weights, loadings, (1, axis)), 0, axis)
        return Group(group, loadings, scores)

    def from_the_graph(self, plan: Plan, step: int = 1) -> np.ndarray:
        """The whole market's shares (draw, brand) in every `step`-th draw. Refused if the tables give other cells."""
        probabilities, shares, cells, values = (
            self.market.graph_on(plan.applied(self.controls, self.market.panel)).quick_probabilities,
            [],
            [],
            [],
        )
        for draw in range(0, len(self._rows), step):
            own = probabilities(self.market.points[draw])
            shares.append(self.market.weights @ own)
            some = slice(draw // step % 4, None, 4)
            cells.append(np.arange(draw, self.size, len(self._rows))[some])
            values.append(own[self._rows[draw][some]])
        gaps = abs(self.tables.of_cells(np.concatenate(cells)).probabilities(plan) - np.concatenate(values))
        if not gaps.mean(axis=0).max() <= _MOST_CELL_GAP:
            raise Refused(
                "The page can only follow utilities that move smoothly with a brand's own marketing. In "
                f"{self.market.run.name} they jump, or depend on other brands' marketing or presence. Use what_if."
            )
        return np.array(shares)
