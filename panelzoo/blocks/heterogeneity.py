"""How households differ: the building blocks that the models share."""

from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.correlations import Correlations, uncorrelated
from panelzoo.blocks.declared import normal_population
from panelzoo.blocks.first_purchases import (
    conditioned_population,
    first_purchase_effect,
    segments_by_first_brand,
)
from panelzoo.blocks.tastes import Normals, Tastes, moments, spread_of
from panelzoo.errors import InputError
from panelzoo.likelihoods.covariance import inverse_wishart_cholesky
from panelzoo.likelihoods.fused import Tensor

_SPREAD_DOF = 4  # tails that let one covariate vary several times as much as the rest
_WIDTH = 0.25  # of the bend on the sampler's scale, where the prior is then a few units wide
Preferences = Literal["normal", "homogeneous", "segments"]
Responses = Literal["normal", "homogeneous"]


class NearlyLinear(Transform):
    """Keeps a standard deviation positive, but leaves it on its own scale above about a tenth of `unit`.

    One that may well be zero has a long tail in logs, which small steps take long to cross.
    """

    name = "softplus"
    ndim_supp = 0

    def __init__(self, unit: Any) -> None:
        self.bend = np.asarray(unit) / 12

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.bend * pt.softplus(value / _WIDTH)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _WIDTH * (value / self.bend + pt.log1mexp(-value / self.bend))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return np.log(self.bend / _WIDTH) - pt.softplus(-value / _WIDTH)


def record_spread(
    name: str, cholesky: Tensor, dim: str, unit: np.ndarray | float = 1.0, independent: int = 0
) -> Tensor:
    """Add `<name>_sd`, per `unit` of each covariate, and `<name>_correlation`, per pair, to the model.

    The last `independent` terms have no correlations to record. Returns the standard deviations.
    """
    covariance = cholesky @ cholesky.T
    recorded = pm.Deterministic(f"{name}_sd", pt.sqrt(pt.diagonal(covariance)) / unit, dims=dim)
    record_correlations(name, covariance, dim, independent)
    return recorded


def correlation_of(covariance: Tensor, sd: Tensor, other_sd: Tensor) -> Tensor:
    """Zero where an edit has set a spread to zero: a run with an undefined parameter would never converge."""
    product = sd * other_sd
    return covariance / pt.where(pt.eq(product, 0), 1.0, product)


def record_correlations(name: str, covariance: Tensor, dim: str, independent: int = 0) -> None:
    model, sd = pm.modelcontext(None), pt.sqrt(pt.diagonal(covariance))
    labels = model.coords[dim]
    first, second = np.triu_indices(len(labels) - independent, 1)
    if len(first):
        model.add_coord(
            f"{dim}_pair", [f"{labels[a]} & {labels[b]}" for a, b in zip(first, second, strict=True)]
        )
        correlation = correlation_of(covariance[first, second], sd[first], sd[second])
        pm.Deterministic(f"{name}_correlation", correlation, dims=f"{dim}_pair")


def latent_segments(count: int, concentration: float) -> tuple[Tensor, Tensor]:
    """The segments' shares and each household's segment, which `fit` sums out while sampling."""
    pm.modelcontext(None).add_coord("segment", np.arange(1, count + 1))
    share = pm.Dirichlet("segment_share", np.full(count, concentration), dims="segment")
    return share, pm.Categorical("household_segment", share, dims="household")


def _preference_kind(preferences: Preferences | None, segments: int | None) -> str:
    kind = preferences or {None: "normal", 1: "homogeneous"}.get(segments, "segments")
    if segments is not None and (segments < 1 or kind == "normal" or (kind == "segments") != (segments > 1)):
        raise InputError(
            f"--segments {segments} does not go with --preferences {kind}. Segments need 2 or more."
        )
    return kind


def is_wishart(name: str, priors: Any) -> bool:
    return any(getattr(priors, f"{name}_{part}", None) is not None for part in ("dof", "scale"))


def half_t_spreads(name: str, scale: Any, dim: str) -> Tensor:
    return pm.HalfStudentT(
        f"{name}_sd_standardised",
        nu=_SPREAD_DOF,
        sigma=scale,
        dims=dim,
        default_transform=NearlyLinear(scale),
    )


def _covariance_root(name: str, dim: str, priors: Any, correlations: Correlations) -> Tensor:
    """Half Student-t spreads with those correlations, or an inverse Wishart if its scale or dof is given.

    That has a scale of 10, and 10 degrees of freedom or as many as it needs to have a mean.
    """
    if is_wishart(name, priors):
        dof, scale, size = getattr(priors, f"{name}_dof"), getattr(priors, f"{name}_scale"), correlations.size
        return inverse_wishart_cholesky(name, size, dof or max(10, size + 2), scale or 10.0)
    sd = half_t_spreads(name, getattr(priors, f"{name}_spread_scale"), dim)
    return sd[:, None] * correlations.root(name, priors, dim)


def joint_options(options: Any) -> list[str]:
    """The flags given that need preferences and responses to be one population."""
    usual: dict[str, Any] = {
        "joint": False,
        "trait_effects": False,
        "wtp_space": False,
        "components": 1,
        "unit": "household",
    }
    return [
        f"--{name.replace('_', '-')}"
        for name, value in usual.items()
        if getattr(options, name, value) != value
    ]


