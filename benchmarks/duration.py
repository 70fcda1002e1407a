"""`duration` on the yogurt purchases against the same model written by hand in PyMC, and its growth with the data.

The baseline is written to be quick: the pieces, their log times and one design matrix are computed
beforehand, so that all segments' scores are a single matrix product.
"""

import time
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import panelzoo
from benchmarks.measure import (
    Measurement,
    compare_over_seeds,
    cost_of_defaults,
    in_fresh_process,
    ours,
    plain_pymc,
)
from panelzoo.data_loaders.purchases.spells import Pieces, weighted_mix
from panelzoo.inference.density import Density
from panelzoo.workflows.fitting import prepare

VARIABLES = ["short_run", "long_run", "carryover", "shape", "first_shape", "first_shift", "segment_share"]


def baseline() -> pm.Model:
    specification, panel, _ = prepare("duration", "yogurt-purchases")
    data, _ = specification.graph(panel)
    spells, pieces = data.spells(), Pieces.of(panel)
    first, log_lag, lagged, basket = (
        tensor.get_value()[pieces.spell]
        for tensor in (spells.first, spells.log_lag, spells.lagged, spells.basket)
    )
    mix = weighted_mix(panel, panel["buyer_of"].values[pieces.spell], pieces.period)
    now, ones = np.c_[(mix - data.x_mean[:3]) / data.x_scale[:3], basket], np.ones(len(first))
    design = np.c_[
        first[:, None] * np.c_[ones, now, lagged], ~first[:, None] * np.c_[ones, log_lag, now, lagged]
    ]
    log_stop, log_begin = np.log(pieces.stop)[:, None], np.log(pieces.begin + (pieces.begin == 0))[:, None]
    bought, household = np.flatnonzero(pieces.choice >= 0), data.unit_of_spell[pieces.spell]

    with pm.Model(coords={"segment": [1, 2], "x": data.coords["x"]}) as model:
        share = pm.Dirichlet("segment_share", np.full(2, 4.0), dims="segment")
        mu, shift = (
            pm.Normal("mu", 1.5, 1.5, dims="segment"),
            pm.Normal("first_shift", 0, 0.5, dims="segment"),
        )
        shape = pm.LogNormal("shape", 0.5, 0.5, dims="segment")
        first_shape = pm.Deterministic(
            "first_shape", shape * pm.LogNormal("ratio", 0, 0.3, shape=2), dims="segment"
        )
        rho = pm.Deterministic("carryover", pt.tanh(pm.Normal("raw", 0, 0.6, shape=2)), dims="segment")
        alpha, beta = (pm.Normal(name, 0, 0.75, shape=(4, 2)) for name in ("alpha", "beta"))
        change, pi = (pm.Normal(name, 0, 0.5, shape=(4, 2)) for name in ("change", "pi"))
        pm.Deterministic("short_run", alpha.T / data.x_scale, dims=("segment", "x"))
        pm.Deterministic("long_run", beta.T / data.x_scale, dims=("segment", "x"))
        rows = [(mu + shift)[None], alpha + change, pi]
        rows += [((1 - rho) * mu)[None], rho[None], alpha, (1 - rho) * beta - alpha]
        score, delta = design @ pt.concatenate(rows), pt.where(first[:, None], first_shape, shape)
        z = delta * (log_stop - score)
        late = pt.softplus(z)
        exposure = late - (pieces.begin > 0)[:, None] * pt.softplus(delta * (log_begin - score))
        log_hazard = pt.log(delta[bought]) - log_stop[bought] + (z - late)[bought]
        total = (
            pt.zeros((household.max() + 1, 2))[household].inc(-exposure)[household[bought]].inc(log_hazard)
        )
        pm.Potential("spells", pt.logsumexp(total + pt.log(share), axis=1).sum())
    return model


def _by_intercept(posterior: xr.Dataset, intercept: str) -> xr.Dataset:
    """The same labels in every chain of both samplers."""
    order = posterior[intercept].mean("draw").argsort(axis=1).drop_vars("segment").rename(segment="rank")
    return (
        posterior[VARIABLES].isel(segment=order).drop_vars("segment").transpose("chain", "draw", "rank", ...)
    )


def gradient_cost(multiple: int) -> tuple[int, float]:
    """Spell-weeks, and milliseconds per gradient with two segments."""
    data, _ = panelzoo.simulate("duration", households=1435 * multiple, spells=14489 * multiple)
    specification, panel, _ = prepare("duration", data)
    tensors, graph = specification.graph(panel)
    density = Density(graph, tensors.unit_of_row)
    gradient, point = density.compile(), density.flatten(density.start)
    began = time.process_time()
    for _ in range(20):
        gradient(point)
    return round(float((panel["stop"] - panel["start"]).sum())), (time.process_time() - began) * 50


def speed() -> Measurement:
    model = baseline()

    def fast(seed: int) -> Measurement:
        run = ours("duration", "yogurt-purchases", VARIABLES, chains=2, draws=1000, seed=seed)
        return replace(run, posterior=_by_intercept(run.posterior, "intercept_standardised"))

    def slow(seed: int) -> Measurement:
        run = plain_pymc(model, VARIABLES, seed, chains=2, draws=1000)
        return replace(run, posterior=_by_intercept(run.posterior, "mu"))

    print("The ratios are those after putting the segments in one order.")
    return compare_over_seeds(fast, slow, target=10)


def main() -> None:
    cost_of_defaults(
        speed(), ours("duration", "yogurt-purchases", VARIABLES, chains=2, draws=1000, paper=True)
    )
    for multiple in (1, 4, 16):
        (weeks, milliseconds), megabytes = in_fresh_process(gradient_cost, multiple)
        print(
            f"{weeks:>10,} spell-weeks: {milliseconds:6.1f} ms per gradient "
            f"({1e6 * milliseconds / weeks:.0f} ns each), "
            f"peak {megabytes:,.0f} MB",
            flush=True,
        )
