"""Short- and long-run effects of marketing on market shares, across many markets.

Fok (2003), equations (4.17)-(4.19). For brand i of market c, with M its share and A its attraction:

    M_it = A_it / sum_j A_jt
    log A_it = log M_i,t-1 + mu_i + alpha_i' (x_it - x_i,t-1) + (rho_c - 1) (log M_i,t-1 - gamma_i' x_i,t-1) + e_it
    alpha_i ~ N(lambda_1' z_i, Sigma_eta),   gamma_i ~ N(lambda_2' z_i, Sigma_nu),   e_t ~ N(0, Sigma_c)

alpha is the short-run effect, gamma the long-run effect, rho the carry-over and z the brand's traits.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks import (
    Errors,
    ShareData,
    Tensor,
    brand_intercepts,
    brand_levels,
    free_errors,
    half_t_cholesky,
    inverse_wishart_cholesky,
    observe_shares,
    record_errors,
    record_intercepts,
    record_spread,
)
from panelzoo.simulators.shares import MarketsSimulation, simulate_markets

MODEL = "attraction-ecm"  # gives a copy of this file the same loader, steps, scores and report
Simulation, simulate = MarketsSimulation, simulate_markets
MANY_MARKETS = 8


@dataclass(frozen=True)
class Priors:
    """For standardised instruments and traits."""

    trait_effect_sd: float | None = None  # if given, takes the place of mean_effect_sd and trait_slope_sd
    # Given either, Sigma_eta and Sigma_nu are InverseWishart(scale * I, dof): by default 0.005, and instruments + 1.
    effect_scale: float | None = None
    effect_dof: float | None = None
    carryover_lower: float = -1.0
    carryover_upper: float = 1.0
    # The prior of mu is on the level where a log share settles, in sds of its moves, or on mu itself.
    # With neither given: a level scale of 1 from MANY_MARKETS on, and otherwise an intercept sd of 2.
    intercept_sd: float | None = None
    # The errors' inverse Wishart. Given either, it is fixed: by default at 2 dof, and a scale that follows the variance
    # of each market's log shares. Given neither, both are estimated from all markets together.
    error_scale: float | None = None
    error_dof: float | None = None
    mean_effect_sd: float = 1.0
    trait_slope_sd: float = 0.25
    effect_spread_scale: float = 0.25  # of half-t standard deviations, without an inverse Wishart
    level_scale: float | None = None


PAPER_PRIORS = Priors(trait_effect_sd=1.0, effect_scale=0.005, intercept_sd=2.0, error_scale=0.01)


@dataclass(frozen=True)
class Options:
    thesis_traits: bool = True  # False leaves only an intercept and the traits in --w


def effect_cholesky(name: str, size: int, priors: Priors) -> Tensor:
    if priors.effect_scale is None and priors.effect_dof is None:
        return half_t_cholesky(name, size, priors.effect_spread_scale)
    return inverse_wishart_cholesky(name, size, priors.effect_dof or size + 1, priors.effect_scale or 0.005)


def brand_effects(name: str, data: ShareData, priors: Priors) -> Tensor:
    """(brand, x) on the standardised scale: a regression on the brand's traits, and the brand's own deviation."""
    size = len(data.coords["x"])
    sd = np.c_[[priors.mean_effect_sd] + [priors.trait_slope_sd] * len(data.trait_mean)]
    by_trait = pm.Normal(
        f"{name}_trait_effect_standardised", 0.0, priors.trait_effect_sd or sd, dims=("w", "x")
    )
    cholesky = effect_cholesky(f"{name}_covariance", size, priors)
    effects = data.traits @ by_trait + pm.Normal(f"{name}_raw", dims=("brand", "x")) @ cholesky.T

    # The same parameters in the units of the data.
    per_unit = np.diag([1.0, *1 / data.trait_scale])
    per_unit[0, 1:] = -data.trait_mean / data.trait_scale
    pm.Deterministic(f"{name}_trait_effect", per_unit @ by_trait / data.x_scale, dims=("w", "x"))
    pm.Deterministic(f"{name}_mean", by_trait[0] / data.x_scale, dims="x")
    pm.Deterministic(name, effects / data.x_scale, dims=("brand", "x"))
    record_spread(name, cholesky, "x", unit=data.x_scale)
    return effects


def intercepts(data: ShareData, carryover: Tensor, priors: Priors) -> Tensor:
    """Over many markets mu = (1 - rho) level: each was near its level before its first week.

    A prior on mu itself lets a persistent market be far from it, which pulls every carry-over down, and
    pooling does not average that out. With few markets, the wide prior of gamma pulls as much the other way.
    """
    many = len(data.coords["market"]) >= MANY_MARKETS
    if priors.intercept_sd is not None or not (many or priors.level_scale):
        return brand_intercepts(data, priors.intercept_sd or 2.0)
    return (1 - carryover)[data.market_of_brand] * brand_levels(data, priors.level_scale or 1.0)


def market_errors(data: ShareData, priors: Priors) -> Errors:
    """A fixed vague prior would count as weeks without errors, and narrow every interval on short series."""
    if priors.error_scale is not None or priors.error_dof is not None:
        return free_errors(data, 2.0 if priors.error_dof is None else priors.error_dof, priors.error_scale)
    logs = pm.Uniform("error_prior_raw", np.log([2.0, 0.05]), np.log([32.0, 50.0]))  # dof, and scale per dof
    return free_errors(data, pt.exp(logs[0]), None, factor=pt.exp(logs.sum()))


def build(data: ShareData, priors: Priors, options: Options) -> pm.Model:
    with pm.Model(coords=data.coords) as model:
        short_run = brand_effects("short_run", data, priors)
        long_run = brand_effects("long_run", data, priors)
        carryover = pm.Uniform("carryover", priors.carryover_lower, priors.carryover_upper, dims="market")
        intercept = intercepts(data, carryover, priors)
        errors = market_errors(data, priors)

        now, before, last_share = data.marketing[:, 0], data.marketing[:, 1], data.past[:, 0]
        change = (data.by_slot(short_run) * (now - before)).sum(axis=2)
        disequilibrium = last_share - (data.by_slot(long_run) * before).sum(axis=2)
        correction = (carryover - 1)[data.market, None] * disequilibrium
        observe_shares(data, last_share + data.by_slot(intercept) + change + correction, errors, data.market)

        level = data.log_share_mean - (long_run * data.x_mean / data.x_scale).sum(axis=1)
        record_intercepts(data, intercept + (1 - carryover)[data.market_of_brand] * level)
        record_errors(data, errors.whitener)
    return model
