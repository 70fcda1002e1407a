"""Households that carry their valuations of the brands over from period to period, and update them.

Akçura, Gönül and Petrova (2004). Against no purchase, with tau the periods since the last purchase:

    m_t = G_i Q_t-1 + X_t B_i + a_i tau_t
    Q_t = m_t + v_t           the valuations
    U_t = m_t + v_t + w_t     the utilities;  (v, w) ~ N(0, [[V, Gamma], [Gamma', W]])

The household buys the brand with the highest positive utility, if there is one. In a period without a
purchase, Q_t is drawn independently of U_t, unless it updates always. The diagonal of G_i (as artanh),
(B_i, a_i) and Q_i0 are each normal over households. The last brand's utility has unit error variance.

A household was learning before the panel began, so Q_i0 already reflects its own B_i and a_i. Its mean moves
by kappa times the household's deviation in X B_i + a_i tau at typical covariates. The paper has kappa = 0.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks import (
    BestOrNothing,
    Dynamics,
    InputError,
    LearnedUtility,
    LearningData,
    NearlyLinear,
    Tensor,
    filtered,
    household_dot,
    in_units_of,
    lkj_cholesky,
    record_spread,
)
from panelzoo.simulators.learning import LearningSimulation, simulate_learning

MODEL = "learning"  # gives a copy of this file the same loader, steps, scores and report
Simulation, simulate = LearningSimulation, simulate_learning
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


@dataclass(frozen=True)
class Priors:
    """For scaled covariates. A list gives one value per brand, or per term: any intercepts, then x."""

    beta_mean: float | list[float] = 0.0
    beta_sd: float | list[float] = 1.5
    carryover_mean: float | list[float] = 0.3  # of artanh(G)
    carryover_sd: float | list[float] = 0.7
    initial_mean: float | list[float] = -1.0
    initial_sd: float | list[float] = 1.5
    # Over households: half-normal standard deviations and LKJ correlations.
    beta_scale: float | list[float] = 1.0
    carryover_scale: float | list[float] = 0.2
    initial_scale: float | list[float] = 1.2
    lkj_shape: float = 2.0
    # Of the errors (v, w), before rescaling: log-normal standard deviations and LKJ correlations.
    # The choices hardly identify these, and wider priors slow the mixing in proportion to their variance.
    error_log_sd: float = 0.2
    error_lkj_shape: float = 6.0
    initial_loading_mean: float = 1.0  # of kappa, which is about 1 / (1 - G) in a steady state
    initial_loading_sd: float = 1.5


@dataclass(frozen=True)
class Options:
    fixed_carryover: float | None = None  # the paper's restricted models use 0.95
    utility_error: bool = True  # False sets w to zero
    updating: Literal["purchase", "always"] = "purchase"
    intercepts: bool = True  # without them, the level of the covariates has to do their job
    first_valuation: Literal["correlated", "independent"] = "correlated"  # with the household's coefficients
    gaps: Literal["counted", "ignored"] = "counted"  # whether time passes in periods that have no row


# The paper's own inverse Wishart priors are improper.
PAPER_PRIORS = Priors(carryover_sd=0.5, beta_scale=0.5, initial_scale=0.7)
PAPER_OPTIONS = Options(intercepts=False, first_valuation="independent", gaps="ignored")


def _deviations(
    name: str, dim: str, scale: float | list[float], shape: float, unit: Tensor = 1.0
) -> tuple[Tensor, Tensor]:
    """Correlated normal deviations (household, dim), and their standard deviations per `unit`."""
    size = len(pm.modelcontext(None).coords[dim])
    sd = pm.HalfNormal(f"{name}_sd_standardised", scale, dims=dim, default_transform=NearlyLinear(scale))
    cholesky = sd[:, None] * lkj_cholesky(f"{name}_correlation", size, shape)
    deviations = in_units_of(cholesky, pm.Normal(f"{name}_raw", dims=("household", dim)))
    return deviations, record_spread(name, cholesky, dim, unit)


def _carryover(data: LearningData, priors: Priors, fixed: float | None) -> Tensor:
    if fixed is not None:
        if not abs(fixed) < 1:
            raise InputError(f"--fixed-carryover must lie between -1 and 1, not {fixed}.")
        mean = pm.Deterministic(
            "carryover", pt.full(len(data.coords["brand"]), np.float64(fixed)), dims="brand"
        )
        return mean + pt.zeros((len(data.coords["household"]), 1))
    centre = pm.Normal("carryover_standardised", priors.carryover_mean, priors.carryover_sd, dims="brand")
    deviations, sd = _deviations("carryover", "brand", priors.carryover_scale, priors.lkj_shape)
    pm.Deterministic(
        "carryover", pt.tanh(centre[:, None] + sd[:, None] * _NODES) @ _WEIGHTS / _WEIGHTS.sum(), dims="brand"
    )
    return pm.Deterministic("household_carryover", pt.tanh(centre + deviations), dims=("household", "brand"))


def _error_covariance(brands: int, priors: Priors, utility_error: bool) -> Tensor:
    """Omega, the covariance of (v, v + w), or V alone. Its last diagonal element is 1."""
    size = brands * (1 + utility_error)
    sd = pt.exp(pm.Normal("error_log_sd_raw", 0.0, priors.error_log_sd, shape=size))
    root = sd[:, None] * lkj_cholesky("error_correlation", size, priors.error_lkj_shape)
    summed = (np.eye(size) + np.eye(size, k=-brands)) @ root
    scale = pt.sqrt((summed[-1] ** 2).sum())
    v, w = root[:brands] / scale, root[brands:] / scale
    record_spread("valuation_error", v, "brand")
    if utility_error:
        record_spread("utility_error", w, "brand")
        pm.Deterministic("error_covariance", v @ w.T, dims=("brand", "utility_brand"))
    return summed @ summed.T / scale**2


def build(data: LearningData, priors: Priors, options: Options) -> pm.Model:
    terms, elapsed, units = data.terms(options.intercepts)
    brands, x = data.coords["brand"], data.coords["x"]
    labels = [f"{brand} (intercept)" for brand in brands] * options.intercepts + x

    with pm.Model(coords={**data.coords, "term": labels, "utility_brand": brands}) as model:
        covariance = _error_covariance(len(brands), priors, options.utility_error)
        # Priors are in units of the brands' typical error, so that they do not depend on which brand is last.
        error = pt.exp(pt.log(pt.diagonal(covariance)[-len(brands) :]).mean() / 2)
        mean = error * pm.Normal("beta_standardised", priors.beta_mean, priors.beta_sd, dims="term")
        deviations, sd = _deviations(
            "household", "term", priors.beta_scale, priors.lkj_shape, 1 / (error * np.diag(units))
        )
        coefficients = mean + error * deviations
        initial = pm.Normal("initial_standardised", priors.initial_mean, priors.initial_sd, dims="brand")
        own_initial = (
            initial + _deviations("initial", "brand", priors.initial_scale, priors.lkj_shape, 1 / error)[0]
        )
        if options.first_valuation == "correlated":
            loading = pm.Normal("initial_loading", priors.initial_loading_mean, priors.initial_loading_sd)
            own_initial += loading * (deviations @ data.typical_terms(options.intercepts).T)
        dynamics = Dynamics(
            carry=_carryover(data, priors, options.fixed_carryover),
            initial=error * own_initial,
            drift=household_dot(terms, coefficients[:, :-1], data.household),
            waiting=coefficients[:, -1, None] * elapsed,
            covariance=covariance,
            always=pt.as_tensor(np.array(options.updating == "always")),
            first=data.first,
            available=data.available,
        )
        passing = None  # (obs, brand): a term of this period's utilities that the valuations do not keep
        if passing is not None:
            dynamics = data.with_passing(dynamics, passing)
        # Variables that end in _path are summarised as sampling goes, and not stored for every draw.
        utility = LearnedUtility("utility_path", dynamics, data.choice, dims=("obs", "brand"))
        BestOrNothing("choice", utility, data.available, observed=data.choice, dims="obs")
        valuation, variance = filtered(utility, dynamics)[-2:]
        pm.Deterministic(
            "valuation_path", valuation if passing is None else valuation - passing, dims=("obs", "brand")
        )
        pm.Deterministic("valuation_variance_path", variance, dims=("obs", "brand"))

        # The same parameters in the units of the data.
        pm.Deterministic("initial", error * initial, dims="brand")
        pm.Deterministic("beta", (units @ mean)[-len(x) :], dims="x")
        pm.Deterministic("beta_sd", sd[-len(x) :], dims="x")
        pm.Deterministic("household_beta", (coefficients @ units.T)[:, -len(x) :], dims=("household", "x"))
        if options.intercepts:
            pm.Deterministic("intercept", (units @ mean)[: len(brands)], dims="brand")
    return model
