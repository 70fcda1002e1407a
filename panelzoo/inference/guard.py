"""The proof that a sampler targets the graph's own density."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

from panelzoo.inference.graphs import Point, interpreted
from panelzoo.inference.moves import Target
from panelzoo.inference.segments import LABELS

_WIDTHS = (0.1, 0.1, 0.5, 0.5, 1.0, 1.0, 2.0)
_MOST_HALVINGS = 4


class GraphMismatch(Exception):
    """The graph is not the model that the step was written for."""


class NoSteps(GraphMismatch):
    """The graph is one of the model's own options, but one that no step was written for."""


type TargetType = Callable[[pm.Model], Target]


class _Gap(NamedTuple):
    difference: float  # the graph's log density less the step's
    magnitude: float  # of the graph's, which sets the rounding error


def value_of(tensor: Any) -> np.ndarray:
    return tensor.get_value(borrow=True) if hasattr(tensor, "get_value") else interpreted([], [tensor])({})[0]


def prior_parameters(model: pm.Model, name: str) -> list[Any]:
    node = model[name].owner
    return [value_of(parameter) for parameter in node.op.dist_params(node)]


def data_of(variable: Any) -> dict[str, np.ndarray]:
    """The named data that a variable depends on."""
    return {
        v.name: v.get_value(borrow=True) for v in ancestors([variable]) if v.name and hasattr(v, "get_value")
    }


class Guard:
    """`logp` is the graph's log density with any latent segments summed out, where there are such."""

    def __init__(self, model: pm.Model, target_type: TargetType, logp: Any = None) -> None:
        values = [value for value in model.value_vars if logp is None or value.name != LABELS]
        start = model.initial_point(0)
        self.model, self.start = model, {value.name: start[value.name] for value in values}
        self._graph_density = interpreted(values, [model.logp() if logp is None else logp])
        rng = np.random.default_rng(0)
        points = [
            {name: v + width * rng.normal(size=v.shape) for name, v in self.start.items()}
            for width in _WIDTHS
        ]
        try:
            self.target: Target = target_type(model)
            chain = self.target.new_chain()
            chain.set_point(self.start)
            updated = chain.point()
        except GraphMismatch:
            raise
        except Exception as error:  # an edit can take away anything that is looked for
            raise GraphMismatch("its variables or utilities are not arranged as the steps expect") from error
        if extra := [
            name
            for name, value in self.start.items()
            if name not in updated or updated[name].shape != value.shape
        ]:
            raise GraphMismatch(f"the steps do not update {', '.join(extra)}")
        self._reference = self._gap(self.start)
        self.verify(self.where_rounding_is_small(p) for p in points if not self._agrees(self._gap(p)))

    def reread(self) -> None:
        """Take up new observed values."""
        self.target.reread()
        self._reference = self._gap(self.start)

    def _gap(self, point: Point) -> _Gap:
        density = float(self._graph_density(point)[0])
        return _Gap(density - self.target.log_density(point), abs(density))

    def _agrees(self, gap: _Gap) -> bool:
        constant, size = self._reference
        allowed = 1e-7 + 1e-10 * (size + gap.magnitude)
        return bool(np.isfinite(gap.difference) and abs(gap.difference - constant) <= allowed)

    def where_rounding_is_small(self, point: Point) -> Point:
        """The point, or one nearer the start if rounding alone would fail it.

        A random correlation matrix of twenty brands can be singular to machine precision. Rounding shows as a
        gap that is no number, or that jumps when only the point's last digits change. A real difference does not.
        """
        for _ in range(_MOST_HALVINGS):
            gap = self._gap(point)
            if self._agrees(gap) or np.isinf(gap.difference):
                break
            jump = max(
                abs(
                    self._gap({name: v * (1 + nudge) for name, v in point.items()}).difference
                    - gap.difference
                )
                for nudge in (-1e-13, 1e-13, 2e-13)
            )
            if jump <= 0.01 * abs(gap.difference - self._reference.difference):
                break
            point = {name: (v + self.start[name]) / 2 for name, v in point.items()}
        return point

    def verify(self, points: Iterable[Point]) -> None:
        """Raise unless the two densities differ by the same constant at every point."""
        for point in points:
            if not self._agrees(gap := self._gap(point)):
                if gap.magnitude == np.inf:
                    raise GraphMismatch("its density is zero in places, as it is behind a hard bound")
                raise GraphMismatch("a prior's family or the utility differs from what the steps sample")
