"""A cell for `learning`. The households have been learning for 30 periods when they join the panel."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bias.cell import Cell, Truth

_EARLIER_PERIODS, _BRANDS = 30, ("a", "b")


def choices(
    rng: np.random.Generator,
    carryover: float,
    taste_sd: float,
    elapsed: float,
    households: int = 150,
    lengths: tuple[int, int] = (4, 12),
) -> tuple[Any, Truth]:
    """Both errors have variance 1/2. Valuations are drawn independently of the utilities without a purchase."""
    shape, beta = (households, len(_BRANDS)), -1.5
    tastes, length = (
        -0.3 + taste_sd * rng.normal(size=shape),
        rng.integers(*lengths, households, endpoint=True),
    )
    valuation, waited, rows = np.zeros(shape), np.ones((households, 1)), []
    for period in range(1 - _EARLIER_PERIODS, lengths[1] + 1):
        log_price = rng.normal(0, 0.3, shape)
        mean = carryover * valuation + tastes + beta * log_price + elapsed * waited
        learnt, unrelated, passing = rng.normal(0, np.sqrt(0.5), (3, *shape))
        utility = mean + learnt + passing
        best = utility.max(axis=1, keepdims=True)
        valuation, waited = mean + np.where(best > 0, learnt, unrelated), np.where(best > 0, 1, waited + 1)
        chosen = (utility == best) & (best > 0)
        rows += [
            (f"h{household}", period, brand, int(chosen[household, k]), np.exp(log_price[household, k]))
            for household in np.flatnonzero((length >= period) & (period > 0))
            for k, brand in enumerate(_BRANDS)
        ]
    truth = {f"carryover[{brand}]": carryover for brand in _BRANDS}
    table = pd.DataFrame(rows, columns=["household", "occasion", "brand", "chosen", "price"])
    return table, truth | {"beta[price]": beta, "beta[elapsed]": elapsed}


CELLS = [
    Cell(
        "learning",
        "150 households of 4 to 12 periods; tastes differ; a carry-over of 0.7 for all; waiting has no effect",
        "learning",
        partial(choices, carryover=0.7, taste_sd=0.4, elapsed=0.0),
        # Also under --paper, so that the two fits differ in the first valuation and the priors alone.
        {"intercepts": True, "x": ["price"], "chains": 1, "draws": 300, "tune": 100},
    )
]
