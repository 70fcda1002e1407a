"""Evidence that an entry or exit shifted the incumbents' parameters, or their marketing (Fok, 2003, section 3.6).

Each test of an instrument is of an AR(P).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

from panelzoo.blocks.share_data import ShareData
from panelzoo.data_loaders.panels import names, not_held_out
from panelzoo.data_loaders.shares.history import with_lags
from panelzoo.errors import InputError, Refused
from panelzoo.families.shares.sur import System, from_basis, iterated_sur, likelihood_ratio, system_of
from panelzoo.inference.priors import log_prior_at_zero
from panelzoo.models.brand_entry import shift_basis
from panelzoo.reports.page import Blocks, Caution, TableBlock, section
from panelzoo.runs.edits import require_built_in_likelihood, require_zero_at_zero
from panelzoo.runs.run import Run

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


def with_shifts(data: ShareData, options: Any, shifts: list[str]) -> System:
    instruments, brands, incumbents = data.coords["x"], len(data.coords["brand"]), data.design.incumbents or 0
    form, after = options.restrictions(instruments), data.after.get_value()
    system, parts = system_of(data, form), []
    if "intercepts" in shifts:
        parts.append(linalg.helmert(brands)[: incumbents - 1].T[None])
    for k in (k for k, name in enumerate(instruments) if name in shifts):
        parts.append(
            from_basis(shift_basis(form, k, brands, incumbents), data.marketing.get_value()[:, 0, :, k])
        )
    regressors = np.concatenate([system.regressors, *(part * after[:, None, None] for part in parts)], axis=2)
    return replace(system, regressors=regressors, regime=after if "covariance" in shifts else None)


def likelihood_ratio_tests(data: ShareData, options: Any) -> pd.DataFrame:
    """For each part: the model in which it shifts against the one in which it does not, the others as fitted."""
    fitted, rows = options.shifting(data.coords["x"]), {}
    for part in ["intercepts", *data.coords["x"], "covariance"]:
        others = [other for other in fitted if other != part]
        general, restricted = (with_shifts(data, options, shifts) for shifts in ([*others, part], others))
        weeks = [len(general.used)] if general.regime is None else np.bincount(general.regime).tolist()
        rows[part] = likelihood_ratio(iterated_sur(restricted), iterated_sur(general), weeks)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("shift")


def bayes_factors(run: Run) -> pd.Series:
    """log10 of the Savage-Dickey factor for each shift against none, from a normal fitted to its draws."""
    instruments, factors = {x: f"x{k}" for k, x in enumerate(names(run.panel, "x"))}, {}
    variables = {"intercepts": "intercepts", **instruments, "covariance": "covariance"}
    for part, stem in variables.items():
        if (name := f"{stem}_shift_raw") in run.posterior:
            if (variable := run.model[name]) not in run.model.free_RVs or variable.owner.op.ndim_supp:
                raise Refused(f"No Bayes factors: they need {name} to be free, with independent priors.")
            require_zero_at_zero(run, name, "intercept_shift" if part == "intercepts" else f"{stem}_shift")
            draws = run.posterior[name].values.reshape(-1, run.posterior[name].shape[-1])
            (prior,) = log_prior_at_zero(
                run.model, variable, np.ones((1, draws.shape[1]), bool), "No Bayes factors"
            )
            posterior = stats.multivariate_normal(draws.mean(axis=0), np.cov(draws.T), allow_singular=True)
            factors[part] = float(prior - posterior.logpdf(np.zeros(draws.shape[1]))) / np.log(10)
    return pd.Series(factors, name="log10_bayes_factor", dtype=float).rename_axis("shift")


def instrument_tests(run: Run) -> pd.DataFrame:
    design, panel = run.specification.design, not_held_out(with_lags(run.panel, MOST_LAGS))
    marketing, after = panel["recent_marketing"].values, panel["period"].values >= design.break_period
    rows = {}
    for j, brand in enumerate(names(panel, "brand")[: design.incumbents]):
        known = np.isfinite(marketing[:, :2, j]).all(axis=(1, 2))
        for k, name in enumerate(names(panel, "x")):
            series, logged = marketing[known, :, j, k], bool(panel["logged"][k])
            rows[brand, name] = break_test(series[:, 0], series[:, 1:], after[known], logged)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["brand", "instrument"])


@section("What shifted")
def shift_section(run: Run) -> Blocks:
    design, table = run.specification.design, bayes_factors(run).to_frame()
    try:
        require_built_in_likelihood(run, "and they are of that equation")
        tests = likelihood_ratio_tests(ShareData(run.fitted_panel, design), run.specification.options)
        table = tests.join(table)
    except InputError as error:
        yield Caution(f"No likelihood ratio tests: {error}")
    week = run.panel["week"].values[run.panel["period"].values >= design.break_period][0]
    caption = (
        "A small p-value, or a Bayes factor above 0 on this scale, favours a shift. The Bayes factors come from "
        "the fitted graph and its priors."
    )
    incumbents = ", ".join(names(run.panel, "brand")[: design.incumbents])
    yield f"The change is in week {week}. Incumbents: {incumbents}."
    yield TableBlock("shifts", caption, table)
    caption = "Whether the incumbents changed their own marketing."
    yield TableBlock("instrument_breaks", caption, instrument_tests(run))
