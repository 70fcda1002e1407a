"""What follows from the coefficients that the built-in models record: part-worths and Savage-Dickey Bayes factors."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.stats import gaussian_kde, norm

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.declared import Declared, populations_of
from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import acted_on, attributes, context_of, levels_in, sold, term_values
from panelzoo.data_loaders.ids import is_unlabelled
from panelzoo.data_loaders.panels import names, with_values
from panelzoo.diagnostics.convergence import moments, scalar_draws
from panelzoo.errors import InputError, Refused
from panelzoo.inference.graphs import dims_of
from panelzoo.inference.priors import log_prior_at_zero, require_density_at_zero
from panelzoo.likelihoods.fused import Tensor
from panelzoo.runs.audit import data_read_by
from panelzoo.runs.edits import require_built_in_likelihood, require_zero_at_zero
from panelzoo.runs.run import Run

DRAWS = ("chain", "draw")
_MOST_VALUES = 10  # of a numeric attribute, past which its lowest and highest stand for it
_IMPORTANCE_DRAWS = 1000
_FEWEST_BEYOND_ZERO = 40
_NO_FACTORS = "No Bayes factors"


def mixture_of(model: pm.Model) -> Declared | None:
    return next((own for own in populations_of(model) if own.shares is not None), None)


def is_plain(run: Run) -> bool:
    """Whether `beta_standardised` is the mean coefficient, and not a log or a mixture's centre."""
    # A mixture that is written by hand may record its segments without declaring them.
    is_mixture = mixture_of(run.model) or "segment_mean" in run.posterior
    return not (is_mixture or "coefficient_signs" in data_read_by(run.model))


def responsive(posterior: xr.Dataset) -> xr.Dataset:
    """Of two states, only the last weighs the marketing."""
    return posterior.isel(state=-1, drop=True, missing_dims="ignore")


def average_shelf(run: Run) -> np.ndarray:
    """(brand, x): the panel's columns at their means."""
    sold = np.arange(run.panel.sizes["brand"]) != no_purchase_position(run.panel)
    return np.outer(sold, run.specification.design.column_moments[0])


def terms_on(run: Run, shelves: np.ndarray) -> np.ndarray:
    """(shelf, brand, term) from the columns (shelf, brand, x), with every brand available."""
    panel = with_values(run.panel.isel(obs=np.zeros(len(shelves), int)), available=True)
    return term_values(run.specification.design.terms_of(panel), panel, shelves)


