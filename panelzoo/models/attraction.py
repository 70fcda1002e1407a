"""The general attraction model of one market, and its restricted forms.

Fok (2003), equations (2.4) and (2.7). With M the shares and A the attractions:

    M_it = A_it / sum_j A_jt
    log A_it = mu_i + sum_{p=0..P} sum_j beta_pji' x_j,t-p + sum_{p=1..P} sum_j alpha_pji log M_j,t-p + e_it

NR leaves a part free. RC: an instrument acts on its own brand only; RE: and equally for all brands.
RD and CD say the same of the lagged shares. RCM: the errors are independent.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks import (
    Restrictions,
    ShareData,
    ShareDynamics,
    Tensor,
    brand_intercepts,
    effect_basis,
    free_errors,
    independent_errors,
    observe_shares,
    per_instrument,
    record_errors,
    record_intercepts,
)
from panelzoo.simulators.shares import MarketSimulation, simulate_market

MODEL = "attraction"  # gives a copy of this file the same loader, scores and report
Simulation, simulate = MarketSimulation, simulate_market


@dataclass(frozen=True)
class Priors:
    """For standardised instruments."""

    effect_sd: float = 1.0
    carryover_sd: float = 0.5
    intercept_sd: float = 2.0
    error_scale: float | None = None  # None follows the variance of the market's log shares
    error_dof: float = 2.0


PAPER_PRIORS = Priors(error_scale=0.01)


@dataclass(frozen=True)
class Options:
    lags: int = 1
    effects: list[str] = field(default_factory=lambda: ["RC"])  # NR, RC, RE or none; or price=NR
    lagged_effects: list[str] = field(default_factory=list)  # by default as `effects`
    dynamics: ShareDynamics = "CD"
    covariance: Literal["NR", "RCM"] = "NR"

    def restrictions(self, instruments: list[str]) -> Restrictions:
        effects = per_instrument(self.effects, instruments, ["RC"] * len(instruments))
        lagged = per_instrument(self.lagged_effects, instruments, effects)
        return Restrictions(self.lags, effects, lagged, self.dynamics, self.covariance)


def restricted(name: str, bases: list[np.ndarray], sd: float) -> Tensor:
    """(part, brand, source): one matrix from each basis, all from one vector of normal coefficients."""
    stacked = np.concatenate(bases)
    if not len(stacked):
        return pt.zeros((len(bases), *stacked.shape[1:]))
    part = np.repeat(np.eye(len(bases)), [len(basis) for basis in bases], axis=1)
    coefficients = pm.Normal(f"{name}_raw", 0.0, sd, shape=len(stacked))
    return ((part * coefficients) @ stacked.reshape(len(stacked), -1)).reshape(
        (len(bases), *stacked.shape[1:])
    )


def acting_on(matrices: Tensor, sources: Tensor) -> Tensor:
    """(obs, brand) from matrices (part, brand, source) and their sources (obs, part, source)."""
    return pt.tensordot(sources, matrices, axes=[[1, 2], [0, 2]])


def own_part(matrices: Tensor, brands: int) -> Tensor:
    """(..., brand): the effect on a brand's own attraction, less the mean effect on its rivals'."""
    return (matrices * (brands * np.eye(brands) - 1) / (brands - 1)).sum(axis=-2)


def effects_and_dynamics(
    data: ShareData, priors: Priors, form: Restrictions
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean log attraction, the effects (lag, x, brand, source), and the sum of the lagged shares' matrices."""
    brands, instruments, lags = len(data.coords["brand"]), len(data.coords["x"]), form.lags
    bases = [
        effect_basis(form.of_instrument(lag, k), brands)
        for lag in range(lags + 1)
        for k in range(instruments)
    ]
    effects = restricted("effect", bases, priors.effect_sd)
    marketing = data.marketing.transpose(0, 1, 3, 2).reshape((-1, len(bases), brands))
    intercept, feedback = brand_intercepts(data, priors.intercept_sd), pt.zeros((brands, brands))
    attraction = intercept + acting_on(effects, marketing)
    effects = effects.reshape((lags + 1, instruments, brands, brands)) / data.x_scale[:, None, None]

    model = pm.modelcontext(None)
    model.add_coords(
        {"lag": np.arange(lags + 1), "share_lag": np.arange(1, lags + 1), "source": data.coords["brand"]}
    )
    if lags and form.dynamics != "none":
        dynamics = restricted("dynamics", [effect_basis(form.dynamics, brands)] * lags, priors.carryover_sd)
        attraction += acting_on(dynamics, data.past)
        feedback = dynamics.sum(axis=0)
        centred = dynamics - dynamics.mean(axis=1, keepdims=True)
        pm.Deterministic("log_centred_dynamics", centred, dims=("share_lag", "brand", "source"))
    centred = effects - effects.mean(axis=2, keepdims=True)
    pm.Deterministic("log_centred_effect", centred, dims=("lag", "x", "brand", "source"))
    from_means = (effects * data.x_mean.T[:, None, :]).sum(axis=(0, 1, 3)) + feedback @ data.log_share_mean
    record_intercepts(data, intercept + data.log_share_mean - from_means)
    return attraction, effects, feedback


def record_own_effects(
    data: ShareData, form: Restrictions, effects: Tensor, feedback: Tensor, suffix: str = ""
) -> None:
    """`short_run` and `carryover`, and `long_run` where the dynamics give it a closed form."""
    own, dims = own_part(effects, len(data.coords["brand"])).transpose(0, 2, 1), ("brand", "x")
    pm.Deterministic(f"short_run{suffix}", own[0], dims=dims)
    if not form.lags or form.dynamics in ("CD", "none"):
        pm.Deterministic(f"long_run{suffix}", own.sum(axis=0) / (1 - feedback[0, 0]), dims=dims)
        if not suffix:
            pm.Deterministic("carryover", feedback[0, 0])
    elif not suffix:
        pm.Deterministic("carryover", own_part(feedback, len(data.coords["brand"])), dims="brand")


def build(data: ShareData, priors: Priors, options: Options) -> pm.Model:
    form = options.restrictions(data.coords["x"])
    with pm.Model(coords=data.coords) as model:
        attraction, effects, feedback = effects_and_dynamics(data, priors, form)
        error_prior = independent_errors if options.covariance == "RCM" else free_errors
        errors = error_prior(data, priors.error_dof, priors.error_scale)
        observe_shares(data, attraction, errors, data.market)
        record_own_effects(data, form, effects, feedback)
        record_errors(data, errors.whitener)
    return model
