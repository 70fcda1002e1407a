"""The distribution of a spell's length under an accelerated log-logistic hazard (Fok, 2003, 6.6-6.8)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.likelihoods.fused import KernelCall, PointwiseLogp, Tensor
from panelzoo.likelihoods.kernels.jit import unrolled
from panelzoo.likelihoods.kernels.spells import spell_logp


class Path(NamedTuple):
    """Where each spell runs through its household's periods, which are the rows of the covariates."""

    ends: Tensor  # (row) calendar time; infinite for a household's last row
    times: Tensor  # (spell, 3): the start in calendar time, the weeks already survived, the censoring length
    first_row: Tensor  # (spell)


class SpellLogp(PointwiseLogp):
    """The log density from (offset, effect, shape, covariates, *path, length)."""

    __props__ = ("terms",)
    input_types = (*(("float64", ndim) for ndim in (1, 2, 1, 2, 1, 2)), ("int64", 1), ("float64", 1))

    def __init__(self, terms: int | None = None) -> None:
        self.terms = terms

    def _differentiable(self) -> int:
        return 3

    def call(self) -> KernelCall:
        return spell_logp, (unrolled(self.terms),)

    def plain_logp(self, *inputs: Tensor) -> Tensor:
        """Padded to the longest household, so slow and large."""
        offset, effect, shape, covariates, ends, times, first_row, length = inputs
        start, entry, limit = times[:, :1], times[:, 1:2], times[:, 2]
        most = pt.diff(pt.concatenate([[-1], pt.isinf(ends).nonzero()[0]])).max()
        rows = pt.minimum(first_row[:, None] + pt.arange(most), ends.shape[0] - 1)
        reached = ends[rows] - start >= length[:, None]
        earlier = pt.cumsum(reached * 1, axis=1) - reached
        late = pt.where(reached | (earlier > 0), length[:, None], ends[rows] - start)
        early = pt.concatenate([entry, late[:, :-1]], axis=1)
        score = offset[:, None] + (covariates[rows] * effect[:, None]).sum(axis=2)
        z_early, z_late = (shape[:, None] * (pt.log(t + pt.eq(t, 0)) - score) for t in (early, late))
        integral = (pt.softplus(z_late) - (early > 0) * pt.softplus(z_early)).sum(axis=1)
        log_hazard = pt.log(shape / length) - (pt.softplus(-z_late) * (reached & pt.eq(earlier, 0))).sum(
            axis=1
        )
        return pt.where(
            (length > entry[:, 0]) & (length <= limit), (length < limit) * log_hazard - integral, -np.inf
        )

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[k < 4] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        pulled = super().pullback(inputs, outputs, cotangents)
        # Computed only where an edit has made the covariates depend on a parameter.
        covariates = inputs[3].copy()
        plain = self.plain_logp(*inputs[:3], covariates, *inputs[4:])
        pulled[3] = pt.grad(None, covariates, known_grads={plain: cotangents[0]})
        return pulled


def lengths_at(
    hazard: np.ndarray,
    offset: np.ndarray,
    effect: np.ndarray,
    shape: np.ndarray,
    covariates: np.ndarray,
    path: Path,
) -> np.ndarray:
    """When each spell's integrated hazard reaches `hazard`, or its censoring length if that comes first."""
    start, early, limit = path.times.T.copy()
    length, left, row, running = limit.copy(), hazard.copy(), path.first_row.copy(), np.arange(len(start))
    while len(running):
        n = running
        score = offset[n] + (covariates[row[n]] * effect[n]).sum(axis=1)
        late = np.minimum(path.ends[row[n]] - start[n], limit[n])
        with np.errstate(divide="ignore"):
            before, after = (np.logaddexp(0, shape[n] * (np.log(t) - score)) for t in (early[n], late))
        ending, reach = after - before > left[n], before + left[n]
        z = reach + np.log(-np.expm1(-reach))
        length[n[ending]] = np.exp((score + z / shape[n])[ending])
        left[n], early[n], row[n] = reach - after, late, row[n] + 1
        running = n[~ending & (late < limit[n])]
    return length


def _unbatched(covariates: Any, ends: Any) -> tuple[Any, Any]:
    """PyMC gives every parameter the spells' dimension."""
    return (covariates[0], ends[0]) if ends.ndim > 1 else (covariates, ends)


def _logp(length: Tensor, *parameters: Tensor) -> Tensor:
    offset, effect, shape, covariates, ends, times, first_row = parameters
    covariates, ends = _unbatched(covariates, ends)
    return SpellLogp(covariates.type.shape[1])(
        offset, effect, shape, covariates, ends, times, first_row, length
    )[0]


def _random(*parameters: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    offset, effect, shape, covariates, ends, times, first_row = parameters
    covariates, ends = _unbatched(covariates, ends)
    return lengths_at(
        rng.exponential(size=len(offset)), offset, effect, shape, covariates, Path(ends, times, first_row)
    )


def Spell(
    name: str, offset: Tensor, effect: Tensor, shape: Tensor, covariates: Tensor, path: Path, **kwargs: Any
) -> Tensor:
    """Weeks until the next purchase, right-censored, with the score offset + covariates(t) @ effect.

    `offset`, `effect` and `shape` have a row per spell, or one for all.
    """
    ones = pt.ones_like(path.times[:, 0])
    return pm.CustomDist(
        name,
        offset * ones,
        effect * ones[:, None],
        shape * ones,
        covariates,
        *path,
        logp=_logp,
        random=_random,
        support_point=lambda rv, size, *parameters: parameters[-2][:, 2],
        signature="(),(k),(),(r,k),(r),(t),()->()",
        class_name="Spell",
        **kwargs,
    )
