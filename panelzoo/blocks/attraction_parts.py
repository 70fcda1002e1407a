"""Intercepts and errors of the attraction models, with priors that treat a market's brands alike."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import helmert

from panelzoo.blocks.choice_data import data_tensor
from panelzoo.blocks.heterogeneity import correlation_of
from panelzoo.blocks.share_data import ShareData
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.shares import LogShares

_UNEXPLAINED = 0.1  # leaves the errors between 2% and all of the shares' variance, with probability 0.9


class Errors(NamedTuple):
    """See `likelihoods.shares`. Spare contrasts have a whitener of one."""

    whitener: Tensor  # (group, contrast, contrast)
    log_diagonal: Tensor  # (group, contrast)


def _contrasts(data: ShareData) -> np.ndarray:
    """(market, contrast): which exist."""
    return data.brand_of[:, 1:] >= 0


def _spread_out(values: Tensor, where: np.ndarray) -> Tensor:
    return pt.zeros(where.shape)[np.nonzero(where)].set(values)


def brand_intercepts(data: ShareData, sd: float | Tensor, name: str = "intercept") -> Tensor:
    """(brand,), summing to zero in each market."""
    exists = _contrasts(data)
    contrasts = _spread_out(pm.Normal(f"{name}_raw", 0.0, sd, shape=int(exists.sum())), exists)
    return (contrasts @ helmert(exists.shape[1] + 1))[data.market_of_brand, data.slot_of_brand]


def brand_levels(data: ShareData, scale: float) -> Tensor:
    """The same, with an sd of `scale` times that of the market's log shares over time."""
    variances = data.panel["share_variance"].values[np.nonzero(_contrasts(data))[0]]
    return brand_intercepts(data, data_tensor("level_sd", scale * np.sqrt(variances)), "level")


def record_intercepts(data: ShareData, intercept: Tensor) -> None:
    """Add `intercept`, log-centred, and with a base brand `intercept_vs_base`."""
    market = data.market_of_brand
    means = pt.zeros(len(data.brand_of))[market].inc(intercept) / np.bincount(market)
    pm.Deterministic("intercept", intercept - means[market], dims="brand")
    if data.design.base is not None:
        labels = [
            label.partition("/")[2] if len(data.brand_of) > 1 else label for label in data.coords["brand"]
        ]
        base = np.flatnonzero(np.equal(labels, data.design.base))
        pm.Deterministic("intercept_vs_base", intercept - intercept[base[market]], dims="brand")


def _error_scales(data: ShareData, scale: float | None, market: np.ndarray) -> Any:
    """`scale` as given, or for each entry of `market` a part of the variance of that market's log shares."""
    if scale is not None:
        return scale
    return data_tensor("error_scale", _UNEXPLAINED * data.panel["share_variance"].values[market])


def free_errors(data: ShareData, dof: Any, scale: float | None, factor: Any = 1.0) -> Errors:
    """A market's contrasts have covariance ~ InverseWishart(factor * scale * I, dof + contrasts - 1), by Bartlett."""
    exists = _contrasts(data)
    size = exists.shape[1]
    squares = pm.Gamma(
        "error_diagonal_raw",
        (dof + np.nonzero(exists)[1]) / 2,
        factor * _error_scales(data, scale, np.nonzero(exists)[0]) / 2,
        initval=np.full(exists.sum(), 10.0),
    )
    log_diagonal = _spread_out(0.5 * pt.log(squares), exists)
    whitener = pt.exp(log_diagonal)[:, :, None] * np.eye(size)
    below = exists[:, :, None] & np.tri(size, k=-1, dtype=bool)
    if below.any():
        sd = (factor * _error_scales(data, scale, np.nonzero(below)[0])) ** -0.5
        whitener += _spread_out(pm.Normal("error_below_raw", 0.0, sd, shape=int(below.sum())), below)
    return Errors(whitener, log_diagonal)


def independent_errors(data: ShareData, dof: float, scale: float | None) -> Errors:
    """RCM, for one market: each brand's error is independent, with variance ~ InverseGamma(dof / 2, scale / 2)."""
    basis = helmert(len(data.coords["brand"]))
    rate = _error_scales(data, scale, data.market_of_brand) / 2
    precision = pm.Gamma(
        "error_precision_raw", dof / 2, rate, dims="brand", initval=np.full(len(basis) + 1, 10.0)
    )
    root = pt.linalg.cholesky((basis / precision) @ basis.T)
    whitener = pt.linalg.solve_triangular(root, np.eye(len(basis)), lower=True)
    return Errors(whitener[None], -pt.log(pt.diagonal(root))[None])


def record_errors(data: ShareData, whitener: Tensor, name: str = "error") -> None:
    """Add the sd and the correlations of the log-centred errors."""
    exists = _contrasts(data)
    roots = helmert(exists.shape[1] + 1).T @ (pt.linalg.inv(whitener) * exists[:, :, None])
    loadings = roots[data.market_of_brand, data.slot_of_brand]
    sd = pm.Deterministic(f"{name}_sd", pt.sqrt((loadings**2).sum(axis=1)), dims="brand")
    # With two brands the correlation is always -1.
    markets = [own[own >= 0] for own in data.brand_of if (own >= 0).sum() > 2]
    if pairs := [(a, b) for own in markets for a in own for b in own if a < b]:
        labels: Any = data.coords["brand"]
        pm.modelcontext(None).add_coord("brand_pair", [f"{labels[a]} & {labels[b]}" for a, b in pairs])
        first, second = np.transpose(pairs)
        correlation = correlation_of((loadings[first] * loadings[second]).sum(axis=1), sd[first], sd[second])
        pm.Deterministic(f"{name}_correlation", correlation, dims="brand_pair")


def observe_shares(
    data: ShareData, attraction: Tensor, errors: Errors, group: Tensor, dof: Tensor | None = None
) -> None:
    """`attraction` (obs, slot) is the mean log attraction less the brand's mean log share.

    With `dof`, a number or a variable, the errors are Student-t.
    """
    whitener, log_diagonal = errors.whitener[group], errors.log_diagonal[group]
    attraction = attraction + data.typical
    LogShares(
        "log_share",
        attraction,
        whitener,
        log_diagonal,
        data.reach,
        data.holes,
        dof,
        observed=data.log_share,
        dims=("obs", "slot"),
    )
