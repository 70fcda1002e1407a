"""A graph as a NumPy function, simplified only where that pays or is needed."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor
from pymc.pytensorf import collect_default_updates, reseed_rngs
from pytensor.graph import Constant, ancestors
from pytensor.graph.op import HasInnerGraph
from pytensor.scalar.basic import Add, Cast, Exp, Log1p, Neg, Sub
from pytensor.scalar.math import Erf, Erfc, Sigmoid
from pytensor.tensor.elemwise import DimShuffle

from panelzoo.inference.interpreter.modes import AS_IN_OLDER_RELEASES, AS_WRITTEN, SIMPLIFIED
from panelzoo.likelihoods.fused import Tensor

_CALLS_AS_WRITTEN = 100
_REWRITING = threading.Lock()  # PyTensor's settings are global, and a chain's thread may ask for a rewrite


def _is_elementwise(tensor: Tensor, *kinds: type) -> bool:
    return tensor.owner is not None and isinstance(getattr(tensor.owner.op, "scalar_op", None), kinds)


def _unwrapped(tensor: Tensor) -> Tensor:
    while _is_elementwise(tensor, Neg, Cast) or (tensor.owner and isinstance(tensor.owner.op, DimShuffle)):
        tensor = tensor.owner.inputs[0]
    return tensor


def _may_cancel(outputs: Sequence[Tensor], inputs: Sequence[Tensor] = ()) -> bool:
    """Whether it has a formula such as 1 + erf(x), which can lose all its digits with no sign of trouble."""
    for tensor in ancestors(outputs, blockers=inputs):
        if tensor.owner is None or tensor in inputs:
            continue
        if _is_elementwise(tensor, Add, Sub, Log1p):
            terms = [own for own in map(_unwrapped, tensor.owner.inputs) if not isinstance(own, Constant)]
            if len(terms) == 1 and _is_elementwise(terms[0], Erf, Erfc, Exp, Sigmoid):
                return True
        elif isinstance(tensor.owner.op, HasInnerGraph) and _may_cancel(tensor.owner.op.inner_outputs):
            return True
    return False


class _SimplifiedIfNeedBe:
    """Simplifying a graph takes longer than many calls of it, so the first calls run it as it is written.

    Some simplifications also avoid an overflow, or turn a failed check into a density of zero. So the simplified
    graph answers from the first error on, even one of floating point that the result would hide.
    """

    def __init__(self, build: Callable[..., Any]) -> None:
        self._build, self._calls_left = build, _CALLS_AS_WRITTEN
        self._as_written = build(mode=AS_WRITTEN)

    @cached_property
    def _simplified(self) -> Any:
        with _REWRITING:
            return self._build(mode=SIMPLIFIED)

    def __call__(self, *values: np.ndarray) -> Any:
        if self._calls_left:
            self._calls_left -= 1
            with suppress(Exception), np.errstate(all="raise"):  # a real fault is raised again below
                return self._as_written(*values)
        self._calls_left, self._as_written = 0, None
        return self._simplified(*values)


def interpreted_function(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], seed: int | None = None, stabilised: bool = True
) -> Any:
    """As `pm.compile` in that mode. It trusts its inputs' types."""
    build = partial(
        pytensor.function, list(inputs), list(outputs), on_unused_input="ignore", trust_input=True
    )
    if updates := collect_default_updates(inputs=list(inputs), outputs=list(outputs)):
        reseed_rngs(list(updates), seed)
    if not stabilised:
        return build(mode=AS_IN_OLDER_RELEASES, updates=updates)
    if updates or _may_cancel(outputs, inputs):  # a second try would change what is drawn
        return build(mode=SIMPLIFIED, updates=updates)
    return _SimplifiedIfNeedBe(build)
