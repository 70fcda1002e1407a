"""Prior sensitivity, from the densities in a model's own graph."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors

from panelzoo.diagnostics.convergence import population, scalar_draws
from panelzoo.diagnostics.sensitivity import FEWEST_DRAWS, PULLED, distance_moved, prior_influence
from panelzoo.errors import InputError, listing
from panelzoo.inference.graphs import (
    free_behind,
    interpreted,
    observed_density,
    own_density,
    spread_draws,
    unit_dim,
)
from panelzoo.inference.guard import data_of, prior_parameters
from panelzoo.inference.paths import is_path
from panelzoo.likelihoods.covariance import unpack
from panelzoo.likelihoods.fused import Tensor

_DRAWS, _LIKELIHOOD_DRAWS = 2000, 400


def _is_prior(model: pm.Model, variable: Tensor) -> bool:
    """A distribution that nothing else sets. Standardised deviations are the model, not a belief about it."""
    if (
        unit_dim(model, variable)
        or is_path(variable)
        or set(model.free_RVs) & set(ancestors(variable.owner.inputs))
    ):
        return False
    if variable.name.endswith("_raw") and isinstance(variable.owner.op, pm.Normal):
        mean, sd = prior_parameters(model, variable.name)
        return bool(np.any(mean != 0) or np.any(sd != 1))
    return True


def _is_belief(model: pm.Model, potential: Tensor) -> bool:
    """A potential on population parameters that reads no data."""
    variables = free_behind(model, potential)
    return (
        bool(variables)
        and not data_of(potential)
        and not any(unit_dim(model, v) or is_path(v) for v in variables)
    )


def _log_prior(model: pm.Model, variable: Tensor) -> Tensor:
    """Up to a constant. A covariance's is that of its spreads and correlations: its packing is no belief."""
    density, kind = own_density(variable).sum(), type(variable.owner.op).__name__
    if kind.startswith("LkjCholesky"):
        typical, shape = prior_parameters(model, variable.name)
        return density * 2 * (shape - 1) / (int(np.sqrt(2 * typical.size)) + 2 * shape)
    if kind.startswith(("HalfTCholesky", "InverseWishartCholesky")):
        size = int(np.sqrt(2 * prior_parameters(model, variable.name)[0].shape[-1]))
        relative, count = kind.startswith("HalfTCholesky"), len(model.coords.get("segment", ()))
        for packed in [variable[k] for k in range(count)] if variable.ndim > 1 else [variable]:
            diagonal, below = pt.exp(packed[:size]), unpack(packed, size) * np.tri(size, k=-1)
            variance = diagonal**2 + (below**2).sum(axis=1) * (diagonal**2 if relative else 1.0)
            jacobian = (size + 1 - np.arange(size) * (not relative)) * packed[:size]
            density += size / 2 * pt.log(variance).sum() - jacobian.sum()
    return density


def _thinned(posterior: xr.Dataset, most: int) -> xr.Dataset:
    count = min(posterior.sizes["draw"], max(4, most // posterior.sizes["chain"]))
    return posterior.isel(draw=np.arange(count) * posterior.sizes["draw"] // count)


def _evaluated(inputs: list[Tensor], outputs: list[Tensor], posterior: xr.Dataset) -> np.ndarray:
    """(output, chain, draw)."""
    shape, function = (posterior.sizes["chain"], posterior.sizes["draw"]), interpreted(inputs, outputs)
    points = spread_draws(posterior, shape[0] * shape[1], [variable.name for variable in inputs])
    return np.array([function(point) for point in points]).T.reshape(-1, *shape)


class PriorCheck:
    """`posterior` has every draw of the population's variables, and `whole` the draws that have all variables."""

    def __init__(self, model: pm.Model, posterior: xr.Dataset, whole: xr.Dataset) -> None:
        self.model, self.whole = model, whole
        priors = [variable for variable in model.free_RVs if _is_prior(model, variable)]
        potentials = [potential for potential in model.potentials if _is_belief(model, potential)]
        inputs, shown = list({*priors, *free_behind(model, *potentials)}), population(posterior)
        posterior = _thinned(posterior[list({*shown, *(variable.name for variable in inputs)})], _DRAWS)
        self.labels: list[str] = []
        if not (priors and shown) or posterior.sizes["chain"] * posterior.sizes["draw"] < FEWEST_DRAWS:
            return
        labels, draws = scalar_draws(posterior, shown)
        self._usable = np.isfinite(draws).all(axis=(0, 1)) & (np.ptp(draws, axis=(0, 1)) > 0)
        self.labels, self.draws = np.array(labels)[self._usable].tolist(), draws[:, :, self._usable]
        terms = {v.name: _log_prior(model, v) for v in priors} | {p.name: p.sum() for p in potentials}
        self.log_priors = dict(zip(terms, _evaluated(inputs, list(terms.values()), posterior), strict=True))

    @cached_property
    def influence(self) -> pd.DataFrame:
        return prior_influence(self.labels, self.draws, self.log_priors)

    def _to_the_likelihood(self) -> np.ndarray:
        model = self.model
        if any(map(is_path, model.free_RVs)) or not model.observed_RVs:  # its draws are not kept
            return np.full(len(self.labels), np.nan)
        posterior = _thinned(self.whole, _LIKELIHOOD_DRAWS)
        draws = scalar_draws(posterior, population(posterior))[1][:, :, self._usable]
        return distance_moved(draws, _evaluated(model.free_RVs, [observed_density(model)], posterior)[0])

    @cached_property
    def table(self) -> pd.DataFrame:
        if not self.labels:
            raise InputError(
                f"Prior sensitivity needs population parameters that move, and at least {FEWEST_DRAWS} draws in all."
            )
        distances = {
            "prior": distance_moved(self.draws, np.sum(list(self.log_priors.values()), axis=0)),
            "likelihood": self._to_the_likelihood(),
        }
        return pd.DataFrame(distances, self.influence.index).join(self.influence)

    def warnings(
        self, model_name: str, settings_behind: Callable[[list[str]], dict[str, list[str]]]
    ) -> list[str]:
        """One for each prior and kind of trouble. Correlations are nearly always vague, and stay in the table."""
        if not self.labels:
            return []
        table = self.influence
        flagged = table[(table["diagnosis"] != "") & ~table.index.str.contains("correlation")]
        found = []
        settings = settings_behind(list(flagged["most_influential"].unique())) if len(flagged) else {}
        for (variable, diagnosis), rows in flagged.groupby(["most_influential", "diagnosis"], sort=False):
            remedy = f"--prior ({listing(settings[variable]) or f'see `panelzoo models {model_name}`'})"
            which = listing(
                rows["shift" if diagnosis == PULLED else "prior_share"].abs().nlargest(len(rows)).index, 3
            )
            found.append(
                f"The prior on {variable} moves {which} by up to {rows['shift'].abs().max():.1f} posterior sd. "
                f"Fit again with a wider one, set with {remedy}, and compare."
                if diagnosis == PULLED
                else f"The data say little about {which}: the prior on {variable} supplies most of the precision. "
                f"Do not report that as a finding; add data, simplify the model, or justify {remedy}."
            )
        return found
