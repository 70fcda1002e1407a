"""Evidence that an entry or exit shifted the incumbents' parameters, or their marketing."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

from panelzoo.blocks.share_data import ShareData
from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.shares.history import with_lags
from panelzoo.errors import InputError, Refused
from panelzoo.families.shares.instrument_breaks import MOST_LAGS, break_test
from panelzoo.families.shares.sur import System, from_basis, iterated_sur, likelihood_ratio, system_of
from panelzoo.inference.priors import log_prior_at_zero
from panelzoo.models.brand_entry import shift_basis
from panelzoo.reports.page import Blocks, Caution, TableBlock, section
from panelzoo.runs.edits import require_built_in_likelihood, require_zero_at_zero
from panelzoo.runs.run import Run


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
    variables = {
        "intercepts": "intercepts",
        **{x: f"x{k}" for k, x in enumerate(names(run.panel, "x"))},
        "covariance": "covariance",
    }
    factors = {}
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
    design, panel = run.specification.design, with_lags(run.panel, MOST_LAGS)
    panel = panel.isel(obs=~panel["held_out"].values)
    marketing, after = panel["recent_marketing"].values, panel["period"].values >= design.break_period
    rows = {}
    for j, brand in enumerate(names(panel, "brand")[: design.incumbents]):
        known = np.isfinite(marketing[:, :2, j]).all(axis=(1, 2))
        for k, name in enumerate(names(panel, "x")):
            series = marketing[known, :, j, k]
            rows[brand, name] = break_test(
                series[:, 0], series[:, 1:], after[known], bool(panel["logged"][k])
            )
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
