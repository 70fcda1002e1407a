"""Whether true values rank uniformly among their posterior draws.

The test is that of Säilynoja, Bürkner and Vehtari (2022): the most surprising point of the ranks'
cumulative distribution, judged against how surprising that point is for uniform ranks.
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import binom, poisson

from panelzoo.errors import listing

RANKS = 40  # a true value ranks from 0 to 39, among 39 draws
FALSE_ALARM = 0.002  # for all of a model's quantities together
_BINS = 20
_ROUNDING = 1e-12  # smaller p-values are reported as this
EDGES = np.arange(1, _BINS) / _BINS


def _tails(count: int) -> np.ndarray:
    """(edge, n): the smaller tail probability of finding n of `count` uniform ranks below the edge."""
    n, edges = np.arange(count + 1), EDGES[:, None]
    return np.minimum(binom.cdf(n, count, edges), binom.sf(n - 1, count, edges))


def _chance_outside(allowed: np.ndarray) -> float:
    """Exactly, since multinomial counts are Poisson ones given their total."""
    count = allowed.shape[1] - 1
    paths = step = poisson.pmf(np.arange(count + 1), count / _BINS)
    for inside in allowed:
        paths = np.convolve(paths * inside, step)[: count + 1]
    return float(np.clip(1 - paths[-1] / poisson.pmf(count, count), _ROUNDING, 1))


def counts_below(ranks: np.ndarray) -> np.ndarray:
    return np.bincount(ranks * _BINS // RANKS, minlength=_BINS).cumsum()[:-1]


def uniformity(ranks: pd.DataFrame) -> pd.DataFrame:
    """From ranks (replication, quantity). The least uniform quantity comes first."""
    tails, count = _tails(len(ranks)), len(ranks)
    rarest = [tails[np.arange(_BINS - 1), counts_below(own)].min() for own in ranks.to_numpy().T]
    position = (ranks + 0.5) / RANKS - 0.5
    table = pd.DataFrame({"shift": position.mean() * np.sqrt(12 * count)})
    table["spread"] = (position.abs().mean() - 0.25) * np.sqrt(48 * count)
    table["p_value"] = [_chance_outside(tails > tail * (1 + 1e-9)) for tail in rarest]
    table["passed"] = table["p_value"] > FALSE_ALARM / len(table)
    return table.rename_axis("quantity").sort_values("p_value", kind="stable")


def uniform_band(count: int, chance: float) -> np.ndarray:
    """(2, edge): the shares below each edge that uniform ranks all stay within, but for `chance`."""
    tails = _tails(count)
    least = brentq(lambda power: _chance_outside(tails > 10**power) - chance, -11, -0.5, xtol=0.01)
    allowed = tails > 10**least
    return np.array([allowed.argmax(axis=1), count - allowed[:, ::-1].argmax(axis=1)]) / count


def conclusion(table: pd.DataFrame, count: int) -> str:
    facts = (
        f"{len(table)} quantities in {count} replications; smallest p-value {table['p_value'].iloc[0]:.2g} "
        f"({table.index[0]}; limit {FALSE_ALARM / len(table):.2g})."
    )
    if table["passed"].all():
        return f"Calibrated: {facts}"
    return f"NOT CALIBRATED: {facts} The ranks are not uniform for {listing(table.index[~table['passed']])}."
