"""Whether choices contradict a sign that the model forces on an effect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from panelzoo.data_loaders.audit.flaws import flaw
from panelzoo.data_loaders.audit.pooled_logit import CLEAR, pooled_logit
from panelzoo.data_loaders.choices.terms import Term
from panelzoo.data_loaders.files.table import plain_name
from panelzoo.data_loaders.panels import names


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
    data = (panel[name].values for name in ("marketing", "available", "choice", "household"))
    evidence = np.divide(*pooled_logit(*data, intercepts=intercepts))
    return [
        flaw(
            "support",
            f"{panel.attrs['source']}, column {name!r}, all fitted rows: its effect is forced to be "
            f"{'positive' if sign > 0 else 'negative'}, but the choices show the other sign, by {abs(z):.0f} standard "
            "errors. Leave out --negative, --positive or --wtp-space, or negate the column if it is money received.",
        )
        for name, sign, z in zip(names(panel, "x"), signs, evidence, strict=True)
        if sign * z < -CLEAR
    ]
