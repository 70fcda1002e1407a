"""The distribution of market shares given log attractions with normal or Student-t errors.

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


def _without_holes(white: Tensor, loadings: Tensor, holes: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """What integrating out the holes' errors adds to the log normaliser, and takes from the squared errors.

    It is Gram-Schmidt on their loadings.
    """
    total, explained = 0.5 * pt.log(1 - holes.sum(axis=(1, 2)) / used), pt.zeros(())
    directions: list[Tensor] = []
    for k in range(holes.type.shape[1]):
        direction, there = (loadings * holes[:, k, None, :]).sum(axis=2), holes[:, k].sum(axis=1)
        for earlier in directions:
            direction -= earlier * (earlier * direction).sum(axis=1, keepdims=True)
        precision = (direction**2).sum(axis=1) + (1 - there)
        directions.append(direction / pt.sqrt(precision)[:, None])
        explained += (directions[-1] * white).sum(axis=1) ** 2
        total += 0.5 * (there * np.log(2 * np.pi) - pt.log(precision))
    return total, explained


def _student_t(squares: Tensor, size: Tensor, dof: Tensor) -> Tensor:
    """What takes the place of a normal's -squares / 2, for `size` errors that share one scale."""
    constant = pt.gammaln((dof + size) / 2) - pt.gammaln(dof / 2) - size / 2 * pt.log(dof / 2)
    return constant - (dof + size) / 2 * pt.log1p(squares / dof)


def student_dof(observed: Tensor) -> Tensor | None:
    """The degrees of freedom of `LogShares` with Student-t errors; None for anything else."""
    op = observed.owner.op
    is_student = type(op).__name__.startswith("StudentLogShares")
    return op.dist_params(observed.owner)[-1] if is_student else None


def has_normal_errors(observed: Tensor) -> bool:
    return type(observed.owner.op).__name__.startswith("LogShares")


def LogShares(
    name: str,
    attraction: Tensor,
    whitener: Tensor,
    log_diagonal: Tensor,
    used: Tensor,
    holes: Tensor | None = None,
    dof: Tensor | None = None,
    **kwargs: Any,
) -> Tensor:
    """Log shares (obs, slot) of the first `used` slots, but for the `holes` (obs, hole, slot) among them.

    Top entries of `log_diagonal` sum to log det of those rows of the whitener. With `dof`, a week's errors are
    multivariate Student-t, and the whitener is of their scale.
    """
    basis = helmert(len(pm.modelcontext(None).coords["slot"]))

    def logp(
        value: Tensor, attraction: Tensor, whitener: Tensor, log_diagonal: Tensor, used: Tensor, *more: Tensor
    ) -> Tensor:
        white = (whitener * ((value - attraction) @ basis.T)[:, None, :]).sum(axis=2)
        counted = np.arange(1, len(basis) + 1) < used[:, None]
        normaliser = (counted * (log_diagonal - 0.5 * np.log(2 * np.pi))).sum(axis=1)
        squares, size = (counted * white**2).sum(axis=1), used - 1
        if holes is not None:
            loadings = pt.tensordot(whitener, basis, axes=1) * counted[:, :, None]
            added, explained = _without_holes(white, loadings, more[0], used)
            normaliser, squares, size = (
                normaliser + added,
                squares - explained,
                size - more[0].sum(axis=(1, 2)),
            )
        return normaliser + (-0.5 * squares if dof is None else _student_t(squares, size, more[-1]))

    def random(
        attraction: np.ndarray,
        whitener: np.ndarray,
        _: np.ndarray,
        used: np.ndarray,
        *more: np.ndarray,
        rng: Any,
        size: Any = None,
    ) -> np.ndarray:
        counted = np.arange(attraction.shape[-1]) < used[..., None]
        if holes is not None:
            counted = counted & ~more[0].any(axis=-2)
        if dof is not None:
            whitener = whitener * np.sqrt(rng.chisquare(more[-1], used.shape) / more[-1])[..., None, None]
        noisy = np.where(counted, attraction + draw_errors(whitener, rng), -np.inf)
        return np.where(counted, noisy - np.logaddexp.reduce(noisy, axis=-1, keepdims=True), 0.0)

    return pm.CustomDist(
        name,
        attraction,
        whitener,
        log_diagonal,
        used,
        *([] if holes is None else [holes]),
        *([] if dof is None else [pt.as_tensor(dof).astype("float64")]),
        logp=logp,
        random=random,
        support_point=lambda rv, size, attraction, *_: pt.as_tensor(attraction),
        signature=f"(j),(c,c),(c),(){',(h,j)' * (holes is not None)}{',()' * (dof is not None)}->(j)",
        class_name="LogShares" if dof is None else "StudentLogShares",
        **kwargs,
    )