def own_coefficients(run: Run, draws: int) -> xr.DataArray | None:
    """(sample, household or member, term) in the units of the data. None where nothing varies."""
    posterior, data = run.posterior, ChoiceData(run.fitted_panel.isel(obs=[0]), run.specification.design)
    step = max(1, posterior.sizes["chain"] * posterior.sizes["draw"] // draws)
    posterior = responsive(posterior.isel(draw=slice(None, None, step)))
    for name in ("household_coefficients", "member_coefficients"):
        if name in posterior:
            own = posterior[name].stack(sample=DRAWS, create_index=False).transpose("sample", ...)
            return own.rename({own.dims[-1]: "term"})
    if not {"preference", "household_beta"} & set(posterior):
        return None

    def flat(name: str) -> np.ndarray:
        """(sample, household, term)."""
        own = posterior.get(name, xr.DataArray(0.0)).broadcast_like(units).transpose(*units.dims, ...)
        return own.values.reshape(-1, posterior.sizes["household"], own.size // units.size)

    # The probits' preferences are deviations at the mean covariates.
    units = xr.broadcast(*(posterior[dim] for dim in (*DRAWS, "household")))[0]
    beta = flat("household_beta" if "household_beta" in posterior else "beta")
    centring = data.centring()[np.isin(data.coords["brand"], data.coords["nonbase_brand"])]
    intercept = flat("intercept") + flat("preference") - (beta - flat("beta")) * data.x_scale @ centring.T
    habit = ["state_dependence"] * ("state_dependence" in posterior)
    values = np.concatenate([intercept, beta, *map(flat, habit)], axis=2)
    coords = {"household": posterior["household"].values, "term": data.term_labels(*habit)}
    return xr.DataArray(values, coords, ("sample", "household", "term"))


def require_part_worths(run: Run) -> None:
    require_built_in_likelihood(run, "so its coefficients do not add up to part-worths. Use what_if")
    if "beta" not in run.posterior:
        raise Refused(f"{run.name} does not record beta, from which part-worths are computed.")


def _levels(run: Run) -> dict[str, pd.DataFrame]:
    """By attribute, (level, coefficient): what each level adds to the first. Other columns are at their means."""
    panel, reading, design = run.fitted_panel, run.specification.reading, run.specification.design
    brands = names(panel, "brand")[: no_purchase_position(panel)]
    intercepts, found = [b for b in brands if b != design.base and design.intercepts], {}
    derived = (f"{reading.price}_residual" * bool(reading.instruments), "inventory" * bool(reading.inventory))
    if intercepts and len(brands) > 1 and not is_unlabelled(panel):
        terms = terms_on(run, average_shelf(run)[None])[0, : len(brands)]
        found["brand"] = pd.DataFrame(np.c_[np.equal.outer(brands, intercepts), terms], brands)
    for name, labels in attributes(panel).items():
        if labels[0] in context_of(panel) or name in derived:
            continue
        columns = np.isin(names(panel, "x"), labels)
        brands_of = acted_on(design.terms_of(panel), panel, labels[0])
        if levels := levels_in(panel).get(name):
            values = np.eye(len(levels))[:, 1:]
        else:
            seen = np.unique(panel["marketing"].values[:, brands_of][sold(panel)[:, brands_of]][:, columns])
            seen = seen[seen > 0] if name in reading.utility.logged else seen
            values = (seen if len(seen) <= _MOST_VALUES else seen[[0, -1]])[:, None]
            levels = [f"{value:g}" for value in values[:, 0]]
        shelves = np.tile(average_shelf(run), (len(values), 1, 1))
        shelves[:, :, columns] = values[:, None]
        terms = terms_on(run, shelves)[:, brands_of].mean(axis=1)
        found[name] = pd.DataFrame(np.pad(terms, [(0, 0), (len(intercepts), 0)]), levels)
    return {name: own - own.iloc[0] for name, own in found.items()}


def _means(run: Run) -> np.ndarray:
    """(draw, coefficient)."""
    recorded = [name for name in ("intercept", "beta") if name in run.posterior]
    draws = scalar_draws(responsive(run.posterior), recorded)[1]
    return draws.reshape(-1, draws.shape[2])


def part_worths(run: Run) -> pd.DataFrame:
    require_part_worths(run)
    levels = pd.concat(_levels(run), names=["attribute", "level"])
    draws = _means(run) @ levels.to_numpy().T
    return moments(list(map(str, levels.index)), draws[None]).set_axis(levels.index)


def importances(run: Run) -> pd.DataFrame:
    require_part_worths(run)
    levels, own, means = _levels(run), own_coefficients(run, _IMPORTANCE_DRAWS), _means(run)
    coefficients = means[:, None] if own is None else own.values[:, :, : means.shape[1]]
    ranges = np.stack([np.ptp(coefficients @ each.to_numpy().T, axis=2) for each in levels.values()], axis=2)
    shares = (ranges / ranges.sum(axis=2, keepdims=True)).mean(axis=1)
    return moments(list(levels), shares[None]).rename_axis("attribute")


def log_density_at_zero(draws: np.ndarray) -> tuple[float, str]:
    """From the draws where enough lie on both sides of zero, else from a normal fitted to them."""
    if min((draws < 0).sum(), (draws > 0).sum()) < _FEWEST_BEYOND_ZERO:
        return float(norm.logpdf(0, draws.mean(), draws.std())), "normal tail: order of magnitude only"
    # Shrunk so that smoothing leaves the variance as it is.
    factor = len(draws) ** -0.2
    shrunk = draws.mean() + (draws - draws.mean()) / np.sqrt(1 + factor**2)
    return float(gaussian_kde(shrunk, factor).logpdf(0)[0]), "kernel density"


def tested_effects(run: Run) -> Tensor:
    model = run.model
    beta = model.named_vars.get("beta_standardised")
    if beta not in model.free_RVs or beta.owner.op.ndim_supp or dims_of(model, beta) != ("x",):
        raise Refused(
            f"{_NO_FACTORS}: they need a free variable beta_standardised with an independent prior per x."
        )
    if not is_plain(run):
        raise InputError(
            f"{_NO_FACTORS}: with a sign or a mixture, beta_standardised is not the mean effect."
        )
    require_density_at_zero(model, beta, _NO_FACTORS)
    require_zero_at_zero(run, beta.name, "beta", each=True)
    return beta


def savage_dickey(run: Run) -> pd.DataFrame:
    """Posterior over prior density of each population mean effect at zero. Above 1 favours zero."""
    beta, draws = tested_effects(run), run.posterior["beta_standardised"]
    prior = log_prior_at_zero(run.model, beta, np.eye(draws.sizes["x"], dtype=bool), _NO_FACTORS)
    bounded = getattr(run.model.rvs_to_transforms[beta], "name", None) is not None
    if bounded or not np.isfinite(prior).all():
        raise Refused(
            f"{_NO_FACTORS}: they need a prior on beta_standardised with a density on both sides of zero."
        )
    by_x = draws.values.reshape(-1, draws.sizes["x"]).T
    posterior, methods = zip(*map(log_density_at_zero, by_x), strict=True)
    log_factor = np.array(posterior) - prior
    columns = {"bayes_factor_for_zero": np.exp(log_factor), "log10": log_factor / np.log(10)}
    return pd.DataFrame(columns, draws.indexes["x"]).assign(method=methods)
