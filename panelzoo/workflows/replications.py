"""Fitting a graph again and again to outcomes simulated from its own prior, with one compilation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from panelzoo.diagnostics.calibration import RANKS
from panelzoo.diagnostics.convergence import population, scalar_draws
from panelzoo.diagnostics.mixing import ess_and_rhat
from panelzoo.errors import InputError, Refused
from panelzoo.inference.draw_sets import DrawSet
from panelzoo.inference.graphs import UNIT_DIMS, Point, dims_of, interpreted, observed_density, spread_draws
from panelzoo.inference.paths import is_path
from panelzoo.inference.priors import require_plain_prior
from panelzoo.inference.progress import Reporter
from panelzoo.inference.tape.function import data_changed
from panelzoo.runs.job import Job

ENOUGH_ESS = 2 * RANKS  # so that the draws which are ranked are nearly independent
_FIRST_DRAWS = 200


def _own_outcome(model: pm.Model, observed: Any) -> np.ndarray:
    """The array behind an observed variable. Compiled code sees whatever is later written into it."""
    sources = [v for v in ancestors([model.rvs_to_values[observed]]) if hasattr(v, "get_value")]
    if len(sources) != 1:
        raise InputError(
            f"To be calibrated, {observed.name!r} must observe a tensor of `data`, not an array."
        )
    sources[0].set_value(sources[0].get_value().copy(), borrow=True)  # the panel may share the old one
    return sources[0].get_value(borrow=True)


def _quantities(draws: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """The population's parameters and the first household's. Segments have no names, so they go by size."""
    first = [dim for dim in UNIT_DIMS if dim in draws.dims]  # without its id, since the page may be passed on
    draws = draws.isel({dim: [0] for dim in first}).assign_coords({dim: ["first"] for dim in first})
    if "segment_share" in draws:
        order = np.argsort(-draws["segment_share"].values, axis=-1)
        by_size = draws.drop_vars("segment").isel(segment=xr.Variable(draws["segment_share"].dims, order))
        draws = by_size.assign_coords(segment=draws["segment"]).transpose("chain", "draw", ...)
    shown, units = population(draws), draws.isel(dict.fromkeys(UNIT_DIMS, 0), missing_dims="ignore")
    own = [name for name in population(units) if name not in shown and draws[name].dtype.kind == "f"]
    return scalar_draws(draws, shown + own)


class Replications:
    """Covariates stay as they are, lagged outcomes among them. The likelihood is the same function either way."""

    def __init__(self, job: Job, reporter: Reporter) -> None:
        model, self.settings = job.graph, job.settings
        require_plain_prior(model, model.basic_RVs, "No calibration")
        if "weight" in job.panel and "choice" in job.panel:
            raise Refused("No calibration: a weighted likelihood simulates no data. Leave out --weights.")
        self.model, self.outcomes = model, [_own_outcome(model, observed) for observed in model.observed_RVs]
        self.sampler = job.best_sampler(reporter)
        self.sampler.reporter = Reporter(False)
        self._variables = [variable for variable in job.density.expansion.variables if not is_path(variable)]
        # It tells a sampler that ignores the data, whose other ranks would be uniform, from a right one.
        self._likelihood = (
            None
            if any(map(is_path, model.free_RVs))
            else interpreted(model.free_RVs, [observed_density(model)])
        )

    def truths(self) -> Iterator[Point]:
        """Parameters from the prior with outcomes to match. A seed always gives the same sequence."""
        variables = self._variables + self.model.observed_RVs
        draw = interpreted([], variables, np.random.default_rng(self.settings.seed))
        while True:
            yield {variable.name: value for variable, value in zip(variables, draw({}), strict=True)}

    def _observe(self, truth: Point) -> None:
        for observed, outcome in zip(self.model.observed_RVs, self.outcomes, strict=True):
            outcome[...] = truth[observed.name]
        data_changed()
        if self._likelihood and not np.isfinite(self._likelihood(truth)[0]):
            raise InputError(
                "The priors simulate outcomes too extreme to have a likelihood. Narrow them with --prior."
            )

    def _sample(self, rng: np.random.Generator) -> tuple[DrawSet, float]:
        self.sampler.restart()
        draws, more = None, self.settings.draws or _FIRST_DRAWS
        while True:
            draws = DrawSet(*self.sampler.advance(more, self.settings.thin, rng)).after(draws)
            ess = float(np.nanmin(ess_and_rhat(_quantities(draws.posterior)[1])[0], initial=np.inf))
            ess = ess if np.isfinite(ess) else 0.0
            more = min(draws.length, self.settings.max_draws - draws.length)
            if ess >= ENOUGH_ESS or more <= 0:
                return draws, ess

    def ranks(self, truth: Point, rng: np.random.Generator) -> dict[str, float]:
        """Of each true value among the draws; NaN for a constant. Also the fit's `ess` and `divergences`."""
        self._observe(truth)
        (posterior, statistics), ess = self._sample(rng)
        true = xr.Dataset(
            {
                v.name: (("chain", "draw", *dims_of(self.model, v)), truth[v.name][None, None])
                for v in self._variables
            },
            posterior.drop_vars(["chain", "draw"]).coords,
        )
        (labels, values), expected = _quantities(posterior), _quantities(true)[1][0, 0]
        values = values.reshape(-1, len(labels))
        values = values[np.arange(RANKS - 1) * len(values) // (RANKS - 1)]
        if self._likelihood:
            points = spread_draws(posterior, RANKS - 1, [v.name for v in self.model.free_RVs], repeat=True)
            values = np.c_[values, [self._likelihood(point)[0] for point in points]]
            labels, expected = [*labels, "log likelihood"], np.r_[expected, self._likelihood(truth)[0]]
        tied = np.isclose(values, expected, rtol=1e-12, atol=1e-12)
        ranks = ((values < expected) & ~tied).sum(axis=0) + rng.integers(tied.sum(axis=0) + 1)
        return {
            "ess": round(ess),
            "divergences": int(statistics["diverging"].sum()),
            **dict(zip(labels, np.where(tied.all(axis=0), np.nan, ranks), strict=True)),
        }
