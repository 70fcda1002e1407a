"""A quick plain logit, to see what the choices say before anything is sampled."""

import numpy as np
import pandas as pd
from scipy.special import softmax

CLEAR = 3.5  # standard errors
_MOST_OCCASIONS, _MOST_CELLS, _MOST_STEPS = 20_000, 10_000_000, 25


def pooled_logit(
    x: np.ndarray,
    available: np.ndarray,
    choice: np.ndarray,
    household: np.ndarray,
    *,
    intercepts: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The effects of `x` (occasion, brand, covariate), and standard errors that allow for repeated choices."""
    step = 1 + max(len(x) // _MOST_OCCASIONS, available.size * sum(x.shape[1:]) // _MOST_CELLS)
    x, available, choice, household = (own[::step] for own in (x, available, choice, household))
    scale, brands = np.where(np.ptp(x[available], axis=0) > 0, x[available].std(axis=0), 1.0), x.shape[1]
    dummies = np.broadcast_to(np.eye(brands, brands * intercepts), (len(x), brands, brands * intercepts))
    x = np.dstack([x / scale, dummies])
    x = x - x[np.arange(len(x)), choice][:, None]
    beta, ridge = np.zeros(x.shape[2]), 0.01 * np.eye(x.shape[2])  # which keeps a perfect fit finite
    for _ in range(_MOST_STEPS):
        chance = softmax(np.where(available, x @ beta, -np.inf), axis=1)
        scores = -np.einsum("nj,njk->nk", chance, x)
        spread = ((x + scores[:, None]) * np.sqrt(chance)[..., None]).reshape(-1, len(beta))
        inverse = np.linalg.inv(spread.T @ spread + ridge)
        move = inverse @ (scores.sum(axis=0) - ridge @ beta)
        beta += move / max(1.0, np.abs(move).max())
        if np.abs(move).max() < 1e-4:
            break
    totals = pd.DataFrame(scores).groupby(household).sum().to_numpy() @ inverse
    errors = np.sqrt(np.maximum((totals**2).sum(axis=0), np.diag(inverse)))
    return beta[: len(scale)] / scale, errors[: len(scale)] / scale
