"""A smooth one-to-one map from a `free` number to one above a `bound`, sixteen at a time.

With H(x) = -log Phi(-x), solving H(value) = H(free) + H(bound) turns a standard normal into a truncated one.
Here H is replaced by exp(4 asinh((x - centre) / width)), which has nearly that shape and needs only square
roots. The Jacobian is exact, so the difference costs a little speed and no accuracy.
"""

from typing import Any

from panelzoo.likelihoods.kernels import lanes
from panelzoo.likelihoods.kernels.jit import inlined_helper

# Chosen so that the distribution of `free` hardly depends on the bound, and has a curvature near one.
_CENTRE, _WIDTH = -3.3, 1.5


@inlined_helper
def _hazard(x: Any) -> tuple[Any, Any, Any]:
    """H(x), then the sinh and cosh of log H(x) / 4."""
    sinh = (x - _CENTRE) * (1 / _WIDTH)
    cosh = lanes.sqrt(1.0 + sinh * sinh)
    square = (sinh + cosh) * (sinh + cosh)
    return square * square, sinh, cosh


@inlined_helper
def _inverse(hazard: Any) -> tuple[Any, Any, Any]:
    """The x with this H(x), and the same sinh and cosh."""
    root = lanes.sqrt(lanes.sqrt(hazard))
    reciprocal = 1.0 / root
    sinh = 0.5 * (root - reciprocal)
    return _CENTRE + _WIDTH * sinh, sinh, sinh + reciprocal


@inlined_helper
def truncate(free: Any, bound: Any, binding: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The value; its slopes in `free` and `bound`; and the slopes of the log of the first in both.

    Where `binding` is 0 and not 1, the value is `free`.
    """
    own, own_sinh, own_cosh = _hazard(free)
    floor, _, floor_cosh = _hazard(bound)
    hazard = own + binding * floor
    value, sinh, cosh = _inverse(hazard)
    common = 1.0 / (hazard * own_cosh * floor_cosh * cosh)
    per_own, per_cosh = common * hazard * floor_cosh * cosh, common * hazard * own_cosh * floor_cosh
    by_free, by_bound = common * cosh * own * floor_cosh, common * cosh * binding * floor * own_cosh
    shrinking = (sinh * per_cosh - 4.0) * (1 / _WIDTH)
    stretching = (4.0 - own_sinh * per_own) * per_own * (1 / _WIDTH)
    return value, cosh * by_free, cosh * by_bound, shrinking * by_free + stretching, shrinking * by_bound


@inlined_helper
def release(value: Any, bound: Any, binding: Any) -> Any:
    """The `free` behind a value, which rounding may have put on its bound."""
    hazard = _hazard(value)[0]
    return _inverse(lanes.maximum(hazard - binding * _hazard(bound)[0], 1e-14 * hazard))[0]
