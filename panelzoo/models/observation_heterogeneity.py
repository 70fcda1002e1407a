"""Households that judge an offer by one rule on some occasions and by another on others.

Yang and Allenby (2000), equations (1)-(5). Rule k compares the offer x with its own reference point r_k:

    P(yes) = sum_k phi_hkt Phi(a_h + (x_ht - r_hkt)' beta_hk),   beta_hk ~ N(beta_k, D_k),   a_h ~ N(a, tau^2)
    phi_h1t = Phi(gamma_0h + z_ht' gamma),                       gamma_0h ~ N(gamma_0, sigma^2)

With more than two rules, each but the last has such an index, and a probit chooses among them.
The paper has no a_h, so that an offer equal to its reference is accepted half of the time.
The options give the eight models of its Table 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks import (
    Decisions,
    InputError,
    NearlyLinear,
    OfferData,
    RuleMixture,
    Tensor,
    correlation_of,
    inverse_wishart_cholesky,
    lkj_cholesky,
    log_probit,
    log_rule_weights,
    names,
    unknown,
)
from panelzoo.simulators.offers import OfferSimulation, simulate_offers

MODEL = "observation-heterogeneity"  # gives a copy of this file the same loader, scores and report
Simulation, simulate = OfferSimulation, simulate_offers


def reference_rule(decisions: Decisions) -> Tensor:
    """A rule returns the log likelihood (obs) of `decisions.response`. It may add PyMC variables of its own."""
    return log_probit(decisions.index, decisions.response)


RULES: dict[str, Callable[[Decisions], Tensor]] = {}  # yours, by their names in --rules


@dataclass(frozen=True)
class Priors:
    """For scaled distances and standardised w. A list gives one value per covariate."""

    beta_mean: float | list[float] = 0.0
    beta_sd: float | list[float] = 3.0
    gamma_sd: float = 1.0
    # lkj: half-normal standard deviations and LKJ correlations.
    spread_scale: float | list[float] = 2.5
    lkj_shape: float = 2.0
    gamma_spread_scale: float = 1.0
    # inverse-wishart, as in the paper: D ~ IW(scale * I, dof) and sigma^2 ~ InverseGamma(shape, scale).
    wishart_scale: float = 10.0
    wishart_dof: float = 10.0
    gamma_variance_shape: float = 10.0
    gamma_variance_scale: float = 10.0
    intercept_sd: float = 1.5  # of a
    intercept_spread_scale: float = 1.5  # of the half-normal tau


@dataclass(frozen=True)
class Options:
    # One rule; all references in one probit; one rule per household; a rule per observation.
    structure: Literal["single", "combined", "household", "observation"] = "observation"
    rule: str = "1"  # the single one, by name or by position
    heterogeneity: bool = True  # False gives all households the same coefficients
    context: bool = True  # whether w moves the rule's probability
    # both: a_h and gamma_0h. rule: gamma_0h alone. response: neither, but an intercept among each rule's beta_hk.
    intercept: Literal["both", "rule", "response"] = "both"
    covariance_prior: Literal["lkj", "inverse-wishart"] = "lkj"


PAPER_PRIORS = Priors(beta_sd=20.0, gamma_sd=20.0)  # (6), and as vague for gamma, whose prior there is flat
PAPER_OPTIONS = Options(intercept="rule", covariance_prior="inverse-wishart")


def _spread(name: str, scale: float | list[float], dims: tuple[str, ...] | None) -> Tensor:
    return pm.HalfNormal(name, scale, dims=dims, default_transform=NearlyLinear(scale))


def _coefficients(
    groups: list[list[str]], scale: np.ndarray, priors: Priors, options: Options
) -> list[Tensor]:
    """(household, term) for each group of rules that share a probit, with full covariance within the group."""
    model = pm.modelcontext(None)
    x, households = model.coords["x"], len(model.coords["household"])
    beta = pm.Normal("beta_standardised", priors.beta_mean, priors.beta_sd, dims=("rule", "x"))
    pm.Deterministic("beta", beta / scale, dims=("rule", "x"))
    means, size = beta.reshape((len(groups), -1)), len(groups[0]) * len(x)
    if not options.heterogeneity:
        return [means[k] + pt.zeros((households, 1)) for k in range(len(groups))]
    if options.covariance_prior == "lkj":
        spread = _spread("beta_sd_standardised", priors.spread_scale, ("rule", "x")).reshape(
            (len(groups), -1)
        )
        roots = [
            spread[k][:, None] * lkj_cholesky(f"correlation_{k + 1}", size, priors.lkj_shape)
            for k in range(len(groups))
        ]
    else:
        roots = [
            inverse_wishart_cholesky(f"covariance_{k + 1}", size, priors.wishart_dof, priors.wishart_scale)
            for k in range(len(groups))
        ]
    raw = pm.Normal("household_raw", dims=("household", "rule", "x")).reshape((households, len(groups), size))
    own = [means[k] + raw[:, k] @ root.T for k, root in enumerate(roots)]

    covariance = pt.stack([root @ root.T for root in roots])
    sd, (first, second) = pt.sqrt(pt.diagonal(covariance, 0, 1, 2)), np.triu_indices(size, 1)
    pm.Deterministic("beta_sd", sd.reshape(beta.shape) / scale, dims=("rule", "x"))
    pm.Deterministic(
        "household_beta",
        pt.concatenate(own, axis=1).reshape((households, -1, len(x))) / scale,
        dims=("household", "rule", "x"),
    )
    if len(first):
        terms = [[f"{rule} {name}" for rule in group for name in x] for group in groups]
        model.add_coord("pair", [f"{a} & {b}" for labels in terms for a, b in combinations(labels, 2)])
        correlation = correlation_of(covariance[:, first, second], sd[:, first], sd[:, second])
        pm.Deterministic("beta_correlation", correlation.ravel(), dims="pair")
    return own


def _readiness(data: OfferData, priors: Priors, options: Options) -> Tensor:
    """a_h by row. The rules share it: with one each, they could stand for keen and reluctant households instead."""
    if options.intercept != "both":
        return 0.0
    mean = pm.Normal("intercept", 0.0, priors.intercept_sd)
    if not options.heterogeneity:
        return mean
    sd = _spread("intercept_sd", priors.intercept_spread_scale, None)
    own = mean + sd * pm.Normal("household_intercept_raw", dims="household")
    return pm.Deterministic("household_intercept", own, dims="household")[data.household]


def _log_weights(data: OfferData, priors: Priors, options: Options) -> list[Tensor]:
    model, others = pm.modelcontext(None), len(data.rules) - 1
    dims, keep = (("nonbase_rule",), slice(None)) if others > 1 else ((), 0)
    model.add_coords({"nonbase_rule": data.rules[:-1], "trait": data.coords["w"][1:] or ["(none)"]})
    intercept, slopes = pt.zeros(others), pt.zeros((others, len(data.coords["w"]) - 1))
    # Where a household keeps its rule, its several decisions tell the rules' shares from their intercepts.
    if options.intercept != "response" or options.structure == "household":
        intercept += pm.Normal("gamma_intercept_standardised", 0.0, priors.gamma_sd, dims=dims or None)
    if options.structure == "household":
        model.add_coord("segment", data.rules)
        weights = log_rule_weights([intercept[k][None] for k in range(others)])
        share = pm.Deterministic(
            "rule_share", pt.special.softmax(pt.concatenate(weights), axis=0), dims="rule"
        )
        rule = pm.Categorical("household_segment", share, dims="household")[data.household]
        return [pt.where(pt.eq(rule, k), 0.0, -np.inf) for k in range(others + 1)]

    index = intercept + pt.zeros((len(data.coords["household"]), 1))
    if options.intercept != "response":
        if options.covariance_prior == "lkj":
            sd = _spread("gamma_sd", priors.gamma_spread_scale, dims or None)
        else:
            shape, scale = priors.gamma_variance_shape, priors.gamma_variance_scale
            variance = pm.InverseGamma("gamma_variance_raw", shape, scale, dims=dims or None)
            sd = pm.Deterministic("gamma_sd", pt.sqrt(variance), dims=dims or None)
        index += sd * pm.Normal("household_gamma_raw", dims=("household", "nonbase_rule"))
    indices = [index[:, k][data.household] for k in range(others)]
    if options.context and len(data.coords["w"]) > 1:
        slopes += pm.Normal("gamma_standardised", 0.0, priors.gamma_sd, dims=(*dims, "trait"))
        indices = [own + data.traits @ slopes[k] for k, own in enumerate(indices)]
    pm.Deterministic("gamma", data.per_unit_of_traits(intercept, slopes)[keep], dims=(*dims, "w"))
    return log_rule_weights(indices)


def _single_rule(rules: list[str], rule: str) -> str:
    by_position = {str(k): name for k, name in enumerate(rules, 1)}
    if rule not in rules and rule not in by_position:
        raise unknown("rule", rule, rules)
    return rule if rule in rules else by_position[rule]


def build(data: OfferData, priors: Priors, options: Options) -> pm.Model:
    rules = [_single_rule(data.rules, options.rule)] if options.structure == "single" else data.rules
    if options.structure != "single" and len(rules) < 2:
        raise InputError(
            f"--structure {options.structure} needs two or more --rules, and there is only {rules[0]!r}."
        )
    groups, intercept = (
        [rules] if options.structure == "combined" else [[rule] for rule in rules],
        options.intercept == "response",
    )
    x, scale = names(data.panel, "x") + ["intercept"] * intercept, np.r_[data.x_scale, [1.0] * intercept]

    with pm.Model(coords={**data.coords, "rule": rules, "x": x}) as model:
        likelihoods = []
        readiness = _readiness(data, priors, options)
        for group, coefficients in zip(groups, _coefficients(groups, scale, priors, options), strict=True):
            rule = RULES.get(group[0], reference_rule) if len(group) == 1 else reference_rule
            decisions = data.decisions(group, coefficients, intercept, rule is reference_rule)
            likelihoods.append(rule(replace(decisions, index=decisions.index + readiness)))
        weights = _log_weights(data, priors, options) if len(groups) > 1 else [pt.zeros_like(likelihoods[0])]
        RuleMixture("response", weights, likelihoods, data.response, observed=data.response, dims="obs")
    return model
