"""Whether a brand changed its use of an instrument (Fok, 2003, section 3.6). Each test is of an AR(P)."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

MOST_LAGS = 4
_WEEKS_PER_COEFFICIENT = 5  # on each side of the break


def _squared_errors(y: np.ndarray, x: np.ndarray) -> float:
    return float(((y - x @ np.linalg.lstsq(x, y)[0]) ** 2).sum())


def _logit_maximum(y: np.ndarray, x: np.ndarray) -> float:
    """Where the lags decide the outcome, the maximum is a limit, which the search comes as near to as matters."""
    signed = x * (2 * y[:, None] - 1)

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        index = signed @ coefficients
        return -special.log_expit(index).sum(), -special.expit(-index) @ signed

    return -float(optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, tol=1e-9).fun)


def _normal_maximum(y: np.ndarray, x: np.ndarray) -> float:
    """But for a constant."""
    return -len(y) / 2 * float(np.log(max(_squared_errors(y, x), 1e-20)))


def _tobit_maximum(y: np.ndarray, x: np.ndarray) -> float:
    """In Olsen's parameters, coefficients over sigma and 1 / sigma, in which it is concave."""
    seen = y > 0

    def loss(parameters: np.ndarray) -> float:
        index, inverse_sd = x @ parameters[:-1], parameters[-1]
        exact = np.log(inverse_sd) + stats.norm.logpdf(inverse_sd * y[seen] - index[seen])
        return float(-exact.sum() - special.log_ndtr(-index[~seen]).sum())

    start, bounds = np.r_[np.zeros(x.shape[1]), 1.0], [(None, None)] * x.shape[1] + [(1e-6, 1e3)]
    return -float(optimize.minimize(loss, start, bounds=bounds).fun)


def _is_censored(values: np.ndarray) -> bool:
    """Often exactly zero and otherwise above it, by amounts that come close to it."""
    positive = values[values > 0]
    return bool(values.min() == 0 and (values == 0).mean() > 0.05 and positive.min() < 2 * positive.std())


def _order(y: np.ndarray, x: np.ndarray, after: np.ndarray, maximum: Callable[..., float]) -> int:
    """By BIC, on the weeks that have all lags. Each side has its own level, or a shift would pass for persistence."""
    for most in range(x.shape[1] - 1, 1, -1):
        known = np.isfinite(x[:, : most + 1]).all(axis=1)
        if np.bincount(after[known], minlength=2).min() >= _WEEKS_PER_COEFFICIENT * (most + 1):
            fits = [maximum(y[known], np.c_[x[:, : p + 1], after][known]) for p in range(1, most + 1)]
            return 1 + int(np.argmax(fits - np.arange(most) * np.log(known.sum()) / 2))
    return 1


def break_test(
    now: np.ndarray, earlier: np.ndarray, after: np.ndarray, logged: bool = False
) -> dict[str, float | str]:
    """Logit for a series of two values, Tobit for one that is censored at zero, and otherwise Chow's test.

    `earlier` is (week, lag), with NaN where a lag beyond the first is unknown. In logs, zero is only a price of
    1.00, and censors nothing.
    """
    values = np.c_[now, earlier]
    levels = np.unique(values[np.isfinite(values)])
    binary = len(levels) <= 2
    censored = not (binary or logged) and now.any() and _is_censored(now)
    result: dict[str, float | str] = {"test": "logit" if binary else "Tobit" if censored else "Chow"}
    result |= {"lags": np.nan, "statistic": np.nan, "p_value": np.nan}
    if min(after.sum(), (~after).sum()) < 5 or np.ptp(now) == 0:
        return result
    values = (values - levels[0]) / np.ptp(levels) if binary else values / now.std()
    y, x = values[:, 0], np.c_[np.ones(len(now)), values[:, 1:]]
    maximum = _logit_maximum if binary else _tobit_maximum if censored else _normal_maximum
    size = 1 + _order(y, x, after, maximum)
    known = np.isfinite(x[:, :size]).all(axis=1)
    y, x, after = y[known], x[known, :size], after[known]
    measure = maximum if binary or censored else _squared_errors
    pooled, split = measure(y, x), measure(y[after], x[after]) + measure(y[~after], x[~after])
    if binary or censored:
        statistic = max(2 * (split - pooled), 0.0)
        p_value = stats.chi2.sf(statistic, size + censored)
    else:
        statistic = (pooled - split) / size / max(split / (len(y) - 2 * size), 1e-300)
        p_value = stats.f.sf(statistic, size, len(y) - 2 * size)
    return result | {"lags": size - 1, "statistic": statistic, "p_value": float(p_value)}
