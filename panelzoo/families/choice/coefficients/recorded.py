"""The coefficients that the built-in models record, and the utilities that they give on an average shelf."""

import numpy as np
import xarray as xr

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import term_values
from panelzoo.inference.guard import data_of
from panelzoo.runs.run import Run

DRAWS = ("chain", "draw")


def is_plain(run: Run) -> bool:
    """Whether `beta_standardised` is the mean coefficient, and not a log or a mixture's centre."""
    signed = any("coefficient_signs" in data_of(observed) for observed in run.model.observed_RVs)
    return not (signed or "segment_mean" in run.posterior)


def average_shelf(run: Run) -> np.ndarray:
    """(brand, x): the panel's columns at their means."""
    sold = np.arange(run.panel.sizes["brand"]) != no_purchase_position(run.panel)
    return np.outer(sold, run.specification.design.column_moments[0])


def terms_on(run: Run, shelves: np.ndarray) -> np.ndarray:
    """(shelf, brand, term) from the columns (shelf, brand, x), with every brand available."""
    panel = run.panel.isel(obs=np.zeros(len(shelves), int))
    panel = panel.assign(available=xr.ones_like(panel["available"]))
    return term_values(run.specification.design.terms_of(panel), panel, shelves)


def own_coefficients(run: Run, draws: int) -> xr.DataArray | None:
    """(sample, household or member, term) in the units of the data. None where nothing varies."""
    posterior, data = run.posterior, ChoiceData(run.fitted_panel.isel(obs=[0]), run.specification.design)
    step = max(1, posterior.sizes["chain"] * posterior.sizes["draw"] // draws)
    posterior = posterior.isel(draw=slice(None, None, step))
    posterior = posterior.isel(state=-1, drop=True) if "state" in posterior.dims else posterior
    for name in ("household_coefficients", "member_coefficients"):
        if name in posterior:
            own = posterior[name].stack(sample=DRAWS, create_index=False).transpose("sample", ...)
            return own.rename({own.dims[-1]: "term"})
    if not {"preference", "household_beta"} & set(posterior):
        return None

    def flat(name: str, missing: np.ndarray) -> np.ndarray:
        """(sample, household or 1, term)."""
        values = posterior[name].values if name in posterior else missing
        values = (
            values if name not in posterior or "household" in posterior[name].dims else values[:, :, None]
        )
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    # The probits' preferences are deviations at the mean covariates.
    nothing = np.zeros((1, 1, 1, 1))
    mean = flat("beta", nothing)
    beta = flat("household_beta", posterior["beta"].values[:, :, None])
    intercept = flat("intercept", nothing) + flat("preference", nothing)
    centring = data.centring()[np.isin(data.coords["brand"], data.coords["nonbase_brand"])]
    parts = [intercept - (beta - mean) * data.x_scale @ centring.T, beta]
    habit = ["state_dependence"] * ("state_dependence" in posterior)
    parts += [posterior[name].values.reshape(-1, 1, 1) for name in habit]
    shape = len(mean), posterior.sizes["household"]
    values = np.concatenate([np.broadcast_to(part, (*shape, part.shape[2])) for part in parts], axis=2)
    coords = {"household": posterior["household"].values, "term": data.term_labels(*habit)}
    return xr.DataArray(values, coords, ("sample", "household", "term"))
