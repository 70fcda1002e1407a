"""Interpurchase times with different short- and long-run effects of marketing.

Fok (2003), chapter 6. Spell n has the accelerated log-logistic hazard (6.9),

    hazard(t) = (delta / t) * logistic(delta * (ln t - score_n(t))),   t in weeks
    score_n(t) = (1 - rho) (mu + W' theta) + rho ln t_n-1 + x(t)' alpha + x_n-1' ((1 - rho) beta - alpha)

where x(t) follows the calendar and x_n-1 is its value at the last purchase. While x is constant this is
the error-correction equation (6.14) for ln t_n, with short-run effects alpha and long-run effects beta.
A household's first spell follows one that was not seen, so it has its own intercept, effects and shape:

    score_1(t) = mu_0 + W' theta + x(t)' alpha_0 + x_0' pi

The thesis puts it in long-run equilibrium (6.26): alpha_0 = beta and pi = 0.
Its last spell is censored. A negative effect shortens spells.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks import InputError, Population, Spell, Tensor, TimingData
from panelzoo.simulators.durations import DurationSimulation, simulate_durations

MODEL = "duration"  # gives a copy of this file the same loader, scores and report
Varying = Literal["intercept", "shape", "carryover", "short_run", "long_run"]
Simulation, simulate = DurationSimulation, simulate_durations


@dataclass(frozen=True)
class Priors:
    """For standardised covariates and log weeks. A list gives one value per covariate."""

    intercept_mean: float = 1.5
    intercept_sd: float = 1.5
    first_shift_sd: float = 0.5  # mu_0 - mu
    log_shape_mean: float = 0.5
    log_shape_sd: float = 0.5
    first_log_shape_sd: float = 0.3  # ln(delta_0 / delta)
    carryover_sd: float = 0.6  # of artanh(rho)
    short_run_mean: float | list[float] = 0.0
    short_run_sd: float | list[float] = 0.75
    long_run_mean: float | list[float] = 0.0
    long_run_sd: float | list[float] = 0.75
    trait_sd: float | list[float] = 0.75
    segment_concentration: float = 4.0
    # Normal household effects: half-normal standard deviations and LKJ correlations.
    spread_scale: float | list[float] = 0.5
    lkj_shape: float = 2.0
    first_effect_sd: float | list[float] = 0.5  # of alpha_0 - alpha, and of pi
    trait_effect_sd: float = 0.25


@dataclass(frozen=True)
class Options:
    dynamics: Literal["error-correction", "common-factor", "static"] = "error-correction"
    carryover: bool = True  # False fixes rho at zero
    # None is normal, unless `segments` is given. What a few segments miss would pass for carry-over.
    heterogeneity: Literal["segments", "normal"] | None = None
    segments: int | None = None  # None is 2; with 1, all households are alike
    varying: list[Varying] = field(default_factory=lambda: ["intercept", "shape"])  # under normal
    first_spell: Literal["free", "long-run"] = "free"
    # Brand and store weights from the purchases up to each spell, or from all fitted ones, later ones included.
    mix_weights: Literal["past", "fitted"] = "past"
    correlation: Literal["full", "none"] = "full"  # under normal
    trait_effects: bool = False  # under normal: whether W also shifts the other parameters that vary


PAPER_PRIORS = Priors(carryover_sd=0.4, short_run_sd=0.5, long_run_sd=0.5, trait_sd=0.5)
PAPER_OPTIONS = Options(heterogeneity="segments", first_spell="long-run", mix_weights="fitted")
PAPER_READING = {"leavers": "ignored"}


def _population(
    data: TimingData, traits: Tensor, priors: Priors, options: Options, fixed: set[str]
) -> Population:
    if options.heterogeneity == "segments" or (not options.heterogeneity and options.segments is not None):
        if options.trait_effects or options.correlation != "full":
            raise InputError("--trait-effects and --correlation need --heterogeneity normal.")
        return Population(
            data, 2 if options.segments is None else options.segments, priors.segment_concentration
        )
    if options.segments not in (None, 1):
        raise InputError("--segments does not go with --heterogeneity normal.")
    if not options.varying or fixed & set(options.varying):
        raise InputError(f"--varying must name parameters that --dynamics {options.dynamics} leaves free.")
    population = Population(data, 1, priors.segment_concentration)
    varying = {str(name): name.endswith("_run") for name in options.varying}
    population.add_deviations(varying, priors.spread_scale, priors.lkj_shape, options.correlation == "full")
    if options.trait_effects:
        population.add_trait_effects(traits, priors.trait_effect_sd)
    return population


def build(data: TimingData, priors: Priors, options: Options) -> pm.Model:
    spells, household = data.spells(), data.household
    fixed = {"short_run"} if options.dynamics != "error-correction" else set()
    fixed |= {"carryover"} if options.dynamics == "static" or not options.carryover else set()

    with pm.Model(coords=data.coords) as model:
        population = _population(data, spells.traits, priors, options, fixed)
        intercept = population.normal("intercept", priors.intercept_mean, priors.intercept_sd)
        first_shift = population.normal("first_shift", 0.0, priors.first_shift_sd)
        log_shape = population.normal("shape", priors.log_shape_mean, priors.log_shape_sd)
        first_log_shape = population.normal("first_shape", 0.0, priors.first_log_shape_sd)
        trait = population.normal("long_run_trait", 0.0, priors.trait_sd, "trait")
        short_run = long_run = population.normal("long_run", priors.long_run_mean, priors.long_run_sd, "x")
        if "short_run" not in fixed:
            short_run = population.normal("short_run", priors.short_run_mean, priors.short_run_sd, "x")
        carryover = population.zero()
        if "carryover" not in fixed:
            carryover = population.normal("carryover", 0.0, priors.carryover_sd)

        rho = pt.tanh(carryover.own)
        level = intercept.own[household] + (spells.traits * trait.own[household]).sum(axis=1)
        lagged_effect = (1 - rho[:, None]) * long_run.own - short_run.own
        later = level + rho[household] * (spells.log_lag - level)
        later += (spells.lagged * lagged_effect[household]).sum(axis=1)
        first, first_effect = level + first_shift.own[household], long_run.own
        if options.first_spell == "free" and options.dynamics != "static":
            first_lagged = population.normal("first_lagged", 0.0, priors.first_effect_sd, "x")
            first += (spells.lagged * first_lagged.own[household]).sum(axis=1)
            if "short_run" not in fixed:
                first_effect = (
                    short_run.own + population.normal("first_effect", 0.0, priors.first_effect_sd, "x").own
                )

        # A row for each household's later spells, then one for its first.
        equation = household + spells.first * len(data.coords["household"])
        effect = pt.concatenate([short_run.own, first_effect])[equation]
        shape = pt.exp(pt.concatenate([log_shape.own, log_shape.own + first_log_shape.own]))[equation]
        in_calendar = spells.mix.type.shape[1]
        offset = pt.where(spells.first, first, later)
        offset += (spells.basket * effect[:, in_calendar:]).sum(axis=1)
        Spell(
            "spell",
            offset,
            effect[:, :in_calendar],
            shape,
            spells.mix,
            spells.path,
            observed=spells.length,
            dims="obs",
        )

        # The same parameters in the units of the data.
        population.record("short_run", short_run.population / data.x_scale, "x")
        population.record("long_run", long_run.population / data.x_scale, "x")
        population.record("long_run_trait", trait.population / data.trait_scale, "trait")
        population.record("carryover", pt.tanh(carryover.population))
        population.record("shape", pt.exp(log_shape.population))
        population.record("first_shape", pt.exp(log_shape.population + first_log_shape.population))
        population.record("first_shift", first_shift.population.copy())
        slopes = pt.concatenate([long_run.population, trait.population], axis=-1)
        centring = np.r_[data.x_mean / data.x_scale, data.trait_mean / data.trait_scale]
        population.record("intercept", intercept.population - (slopes * centring).sum(axis=-1))
    return model
