"""A mixture of multivariate normals, with the component summed out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.likelihoods.fused import Tensor


def log_components(value: Tensor, shares: Tensor, means: Tensor, roots: Tensor) -> Tensor:
    """(unit, component): the log of each one's share times its density. Shapes are as in `NormalMixture`."""
    count, size = roots.type.shape[-3:-1]
    roots, columns = roots.reshape((count, size, size)), []
    for k in range(count):
        inverse = pt.linalg.solve_triangular(roots[k], np.eye(size), lower=True)
        distance = (((value - means[:, k]) @ inverse.T) ** 2).sum(axis=1)
        columns.append(-0.5 * (distance + size * np.log(2 * np.pi)) - pt.log(pt.diagonal(roots[k])).sum())
    return pt.log(shares) + pt.stack(columns, axis=1)


def _draw(shares: Any, means: Any, roots: Any, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    component = (rng.random((len(shares), 1)) > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
    noise = roots.reshape(roots.shape[-3:])[component] @ rng.normal(size=(len(shares), means.shape[-1], 1))
    return means[np.arange(len(shares)), component] + noise[:, :, 0]


def NormalMixture(name: str, shares: Tensor, means: Tensor, roots: Tensor, **kwargs: Any) -> Tensor:
    """From shares (unit, component), means (unit, component, k) and Cholesky factors (component, k, k).

    The shape of `roots` must be known.
    """
    return pm.CustomDist(
        name,
        shares,
        means,
        roots,
        logp=lambda *inputs: pt.logsumexp(log_components(*inputs), axis=1),
        random=_draw,
        support_point=lambda rv, size, shares, means, roots: (shares[:, :, None] * means).sum(axis=1),
        signature="(c),(c,k),(c,k,k)->(k)",
        class_name="NormalMixture",
        **kwargs,
    )
