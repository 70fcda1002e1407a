"""When a household buys in a category, and which brand, with five ways to bring in the brands' marketing.

Fok (2003), chapter 5. Brand choice is a logit, with preferences P_j that hold within a calendar period:

    U_j = alpha_j + taste_j + x_j' beta + delta y_j,last

A household mostly rebuys its last brand because it likes that brand, which delta would mistake for state
dependence. With n_j its purchases of j so far, the last included, and f_j a dummy for its first brand, taste_j is

    normal     phi f_j + a normal household effect (Wooldridge, 2005)
    history    lambda ln(1 + n_j) + phi f_j, which is quicker, but averages beta over the tastes
    none       0, as in the thesis

Timing depends on an index: in continuous time the hazard is exp(index) times the log-logistic baseline
(5.29), and in discrete time a period's chance of a purchase is logistic(index + (shape - 1) ln t), at t weeks
since the last one. With I_j = c + W' theta + x_j' gamma, the index is

    choice-shares       sum_j s_j I_j, by the household's shares s of past volume      (5.12), (5.19)
    inclusive-value     c + W' theta + kappa ln sum_j exp(U_j)                         (5.13), (5.22)
    weighted-mix        sum_j P_j I_j                                                  (5.14), (5.23)
    weighted-hazard     the one that gives sum_j P_j (hazard or chance at I_j)         (5.15), (5.24)
    latent-preference   I_j of the brand preferred in that period, summed out          (5.17), (5.28)

Segments differ in alpha and c, and with `responses` normal, households differ in beta.
A positive effect raises the hazard, and so shortens spells.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks import (
    ContinuousPurchase,
    DiscretePurchase,
    InputError,
    NearlyLinear,
    Population,
    Responses,
    Tensor,
    TimingData,
    Variation,
    log_preference,
    normal_population,
    response_prior,
    responses_and_mean,
)
from panelzoo.simulators.purchases import Mix, PurchaseSimulation, Time, simulate_purchases

MODEL = "purchase-timing"  # gives a copy of this file the same loader, scores and report
Simulation, simulate = PurchaseSimulation, simulate_purchases
_OFF_SALE = -100.0  # a utility that is never chosen, yet keeps all gradients finite


@dataclass(frozen=True)
class Priors:
    """For standardised covariates. A list gives one value per covariate or brand."""

    intercept_mean: float | list[float] = 0.0
    intercept_sd: float | list[float] = 2.0
    beta_mean: float | list[float] = 0.0
    beta_sd: float | list[float] = 2.5
    state_dependence_sd: float = 2.0
    timing_intercept_sd: float = 2.0
    short_run_mean: float | list[float] = 0.0
    short_run_sd: float | list[float] = 1.0
    inclusive_value_sd: float = 1.0
    trait_sd: float | list[float] = 1.0
    shape_sd: float = 0.7  # of ln(shape), or in discrete time of shape - 1
    log_median_mean: float = 1.0  # of the baseline, in weeks
    log_median_sd: float = 1.5
    segment_concentration: float = 4.0
    history_sd: float = 1.5  # of lambda and phi
    taste_scale: float = 1.0  # of the half-normal standard deviations of normal tastes
    # Normal responses: half Student-t standard deviations and LKJ correlations.
    response_spread_scale: float | list[float] = 0.5
    lkj_shape: float = 2.0
    log_beta_mean: float = 0.0  # in the place of beta_*, for the log of an effect that keeps its sign
    log_beta_sd: float = 1.5


@dataclass(frozen=True)
class Options(Variation):
    mix: Mix = "latent-preference"
    time: Time = "continuous"
    segments: int = 1
    state_dependence: bool = True
    duration_dependence: bool = True  # False, in discrete time, fixes shape at 1 as in (5.2)
    tastes: Literal["normal", "history", "none"] = "normal"
    # Brand and store weights from the purchases up to each spell, or from all fitted ones, later ones included.
    mix_weights: Literal["past", "fitted"] = "past"
    inclusive_tastes: bool = True  # False measures the inclusive value from the household's own level
    responses: Responses = "homogeneous"  # whether beta differs between households


PAPER_PRIORS = Priors(beta_sd=1.0)
PAPER_OPTIONS = Options(duration_dependence=False, tastes="none", mix_weights="fitted")
PAPER_READING = {"leavers": "ignored"}


def _responses(data: TimingData, priors: Priors, options: Options) -> tuple[Tensor, Tensor]:
    """beta_i (household, x), and its mean."""
    if options.responses == "homogeneous" and (options.fixed or options.correlation != "full"):
        raise InputError("--fixed and --correlation need --responses normal.")
    if "x" in data.coords:
        latent = pm.Normal("beta_standardised", *response_prior(data, priors, options), dims="x")
        return responses_and_mean(data, latent, priors, options)
    if options.responses == "normal" or options.negative or options.positive:
        raise InputError(
            "--responses, --negative and --positive need a --calendar with the brands' marketing."
        )
    return pt.zeros((len(data.coords["household"]), 0)), pt.zeros(0)


def _tastes(data: TimingData, priors: Priors, kind: str, mean: Tensor) -> Tensor:
    """(obs, brand), and `mean` on average, so that the intercepts stay those of the whole population."""
    histories = data.histories()
    own = mean + pm.Normal("first_brand_effect", 0.0, priors.history_sd) * histories.first
    if kind == "history":
        return own[data.household] + pm.Normal("history_effect", 0.0, priors.history_sd) * histories.bought
    scale = priors.taste_scale
    sd = pm.HalfNormal("taste_sd", scale, dims="brand", default_transform=NearlyLinear(scale))
    return normal_population(
        data, "taste", own, sd * np.eye(len(data.coords["brand"])), ("household", "brand")
    )[data.household]


def _averaged(by_brand: Tensor, preference: Tensor, time: Literal["continuous", "discrete"]) -> Tensor:
    """The index whose hazard or chance is the preference-weighted average of the brands'."""
    if time == "continuous":
        return pt.logsumexp(preference + by_brand, axis=1)
    waiting = preference - pt.softplus(by_brand)
    return pt.logsumexp(waiting + by_brand, axis=1) - pt.logsumexp(waiting, axis=1)


