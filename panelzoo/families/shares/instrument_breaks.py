"""Whether a brand changed its use of an instrument (Fok, 2003, section 3.6). Each test is of an AR(1)."""

import numpy as np
from scipy import optimize, special, stats


def _squared_errors(y: np.ndarray, x: np.ndarray) -> float:
    return float(((y - x @ np.linalg.lstsq(x, y)[0]) ** 2).sum())


def _logit_maximum(y: np.ndarray, x: np.ndarray) -> float:
    """With a 0/1 lag the model is saturated, so its maximum is at the two observed frequencies."""
    groups = [y[x[:, 1] == last] for last in np.unique(x[:, 1])]
    return float(sum(len(g) * -(special.entr(g.mean()) + special.entr(1 - g.mean())) for g in groups))


def _tobit_maximum(y: np.ndarray, x: np.ndarray) -> float:
    """In Olsen's parameters, coefficients over sigma and 1 / sigma, in which it is concave."""
    seen = y > 0

    def loss(parameters: np.ndarray) -> float:
        index, inverse_sd = x @ parameters[:-1], parameters[-1]
        exact = np.log(inverse_sd) + stats.norm.logpdf(inverse_sd * y[seen] - index[seen])
        return float(-exact.sum() - special.log_ndtr(-index[~seen]).sum())

    return -float(optimize.minimize(loss, [0.0, 0.0, 1.0], bounds=[(None, None)] * 2 + [(1e-6, 1e3)]).fun)


def _is_censored(values: np.ndarray) -> bool:
    """Often exactly zero and otherwise above it, by amounts that come close to it."""
    positive = values[values > 0]
    return bool(values.min() == 0 and (values == 0).mean() > 0.05 and positive.min() < 2 * positive.std())


def break_test(
    now: np.ndarray, last: np.ndarray, after: np.ndarray, logged: bool = False
) -> dict[str, float | str]:
    """Logit for a series of two values, Tobit for one that is censored at zero, and otherwise Chow's test.

    In logs, zero is only a price of 1.00, and censors nothing.
    """
    levels = np.unique([now, last])
    binary = len(levels) <= 2
    censored = not (binary or logged) and now.any() and _is_censored(now)
    if binary:
        now, last = (1.0 * np.isin(values, levels[1:]) for values in (now, last))
    result: dict[str, float | str] = {"test": "logit" if binary else "Tobit" if censored else "Chow"}
    result |= {"statistic": np.nan, "p_value": np.nan}
    if min(after.sum(), (~after).sum()) < 5 or np.ptp(now) == 0:
        return result
    scale = 1.0 if binary else now.std()
    y, x = now / scale, np.c_[np.ones(len(now)), last / scale]
    measure = _logit_maximum if binary else _tobit_maximum if censored else _squared_errors
    pooled, split = measure(y, x), measure(y[after], x[after]) + measure(y[~after], x[~after])
    if binary or censored:
        statistic = max(2 * (split - pooled), 0.0)
        return result | {
            "statistic": statistic,
            "p_value": float(stats.chi2.sf(statistic, 2 if binary else 3)),
        }
    statistic = (pooled - split) / 2 / max(split / (len(y) - 4), 1e-300)
    return result | {"statistic": statistic, "p_value": float(stats.f.sf(statistic, 2, len(y) - 4))}
