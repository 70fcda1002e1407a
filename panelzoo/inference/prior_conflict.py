"""Spreads that the data press against the lower end of their inverse Wishart prior.

That prior has next to no mass near zero, so such a fit can converge, look sound, and overstate the spread.
"""

import numpy as np
import pymc as pm
import xarray as xr
from scipy.stats import invgamma

from panelzoo.inference.guard import prior_parameters

_TAIL = 0.05


def _prior_mass_below(packed: np.ndarray, dof: float, scale: float) -> np.ndarray:
    """For each variance, the prior's mass below its posterior median. `packed` is (draw, entry)."""
    size = int(np.sqrt(2 * packed.shape[1]))
    in_row = np.tril_indices(size, -1)[0][:, None] == np.arange(size)
    variances = np.exp(2 * packed[:, :size]) + packed[:, size:] ** 2 @ in_row
    return invgamma.cdf(np.median(variances, axis=0), (dof - size + 1) / 2, scale=scale / 2)


def spreads_held_up(model: pm.Model, posterior: xr.Dataset) -> list[str]:
    """A warning for each covariance with a standard deviation in its prior's lower tail."""
    warnings = []
    for variable in model.free_RVs:
        if not type(variable.owner.op).__name__.startswith("InverseWishartCholesky"):
            continue
        packed = posterior[variable.name].values
        dof, scale = (value.item() for value in prior_parameters(model, variable.name)[1:])
        mass = _prior_mass_below(packed.reshape(-1, packed.shape[-1]), dof, scale)
        if held := (mass < _TAIL).sum():
            warnings.append(
                f"The prior may be holding up {held} of the {len(mass)} standard deviation(s) in "
                f"{variable.name.removesuffix('_packed')!r}: they lie in the lowest {_TAIL:.0%} of their inverse "
                f"Wishart (scale {scale:g}, {dof:g} degrees of freedom). If they are too large, that can "
                "shift other estimates. Fit again with a smaller scale and fewer degrees of freedom, and compare."
            )
    return warnings
