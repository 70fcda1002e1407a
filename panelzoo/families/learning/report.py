"""The report of the learning model. The effects that it finds are scenarios, simulated through the graph."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.diagnostics.convergence import population, scalar_draws
from panelzoo.families.choice.scenarios import scenario
from panelzoo.families.common.report import (
    CUT,
    POINTS,
    STARS,
    brand_table,
    data_blocks,
    in_words,
    share_findings,
    usual_step,
)
from panelzoo.families.learning.prediction import LearningDraws, paths_after
from panelzoo.families.learning.reading import as_recorded
from panelzoo.families.learning.run import LearningRun
from panelzoo.inference.graphs import dims_of
from panelzoo.inference.priors import prior_sampler
from panelzoo.reports.findings import Estimate, Finding, effect, intervals, strongest
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, RED, panels, shade
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run

_PERIODS, _DRAWS = 12, 60
_PRIOR_DRAWS = 500


def leading_brand(run: Run) -> str:
    """Of those that have marketing."""
    panel, brands = run.fitted_panel, names(run.panel, "brand")[:-1]
    counts = dict(zip(brands, np.bincount(panel["choice"].values, minlength=len(brands)), strict=False))
    return max((own for own in brands if own != run.specification.design.other), key=counts.__getitem__)


def _change(run: Run, x: str) -> tuple[str, xr.Dataset]:
    """To the leader: in words, and as a panel."""
    panel, brand = run.fitted_panel, leading_brand(run)
    what = f"the {x} of {in_words(brand)}"
    if x == run.specification.reading.price:
        return f"a {1 - CUT:.0%} cut in {what}", scenario(panel, scale={x: {brand: CUT}})
    step = usual_step(panel["marketing"].sel(x=x).values[:, :-1])
    return f"a rise of {step:g} in {what}", scenario(panel, add={x: {brand: step}})


def effects(run: Run) -> Iterator[Finding]:
    brands, brand = names(run.panel, "brand"), leading_brand(run)
    columns = sorted(names(run.panel, "x"), key=lambda x: x != run.specification.reading.price)
    (cause, changed), *others = (_change(run, x) for x in columns[:3])
    plans = [(changed, 0), (changed, 1), (changed, _PERIODS), *((own, _PERIODS) for _, own in others)]
    shares, j = 100 * paths_after(run, plans, _PERIODS, _DRAWS, 0), brands.index(brand)
    (temporary, *lasting), when = shares[1:] - shares[0], f" of all households over {shares.shape[2]} periods"
    changes = dict(zip(map(in_words, brands), lasting[0].mean(axis=1).T, strict=True))
    yield from share_findings(
        f"keeping up {cause}", in_words(brand), shares[0, :, :, j].mean(axis=1), changes, when=when
    )
    if shares.shape[2] > 1:
        later = Estimate(temporary[:, 1:4, j].sum(axis=1), " per 100 households")
        yield effect(
            "after a promotion", f"{cause} for just one period", "its purchases in the next three", later
        )
    tried = {cause: own[:, :, j].mean(axis=1) for (cause, _), own in zip(others, lasting[1:], strict=True)}
    for cause, estimate in strongest(tried, POINTS)[:1]:
        yield effect("other marketing", f"keeping up {cause}", "its share", estimate)


def memory(run: Run) -> Iterator[Finding]:
    if getattr(run.specification.options, "fixed_carryover", None) is not None:
        return
    graph, brands = LearningDraws(run, run.fitted_panel), names(run.panel, "brand")[:-1]
    carry = 100 * np.array([own.carry.mean(axis=0) for own in graph.dynamics(400, np.random.default_rng(0))])
    estimate = Estimate(carry.mean(axis=1), "%")
    sentence = (
        f"Households carry {estimate} of their valuation of a brand over to the next period, on average"
    )
    figure = intervals(
        "carryover", "How much of a valuation is carried over.", dict(zip(brands, carry.T, strict=True)), "%"
    )
    sentence += "." if estimate.is_clear else ", so it is uncertain whether they carry any."
    yield Finding("carry-over", sentence, estimate, not estimate.is_clear, figure)


def buying(run: Run) -> Iterator[Finding]:
    shares = 100 * paths_after(run, [(run.fitted_panel, 0)], _PERIODS, _DRAWS, 0)[0].mean(axis=1)
    brand = leading_brand(run)
    of_leader = shares[:, names(run.panel, "brand").index(brand)]
    for what, draws in ((brand, of_leader), ("some brand", 100 - shares[:, -1])):
        share = Estimate(draws, "%")
        yield Finding(f"buying {what}", f"In a period, {share} of the households buy {what}.", share)


FINDINGS = (effects, memory)
PLAIN_FACTS = (buying,)


def doubts(run: Run) -> list[str]:
    if "intercept" in run.posterior or not (logged := run.specification.design.logged):
        return []
    return [
        f"There are no brand intercepts, so the level of the covariates does their job: beta[{logged[0]}] is "
        "no pure response, and depends on the covariate's unit. Compare with --intercepts."
    ]


@section("Data")
def data_section(run: Run) -> Blocks:
    panel, design = as_recorded(run.panel), run.specification.design
    size = (
        f"{len(set(panel['household'].values)):,} households and {panel.sizes['obs']:,} periods, of which "
        f"{int((~panel['held_out']).sum()):,} are in the likelihood. In logs: {', '.join(design.logged) or 'nothing'}."
    )
    yield from data_blocks(panel, size, brand_table(panel))


def _is_covariance(name: str) -> bool:
    return name.endswith(("_sd", "_correlation", "_covariance"))


@section("Estimates")
def estimate_section(run: Run) -> Blocks:
    posterior = run.posterior
    means = [name for name in population(posterior) if not _is_covariance(name)]
    caption = (
        f"Population means (Table 4 of the paper, whose alpha is minus the effect of elapsed time). {STARS}"
    )
    yield TableBlock("estimates", caption, estimates(posterior, means))
    if "household_carryover" in posterior:
        own = posterior["household_carryover"].mean(("chain", "draw"))
        figure, axes = panels(own.sizes["brand"], height=1.9)
        for ax, brand in zip(axes, names(own.to_dataset(), "brand"), strict=True):
            ax.hist(own.sel(brand=brand), np.linspace(-1, 1, 41), color=BLUE)
            ax.set(title=brand, xlabel="carry-over", ylabel="households")
        caption = "Households' posterior mean carry-over by brand (Figure 2)."
        yield FigureBlock(caption, figure, "household_carryover")
        yield TableBlock("household_carryover", "Each household's is in", own.to_pandas(), False)
    if (price := run.specification.reading.price) in names(posterior, "x") and "household_beta" in posterior:
        negative = posterior["household_beta"].sel(x=price) < 0
        share, chance = 100 * negative.mean("household"), negative.mean(("chain", "draw"))
        low, high = np.quantile(share, [0.025, 0.975])
        yield (
            f"{float(share.mean()):.0f}% of the households are price-sensitive, with a negative {price} coefficient "
            f"(95% interval: {low:.0f}% to {high:.0f}%). For {float(100 * (chance > 0.9).mean()):.0f}% its "
            f"probability is above 0.9, and for {float(100 * (chance < 0.1).mean()):.0f}% below 0.1."
        )


@section("Covariances")
def covariance_section(run: Run) -> Blocks:
    """Prior beside posterior, since the choices say little about most of them."""
    posterior, model = run.posterior, run.model
    variables = [name for name in population(posterior) if _is_covariance(name) and name != "beta_sd"]
    rng = np.random.default_rng(run.sampling.seed)
    draw = prior_sampler(model, [model[name] for name in variables], rng, "No priors beside the covariances")
    columns = zip(*(draw() for _ in range(_PRIOR_DRAWS)), strict=True)
    dims = [("chain", "draw", *dims_of(model, model[name])) for name in variables]
    prior = xr.Dataset({n: (d, np.array([c])) for n, d, c in zip(variables, dims, columns, strict=True)})
    table = estimates(posterior, variables, stars=False)
    prior_draws = scalar_draws(prior, variables)[1][0]
    table["prior_mean"], table["prior_sd"] = prior_draws.mean(axis=0), prior_draws.std(axis=0)

    spreads = [name for name in variables if name.endswith("_sd")]
    figure, axes = panels(len(spreads), height=2.0)
    sides = (0.15, prior, GREY, "prior"), (-0.15, posterior, BLUE, "posterior")
    for ax, name in zip(axes, spreads, strict=True):
        for shift, draws, colour, label in sides:
            low, high = draws[name].quantile([0.025, 0.975], ("chain", "draw")).values
            ax.hlines(np.arange(len(low)) + shift, low, high, color=colour, linewidth=4, label=label)
        ax.set_yticks(range(len(low)), posterior[name][posterior[name].dims[2]].values, fontsize=8)
        ax.set(title=name, xlim=(0, None), ylim=(len(low) - 0.5, -0.5))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    caption = "95% intervals. Where the posterior repeats the prior, the data have not spoken."
    yield FigureBlock(caption, figure, "covariances")
    yield TableBlock("spreads", "The same in numbers.", table[table.index.str.contains(r"^\w+_sd\[")])
    yield TableBlock("covariances", "The correlations too are in", table, False)
    if "error_covariance" in posterior:
        gamma = posterior["error_covariance"]
        caption = (
            "Covariances of the valuation errors (rows) with the utility errors (Table 3). Their posterior sd "
            f"averages {float(gamma.std(('chain', 'draw')).mean()):.3f}, against "
            f"{float(prior['error_covariance'].std(('chain', 'draw')).mean()):.3f} under the prior, whose mean is zero."
        )
        means = gamma.mean(("chain", "draw")).to_pandas().rename_axis(columns=None)
        yield TableBlock("error_covariance", caption, means)


@section("Valuations")
def valuation_section(run: LearningRun) -> Blocks:
    terms, paths = run.discounting(), run.valuations()
    by_brand = terms.mean("household").expand_dims("chain").to_dataset()
    by_household = terms.mean("draw").to_pandas()
    table = estimates(by_brand, ["discounting"], stars=False)
    table["lowest household"] = by_household.min().values
    table["highest household"] = by_household.max().values

    purchases = paths["bought"].sum("brand").groupby("household").sum().to_series().sort_values(kind="stable")
    own = run.valuations(purchases.index[len(purchases) * 3 // 4])
    figure, axes = panels(own.sizes["brand"], height=2.0)
    for ax, brand in zip(axes, names(own, "brand"), strict=True):
        path = own.sel(brand=brand)
        shade(ax, path["period"], path["mean"] - 1.96 * path["sd"], path["mean"] + 1.96 * path["sd"])
        ax.plot(path["period"], path["mean"], color=BLUE)
        ax.plot(path["period"][path["bought"]], path["mean"][path["bought"]], "o", color=RED, markersize=4)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(title=brand, xlabel="period")
    caption = "One household: mean valuations, 1.96 sd either way, and purchases in red."
    yield FigureBlock(caption, figure, "valuations")
    caption = "The share of a surprise in utility that enters the valuation on updating."
    yield TableBlock("discounting", caption, table)
    yield TableBlock("household_discounting", "Each household's is in", by_household, False)


@section("A price scenario")
def scenario_section(run: LearningRun) -> Blocks:
    panel, price = run.fitted_panel, run.specification.reading.price
    if price not in names(panel, "x"):
        return
    brand = leading_brand(run)
    start = np.quantile(run.specification.design.period_label(panel), 0.5, method="lower").item()
    table = run.what_if(scale={price: {brand: CUT}}, from_period=start, draws=40, seed=run.sampling.seed)
    figure, (left, right) = panels(2, height=2.6)
    for k, name in enumerate(names(panel, "brand")[:-1]):
        own = 100 * table.xs(name, level="brand")
        left.plot(own["baseline"], color=f"C{k}", label=name)
        left.plot(own["scenario"], color=f"C{k}", linestyle="--")
        right.plot(own["change"], color=f"C{k}")
        shade(right, own.index, own["change_lower_95"], own["change_upper_95"], f"C{k}")
    left.set(xlabel="period", ylabel="% of households buying")
    right.set(xlabel="period", ylabel="change, in points")
    left.legend(frameon=False, fontsize=8)
    caption = (
        f"{brand} cuts its {price} by 10% from period {start} on (dashed). Bands include simulation noise."
    )
    yield FigureBlock(caption, figure, "price_scenario")
    yield TableBlock("scenario", "The numbers are in", table, False)
