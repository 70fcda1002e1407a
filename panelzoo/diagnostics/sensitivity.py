"""How much of a posterior is the prior's doing, by power scaling (Kallioinen et al., 2023), and priors with a spike.

Raising a prior to the power alpha moves E[f] at the rate Cov(f, log prior). For a normal posterior, that rate
for the mean is minus what dropping the prior would do, and for the log variance minus the prior's share of
the precision. Each prior is scaled alone, so that a warning can name it.
"""

import warnings
from collections.abc import Mapping

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import ndtri
from scipy.stats import rankdata

from panelzoo.diagnostics.mixing import ess_and_rhat

MOST_SHIFT, MOST_SHARE = 0.5, 0.5
_ERRORS = 3  # Monte Carlo standard errors by which a limit must be passed
FEWEST_DRAWS = 100
PULLED, WEAK = "the prior pulls against the data", "the data say little"
PROBES = tuple(np.logspace(-12, -0.5, 24))  # distances from zero, two to a factor of ten
# In log density. Where an exponential has fallen by one, it falls by nine more at ten times the distance.
_LEAST_RISE, _STEEPEST_SLAB = 1.0, 8.0


def prior_influence(
    labels: list[str], draws: np.ndarray, log_priors: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """From draws (chain, draw, label) and each prior's log density (chain, draw): the most influential one."""
    flat = draws.reshape(-1, len(labels))
    score = ndtri((rankdata(flat, axis=0) - 0.5) / len(flat))  # ranks, since a ratio may have no variance
    spread = score**2 - (score**2).mean(axis=0)
    density = np.array([own.ravel() - own.mean() for own in log_priors.values()])
    shift, share = density @ score / len(flat), -density @ spread / len(flat)
    ess = np.clip(np.nan_to_num(ess_and_rhat(draws)[0]), 1, len(flat))
    error = _ERRORS * density.std(axis=1)[:, None] / np.sqrt(ess)
    excess = np.array([abs(shift) - error - MOST_SHIFT, share - np.sqrt(2) * error - MOST_SHARE])
    is_flagged = excess.max(axis=(0, 1)) > 0
    most = np.where(is_flagged, excess.max(axis=0), np.maximum(abs(shift), share)).argmax(axis=0)
    own = most, np.arange(len(labels))
    columns = {
        "most_influential": np.array(list(log_priors))[most],
        "shift": shift[own],
        "prior_share": share[own].clip(0, 1),
        "diagnosis": np.select([excess[1][own] > 0, excess[0][own] > 0], [WEAK, PULLED], ""),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="parameter"))


def distance_moved(draws: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """ArviZ's sensitivity of draws (chain, draw, label) to the power of one log density (chain, draw)."""
    if not (np.isfinite(log_density).all() and np.ptp(log_density) > 0):
        return np.full(draws.shape[2], np.nan)
    posterior = xr.Dataset({"value": (("chain", "draw", "label"), draws)})
    log_prior = xr.Dataset({"total": (("chain", "draw"), log_density)})
    tree = xr.DataTree.from_dict({"posterior": posterior, "log_prior": log_prior})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's own deprecations
        return az.psense(tree, group="prior")["value"].values


def has_spike(log_densities: np.ndarray) -> bool:
    """From (probe, ...). A prior that is merely tight has no mass outside its peak, and so has no spike."""
    near, far = log_densities[:-2], log_densities[2:]
    with np.errstate(invalid="ignore"):
        rise = np.maximum.accumulate(near) - near
        return bool(np.any((rise > _LEAST_RISE) & (near - far < _STEEPEST_SLAB)))


def spikes_and_slabs(model: pm.Model) -> list[str]:
    """A warning about each mixture with a narrow spike at zero, which a chain tuned to the rest seldom enters."""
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
