"""Savage-Dickey Bayes factors for an instrument having no effect on average."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors
from scipy.stats import gaussian_kde, norm

from panelzoo.errors import InputError
from panelzoo.inference.graphs import interpreted
from panelzoo.runs.run import Run

_FEWEST_BEYOND_ZERO = 40


def log_density_at_zero(draws: np.ndarray) -> tuple[float, str]:
    """From the draws where enough lie on both sides of zero, else from a normal fitted to them."""
    if min((draws < 0).sum(), (draws > 0).sum()) < _FEWEST_BEYOND_ZERO:
        return float(norm.logpdf(0, draws.mean(), draws.std())), "normal tail: order of magnitude only"
    # Shrunk so that smoothing leaves the variance as it is.
    factor = len(draws) ** -0.2
    shrunk = draws.mean() + (draws - draws.mean()) / np.sqrt(1 + factor**2)
    return float(gaussian_kde(shrunk, factor).logpdf(0)[0]), "kernel density"


def savage_dickey(run: Run) -> pd.DataFrame:
    """Posterior over prior density of each population mean effect at zero. Above 1 favours zero."""
    beta = run.model.named_vars.get("beta_standardised")
    if (
        beta not in run.model.free_RVs
        or beta.owner.op.ndim_supp
        or set(run.model.free_RVs) & set(ancestors(beta.owner.inputs))
    ):
        raise InputError("Bayes factors need `beta_standardised` to have independent, fixed priors.")
    draws = run.posterior["beta_standardised"]
    (prior,) = interpreted([], [pm.logp(beta, pt.zeros(draws.sizes["x"]))])({})
    if not np.isfinite(prior).all():
        raise InputError("Bayes factors need a prior on `beta_standardised` that has a density at zero.")
    posterior, methods = zip(
        *(log_density_at_zero(draws.sel(x=x).values.ravel()) for x in draws["x"]), strict=True
    )
    log_factor = np.array(posterior) - prior
    columns = {
        "bayes_factor_for_zero": np.exp(log_factor),
        "log10": log_factor / np.log(10),
        "method": methods,
    }
    return pd.DataFrame(columns, index=draws.indexes["x"])
