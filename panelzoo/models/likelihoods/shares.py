"""The distribution of market shares given log attractions with normal errors.

Only differences between log shares are modelled. They are taken as Helmert contrasts, which are
orthonormal, so that no brand is a base; and nested, so that the first m - 1 involve the first m brands
alone. A lower triangular `whitener` W, with W'W the contrasts' precision, is nested in the same way: a
week with fewer brands uses its top rows.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import helmert

from panelzoo.models.likelihoods.fused import Tensor


def draw_errors(whitener: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(obs, slot) errors of the log attractions, from whiteners (obs, contrast, contrast)."""
    contrasts = np.linalg.solve(whitener, rng.normal(size=whitener.shape[:-1])[..., None])[..., 0]
    return contrasts @ helmert(whitener.shape[-1] + 1)


def LogShares(
    name: str, attraction: Tensor, whitener: Tensor, log_diagonal: Tensor, used: Tensor, **kwargs: Any
) -> Tensor:
    """Log shares (obs, slot) of the first `used` slots. Top entries of `log_diagonal` sum to log det of those rows."""
    basis = helmert(len(pm.modelcontext(None).coords["slot"]))

    def logp(
        value: Tensor, attraction: Tensor, whitener: Tensor, log_diagonal: Tensor, used: Tensor
    ) -> Tensor:
        white = (whitener * ((value - attraction) @ basis.T)[:, None, :]).sum(axis=2)
        counted = np.arange(1, len(basis) + 1) < used[:, None]
        return (counted * (log_diagonal - 0.5 * white**2 - 0.5 * np.log(2 * np.pi))).sum(axis=1)

    def random(
        attraction: np.ndarray,
        whitener: np.ndarray,
        _: np.ndarray,
        used: np.ndarray,
        *,
        rng: Any,
        size: Any = None,
    ) -> np.ndarray:
        counted = np.arange(attraction.shape[-1]) < used[..., None]
        noisy = np.where(counted, attraction + draw_errors(whitener, rng), -np.inf)
        return np.where(counted, noisy - np.logaddexp.reduce(noisy, axis=-1, keepdims=True), 0.0)

    return pm.CustomDist(
        name,
        attraction,
        whitener,
        log_diagonal,
        used,
        logp=logp,
        random=random,
        support_point=lambda rv, size, attraction, *_: pt.as_tensor(attraction),
        signature="(j),(c,c),(c),()->(j)",
        class_name="LogShares",
        **kwargs,
    )
