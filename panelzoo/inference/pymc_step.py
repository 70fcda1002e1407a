"""The engine and the models' own steps as PyMC step methods."""

import warnings
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from panelzoo.blocks.declared import populations_of
from panelzoo.catalogue import MODELS
from panelzoo.inference.graphs import Point
from panelzoo.inference.guard import GraphMismatch
from panelzoo.inference.targets import first_that_fits

_DISPATCHERS = (_logprob, _support_point)
_ENDLESS = 10**9


class GuardedStep(BlockedStep):
    """Updates all of a model's variables with a sampler that the guard has passed."""

    name = "panelzoo"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"diverging": (bool, [])}

    def __init__(self, vars: list[Any], model: pm.Model, rng: Any = None, **_: Any) -> None:
        self.vars, self.model, self.rng = vars, model, get_random_generator(rng)
        self._read_graph()

    def _read_graph(self) -> None:
        own_steps = dict.fromkeys(entry.steps for entry in MODELS.values())
        self.target = first_that_fits(self.model, () if populations_of(self.model) else own_steps).target
        self.target.compile()
        self.reset_tuning()

    def __getstate__(self) -> tuple[dict[str, Any], dict[type, list[Any]]]:
        """Locks and pointers to compiled code mean nothing in another process, which reads the graph anew.

        For that it needs the density of each `CustomDist`, which PyMC keeps in a register outside the graph.
        """
        state = {
            name: value for name, value in vars(self).items() if name not in ("target", "chain", "_stages")
        }
        kinds = {type(variable.owner.op) for variable in self.model.basic_RVs}
        custom = [kind for kind in kinds if issubclass(kind, CustomDistRV | CustomSymbolicDistRV)]
        return state, {kind: [own.dispatch(kind) for own in _DISPATCHERS] for kind in custom}

    def __setstate__(self, pickled: tuple[dict[str, Any], dict[type, list[Any]]]) -> None:
        state, registered = pickled
        self.__dict__.update(state)
        for kind, functions in registered.items():
            for dispatcher, function in zip(_DISPATCHERS, functions, strict=True):
                dispatcher.register(kind, function)
        self._read_graph()

    def reset_tuning(self) -> None:
        self.tune, self.chain, self._last = True, self.target.new_chain(), dict[str, Any]()
        # PyMC does not say how long it will tune.
        self._stages, self._left = self.target.warm_up([self.chain], _ENDLESS), 0

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if not self._last or not all(np.array_equal(point[name], own) for name, own in self._last.items()):
            self.chain.set_point(point)
        if self.tune:
            self._left = (self._left or next(self._stages)) - 1
        info = self.chain.advance(self.rng, self.tune)
        self._last = self.chain.point()
        return point | self._last, [{"diverging": info.diverging and not self.tune}]


def steps_for(model: pm.Model) -> list[BlockedStep]:
    """Steps for `pm.sample(step=...)`: panelzoo's own if they fit the graph, else NUTS with a warning."""
    try:
        return [GuardedStep(model.value_vars, model=model)]
    except GraphMismatch as mismatch:
        warnings.warn(f"No custom steps fit this graph ({mismatch}). Using NUTS.", stacklevel=2)
    return [pm.NUTS(model.continuous_value_vars, model=model)]
