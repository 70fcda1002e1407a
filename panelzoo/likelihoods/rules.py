"""A yes-or-no response that follows one of several rules, with the rule summed out."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from panelzoo.likelihoods.choice import ChoiceLogp, log_link
from panelzoo.likelihoods.fused import KernelCall, PointwiseLogp, Tensor
from panelzoo.likelihoods.kernels import lanes
from panelzoo.likelihoods.kernels.jit import inlined_helper, kernel, routine
from panelzoo.likelihoods.kernels.lanes import LANES, load, splat, store

_PIVOT, PEAK = 5.0, 1 / math.sqrt(2 * math.pi)


def _smooth_tail(t: np.ndarray) -> np.ndarray:
    """Phi(-z) exp(z^2 / 2) (z + pivot), which is smooth in t = (z - pivot) / (z + pivot)."""
    z = _PIVOT * (1 + t) / (1 - t)
    return erfcx(z / math.sqrt(2)) / 2 * (z + _PIVOT)


# Highest power first, and good to about 1e-14.
_SERIES = tuple(Chebyshev.interpolate(_smooth_tail, 20).convert(kind=Polynomial).coef[::-1].tolist())


@routine
def _padded(values: np.ndarray) -> np.ndarray:
    result = np.zeros(len(values) + LANES)
    for n in range(len(values)):
        result[n] = values[n]
    return result


@inlined_helper
def scaled_tail(z: Any) -> Any:
    """Phi(-|z|) exp(z^2 / 2), in lanes."""
    inverse = 1.0 / (lanes.if_positive(z, z, 0.0 - z) + _PIVOT)
    t, series = 1.0 - 2 * _PIVOT * inverse, splat(0.0)
    for coefficient in _SERIES:
        series = series * t + coefficient
    return series * inverse


@inlined_helper
def scaled_tails(x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """Three side by side, since each term of one series has to wait for the last."""
    a = 1.0 / (lanes.if_positive(x, x, 0.0 - x) + _PIVOT)
    b = 1.0 / (lanes.if_positive(y, y, 0.0 - y) + _PIVOT)
    c = 1.0 / (lanes.if_positive(z, z, 0.0 - z) + _PIVOT)
    r, s, t = 1.0 - 2 * _PIVOT * a, 1.0 - 2 * _PIVOT * b, 1.0 - 2 * _PIVOT * c
    first = second = third = splat(0.0)
    for term in _SERIES:
        first, second, third = first * r + term, second * s + term, third * t + term
    return first * a, second * b, third * c


@inlined_helper
def normal_sides(z: Any, tail: Any) -> tuple[Any, Any, Any, Any]:
    """log Phi(z) and phi(z) / Phi(z), then the same at -z, given the `scaled_tail`."""
    height = lanes.exp_of_nonpositive(-0.5 * z * z)
    beyond = height * tail
    large, small = lanes.twice_atanh(beyond / (beyond - 2.0)), lanes.log(tail) - 0.5 * z * z
    flat, steep = height * PEAK / (1.0 - beyond), PEAK / tail
    pick = lanes.if_positive
    return pick(z, large, small), pick(z, flat, steep), pick(z, small, large), pick(z, steep, flat)


@inlined_helper
def log_add(a: Any, b: Any) -> tuple[Any, Any, Any]:
    """log(exp(a) + exp(b)), and each one's share of the sum."""
    small, pick = lanes.exp_of_nonpositive(lanes.if_positive(a - b, b - a, a - b)), lanes.if_positive
    larger, value = 1.0 / (1.0 + small), pick(b - a, b, a) + lanes.twice_atanh(small / (2.0 + small))
    # Every comparison with NaN fails, so the last term passes on a NaN in b.
    return (
        value + pick(0.0 - b, splat(0.0), 0.0 * b),
        pick(a - b, larger, small * larger),
        pick(a - b, small * larger, larger),
    )


