"""The custom samplers as PyMC step methods."""

import warnings
from typing import Any, ClassVar

import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from panelzoo.catalogue import MODELS, STEPS_ON_REQUEST
from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.guard import GraphMismatch, Guard
from panelzoo.inference.steps.targets import steps_with_the_rest

_DISPATCHERS = (_logprob, _support_point)


class GuardedStep(BlockedStep):
    """Updates all of a model's variables with a sampler that the guard has passed."""

    name = "panelzoo"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(self, vars: list[Any], steps: str, model: pm.Model, rng: Any = None, **_: Any) -> None:
        self.vars, self.steps, self.model, self.rng = vars, steps, model, get_random_generator(rng)
        self._read_graph()

    def _read_graph(self) -> None:
        guard = Guard(self.model, steps_with_the_rest(self.steps))
        guard.compile()
        self.target = guard.target
        self.reset_tuning()

    def __getstate__(self) -> tuple[dict[str, Any], dict[type, list[Any]]]:
        """Locks and pointers to compiled code mean nothing in another process, which reads the graph anew.

        For that it needs the density of each `CustomDist`, which PyMC keeps in a register outside the graph.
        """
        state = {name: value for name, value in vars(self).items() if name not in ("target", "chain")}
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
        self.tune, self.chain = True, self.target.new_chain()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.chain.set_point(point)
        self.chain.advance(self.rng, self.tune)
        return point | self.chain.point(), [{}]


def steps_for(model: pm.Model) -> list[BlockedStep]:
    """Steps for `pm.sample(step=...)`: the custom ones if they fit the graph, else NUTS with a warning."""
    reasons = []
    for name in dict.fromkeys(entry.steps for entry in MODELS.values() if entry.steps):
        if name in STEPS_ON_REQUEST:
            continue
        try:
            return [GuardedStep(model.value_vars, steps=name, model=model)]
        except GraphMismatch as mismatch:
            reasons.append(str(mismatch))
    warnings.warn(
        f"No custom steps fit this graph ({'; '.join(dict.fromkeys(reasons))}). Using NUTS.", stacklevel=2
    )
    return [pm.NUTS(model.continuous_value_vars, model=model)]
