"""Savage-Dickey Bayes factors for an instrument having no effect on average."""

import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde, norm

from panelzoo.errors import InputError, Refused
from panelzoo.families.choice.coefficients.recorded import is_plain
from panelzoo.inference.graphs import dims_of
from panelzoo.inference.priors import log_prior_at_zero, require_density_at_zero
from panelzoo.likelihoods.fused import Tensor
from panelzoo.runs.edits import require_zero_at_zero
from panelzoo.runs.run import Run

_FEWEST_BEYOND_ZERO = 40
_NO_FACTORS = "No Bayes factors"


def log_density_at_zero(draws: np.ndarray) -> tuple[float, str]:
    """From the draws where enough lie on both sides of zero, else from a normal fitted to them."""
    if min((draws < 0).sum(), (draws > 0).sum()) < _FEWEST_BEYOND_ZERO:
        return float(norm.logpdf(0, draws.mean(), draws.std())), "normal tail: order of magnitude only"
    # Shrunk so that smoothing leaves the variance as it is.
    factor = len(draws) ** -0.2
    shrunk = draws.mean() + (draws - draws.mean()) / np.sqrt(1 + factor**2)
    return float(gaussian_kde(shrunk, factor).logpdf(0)[0]), "kernel density"


def tested_effects(run: Run) -> Tensor:
    model = run.model
    beta = model.named_vars.get("beta_standardised")
    if beta not in model.free_RVs or beta.owner.op.ndim_supp or dims_of(model, beta) != ("x",):
        raise Refused(
            f"{_NO_FACTORS}: they need a free variable beta_standardised with an independent prior per x."
        )
    if not is_plain(run):
        raise InputError(
            f"{_NO_FACTORS}: with a sign or a mixture, beta_standardised is not the mean effect."
        )
    require_density_at_zero(model, beta, _NO_FACTORS)
    require_zero_at_zero(run, beta.name, "beta", each=True)
    return beta


def savage_dickey(run: Run) -> pd.DataFrame:
    """Posterior over prior density of each population mean effect at zero. Above 1 favours zero."""
    beta, draws = tested_effects(run), run.posterior["beta_standardised"]
    prior = log_prior_at_zero(run.model, beta, np.eye(draws.sizes["x"], dtype=bool), _NO_FACTORS)
    bounded = getattr(run.model.rvs_to_transforms[beta], "name", None) is not None
    if bounded or not np.isfinite(prior).all():
        raise Refused(
            f"{_NO_FACTORS}: they need a prior on beta_standardised with a density on both sides of zero."
        )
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
