"""The distribution of market shares given log attractions with normal errors.

Only differences between log shares are modelled. They are taken as Helmert contrasts, which are
orthonormal, so that no brand is a base; and nested, so that the first m - 1 involve the first m brands
alone. A lower triangular `whitener` W, with W'W the contrasts' precision, is nested in the same way: a
week that lacks the last brands uses its top rows. Any other absent brand is a hole, whose error is
integrated out.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import helmert

from panelzoo.likelihoods.fused import Tensor


def draw_errors(whitener: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(obs, slot) errors of the log attractions, from whiteners (obs, contrast, contrast)."""
    contrasts = np.linalg.solve(whitener, rng.normal(size=whitener.shape[:-1])[..., None])[..., 0]
    return contrasts @ helmert(whitener.shape[-1] + 1)


def reach_and_holes(counted: np.ndarray, at_least: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """From which slots count (obs, slot): how many leading slots hold them all, and the others among those."""
    slots = np.arange(counted.shape[1])
    reach = np.maximum((counted * (slots + 1)).max(axis=1), at_least)
    return reach, ~counted & (slots < reach[:, None])


def one_by_one(holes: np.ndarray) -> np.ndarray:
    """(obs, hole, slot): a row of zeros and a single one for each of a week's holes, then rows of zeros."""
    number = holes.cumsum(axis=1) * holes
    return (number[:, None, :] == np.arange(1, number.max() + 1)[:, None]).astype(float)


def _without_holes(white: Tensor, loadings: Tensor, holes: Tensor, used: Tensor) -> Tensor:
    """What integrating out the holes' errors adds to the log density, by Gram-Schmidt on their loadings."""
    total = 0.5 * pt.log(1 - holes.sum(axis=(1, 2)) / used)
    directions: list[Tensor] = []
    for k in range(holes.type.shape[1]):
        direction, there = (loadings * holes[:, k, None, :]).sum(axis=2), holes[:, k].sum(axis=1)
        for earlier in directions:
            direction -= earlier * (earlier * direction).sum(axis=1, keepdims=True)
        precision = (direction**2).sum(axis=1) + (1 - there)
        directions.append(direction / pt.sqrt(precision)[:, None])
        explained = (directions[-1] * white).sum(axis=1)
        total += 0.5 * (explained**2 - pt.log(precision) + there * np.log(2 * np.pi))
    return total


def LogShares(
    name: str,
    attraction: Tensor,
    whitener: Tensor,
    log_diagonal: Tensor,
    used: Tensor,
    holes: Tensor | None = None,
    **kwargs: Any,
) -> Tensor:
    """Log shares (obs, slot) of the first `used` slots, but for the `holes` (obs, hole, slot) among them.

    Top entries of `log_diagonal` sum to log det of those rows of the whitener.
    """
    basis = helmert(len(pm.modelcontext(None).coords["slot"]))

    def logp(
        value: Tensor, attraction: Tensor, whitener: Tensor, log_diagonal: Tensor, used: Tensor, *gaps: Tensor
    ) -> Tensor:
        white = (whitener * ((value - attraction) @ basis.T)[:, None, :]).sum(axis=2)
        counted = np.arange(1, len(basis) + 1) < used[:, None]
        density = (counted * (log_diagonal - 0.5 * white**2 - 0.5 * np.log(2 * np.pi))).sum(axis=1)
        if not gaps:
            return density
        loadings = pt.tensordot(whitener, basis, axes=1) * counted[:, :, None]
        return density + _without_holes(white, loadings, gaps[0], used)

    def random(
        attraction: np.ndarray,
        whitener: np.ndarray,
        _: np.ndarray,
        used: np.ndarray,
        *gaps: np.ndarray,
        rng: Any,
        size: Any = None,
    ) -> np.ndarray:
        counted = np.arange(attraction.shape[-1]) < used[..., None]
        if gaps:
            counted = counted & ~gaps[0].any(axis=-2)
        noisy = np.where(counted, attraction + draw_errors(whitener, rng), -np.inf)
        return np.where(counted, noisy - np.logaddexp.reduce(noisy, axis=-1, keepdims=True), 0.0)

    return pm.CustomDist(
        name,
        attraction,
        whitener,
        log_diagonal,
        used,
        *([] if holes is None else [holes]),
        logp=logp,
        random=random,
        support_point=lambda rv, size, attraction, *_: pt.as_tensor(attraction),
        signature="(j),(c,c),(c),()->(j)" if holes is None else "(j),(c,c),(c),(),(h,j)->(j)",
        class_name="LogShares",
        **kwargs,
    )