def build(data: TimingData, priors: Priors, options: Options) -> pm.Model:
    periods, household = data.periods(), data.household
    with pm.Model(coords=data.coords) as model:
        population = Population(data, options.segments, priors.segment_concentration)
        intercept = population.normal(
            "intercept", priors.intercept_mean, priors.intercept_sd, "nonbase_brand"
        )
        own_beta, beta = _responses(data, priors, options)
        appeal = (intercept.own @ data.to_all_brands)[household]
        if options.tastes == "none":
            preferences = appeal
        elif options.segments == 1:
            preferences = _tastes(data, priors, options.tastes, intercept.population @ data.to_all_brands)
        else:
            preferences = appeal + _tastes(data, priors, options.tastes, 0.0)
        effects = own_beta[household, None] if options.responses == "normal" else beta
        utility = (periods.marketing * effects).sum(axis=2)
        if options.state_dependence:
            utility += pm.Normal("state_dependence", 0.0, priors.state_dependence_sd) * periods.bought_last
        utility += preferences
        if periods.on_sale is not None:
            utility = pt.where(periods.on_sale, utility, _OFF_SALE)

        timing_intercept = population.normal("timing_intercept", 0.0, priors.timing_intercept_sd)
        level = timing_intercept.own[household]
        if "trait" in data.coords:
            trait = pm.Normal("long_run_trait_standardised", 0.0, priors.trait_sd, dims="trait")
            level += (periods.traits * trait).sum(axis=1)
            pm.Deterministic("long_run_trait", trait / data.trait_scale, dims="trait")
        if options.time == "continuous":
            shape = pm.LogNormal("shape", 0.0, priors.shape_sd)
            log_median = pm.Normal("log_median", priors.log_median_mean, priors.log_median_sd)
        elif options.duration_dependence:
            level += (pm.Normal("shape", 1.0, priors.shape_sd) - 1) * pt.log(periods.end)

        if options.mix == "inclusive-value":
            # Less a constant for each segment, which its intercept would otherwise have to undo.
            usual = appeal if options.inclusive_tastes else preferences
            value = pt.logsumexp(utility, axis=1) - pt.logsumexp(usual, axis=1)
            kappa = pm.Normal("inclusive_value", 0.0, priors.inclusive_value_sd)
            index, gamma = level + kappa * value, kappa * beta
        else:
            gamma = pt.zeros(0)  # without a calendar
            if "x" in data.coords:
                gamma = pm.Normal(
                    "short_run_standardised", priors.short_run_mean, priors.short_run_sd, dims="x"
                )
            by_brand, preference = (
                level[:, None] + (periods.marketing * gamma).sum(axis=2),
                log_preference(utility),
            )
            index = {
                "choice-shares": (periods.choice_shares * by_brand).sum(axis=1),
                "weighted-mix": (pt.exp(preference) * by_brand).sum(axis=1),
                "weighted-hazard": _averaged(by_brand, preference, options.time),
                "latent-preference": by_brand,
            }[options.mix]

        observed = {"observed": periods.outcome, "dims": ("obs", "outcome")}
        if options.time == "continuous":
            ContinuousPurchase(
                "purchase", utility, index, shape, log_median, periods.begin, periods.end, **observed
            )
        else:
            DiscretePurchase("purchase", utility, index, periods.end, **observed)

        # The same parameters in the units of the data. Nothing carries over, so the two runs are one.
        if "x" in data.coords:
            pm.Deterministic("beta", beta / data.x_scale, dims="x")
            pm.Deterministic("short_run", gamma / data.x_scale, dims="x")
            pm.Deterministic("long_run", gamma / data.x_scale, dims="x")
        pm.Deterministic("carryover", pt.zeros(()))
        population.record("intercept", intercept.population.copy(), "nonbase_brand")
        population.record("timing_intercept", timing_intercept.population.copy())
    return model