def brand_preferences(data: ChoiceData, priors: Any, options: Any, mean: Any = 0.0) -> Tensor:
    """`mean` plus omega (household, nonbase_brand), each household's deviation from the mean brand intercepts.

    Reads the options `preferences`, `segments` and `factors`, and the priors `preference_*` and `segment_*`.
    """
    dims = ("household", "nonbase_brand")
    kind = _preference_kind(options.preferences, options.segments)
    for flag in joint_options(options):
        raise InputError(
            f"This model file keeps preferences apart from responses. For {flag}, make a new copy."
        )
    if kind != "normal" and getattr(options, "factors", None):
        raise InputError(f"--factors is for normal preferences, and does not go with --preferences {kind}.")
    if kind == "homogeneous" or not data.coords[dims[1]]:
        return mean + pt.zeros([len(data.coords[dim]) for dim in dims])
    if kind == "segments":
        starts = data.starts("household")
        segments = (
            partial(segments_by_first_brand, data)
            if starts and np.count_nonzero(starts.shares) > 1
            else latent_segments
        )
        share, segment = segments(options.segments or 2, priors.segment_concentration)
        # Deviations from the mean, not from a reference segment, keep the segments exchangeable.
        position = pm.Normal("segment_preference_raw", 0, priors.segment_sd, dims=("segment", dims[1]))
        deviation = position - (share[:, None] * position).sum(axis=0)
        own = mean + pm.Deterministic("segment_preference", deviation, dims=("segment", dims[1]))[segment]
    else:
        brands, wishart = data.coords[dims[1]], is_wishart("preference", priors)
        correlations = Correlations.of(options, len(brands), brands, wishart)
        cholesky = _covariance_root("preference", "nonbase_brand", priors, correlations)
        # Centred effects have a funnel where the spread may be zero, which an inverse Wishart rules out.
        centred = data.design.long_histories and (wishart or data.design.distinct_tastes)
        own, first = conditioned_population(
            data, "preference", mean, cholesky, dims, priors, centred, tilted=correlations.tilted
        )
        record_spread(
            "preference", first.overall(cholesky), "nonbase_brand", independent=correlations.unlisted
        )
    pm.Deterministic("preference", own - mean, dims=dims)
    return own


def response_prior(data: Any, priors: Any, options: Any) -> tuple[Any, Any]:
    """The mean and sd for `beta_standardised`, which is a log where an effect has a sign."""
    tastes = Tastes(data, options, data.term_labels() if joint_options(options) else data.coords["x"])
    return tastes.prior(priors, "beta_mean", "log_beta_mean"), tastes.prior(priors, "beta_sd", "log_beta_sd")


def responses_and_mean(data: Any, mean: Tensor, priors: Any, options: Any) -> tuple[Tensor, Tensor]:
    """beta_i (household, x) on the standardised scale, and its mean over households. `mean` is the latent one.

    Reads the option `responses`, those of `Variation`, and the priors `response_*`.
    """
    tastes = Tastes(data, options, data.coords["x"])
    if options.responses == "homogeneous" or not tastes.varying:
        return tastes.linked(mean) + pt.zeros((len(data.coords["household"]), 1)), tastes.linked(mean)
    if (dim := "x" if tastes.varies.all() else "varying_x") != "x":
        pm.modelcontext(None).add_coord(dim, tastes.varying)
    size = len(tastes.varying)
    correlations = Correlations(size, independent=uncorrelated(options, size, is_wishart("response", priors)))
    cholesky, dims = _covariance_root("response", dim, priors, correlations), ("household", dim)
    first = first_purchase_effect(data, "response", dims, priors)
    normals = tastes.population(mean, Normals.around_zero(first.overall(cholesky)))
    average, covariance = (
        (mean, normals.covariances[0]) if tastes.is_plain else moments(normals, tastes.signs)
    )
    pm.Deterministic("beta_sd", spread_of(covariance, tastes.varies) / data.x_scale, dims="x")
    rows = np.flatnonzero(tastes.varies)
    record_correlations("beta", covariance[rows][:, rows], dim, correlations.independent)
    tastes.record_logs(normals)
    centre = first.added_to(tastes.of_varying(mean), cholesky)
    own = tastes.linked(
        tastes.with_fixed(normal_population(data, "household_beta", centre, cholesky, dims), mean)
    )
    pm.Deterministic("household_beta", own / data.x_scale, dims=("household", "x"))
    return own, average


def refuse_signs(options: Any) -> None:
    """For a model that adds to beta_i, which could reverse any sign."""
    if any(getattr(options, name, ()) for name in ("negative", "positive", "wtp_space")):
        raise InputError(
            "This model cannot keep an effect's sign. For --negative, --positive and --wtp-space, fit probit."
        )


def household_responses(data: ChoiceData, mean: Tensor, priors: Any, options: Any) -> Tensor:
    refuse_signs(options)
    return responses_and_mean(data, mean, priors, options)[0]