@kernel
def _log_normal_cdf(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, value = len(index), _padded(index)
    slope = np.empty(len(value))
    for first in range(0, count, LANES):
        store(slope, first, scaled_tail(load(value, first)))
    for first in range(0, count, LANES):
        sides = normal_sides(load(value, first), load(slope, first))
        store(value, first, sides[0])
        store(slope, first, sides[1])
    return value[:count], slope[:count]


@kernel
def _log_add(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if len(one) != len(other):
        raise ValueError("the rules' likelihoods differ in length")
    count, left, right = len(one), _padded(one), _padded(other)
    value = np.empty(len(left))
    for first in range(0, count, LANES):
        results = log_add(load(left, first), load(right, first))
        store(value, first, results[0])
        store(left, first, results[1])
        store(right, first, results[2])
    return value[:count], left[:count], right[:count]


class LogNormalCdf(PointwiseLogp):
    input_types = (("float64", 1),)

    def call(self) -> KernelCall:
        return _log_normal_cdf, ()

    def plain_logp(self, *inputs: Tensor) -> Tensor:
        return log_link(inputs[0], "probit")


class LogAdd(PointwiseLogp):
    input_types = (("float64", 1), ("float64", 1))

    def call(self) -> KernelCall:
        return _log_add, ()

    def plain_logp(self, *inputs: Tensor) -> Tensor:
        return pt.logaddexp(*inputs)


def log_probit(index: Tensor, response: Tensor | int = 1) -> Tensor:
    """log P(response) if P(yes) = Phi(index); finite however far out the index is."""
    return LogNormalCdf()((2 * response - 1) * index)[0]


def log_rule_weights(indices: Sequence[Tensor]) -> list[Tensor]:
    """Each rule's log probability, from an index for all but the last.

    With two rules the first has Phi(index). With more, the rule is chosen by a probit with independent errors.
    """
    if len(indices) == 1:
        return [log_probit(indices[0], 1), log_probit(indices[0], 0)]
    utility, count = np.sqrt(2) * pt.stack([*indices, pt.zeros_like(indices[0])], axis=1), len(indices) + 1
    everyone, rows = pt.ones_like(utility, dtype=bool), pt.zeros_like(indices[0], dtype="int64")
    return [ChoiceLogp("probit", count)(utility, everyone, rows + k)[0] for k in range(count)]


def _split(parameters: Sequence[Any]) -> tuple[Any, Sequence[Any], Sequence[Any]]:
    count = len(parameters) // 2
    return parameters[0], parameters[1 : 1 + count], parameters[1 + count :]


def mixture_parts(response: Tensor) -> tuple[Tensor, Tensor]:
    """A `RuleMixture`'s log weights and its rules' log likelihoods, each (obs, rule)."""
    _, weights, likelihoods = _split(response.owner.op.dist_params(response.owner))
    return pt.stack(weights, axis=1), pt.stack(likelihoods, axis=1)


def _logp(value: Tensor, *parameters: Tensor) -> Tensor:
    stated, weights, likelihoods = _split(parameters)
    if value is not stated:
        likelihoods = [pt.where(pt.eq(value, stated), own, pt.log1mexp(own)) for own in likelihoods]
    return reduce(
        lambda a, b: LogAdd()(a, b)[0], [w + own for w, own in zip(weights, likelihoods, strict=True)]
    )


def _random(*parameters: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    stated, weights, likelihoods = _split(parameters)
    return np.where(
        rng.random(len(stated)) < np.exp(np.add(weights, likelihoods)).sum(axis=0), stated, 1 - stated
    )


def RuleMixture(
    name: str, log_weights: Sequence[Tensor], log_likelihoods: Sequence[Tensor], stated: Tensor, **kwargs: Any
) -> Tensor:
    """1 or 0, from each rule's log weight and its log likelihood of the responses `stated`, all (obs)."""
    return pm.CustomDist(
        name,
        stated,
        *log_weights,
        *log_likelihoods,
        logp=_logp,
        random=_random,
        support_point=lambda rv, size, stated, *_: stated,
        dtype="int64",
        class_name="RuleMixture",
        **kwargs,
    )
