"""Statistical assertions shared by the tests. Limits allow for the number of comparisons made."""

from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr
from scipy.stats import norm

from measurements.validation import noted
from panelzoo.diagnostics.convergence import scalar_draws, summarise
from panelzoo.inference.graphs import dims_of, interpreted
from panelzoo.workflows.fitting import prepare

# Enough to exercise the code, with nothing to compile; far too short to converge.
QUICK = {"chains": 2, "draws": 40, "tune": 30, "max_depth": 3, "compile": False, "progress": False}

FEW = QUICK | {"draws": 8, "tune": 10}

SAVED = Path(__file__).parent / "saved_runs"
SMALL_HOUSEHOLDS = {
    "households": 30,
    "with_several_members": 15,
    "trips": 450,
    "prices": (1.5, 1.2),
    "intercept": (4.0, 3.0),
    "beta": (-3.0, 0.5),
    "member_state_dependence": 1.0,
    "household_sd": (1.0, 1.0, 0.5, 0.4, 0.5),
    "member_sd": (1.0, 0.8, 0.2, 0.5, 0.5),
}


SMALL_LEARNING = {"households": 10, "weeks": 8, "prices": (19.0, 24.0), "beta": (-0.3, -0.3, 0.1)}


# A model file that is quick to interpret.
POOLED_LOGIT = """
from dataclasses import dataclass

import pymc as pm

from panelzoo.likelihoods.choice import Choice


@dataclass(frozen=True)
class Priors:
    beta_sd: float = 1.0


@dataclass(frozen=True)
class Options:
    pass


def build(data, priors, options):
    with pm.Model(coords=data.coords) as model:
        beta = pm.Normal("beta", 0, priors.beta_sd, dims="x")
        utility = (data.marketing * beta).sum(axis=2)
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")
    return model
"""


def z_limit(comparisons, false_alarm=0.002):
    return norm.isf(false_alarm / 2 / comparisons)


def note_gaps(z):
    """For the results of `make validate`."""
    noted["largest_z"] = max(noted.get("largest_z", 0.0), float(z.abs().max()))


def assert_recovered(run, truth, variables=None):
    """Each true value lies within its posterior, in posterior standard deviations."""
    variables = variables or list(truth)
    table = summarise(run.posterior, variables)[["mean", "sd"]]
    table["truth"] = np.concatenate([np.ravel(truth[name]) for name in variables])
    table["z"] = (table["mean"] - table["truth"]) / table["sd"]
    print(run, table.round(3).to_string(), run.record["seconds"], sep="\n")
    note_gaps(table["z"])
    assert table["z"].abs().max() < z_limit(len(table))
    return table


def assert_same_posterior(one, other, variables):
    """Means and mean absolute deviations agree, in Monte Carlo standard errors."""
    centre = one[variables].median(("chain", "draw"))
    count = 2 * len(scalar_draws(one, variables)[0])
    for view in (lambda draws: draws[variables], lambda draws: abs(draws[variables] - centre)):
        a, b = summarise(view(one), variables), summarise(view(other), variables)
        z = (a["mean"] - b["mean"]) / np.hypot(a["mcse_mean"], b["mcse_mean"])
        print(
            f"largest |z| {z.abs().max():.2f} of {len(z)}; ESS {a.ess_bulk.min():.0f} and {b.ess_bulk.min():.0f}"
        )
        note_gaps(z)
        assert z.abs().max() < z_limit(count), z.round(1).to_string()


def scattered(run, sd, seed=0):
    """A run of `run_at` whose draws of some free variables vary, by these standard deviations. The rest follow."""
    rng, posterior, graph = np.random.default_rng(seed), run.tree["posterior"], run.model
    for name, own in sd.items():
        noise = rng.normal(size=posterior[name].shape)
        noise = (noise - noise.mean(axis=(0, 1))) / noise.std(axis=(0, 1))
        posterior[name].values[...] += own * noise
    derived = interpreted(graph.free_RVs, [variable.copy() for variable in graph.deterministics])
    for at in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        point = {variable.name: posterior[variable.name].values[at] for variable in graph.free_RVs}
        for variable, values in zip(graph.deterministics, derived(point), strict=True):
            posterior[variable.name].values[at] = values
    posterior.attrs.clear()
    return type(run)(run.specification, run.panel, run.tree, run.sampling, run.record)


def run_at(model, data, values, draws=4, **settings):
    """A run whose every draw is the graph's starting point, changed by `values`. Nothing is sampled."""
    specification, panel, sampling = prepare(model, data, **settings)
    family = specification.model.family
    graph = specification.fitted_graph(family.fitted(panel, specification.options))[1]
    start = interpreted(graph.value_vars, graph.replace_rvs_by_values(graph.free_RVs))(graph.initial_point(0))
    point = {
        v.name: np.broadcast_to(values.get(v.name, a), a.shape)
        for v, a in zip(graph.free_RVs, start, strict=True)
    }
    variables = graph.free_RVs + graph.deterministics
    arrays = interpreted(graph.free_RVs, [v.copy() for v in variables])(point)
    posterior = xr.Dataset({v.name: (dims_of(graph, v), a) for v, a in zip(variables, arrays, strict=True)})
    posterior = posterior.assign_coords(
        {dim: list(graph.coords[dim]) for dim in posterior.dims if dim in graph.coords}
    )
    posterior = posterior.expand_dims(chain=range(2), draw=range(draws)).copy(deep=True)
    tree = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": xr.Dataset()})
    record = {"data_hash": family.fingerprint(panel), "sampler": "none", "seconds": {}, "versions": {}}
    return family.FamilyRun(specification, panel, tree, sampling, record)


SAME_NORMAL = ("truncated", "non-centred", "shifted")


def restate(monkeypatch, name, form):
    """Models then state that normal variable in another way, as an edit might. Its distribution stays."""
    plain = pm.Normal.__new__

    def restated(cls, own, mu=0.0, sigma=1.0, **given):
        if own != name:
            return plain(cls, own, mu, sigma, **given)
        if form in ("truncated", "transformed"):
            reach = 8 * np.max(sigma) + np.max(np.abs(mu))
            if form == "truncated":
                return pm.TruncatedNormal(own, mu, sigma, lower=-reach, upper=reach, **given)
            return plain(
                cls, own, mu, sigma, transform=pm.distributions.transforms.Interval(-reach, reach), **given
            )
        shift = 1.0 * (form == "shifted")
        value = mu + sigma * (plain(cls, f"{own}_z", shift, **given) - shift)
        return pm.Deterministic(own, value, dims=given.get("dims"))

    monkeypatch.setattr(pm.Normal, "__new__", staticmethod(restated))


def always_cross(monkeypatch):
    """Short trips between the decision rules' modes in every draw, which a small panel would not need."""
    for name, value in {"_NEAREST": 0, "_SWEEPS_PER_SQUARED_SD": 2, "_WORST_GAIN": -1e9, "_EVERY": 1}.items():
        monkeypatch.setattr(f"panelzoo.inference.steps.rules.crossing.{name}", value)
