"""Coefficients in money."""

import numpy as np
import pandas as pd

from panelzoo.data_loaders.panels import names, position_in
from panelzoo.diagnostics.convergence import scalar_draws
from panelzoo.families.choice.coefficients.mean_effects import mean_effects
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.runs.edits import once_per_run
from panelzoo.runs.run import Run

_VALUED = ("intercept", "beta", "state_dependence", "member_state_dependence")
_DRAWS, _CHECKED = 400, 3


def _as_recorded(run: Run) -> pd.DataFrame:
    """The built-in models' variables for the mean effects, with a row per draw."""
    posterior = run.posterior
    if "state" in posterior.dims:  # only responsive households weigh price
        posterior = posterior.isel(state=-1)
    if not (valued := [name for name in _VALUED if name in posterior]):
        return pd.DataFrame()
    labels, draws = scalar_draws(posterior, valued)
    return pd.DataFrame(draws.reshape(-1, len(labels)), columns=labels)


@once_per_run
def unlike_the_graph(run: Run) -> list[str]:
    """The mean effects that those variables do not give, or give otherwise than the graph's derivatives."""
    if not run.specification.is_edited:
        return []
    recorded, derived = _as_recorded(run), mean_effects(run, _CHECKED)
    rows = np.arange(len(derived)) * len(recorded) // len(derived)
    return [
        name
        for name in dict.fromkeys([*derived, *recorded])
        if not (
            name in recorded
            and name in derived
            and np.allclose(derived[name], recorded[name].iloc[rows], 1e-4, 1e-5)
        )
    ]


def require_mean_effects(run: Run) -> None:
    ChoiceGraph.reach(run).require_new_marketing()
    ChoiceGraph.require_unseen(run)


def willingness_to_pay(run: Run, price: str | None = None) -> pd.DataFrame:
    """The price rise that offsets one unit of each term, for a household with the mean coefficients.

    A ratio of normals has no mean, so this gives the median and the central 95% interval.
    """
    price = price or run.specification.reading.price
    position_in(names(run.panel, "x"), price, "price covariate")
    effects = mean_effects(run, _DRAWS) if unlike_the_graph(run) else _as_recorded(run)
    slope = effects.pop(f"beta[{price}]").to_numpy()
    quantiles = np.quantile(-effects.to_numpy() / slope[:, None], [0.5, 0.025, 0.975], axis=0).T
    table = pd.DataFrame(
        quantiles, pd.Index(effects.columns, name="term"), ["median", "lower_95", "upper_95"]
    )
    wrong, reads = float((slope >= 0).mean()), ChoiceGraph.reads(run)
    notes = [f"The effect of {price} is not negative in {wrong:.0%} of draws: these ratios mean little."] * (
        wrong > 0.01
    )
    if unlike_the_graph(run):
        notes.append(
            "From the graph's derivatives where all brands have the mean marketing, averaged over households."
        )
    if term := reads.lag_from_panel or reads.choices_from_panel:
        notes.append(
            f"{term} reads earlier choices from `data.panel`, so the brands and the last brand are not valued."
        )
    table.attrs["notes"] = notes
    return table
