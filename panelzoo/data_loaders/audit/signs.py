"""Whether choices contradict a sign that the model forces on an effect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from panelzoo.data_loaders.audit.flaws import flaw
from panelzoo.data_loaders.choices.terms import Term
from panelzoo.data_loaders.files.table import plain_name
from panelzoo.data_loaders.panels import names
from panelzoo.data_loaders.splits import at_most

_CLEAR = 3.5  # standard errors
_MOST_OCCASIONS, _MOST_STEPS = 10_000, 25


def _pooled_logit(panel: xr.Dataset, intercepts: bool) -> np.ndarray:
    """Each covariate's effect over its standard error, which allows for households' repeated choices."""
    available, choice, x = (panel[name].values for name in ("available", "choice", "marketing"))
    x = x / np.where(np.ptp(x[available], axis=0) > 0, x[available].std(axis=0), 1.0)
    brands = panel.sizes["brand"]
    x = np.dstack(
        [x, np.broadcast_to(np.eye(brands, brands * intercepts), (len(x), brands, brands * intercepts))]
    )
    x = x - x[np.arange(len(x)), choice][:, None]
    beta, ridge = np.zeros(x.shape[2]), 0.01 * np.eye(x.shape[2])  # which keeps a perfect fit finite
    for _ in range(_MOST_STEPS):
        chance = softmax(np.where(available, x @ beta, -np.inf), axis=1)
        scores = -np.einsum("nj,njk->nk", chance, x)
        spread = ((x + scores[:, None]) * np.sqrt(chance)[..., None]).reshape(-1, len(beta))
        inverse = np.linalg.inv(spread.T @ spread + ridge)
        step = inverse @ (scores.sum(axis=0) - ridge @ beta)
        beta += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < 1e-4:
            break
    totals = pd.DataFrame(scores).groupby(panel["household"].values).sum().to_numpy() @ inverse
    return np.asarray(beta / np.sqrt(np.maximum((totals**2).sum(axis=0), np.diag(inverse))))[
        : panel.sizes["x"]
    ]


def forced_signs(terms: Sequence[Term], price: str, options: Any) -> list[float]:
    """1, -1 or 0 for each term. An option names a term, or a column for all of its terms."""
    negative = [*getattr(options, "negative", ()), *[price] * getattr(options, "wtp_space", False)]
    sides = [{*map(plain_name, own)} for own in (getattr(options, "positive", ()), negative)]
    named = ({plain_name(term.label), plain_name(term.attribute)} for term in terms)
    return [float(bool(own & sides[0]) - bool(own & sides[1])) for own in named]


def contradicted_signs(panel: xr.Dataset, signs: Sequence[float], intercepts: bool) -> list[str]:
    """A failure for each of the panel's covariates whose effect is plainly on the other side of zero."""
    if not np.any(signs):
        return []
    evidence = _pooled_logit(at_most(panel, _MOST_OCCASIONS), intercepts)
    return [
        flaw(
            "support",
            f"{panel.attrs['source']}, column {name!r}, all fitted rows: its effect is forced to be "
            f"{'positive' if sign > 0 else 'negative'}, but the choices show the other sign, by {abs(z):.0f} standard "
            "errors. Leave out --negative, --positive or --wtp-space, or negate the column if it is money received.",
        )
        for name, sign, z in zip(names(panel, "x"), signs, evidence, strict=True)
        if sign * z < -_CLEAR
    ]
