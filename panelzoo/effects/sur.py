"""Maximum likelihood for attraction models by iterated SUR (Fok, 2003, section 2.4 and appendix 3.A)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, stats

from panelzoo.errors import InputError
from panelzoo.models.restrictions import Restrictions, effect_basis
from panelzoo.models.share_data import ShareData


@dataclass(frozen=True)
class System:
    """One market's regression. Of each week only the first `used` brands count."""

    outcome: np.ndarray  # (week, brand)
    regressors: np.ndarray  # (week, brand, coefficient)
    used: np.ndarray
    independent: bool = False  # RCM
    regime: np.ndarray | None = None  # by week: each regime has its own covariance


@dataclass(frozen=True)
class Estimate:
    coefficients: np.ndarray  # of least norm, where some are not identified
    residuals: np.ndarray  # (week, contrast)
    log_likelihood: float
    parameters: int  # the identified ones, covariances included
    mean_parameters: int


def from_basis(basis: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Regressors (week, brand, coefficient) for an effect basis and its sources (week, brand)."""
    return np.einsum("cij,tj->tic", basis, sources)


def system_of(data: ShareData, form: Restrictions, market: int = 0) -> System:
    """The coefficients are the intercept contrasts, the effects by lag and instrument, then the dynamics by lag."""
    rows, brands = data.unit_of_row == market, int((data.brand_of[market] >= 0).sum())
    marketing, past = (
        tensor.get_value(borrow=True)[rows][:, :, :brands] for tensor in (data.marketing, data.past)
    )
    parts = [np.broadcast_to(linalg.helmert(brands).T, (len(past), brands, brands - 1))]
    for lag, k in np.ndindex(form.lags + 1, marketing.shape[3]):
        parts.append(from_basis(effect_basis(form.of_instrument(lag, k), brands), marketing[:, lag, :, k]))
    parts += [from_basis(effect_basis(form.dynamics, brands), past[:, lag]) for lag in range(form.lags)]
    outcome = (data.log_share.get_value(borrow=True) - data.typical.get_value(borrow=True))[rows, :brands]
    return System(
        outcome, np.concatenate(parts, axis=2), data.used.get_value()[rows], form.covariance == "RCM"
    )


def _free_whitener(residuals: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each row from the weeks that have its contrast, which is the maximum for nested patterns."""
    whitener = np.eye(residuals.shape[1])
    for c in np.flatnonzero(counted.any(axis=0)):
        own = residuals[counted[:, c], : c + 1]
        whitener[c, : c + 1] = np.linalg.inv(np.linalg.cholesky(own.T @ own / len(own)))[c]
    return whitener


def _independent_whitener(residuals: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """By direct maximisation: the shortcut of appendix 2.A takes the precision for diagonal, which it is not."""
    basis, scale = linalg.helmert(residuals.shape[1] + 1), (residuals[counted] ** 2).mean()
    sizes = counted.sum(axis=1)
    patterns = [(basis[:k], residuals[sizes == k, :k]) for k in np.unique(sizes)]

    def loss(variances: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = 0.0, np.zeros(len(variances))
        for rows, own in patterns:
            precision, scatter = np.linalg.inv((rows * variances) @ rows.T), own.T @ own / scale
            value += (precision * scatter).sum() - len(own) * np.linalg.slogdet(precision)[1]
            slope += np.diag(rows.T @ (len(own) * precision - precision @ scatter @ precision) @ rows)
        return value, slope

    bounds = [(1e-8, None)] * basis.shape[1]
    best = optimize.minimize(loss, np.ones(len(bounds)), jac=True, bounds=bounds, tol=1e-13).x * scale
    return np.linalg.inv(np.linalg.cholesky((basis * best) @ basis.T))


def iterated_sur(system: System) -> Estimate:
    size = system.outcome.shape[1] - 1
    basis, counted = linalg.helmert(size + 1), np.arange(1, size + 1) < system.used[:, None]
    outcome, regressors = system.outcome @ basis.T, basis @ system.regressors
    regime = np.zeros(len(outcome), int) if system.regime is None else system.regime
    regimes = [regime == label for label in np.unique(regime)]
    whiteners, previous = np.tile(np.eye(size), (len(outcome), 1, 1)), -np.inf
    for _ in range(1000):
        white = (whiteners @ np.dstack([outcome, regressors]))[counted]
        coefficients, _, rank, _ = linalg.lstsq(white[:, 1:], white[:, 0], cond=1e-9, lapack_driver="gelsy")
        residuals = outcome - regressors @ coefficients
        try:
            for rows in regimes:
                whiteners[rows] = (_independent_whitener if system.independent else _free_whitener)(
                    residuals[rows], counted[rows]
                )
        except np.linalg.LinAlgError:
            break
        diagonal = np.einsum("tcc->tc", whiteners)
        if diagonal.max() > 1e6:  # an exact fit: the likelihood has no maximum
            break
        value = float(
            (np.log(diagonal) + stats.norm.logpdf(np.einsum("tck,tk->tc", whiteners, residuals)))[
                counted
            ].sum()
        )
        if value - previous < 1e-9:
            free = [k * (k + 1) // 2 for k in (counted[rows].sum(axis=1).max() for rows in regimes)]
            covariances = sum(min(count, size + 1) if system.independent else count for count in free)
            return Estimate(coefficients, residuals, value, int(rank + covariances), int(rank))
        previous = value
    raise InputError(
        f"{len(outcome)} weeks are too few for maximum likelihood with {regressors.shape[2]} coefficients."
    )


def likelihood_ratio(restricted: Estimate, general: Estimate, weeks: Sequence[int]) -> dict[str, float]:
    """The test, with a Bartlett-style factor for short samples; `weeks` are those of each covariance regime."""
    statistic, dof = (
        max(2 * (general.log_likelihood - restricted.log_likelihood), 0.0),
        general.parameters - restricted.parameters,
    )
    equations = general.residuals.shape[1]
    per_equation = (general.mean_parameters + restricted.mean_parameters) / 2 / equations
    factor = max(1 - per_equation / sum(weeks) - (equations + 1) / 2 / min(weeks), 0.1)
    p_value = stats.chi2.sf(statistic * factor, dof) if dof > 0 else 1.0
    return {"lr": statistic, "dof": dof, "p_value": float(p_value)}
