"""Huang and Wand's (2013) prior on a covariance matrix, in which every standard deviation is half-t.

Unlike the inverse Wishart, it has density at a spread of zero. It is a mixture of inverse Wisharts,

    Sigma | a ~ InverseWishart(2 nu diag(1 / a), nu + size - 1),   a_k ~ InverseGamma(1 / 2, 1 / scale^2)

so Gibbs steps stay conjugate. The graph has the a_k integrated out.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln, multigammaln
from scipy.stats import invwishart

from panelzoo.likelihoods.covariance import pack, unpack
from panelzoo.likelihoods.fused import Tensor

NU = 4.0  # each correlation then has a density proportional to 1 - r^2


def pack_relative(cholesky: np.ndarray) -> np.ndarray:
    """The logs of the diagonal, then the entries below it over their row's diagonal, which leaves NUTS no funnel."""
    size, diagonal = cholesky.shape[-1], np.diagonal(cholesky, 0, -2, -1)
    return np.concatenate([np.log(diagonal), pack(cholesky / diagonal[..., None])[..., size:]], axis=-1)


def _unpack_relative(packed: Tensor, size: int) -> Tensor:
    return pt.exp(packed[:size])[:, None] * unpack(packed * (np.arange(size * (size + 1) // 2) >= size), size)


def half_t_cholesky(name: str, size: int, scale: float) -> Tensor:
    """The Cholesky factor of a covariance whose standard deviations are `scale` times a half-t."""
    dof, identity = NU + size - 1, np.eye(size)
    each = dof / 2 * np.log(NU) - np.log(scale) + gammaln((dof + 1) / 2) - gammaln(0.5) + np.log(2)
    constant = size * each - multigammaln(dof / 2, size)

    def logp(packed: Tensor, *_: Tensor) -> Tensor:
        inverse = pt.linalg.solve_triangular(_unpack_relative(packed, size), identity, lower=True)
        mixed = pt.log(NU * (inverse**2).sum(axis=0) + scale**-2).sum()
        return constant - dof * packed[:size].sum() - (dof + 1) / 2 * mixed

    def random(*_: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
        shape = (*(size or ()), *identity.shape)
        roots = np.linalg.cholesky(
            np.reshape(invwishart(dof, identity).rvs(size or 1, random_state=rng), shape)
        )
        return pack_relative(scale * np.sqrt(2 * NU * rng.standard_gamma(0.5, shape[:-1]))[..., None] * roots)

    packed = pm.CustomDist(
        f"{name}_packed",
        pack_relative(scale / 2 * identity),
        np.array(dof),
        np.array(float(scale)),
        logp=logp,
        random=random,
        support_point=lambda rv, size, typical, *_: typical,
        signature="(p),(),()->(p)",
        class_name="HalfTCholesky",
    )
    return _unpack_relative(packed, size)
