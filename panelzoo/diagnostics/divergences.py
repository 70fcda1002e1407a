"""How often a run diverged, and what to do about it."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors
from pytensor.tensor import TensorConstant

TARGET_ACCEPTANCE = 0.8
DIVERGED_SHARE = "diverged_share"  # given in place of a count by steps whose moves make up for each other
MAX_DIVERGED_SHARE = 0.002  # a missed tail holds roughly as much of the posterior as the share that diverges


def divergences_of(tree: xr.DataTree) -> int:
    stats = tree["sample_stats"].to_dataset()
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


def diverged_share_of(tree: xr.DataTree, first_draw: int = 0) -> float:
    stats = tree["sample_stats"].to_dataset()
    return float(stats[DIVERGED_SHARE][:, first_draw:].mean()) if DIVERGED_SHARE in stats else 0.0


def moves_diverged(share: float) -> str:
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}% of moves diverged"


def failing(count: int, share: float) -> str:
    """How many there were, if the verdict fails on them."""
    if count:
        return f"{count:,} divergence(s)"
    return moves_diverged(share) if share > MAX_DIVERGED_SHARE else ""


def too_many_divergences(tree: xr.DataTree) -> str:
    return failing(divergences_of(tree), diverged_share_of(tree))


def diverged_since(earlier: xr.DataTree, tree: xr.DataTree) -> bool:
    """Whether the draws that were added to `earlier` would fail by themselves. All may have been thinned since."""
    before, now = (own["posterior"].to_dataset() for own in (earlier, tree))
    first = before.sizes["draw"] * before.attrs.get("thin", 1) // now.attrs.get("thin", 1)
    share = diverged_share_of(tree, first) if now.sizes["draw"] > first else 0.0
    return bool(failing(divergences_of(tree) - divergences_of(earlier), share))


def start_afresh(target_accept: float) -> str:
    """The next thing to try. More flags may follow it."""
    if higher := [aim for aim in (0.95, 0.99) if aim > target_accept]:
        return f"Start afresh with --overwrite --target-accept {higher[0]}"
    return "The steps are small already, so tighten the priors or simplify the model, and start afresh with --overwrite"


def hard_bounds(model: pm.Model) -> list[str]:
    """For a run that has diverged, a warning about each potential that is written with minus infinity."""
    return [
        f"The potential {potential.name} can be minus infinity. A step past such a bound counts as a divergence, "
        "however small it is. Put the bound in the prior instead, as pm.HalfNormal and pm.Truncated do."
        for potential in model.potentials
        if any(
            isinstance(own, TensorConstant) and np.isneginf(own.data).any()
            for own in ancestors([potential], blockers=model.basic_RVs)
        )
    ]
