"""Coefficients in money."""

import numpy as np
import pandas as pd

from panelzoo.data_loaders.panels import names, position_in
from panelzoo.diagnostics.convergence import scalar_draws
from panelzoo.errors import InputError
from panelzoo.runs.run import Run

_VALUED = ("intercept", "beta", "state_dependence", "member_state_dependence")


def willingness_to_pay(run: Run, price: str | None = None) -> pd.DataFrame:
    """The price rise that offsets one unit of each term, for a household with the mean coefficients.

    A ratio of normals has no mean, so this gives the median and the central 95% interval.
    """
    price = price or run.specification.reading.price
    position_in(names(run.panel, "x"), price, "price covariate")
    posterior = run.posterior
    if "beta" not in posterior:
        raise InputError(f"{run.name}: willingness to pay needs a variable called 'beta'.")
    if "state" in posterior.dims:  # only responsive households weigh price
        posterior = posterior.sel(state="responsive")
    labels, draws = scalar_draws(posterior, [name for name in _VALUED if name in posterior])
    slope = posterior["beta"].sel(x=price).values
    quantiles = np.quantile(-draws / slope[:, :, None], [0.5, 0.025, 0.975], axis=(0, 1)).T
    table = pd.DataFrame(quantiles, pd.Index(labels, name="term"), ["median", "lower_95", "upper_95"])
    table = table.drop(f"beta[{price}]")
    wrong = float((slope >= 0).mean())
    table.attrs["notes"] = [
        f"The effect of {price} is not negative in {wrong:.0%} of draws: these ratios mean little."
    ] * (wrong > 0.01)
    return table
