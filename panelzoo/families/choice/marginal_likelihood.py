"""The Gelfand-Dey estimate of the marginal likelihood, for comparison with published tables."""

import warnings

import numpy as np
import pymc as pm
from arviz_stats.base import array_stats
from scipy.special import logsumexp, softmax
from scipy.stats import chi2

from panelzoo.inference.density import Density
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.priors import require_plain_prior
from panelzoo.runs.run import Run

_DRAWS = 1000


_MOST_NUMBERS = 50_000_000


_MASS = 0.99


def _fitted_normal(fitting: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squared distances and log densities of `points` under independent normals per block; both (draw, block, k)."""
    mean = fitting.mean(axis=0)
    deviations = (fitting - mean).transpose(1, 2, 0)
    root = np.linalg.cholesky(deviations @ deviations.mT / (len(fitting) - 1))
    distance = (np.linalg.solve(root, (points - mean).transpose(1, 2, 0)) ** 2).sum(axis=(0, 1))
    return distance, -0.5 * (distance + mean.size * np.log(2 * np.pi)) - np.log(
        np.diagonal(root, 0, 1, 2)
    ).sum()


def gelfand_dey(run: Run, model: pm.Model, unit_of_row: np.ndarray) -> dict[str, float]:
    """The log marginal likelihood from 1 / p(y) = E[g / (prior * likelihood)], and how far to trust it.

    g is a truncated normal with one block for the population and one per household or member, fitted to
    half of the draws and averaged over the other half. Empty where it cannot be computed.
    """
    require_plain_prior(model, model.basic_RVs, "No marginal likelihood")
    density = Density(model, unit_of_row)
    if len(density.variables) < len(model.free_RVs) or density.size * _DRAWS > _MOST_NUMBERS:
        return {}
    logp, sizes = interpreted(density.values, [density.logp]), run.posterior.sizes
    spread = np.unique(np.linspace(0, sizes["draw"] - 1, max(1, _DRAWS // sizes["chain"])).astype(int))
    positions = density.unconstrained(run.posterior.isel(draw=spread)).reshape(-1, density.size)
    fitting, points = np.array_split(positions, 2)
    population, households = density.blocks()
    rest = np.setdiff1d(np.arange(density.size), np.r_[population, households.ravel()])
    blocks = [block for block in (population[None], households, rest[:, None]) if block.size]
    if len(fitting) < 2 * max(block.shape[1] for block in blocks) + 30:
        return {}
    try:
        distance, log_g = np.sum(
            [_fitted_normal(fitting[:, block], points[:, block]) for block in blocks], axis=0
        )
    except np.linalg.LinAlgError:  # a chain that never moved
        return {}
    inside = distance < chi2.ppf(_MASS, density.size)
    log_ratio = (log_g - np.log(_MASS) - [logp(density.unflatten(point))[0] for point in points])[inside]
    if len(log_ratio) < 30:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        pareto_k = float(array_stats.psislw(-log_ratio)[1])
    return {
        "log_marginal_likelihood": float(np.log(len(points)) - logsumexp(log_ratio)),
        "effective_draws": float(1 / (softmax(log_ratio) ** 2).sum()),
        "pareto_k": pareto_k,
    }
