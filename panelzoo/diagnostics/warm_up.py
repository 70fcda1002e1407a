"""First draws that were still on their way to the posterior. R-hat and ESS work on ranks, so they miss a few."""

import numpy as np
import xarray as xr

from panelzoo.diagnostics.convergence import population, scalar_draws
from panelzoo.errors import listing

_EARLY = 20  # one draw in this many, at the start of each chain
_FEWEST_DRAWS = 400
_MOST_WIDENING = 1.1
_HEAVY_TAIL = 8.0  # in sds: where later draws go this far out too, a first one that does so is no sign


def _widening(draws: np.ndarray) -> np.ndarray:
    """By label, the sd over that of the later draws, or one unless a chain begins beyond all of those."""
    later = draws[:, max(1, draws.shape[1] // _EARLY) :]
    centre, sd = later.mean(axis=(0, 1)), later.std(axis=(0, 1))
    reach, first = (np.abs(own - centre).max(axis=(0, 1)) for own in (later, draws[:, :1]))
    is_suspect = (np.ptp(later, axis=(0, 1)) > 0) & (first > reach) & (reach < _HEAVY_TAIL * sd)
    return np.divide(draws.std(axis=(0, 1)), sd, out=np.ones_like(sd), where=is_suspect)


def unfinished_warm_up(posterior: xr.Dataset) -> list[str]:
    """A warning where the chains' first draws widen a population parameter's posterior."""
    widened: dict[str, float] = {}
    if posterior.sizes["chain"] * posterior.sizes["draw"] >= _FEWEST_DRAWS:
        for name in population(posterior):
            labels, draws = scalar_draws(posterior, [name])
            with np.errstate(all="ignore"):  # a long-run effect may be infinite
                factors = _widening(draws)
            widened |= {labels[k]: factors[k] for k in np.flatnonzero(factors > _MOST_WIDENING)}
    if not widened:
        return []
    return [
        "Warm-up was too short: the first draws lie far from the rest, and make the sd of "
        f"{listing(sorted(widened, key=widened.__getitem__, reverse=True), 3)} up to "
        f"{max(widened.values()) - 1:,.0%} too large. Start afresh with --overwrite and a higher --tune."
    ]
