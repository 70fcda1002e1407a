"""Priors with a narrow spike at zero, which a chain that is tuned to the rest of the posterior seldom enters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

PROBES = tuple(np.logspace(-12, -0.5, 24))  # distances from zero, two to a factor of ten
# In log density. Where an exponential has fallen by one, it falls by nine more at ten times the distance.
_LEAST_RISE, _STEEPEST_SLAB = 1.0, 8.0


def has_spike(log_densities: np.ndarray) -> bool:
    """From (probe, ...). A prior that is merely tight has no mass outside its peak, and so has no spike."""
    near, far = log_densities[:-2], log_densities[2:]
    with np.errstate(invalid="ignore"):
        rise = np.maximum.accumulate(near) - near
        return bool(np.any((rise > _LEAST_RISE) & (near - far < _STEEPEST_SLAB)))


def spikes_and_slabs(model: pm.Model) -> list[str]:
    """A warning about each prior that is a mixture with such a spike."""
    return [
        f"The prior of {variable.name} has a narrow spike at zero. The chains seldom enter or leave it, and R-hat "
        "cannot show that none did, so the share of draws near zero can be far off. Use a Laplace or Student-t "
        "prior, or compare fits with and without the term."
        for variable in model.free_RVs
        if "Mixture" in type(variable.owner.op).__name__ and has_spike(_probed(variable))
    ]


def _probed(variable: pt.TensorVariable) -> np.ndarray:
    """Under one draw of any variables that the prior depends on."""
    densities = [pm.logp(variable, pt.full(variable.shape, at), warn_rvs=False) for at in PROBES]
    return np.array(pm.draw(densities, random_seed=0, mode="FAST_COMPILE"))
