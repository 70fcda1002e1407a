"""What a fitted learning model found. The effects are scenarios, simulated through the graph."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.families.choice.scenarios import scenario
from panelzoo.families.common.findings import CUT, POINTS, in_words, share_findings, usual_step
from panelzoo.families.learning.prediction import LearningDraws
from panelzoo.families.learning.scenarios import paths_after
from panelzoo.reports.findings import Estimate, Finding, effect, intervals, strongest
from panelzoo.runs.run import Run

_PERIODS, _DRAWS = 12, 60


def leading_brand(run: Run) -> str:
    """Of those that have marketing."""
    panel, brands = run.fitted_panel, names(run.panel, "brand")[:-1]
    counts = dict(zip(brands, np.bincount(panel["choice"].values, minlength=len(brands)), strict=False))
    return max((own for own in brands if own != run.specification.design.other), key=counts.__getitem__)


def _change(run: Run, x: str) -> tuple[str, xr.Dataset]:
    """To the leader: in words, and as a panel."""
    panel, brand = run.fitted_panel, leading_brand(run)
    if x == run.specification.reading.price:
        return f"a {1 - CUT:.0%} cut in the {x} of {in_words(brand)}", scenario(
            panel, scale={x: {brand: CUT}}
        )
    step = usual_step(panel["marketing"].sel(x=x).values[:, :-1])
    return f"a rise of {step:g} in the {x} of {in_words(brand)}", scenario(panel, add={x: {brand: step}})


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
    yield Finding(
        "carry-over",
        sentence + ("." if estimate.is_clear else ", so it is uncertain whether they carry any."),
        estimate,
        not estimate.is_clear,
        figure,
    )


def buying(run: Run) -> Iterator[Finding]:
    shares = 100 * paths_after(run, [(run.fitted_panel, 0)], _PERIODS, _DRAWS, 0)[0].mean(axis=1)
    brand = leading_brand(run)
    for what, draws in (
        (brand, shares[:, names(run.panel, "brand").index(brand)]),
        ("some brand", 100 - shares[:, -1]),
    ):
        share = Estimate(draws, "%")
        yield Finding(f"buying {what}", f"In a period, {share} of the households buy {what}.", share)


FINDINGS = (effects, memory)
PLAIN_FACTS = (buying,)
