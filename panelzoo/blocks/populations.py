"""What a logit reports of its coefficients, in the units of the data: their means, spreads and segments.

Intercepts vary as they do at the mean covariates. At a price of zero, their spread would mostly repeat that of
the price coefficient.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks.heterogeneity import record_correlations
from panelzoo.blocks.tastes import Normals, Tastes, moments, spread_of
from panelzoo.likelihoods.fused import Tensor


def _in_units(tastes: Tastes, coefficients: Tensor) -> Tensor:
    return coefficients @ tastes.data.term_units(len(tastes.labels)).T


def _every_term(tastes: Tastes) -> str:
    """The dim over all coefficients. `term` has those that vary."""
    if (dim := "term" if tastes.varies.all() else "coefficient") not in pm.modelcontext(None).coords:
        pm.modelcontext(None).add_coord(dim, tastes.labels)
    return dim


def record_means(tastes: Tastes, mean: Tensor) -> None:
    """Those that the model does not have yet."""
    mean, named = _in_units(tastes, mean), pm.modelcontext(None).named_vars
    if "beta" not in named:
        pm.Deterministic("beta", mean[tastes.x], dims="x")
    if tastes.x.start and "intercept" not in named:
        pm.Deterministic("intercept", mean[: tastes.x.start], dims="nonbase_brand")
    if tastes.labels[tastes.x.stop :] == ["state_dependence"] and "state_dependence" not in named:
        pm.Deterministic("state_dependence", mean[-1])


def _record_money(tastes: Tastes, normals: Normals, spread: bool = True) -> None:
    if tastes.money is None:
        return
    is_price = np.arange(len(tastes.labels)) == tastes.money
    valued, (mean, covariance) = np.flatnonzero(~is_price), moments(normals, tastes.signs)
    pm.modelcontext(None).add_coord("valued_term", [tastes.labels[k] for k in valued])
    worth = _in_units(tastes, pt.where(is_price, -1.0, mean)) / tastes.units[tastes.money]
    pm.Deterministic("wtp", worth[valued], dims="valued_term")
    if spread:
        sd = spread_of(covariance, tastes.varies) * tastes.latent_units
        pm.Deterministic("wtp_sd", sd[valued], dims="valued_term")


def _record_spread(tastes: Tastes, name: str, covariance: Tensor, independent: int) -> Tensor:
    """Returns the standard deviations of all terms."""
    rows = np.flatnonzero(tastes.varies)
    sd = spread_of(covariance, tastes.varies | (tastes.money is not None and tastes.varies[tastes.money]))
    pm.Deterministic(f"{name}_sd", (sd * tastes.units)[rows], dims="term")
    record_correlations(
        name, covariance[rows][:, rows], "term", independent if tastes.correlated else len(rows)
    )
    return sd * tastes.units


def _record_segments(tastes: Tastes, normals: Normals) -> None:
    count, means, spreads = len(pm.modelcontext(None).coords["segment"]), [], []
    for k in range(count):
        shares, *rest = (part[k::count] for part in normals)
        mean, covariance = moments(Normals(shares / shares.sum(), *rest), tastes.signs, tastes.money)
        means.append(_in_units(tastes, mean))
        spreads.append(spread_of(covariance, tastes.varies) * tastes.units)
    rows = np.flatnonzero(tastes.varies)
    pm.Deterministic("segment_mean", pt.stack(means)[:, rows], dims=("segment", "term"))
    pm.Deterministic("segment_sd", pt.stack(spreads)[:, rows], dims=("segment", "term"))


def record_pooled(tastes: Tastes, latent: Tensor) -> None:
    """For coefficients that everyone shares."""
    if not tastes.is_plain:
        record_means(tastes, tastes.linked(latent))
        _record_money(
            tastes, Normals(np.ones(1), latent[None], pt.zeros((1, *[len(tastes.labels)] * 2))), False
        )


def record_spreads(
    tastes: Tastes, unit: str, coefficients: Tensor, mean: Tensor, deviations: Normals, independent: int
) -> Tensor:
    """Each unit's coefficients, and how they vary at the mean traits. Returns their mean. See `record_spread`."""
    normals = tastes.population(mean, deviations)
    average, covariance = (
        (mean, normals.covariances[0]) if tastes.is_plain else moments(normals, tastes.signs, tastes.money)
    )
    pm.Deterministic(
        f"{unit}_coefficients", _in_units(tastes, coefficients), dims=(unit, _every_term(tastes))
    )
    pm.Deterministic("beta_sd", _record_spread(tastes, unit, covariance, independent)[tastes.x], dims="x")
    tastes.record_logs(normals)
    _record_money(tastes, normals)
    if tastes.is_mixture:
        _record_segments(tastes, normals)
    return average


def record_population(
    tastes: Tastes, unit: str, coefficients: Tensor, mean: Tensor, deviations: Normals, independent: int = 0
) -> None:
    record_means(tastes, record_spreads(tastes, unit, coefficients, mean, deviations, independent))


def record_households_and_members(
    tastes: Tastes,
    own: tuple[Tensor, Tensor],
    mean: Tensor,
    roots: tuple[Tensor, Tensor],
    with_members: float,
) -> None:
    """From the households' coefficients and the members' deviations, and the latent roots between and within.

    `with_members` is the share of the trips whose shopper has a deviation. The spreads are of those households.
    """
    between, within = (tastes.population(mean, Normals.around_zero(root)).covariances[0] for root in roots)
    if not tastes.is_plain:
        size, total = len(tastes.labels), between + within
        shares = np.array([with_members, 1 - with_members])
        shoppers = Normals(shares, pt.stack([mean, mean]), pt.stack([total, between]))
        record_means(tastes, moments(shoppers, tastes.signs)[0])
        tastes.record_logs(shoppers)
        # What two members of a household share is its part of the variance.
        pair = pt.concatenate([pt.concatenate(row, axis=1) for row in ([total, between], [between, total])])
        joint = moments(Normals(np.ones(1), pt.tile(mean, 2)[None], pair[None]), np.tile(tastes.signs, 2))[1]
        between, within = joint[:size, size:], joint[:size, :size] - joint[:size, size:]
    independent = max(tastes.correlations.unlisted, int("state_dependence" in tastes.varying[-1:]))
    spreads = []
    for name, values, covariance in zip(
        ("household_coefficients", "member_deviation"), own, (between, within), strict=True
    ):
        unit = name.partition("_")[0]
        pm.Deterministic(name, _in_units(tastes, values), dims=(unit, _every_term(tastes)))
        spreads.append(_record_spread(tastes, unit, covariance, independent))
    pm.Deterministic("beta_sd", spreads[0][tastes.x], dims="x")
    of_households, of_members = (sd[np.flatnonzero(tastes.varies)] for sd in spreads)
    pm.Deterministic("rho", of_members / pt.sqrt(of_households**2 + of_members**2), dims="term")
