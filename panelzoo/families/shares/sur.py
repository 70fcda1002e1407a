"""Maximum likelihood for attraction models by iterated SUR (Fok, 2003, section 2.4 and appendix 3.A)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, stats

from panelzoo.blocks.restrictions import Restrictions, effect_basis
from panelzoo.blocks.share_data import ShareData
from panelzoo.errors import InputError
from panelzoo.likelihoods.shares import reach_and_holes

_MOST_ITERATIONS = 1000


@dataclass(frozen=True)
class System:
    """One market's regression. Of each week only the first `used` brands count, but for the `holes`."""

    outcome: np.ndarray  # (week, brand)
    regressors: np.ndarray  # (week, brand, coefficient)
    used: np.ndarray
    independent: bool = False  # RCM
    regime: np.ndarray | None = None  # by week: each regime has its own covariance
    holes: np.ndarray | None = None  # (week, brand)

    @property
    def counted(self) -> np.ndarray:
        leading = np.arange(self.outcome.shape[1]) < self.used[:, None]
        return leading if self.holes is None else leading & ~self.holes


@dataclass(frozen=True)
class Estimate:
    coefficients: np.ndarray  # of least norm, where some are not identified
    residuals: np.ndarray  # (week, contrast); a hole's error is at its expectation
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
    reach, holes = reach_and_holes(data.counted[rows, :brands])
    return System(outcome, np.concatenate(parts, axis=2), reach, form.covariance == "RCM", holes=holes)


def _free_whitener(squares: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each row from the weeks that have its contrast, which is the maximum for nested patterns."""
    whitener = np.eye(squares.shape[1])
    for c in np.flatnonzero(counted.any(axis=0)):
        own = squares[counted[:, c], : c + 1, : c + 1]
        whitener[c, : c + 1] = np.linalg.inv(np.linalg.cholesky(own.mean(axis=0)))[c]
    return whitener


def _independent_whitener(errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """By direct maximisation: the shortcut of appendix 2.A takes the precision for diagonal, which it is not."""
    basis, patterns = linalg.helmert(errors.shape[1]), []
    for brands in np.unique(counted, axis=0):
        rows = linalg.helmert(brands.sum()) @ np.eye(len(brands))[brands]
        patterns.append((rows, errors[(counted == brands).all(axis=1)] @ rows.T))
    scale = np.mean(np.concatenate([own.ravel() for _, own in patterns]) ** 2)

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


def _given_the_others(loadings: np.ndarray, holes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """For each week, the map that puts the holes' errors at their expectation, and their covariance.

    Also what integrating them out adds to the log likelihood, apart from the squared errors.
    """
    identity, own = np.eye(holes.shape[1]), loadings * holes[:, None, :]
    if not holes.any():
        return identity, 0 * identity, 0.0
    precision = own.mT @ own + identity * ~holes[:, None, :]
    covariance = np.linalg.inv(precision) * holes[:, None, :]
    constant = 0.5 * (holes.sum() * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1].sum())
    return identity - covariance @ own.mT @ loadings, covariance, float(constant)


def _covariance_parameters(counted: np.ndarray, independent: bool) -> int:
    """The data tell the variance of the difference between any two brands that are on sale together."""
    together = np.argwhere(np.triu(counted.T @ counted, 1))
    sums = np.eye(counted.shape[1])[together].sum(axis=1)
    return int(np.linalg.matrix_rank(sums)) if independent else len(together)


def iterated_sur(system: System) -> Estimate:
    """Generalised least squares and the covariance in turn. With holes, the latter is a step of EM."""
    brands, size = system.counted, system.outcome.shape[1] - 1
    basis, counted = linalg.helmert(size + 1), np.arange(1, size + 1) < system.used[:, None]
    holes = ~brands & (np.arange(size + 1) < system.used[:, None])
    columns = np.dstack([system.outcome, system.regressors])
    regime = np.zeros(len(columns), int) if system.regime is None else system.regime
    regimes = [regime == label for label in np.unique(regime)]
    whiteners, previous = np.tile(np.eye(size), (len(columns), 1, 1)), -np.inf
    for iteration in range(_MOST_ITERATIONS):
        diagonal = np.einsum("tcc->tc", whiteners)[counted]
        if diagonal.max() > 1e6:  # an exact fit: the likelihood has no maximum
            break
        try:
            loadings = whiteners @ basis * counted[:, :, None]
            complete, covariance, value = _given_the_others(loadings, holes)
            white = (loadings @ complete @ columns)[counted]
            solution, _, rank, _ = linalg.lstsq(white[:, 1:], white[:, 0], cond=1e-9, lapack_driver="gelsy")
            errors = (complete @ (columns @ np.r_[1.0, -solution])[:, :, None])[:, :, 0]
            residuals = errors @ basis.T
            value += (np.log(diagonal) + stats.norm.logpdf(white @ np.r_[1.0, -solution])).sum()
            value += 0.5 * np.log(brands.sum(axis=1) / system.used).sum()
            # EM creeps where two brands share few weeks, by amounts that no test could notice.
            if value - previous < (1e-5 if iteration == _MOST_ITERATIONS - 1 else 1e-9):
                covariances = sum(
                    _covariance_parameters(brands[rows], system.independent) for rows in regimes
                )
                return Estimate(solution, residuals, float(value), int(rank + covariances), int(rank))
            previous = value
            squares = residuals[:, :, None] * residuals[:, None, :] + basis @ covariance @ basis.T
            for rows in regimes:
                whiteners[rows] = (
                    _independent_whitener(errors[rows], brands[rows])
                    if system.independent
                    else _free_whitener(squares[rows], counted[rows])
                )
        except np.linalg.LinAlgError:
            break
    raise InputError(
        f"{len(columns)} weeks are too few for maximum likelihood with {columns.shape[2] - 1} coefficients."
    )


def likelihood_ratio(restricted: Estimate, general: Estimate, weeks: Sequence[int]) -> dict[str, float]:
    """The test, with a Bartlett-style factor for short samples; `weeks` are those of each covariance regime."""
    statistic = max(2 * (general.log_likelihood - restricted.log_likelihood), 0.0)
    dof = general.parameters - restricted.parameters
    equations = general.residuals.shape[1]
    per_equation = (general.mean_parameters + restricted.mean_parameters) / 2 / equations
    factor = max(1 - per_equation / sum(weeks) - (equations + 1) / 2 / min(weeks), 0.1)
    p_value = stats.chi2.sf(statistic * factor, dof) if dof > 0 else 1.0
    return {"lr": statistic, "dof": dof, "p_value": float(p_value)}
