"""Distributions of a brand choice given its utilities."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf
from pytensor.gradient import disconnected_grad

from panelzoo.likelihoods.fused import KernelCall, PointwiseLogp, Tensor
from panelzoo.likelihoods.kernels.choice import choice_logp, two_state_logp
from panelzoo.likelihoods.kernels.jit import unrolled

Kernel = Literal["probit", "logit"]


def _is_probit(kernel: str) -> bool:
    if kernel not in ("probit", "logit"):
        raise ValueError(f"the kernel must be 'probit' or 'logit', not {kernel!r}")
    return kernel == "probit"


def log_link(index: Tensor, link: Kernel) -> Tensor:
    """log F(index), for the normal or the logistic distribution function."""
    return normal_lcdf(0.0, 1.0, index) if _is_probit(link) else -pt.softplus(-index)


def _plain_probit(gap: Tensor, rival: Tensor) -> Tensor:
    """The trapezoid rule in logs, centred on the integrand's mode by a few Newton steps."""
    mode = 0.5 * pt.maximum(pt.where(rival, -gap, 0.0).max(axis=1), 0.0)
    for _ in range(3):
        x = gap + mode[:, None]
        slope = rival * pt.exp(-0.5 * x**2 - log_link(x, "probit")) / np.sqrt(2 * np.pi)
        mode += (slope.sum(axis=1) - mode) / (1 + (slope * (x + slope)).sum(axis=1))
    spacing = 0.3
    z = disconnected_grad(mode)[:, None] + spacing * np.arange(-19, 21)
    height = (rival[:, :, None] * log_link(gap[:, :, None] + z[:, None, :], "probit")).sum(axis=1)
    return pt.logsumexp(height - 0.5 * z**2, axis=1) + np.log(spacing / np.sqrt(2 * np.pi))


class ChoiceLogp(PointwiseLogp):
    """log P(choice) from (utility, available, choice)."""

    __props__ = ("kernel", "brands")
    input_types = (("float64", 2), ("bool", 2), ("int64", 1))

    def __init__(self, kernel: Kernel, brands: int | None = None) -> None:
        self.kernel, self.brands, self.probit = kernel, brands, _is_probit(kernel)

    def call(self) -> KernelCall:
        return choice_logp, (unrolled(self.brands), self.probit)

    def plain_logp(self, *inputs: Tensor) -> Tensor:
        utility, available, choice = inputs
        chosen = pt.eq(pt.cumsum(pt.ones_like(utility), axis=1) - 1, choice[:, None])
        gap = pt.where(available, pt.where(chosen, utility, 0.0).sum(axis=1, keepdims=True) - utility, 0.0)
        if self.probit:
            logp = _plain_probit(gap, available & ~chosen)
        else:
            logp = -pt.logsumexp(pt.where(available, -gap, -np.inf), axis=1)
        return pt.where((chosen & available).any(axis=1), logp, -np.inf)


class TwoStateLogp(PointwiseLogp):
    """log P(choice), the state summed out, from (index, utility off, utility on, available, choice)."""

    __props__ = ("kernel", "link", "brands")
    input_types = (("float64", 1), ("float64", 2), ("float64", 2), ("bool", 2), ("int64", 1))

    def __init__(self, kernel: Kernel, link: Kernel, brands: int | None = None) -> None:
        self.kernel, self.link, self.brands = kernel, link, brands
        self.flags = _is_probit(kernel), _is_probit(link)

    def call(self) -> KernelCall:
        return two_state_logp, (unrolled(self.brands), *self.flags)

    def plain_logp(self, *inputs: Tensor) -> Tensor:
        index, off, on, available, choice = inputs
        conditional = ChoiceLogp(self.kernel).plain_logp
        return pt.logaddexp(
            log_link(-index, self.link) + conditional(off, available, choice),
            log_link(index, self.link) + conditional(on, available, choice),
        )


def _best_brand(utility: Tensor, available: Tensor, kernel: Kernel) -> Tensor:
    errors = (pm.Normal if _is_probit(kernel) else pm.Gumbel).dist(0.0, 1.0, shape=utility.shape)
    return pt.argmax(pt.where(available, utility + errors, -np.inf), axis=-1)


def _first_available(rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
    return pt.argmax(parameters[-1], axis=-1)


def _per_occasion(utility: Tensor, available: Tensor) -> Tensor:
    utility = pt.atleast_2d(utility)
    return pt.broadcast_arrays(utility, available)[0] if any(utility.broadcastable) else utility


def weights_of(choice: Tensor) -> Tensor | None:
    """What multiplies each occasion's log likelihood. `data.choice` has them, and so has the variable observing it."""
    return getattr(getattr(choice, "tag", None), "weights", None)


def _distribution(name: str, *parameters: Tensor, logp_op: Callable[[int], Any], **kwargs: Any) -> Tensor:
    weights = weights_of(kwargs.get("observed"))

    def logp(value: Tensor, *own: Tensor) -> Tensor:
        unweighted = logp_op(own[-1].type.shape[-1])(*own, value)[0]
        return unweighted if weights is None else weights * unweighted

    choice = pm.CustomDist(name, *parameters, logp=logp, support_point=_first_available, **kwargs)
    choice.tag.weights = weights
    return choice


def Choice(name: str, utility: Tensor, available: Tensor, kernel: Kernel, **kwargs: Any) -> Tensor:
    """The available brand with the highest utility (occasion, brand) plus an independent error."""
    return _distribution(
        name,
        _per_occasion(utility, available),
        available,
        dist=lambda utility, available, size: _best_brand(utility, available, kernel),
        logp_op=partial(ChoiceLogp, kernel),
        signature="(j),(j)->()",
        class_name="Choice",
        **kwargs,
    )


def TwoStateChoice(
    name: str,
    index: Tensor,
    utility_off: Tensor,
    utility_on: Tensor,
    available: Tensor,
    kernel: Kernel,
    link: Kernel,
    **kwargs: Any,
) -> Tensor:
    """A `Choice` by `utility_on` with probability F(index), and by `utility_off` otherwise."""

    def draw(index: Tensor, off: Tensor, on: Tensor, available: Tensor, size: Tensor) -> Tensor:
        noise = (pm.Normal if _is_probit(link) else pm.Logistic).dist(0.0, 1.0, shape=index.shape)
        return _best_brand(pt.where((index + noise > 0)[:, None], on, off), available, kernel)

    return _distribution(
        name,
        index,
        _per_occasion(utility_off, available),
        _per_occasion(utility_on, available),
        available,
        dist=draw,
        logp_op=partial(TwoStateLogp, kernel, link),
        signature="(),(j),(j),(j)->()",
        class_name="TwoStateChoice",
        **kwargs,
    )
