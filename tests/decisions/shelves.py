"""Made-up choices, and runs whose draws are known, for the tests of what follows from a fit."""

import numpy as np
import pandas as pd
from checks import run_at, scattered

BRANDS, INTERCEPTS = ["a", "b", "c"], np.array([3.0, 2.6, 2.0])


def table(households=12, trips=6, outside=True, brands=BRANDS, seed=0):
    """The choices are arbitrary. Each household starts with a purchase."""
    rng, shape = np.random.default_rng(seed), (households, trips, len(brands))
    household, trip, brand = np.indices(shape).reshape(3, -1)
    choice = rng.integers(len(brands) + outside, size=shape[:2])
    choice[:, 0] %= len(brands)
    columns = {"household": household, "occasion": trip + 1, "brand": np.array(brands)[brand]}
    columns |= {"chosen": 1 * (choice[household, trip] == brand), "price": rng.uniform(1, 3, len(brand))}
    return pd.DataFrame(columns | {"display": 1 * (rng.random(len(brand)) < 0.3)})


def logit_at(slope=-1.5, outside=True, sd=0.0, habit=None, data=None, model="logit", values=(), **settings):
    """A logit with `INTERCEPTS` and this effect of price, as they are in the data's units."""
    data = table(outside=outside) if data is None else data
    settings = {"x": ["price"], "outside_good": outside, "state_dependence": habit is not None} | settings
    settings |= {} if outside else {"base": data["brand"].iloc[2]}
    design = run_at(model, data, {}, 1, **settings).specification.design
    own = {
        "beta_standardised": np.r_[slope, [0.6] * (len(design.x_scale) - 1)] * design.x_scale,
        "intercept_standardised": INTERCEPTS + slope * design.x_mean[0]
        if outside
        else INTERCEPTS[:2] - INTERCEPTS[2],
        "state_dependence": habit,
    }
    run = run_at(model, data, own | dict(values), 20 if sd else 1, **settings)
    return scattered(run, {"beta_standardised": sd, "intercept_standardised": sd}) if sd else run
