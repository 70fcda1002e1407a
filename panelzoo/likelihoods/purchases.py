"""Whether, when and which brand a household buys within one piece of a spell (Fok, 2003, 5.17 and 5.28).

A value is (weeks since the last purchase, brand), the brand being -1 if nothing is bought by the piece's
end. The household prefers one brand for the piece, by a logit on `utility` (piece, brand), and buys it
at a rate set by `index`. An index (piece) that is the same for all brands makes timing and choice independent.
"""

from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from panelzoo.likelihoods.fused import Tensor

_SIGNATURES = {1: "(j),()", 2: "(j),(j)"}


def log_preference(utility: Tensor) -> Tensor:
    return utility - pt.logsumexp(utility, axis=1, keepdims=True)


def _of_brand(values: Tensor, brand: Tensor) -> Tensor:
    if values.ndim == 1:
        return values
    return (values * pt.eq(pt.arange(values.shape[1]), brand[:, None])).sum(axis=1)


def _joint(brand: Tensor, utility: Tensor, log_waiting: Tensor, log_buying: Tensor) -> Tensor:
    """The preferred brand is seen at a purchase, and summed out otherwise."""
    preference = log_preference(utility)
    if log_waiting.ndim == 2:
        log_waiting = pt.logsumexp(preference + log_waiting, axis=1)
    return pt.where(brand < 0, log_waiting, _of_brand(preference, brand) + log_buying)


def _baseline(weeks: Tensor, shape: Tensor, log_median: Tensor) -> tuple[Tensor, Tensor]:
    """The log-logistic baseline's integral and log hazard."""
    log_weeks = pt.log(weeks + pt.eq(weeks, 0))
    z = shape * (log_weeks - log_median)
    integral = pt.softplus(z)
    return (weeks > 0) * integral, pt.log(shape) - log_weeks + z - integral


def _continuous_logp(value: Tensor, *parameters: Tensor) -> Tensor:
    (weeks, brand), (utility, index, shape, log_median, begin, _) = (value[:, 0], value[:, 1]), parameters
    integral, log_hazard = _baseline(weeks, shape, log_median)
    exposure = integral - _baseline(begin, shape, log_median)[0]
    log_waiting = -pt.exp(index) * pt.shape_padright(exposure, index.ndim - 1)
    return _joint(brand, utility, log_waiting, _of_brand(index + log_waiting, brand) + log_hazard)


def _discrete_logp(value: Tensor, utility: Tensor, index: Tensor, end: Tensor) -> Tensor:
    log_waiting = -pt.softplus(index)
    return _joint(value[:, 1], utility, log_waiting, _of_brand(index + log_waiting, value[:, 1]))


def _preferred(utility: Tensor) -> Tensor:
    return pt.argmax(utility + pm.Gumbel.dist(0.0, 1.0, shape=utility.shape), axis=1)


def _continuous_draw(*parameters: Tensor) -> Tensor:
    utility, index, shape, log_median, begin, end, _ = parameters
    brand = _preferred(utility)
    wait = pm.Exponential.dist(1.0, shape=begin.shape) * pt.exp(-_of_brand(index, brand))
    weeks = pt.exp(log_median + pt.log(pt.expm1(_baseline(begin, shape, log_median)[0] + wait)) / shape)
    return pt.stack([pt.minimum(weeks, end), pt.where(weeks < end, brand, -1)], axis=1)


def _discrete_draw(utility: Tensor, index: Tensor, end: Tensor, size: Tensor) -> Tensor:
    brand = _preferred(utility)
    buys = _of_brand(index, brand) + pm.Logistic.dist(0.0, 1.0, shape=end.shape) > 0
    return pt.stack([end, pt.where(buys, brand, -1)], axis=1)


def _distribution(
    name: str,
    parameters: list[Tensor],
    draw: Callable[..., Tensor],
    logp: Callable[..., Tensor],
    **kwargs: Any,
) -> Tensor:
    return pm.CustomDist(
        name,
        *parameters,
        dist=draw,
        logp=logp,
        support_point=lambda rv, size, *given: pt.stack([given[-1], -pt.ones_like(given[-1])], axis=1),
        signature=_SIGNATURES[parameters[1].ndim] + ",()" * (len(parameters) - 2) + "->(2)",
        class_name="Purchase",
        **kwargs,
    )


def ContinuousPurchase(
    name: str,
    utility: Tensor,
    index: Tensor,
    shape: Tensor,
    log_median: Tensor,
    begin: Tensor,
    end: Tensor,
    **kwargs: Any,
) -> Tensor:
    """The hazard over (begin, end] is exp(index) times a log-logistic baseline."""
    parameters = [utility, index, shape, log_median, begin, end]
    return _distribution(name, parameters, _continuous_draw, _continuous_logp, **kwargs)


def DiscretePurchase(name: str, utility: Tensor, index: Tensor, end: Tensor, **kwargs: Any) -> Tensor:
    """The chance of a purchase in the period is logistic(index)."""
    return _distribution(name, [utility, index, end], _discrete_draw, _discrete_logp, **kwargs)
