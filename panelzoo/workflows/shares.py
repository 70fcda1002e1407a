"""The general-to-specific search of Fok (2003), section 2.5, and a rolling back-test of share forecasts."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from panelzoo.blocks.restrictions import DYNAMICS, EFFECTS, Restrictions
from panelzoo.blocks.share_data import ShareData
from panelzoo.data_loaders.panels import names, noted, notes_of
from panelzoo.data_loaders.shares.history import earlier_rows, take_rows
from panelzoo.errors import InputError
from panelzoo.families.shares.reading import fitted
from panelzoo.families.shares.scores import error_table, forecast_errors
from panelzoo.families.shares.sur import System, iterated_sur, likelihood_ratio, system_of
from panelzoo.registry import find_model
from panelzoo.runs.family import Data
from panelzoo.workflows.fitting import Model, fit, prepare

Part = tuple[str, str]  # what is restricted, and the instrument if any


@dataclass(frozen=True)
class Search:
    settings: dict[str, Any]  # for `fit("attraction", data, **settings)`
    lag_tests: pd.DataFrame
    tests: pd.DataFrame
    notes: list[str]

    def toml(self) -> str:
        def written(value: Any) -> str:
            if isinstance(value, dict):
                return "{" + ", ".join(f"{written(key)} = {written(own)}" for key, own in value.items()) + "}"
            return json.dumps(value, ensure_ascii=False)

        return "".join(f"{name} = {written(value)}\n" for name, value in self.settings.items())


def serial_correlation(system: System, period: np.ndarray) -> dict[str, float]:
    """The LM test that last week's residuals predict this week's, with Edgerton and Shukur's small-sample factor."""
    fit = iterated_sur(system)
    size = fit.residuals.shape[1]
    residuals = fit.residuals * (np.arange(1, size + 1) < system.used[:, None])
    lagged = np.nan_to_num(take_rows(residuals, earlier_rows(np.zeros(len(period), int), period, 1)[:, 1]))
    regressors = np.c_[system.regressors[:, 0], lagged]  # in the general model, every equation's
    # The contrasts that most weeks have, in those weeks.
    size = int(np.quantile(system.used, 0.25, method="lower")) - 1
    own, regressors = residuals[system.used > size, :size], regressors[system.used > size]
    solution, _, rank, _ = np.linalg.lstsq(regressors, own, rcond=1e-9)
    left = own - regressors @ solution
    spare = len(own) - rank + lagged.shape[1]
    statistic = spare * (size - np.trace(np.linalg.solve(own.T @ own, left.T @ left)))
    dof = size * lagged.shape[1]
    return {"lm": statistic, "dof": dof, "p_value": float(stats.chi2.sf(statistic, dof))}


def _imposing(lags: int, instruments: list[str], choices: dict[Part, str]) -> Restrictions:
    effects = [choices.get(("effects", name), "NR") for name in instruments]
    lagged = [choices.get(("lagged effects", name), "NR") for name in instruments]
    lagged = [effect if own == "NR" else own for effect, own in zip(effects, lagged, strict=True)]
    dynamics, covariance = (choices.get((part, ""), "NR") for part in ("dynamics", "covariance"))
    return Restrictions(lags, effects, lagged, dynamics, covariance)


