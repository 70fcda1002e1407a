"""Priors on a covariance matrix, sampled through its Cholesky factor.

Each has one unconstrained free variable, `<name>_packed`, which lists matrix entries row by row.
"""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln, multigammaln
from scipy.stats import invwishart

from panelzoo.errors import InputError
from panelzoo.likelihoods.fused import Tensor


@cache
def below_diagonal(size: int) -> tuple[np.ndarray, ...]:
    """Rows and columns. Finding them anew would take a tenth of a fast sampler's draw."""
    return np.tril_indices(size, -1)


def pack(cholesky: np.ndarray) -> np.ndarray:
    """The logs of the diagonal, then the entries below it."""
    rows, columns = below_diagonal(cholesky.shape[-1])
    return np.concatenate([np.log(np.diagonal(cholesky, 0, -2, -1)), cholesky[..., rows, columns]], axis=-1)


def unpack(packed: Tensor, size: int) -> Tensor:
    rows, columns = np.tril_indices(size, -1)
    position = np.diag(np.arange(size))
    position[rows, columns] = size + np.arange(len(rows))
    entries = packed[position.ravel()].reshape((size, size))
    return pt.exp(entries * np.eye(size)) * np.eye(size) + entries * np.tri(size, k=-1)


def inverse_wishart_cholesky(
    name: str, size: int, dof: float, scale: float, along: str | None = None, relative: bool = False
) -> Tensor:
    """The Cholesky factor of Sigma ~ InverseWishart(scale * I, dof), or one for each label of the dim `along`.

    A `relative` one is multiplied by free scales afterwards, so its prior does not set the spreads.
    """
    if dof <= size - 1:
        raise InputError(
            f"The inverse Wishart prior of {name!r} needs more than {size - 1} degrees of freedom for its "
            f"{size} dimensions, and has {dof:g}. Raise its `_dof` prior."
        )
    constant = 0.5 * dof * size * np.log(scale / 2) - multigammaln(dof / 2, size) + size * np.log(2)
    power = -(dof + size + 1) + (size + 1 - np.arange(size))  # the density's, then the Jacobian's

    count = len(pm.modelcontext(None).coords[along]) if along else 0

    def logp(packed: Tensor, *_: Tensor) -> Tensor:
        if packed.ndim > 1:
            return pt.stack([logp(packed[k]) for k in range(count)])
        inverse = pt.linalg.solve_triangular(unpack(packed, size), np.eye(size), lower=True)
        return constant + (power * packed[:size]).sum() - 0.5 * scale * (inverse**2).sum()

    def random(*_: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
        draws = invwishart(dof, scale * identity).rvs(size or 1, random_state=rng)
        return pack(np.linalg.cholesky(np.reshape(draws, (*(size or ()), *identity.shape))))

    identity = np.eye(size)
    if along:
        pm.modelcontext(None).add_coord(f"{name}_entry", range(size * (size + 1) // 2))
    packed = pm.CustomDist(
        f"{name}_packed",
        pack(np.sqrt(scale / dof) * identity),
        np.array(float(dof)),
        np.array(float(scale)),
        logp=logp,
        random=random,
        support_point=lambda rv, size, typical, *_: pt.tile(typical, (count, 1)) if along else typical,
        signature="(p),(),()->(p)",
        class_name="RelativeWishartCholesky" if relative else "InverseWishartCholesky",
        **({"dims": (along, f"{name}_entry"), "size": (count,)} if along else {}),
    )
    return pt.stack([unpack(packed[k], size) for k in range(count)]) if along else unpack(packed, size)


def lkj_cholesky(name: str, size: int, shape: float, independent: int = 0) -> Tensor:
    """The Cholesky factor of a correlation matrix ~ LKJ(shape), the last `independent` terms uncorrelated.

    Row k of the factor is (v, 1) scaled to length one, where v holds k free numbers. Under the LKJ prior
    the rows are independent, and each v is a multivariate Student-t.
    """
    joint = size - independent
    if joint < 2:
        return pt.eye(size)
    rows, columns = np.tril_indices(joint, -1)
    in_row = (rows == np.arange(joint)[:, None]).astype(float)
    power, length = joint + 2 * shape - 1, np.arange(joint)
    constant = (gammaln(power / 2) - gammaln((power - length) / 2) - length / 2 * np.log(np.pi)).sum()

    def logp(packed: Tensor, *_: Tensor) -> Tensor:
        return constant - power / 2 * pt.log1p((in_row * packed**2).sum(axis=1)).sum()

    def random(*_: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
        spread = np.sqrt(rng.chisquare(power - length, (*(size or ()), joint)))[..., rows]
        return rng.normal(size=spread.shape) / spread

    packed = pm.CustomDist(
        f"{name}_packed",
        np.zeros(len(rows)),
        np.array(float(shape)),
        logp=logp,
        random=random,
        support_point=lambda rv, size, typical, *_: typical,
        signature="(p),()->(p)",
        class_name="LkjCholesky",
    )
    position, free = np.zeros((size, size), int), np.zeros((size, size))
    position[rows, columns], free[rows, columns] = np.arange(len(rows)), 1.0
    unscaled = packed[position.ravel()].reshape((size, size)) * free + np.eye(size)
    return unscaled / pt.sqrt((unscaled**2).sum(axis=1, keepdims=True))
