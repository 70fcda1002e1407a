"""Priors on a covariance matrix, sampled through its Cholesky factor.

The free variable is `packed`: the logs of the factor's diagonal, then the entries below it by row.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import multigammaln
from scipy.stats import invwishart

from panelzoo.errors import InputError
from panelzoo.models.likelihoods.fused import Tensor


def pack(cholesky: np.ndarray) -> np.ndarray:
    rows, columns = np.tril_indices(cholesky.shape[-1], -1)
    return np.concatenate([np.log(np.diagonal(cholesky, 0, -2, -1)), cholesky[..., rows, columns]], axis=-1)


def unpack(packed: Tensor, size: int) -> Tensor:
    rows, columns = np.tril_indices(size, -1)
    position = np.diag(np.arange(size))
    position[rows, columns] = size + np.arange(len(rows))
    entries = packed[position.ravel()].reshape((size, size))
    return pt.exp(entries * np.eye(size)) * np.eye(size) + entries * np.tri(size, k=-1)


def inverse_wishart_cholesky(name: str, size: int, dof: float, scale: float) -> Tensor:
    """The Cholesky factor of Sigma ~ InverseWishart(scale * I, dof)."""
    if dof <= size - 1:
        raise InputError(
            f"The inverse Wishart prior of {name!r} needs more than {size - 1} degrees of freedom for its "
            f"{size} dimensions, and has {dof:g}. Raise its `_dof` prior."
        )
    constant = 0.5 * dof * size * np.log(scale / 2) - multigammaln(dof / 2, size) + size * np.log(2)
    power = -(dof + size + 1) + (size + 1 - np.arange(size))  # the density's, then the Jacobian's

    def logp(packed: Tensor, _: Tensor) -> Tensor:
        inverse = pt.linalg.solve_triangular(unpack(packed, size), np.eye(size), lower=True)
        return constant + (power * packed[:size]).sum() - 0.5 * scale * (inverse**2).sum()

    def random(_: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
        draws = invwishart(dof, scale * identity).rvs(size or 1, random_state=rng)
        return pack(np.linalg.cholesky(np.reshape(draws, (*(size or ()), *identity.shape))))

    identity = np.eye(size)
    packed = pm.CustomDist(
        f"{name}_packed",
        pack(np.sqrt(scale / dof) * identity),
        logp=logp,
        random=random,
        support_point=lambda rv, size, typical: typical,
        signature="(p)->(p)",
        class_name="InverseWishartCholesky",
    )
    return unpack(packed, size)