def search(data: Data, max_lags: int = 3, level: float = 0.05, **settings: Any) -> Search:
    """Choose the lag order by LM tests and the restrictions by LR tests. `settings` say how to read `data`."""
    if not (max_lags >= 1 and 0 < level < 1):
        raise InputError("--max-lags must be at least 1, and --level between 0 and 1.")
    specification, panel, _ = prepare("attraction", data, **settings)
    instruments, notes = names(panel, "x"), notes_of(panel)
    lag_tests = {}
    for lags in range(1, max_lags + 1):
        sample = fitted(panel, replace(specification.options, lags=lags))
        regressors = 1 + panel.sizes["brand"] * (len(instruments) * (lags + 1) + lags)
        if sample.sizes["obs"] < regressors + 3 * panel.sizes["brand"]:
            model = f"the general model of order {lags} ({regressors} regressors)"
            problem = f"{sample.sizes['obs']} weeks are too few for {model}."
            if lags == 1:
                raise InputError(f"{problem} Use fewer instruments or brands.")
            notes.append(problem)
            break
        tensors = ShareData(sample, specification.design)
        general = _imposing(lags, instruments, {})
        lag_tests[lags] = serial_correlation(system_of(tensors, general), sample["period"].values)
        if lag_tests[lags]["p_value"] >= level:
            break
    if lag_tests[general.lags]["p_value"] < level:
        notes.append(f"The residuals are still serially correlated at order {general.lags}.")

    unrestricted = iterated_sur(system_of(tensors, general))

    def test(choices: dict[Part, str]) -> dict[str, float]:
        restricted = iterated_sur(system_of(tensors, _imposing(general.lags, instruments, choices)))
        return likelihood_ratio(restricted, unrestricted, [len(unrestricted.residuals)])

    ladders: dict[Part, tuple[str, ...]] = {("covariance", ""): ("RCM",), ("dynamics", ""): DYNAMICS[1:]}
    for name in instruments:
        ladders |= {("effects", name): EFFECTS[1:], ("lagged effects", name): ("none",)}
    tests = {(*part, step): test({part: step}) for part, ladder in ladders.items() for step in ladder}
    passed = {
        part: [step for step in ladder if tests[*part, step]["p_value"] >= level]
        for part, ladder in ladders.items()
    }
    if tests["covariance", "", "RCM"]["dof"] == 0:  # with two or three brands it saves nothing
        passed["covariance", ""] = []
    while True:  # impose the strongest that passed; while they fail together, relax the least supported
        choices = {part: steps[-1] for part, steps in passed.items() if steps}
        joint = test(choices)
        if joint["p_value"] >= level:
            break
        passed[min(choices, key=lambda part: tests[part[0], part[1], choices[part]]["p_value"])].pop()

    table = pd.DataFrame.from_dict(tests | {("all imposed", "", ""): joint}, orient="index")
    table["imposed"] = [choices.get((what, name)) == step or not step for what, name, step in table.index]
    form = _imposing(general.lags, instruments, choices)
    chosen = {name: own for name, own in asdict(specification.reading).items() if own not in (None, {})}
    chosen |= asdict(form)
    for name in ("effects", "lagged_effects"):
        chosen[name] = [f"{x}={step}" for x, step in zip(instruments, chosen[name], strict=True)]
    lag_table = pd.DataFrame.from_dict(lag_tests, orient="index").rename_axis("lags")
    return Search(chosen, lag_table, table.rename_axis(["part", "instrument", "restriction"]), notes)


def backtest(model: Model, data: Data, origins: int = 4, horizon: int = 4, **settings: Any) -> pd.DataFrame:
    """Fit anew at each of `origins` weeks, `horizon` apart, and forecast that far under the real marketing.

    Returns the root mean squared error in share points by weeks ahead. `settings` go to `fit`.
    """
    if find_model(model).entry.family != "shares":
        raise InputError("A back-test needs a market-share model.")
    if min(origins, horizon) < 1 or settings.get("holdout"):
        raise InputError("--origins and --horizon must be at least 1, and they take the place of --holdout.")
    errors, notes = [], []
    for origin in range(origins, 0, -1):
        settings["holdout"] = f"last:{origin * horizon}"
        run = fit(model, data, **settings)
        errors.append(forecast_errors(run, np.random.default_rng([run.sampling.seed, origin]), horizon))
        if not run.verdict.converged:
            notes.append(f"{origin * horizon} weeks before the end: {run.verdict}")
    if not (errors := [part for part in errors if part]):
        raise InputError("No origin is followed by a week with data.")
    return noted(error_table(xr.concat(errors, "row")), *notes)
