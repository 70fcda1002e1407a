"""Findings and tables that several families state alike."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from panelzoo.data_loaders.choices.layouts import NO_PURCHASE
from panelzoo.data_loaders.choices.terms import context_of
from panelzoo.data_loaders.panels import names, plain_notes
from panelzoo.inference.segments import LABELS
from panelzoo.reports.findings import Estimate, Finding, effect, intervals
from panelzoo.reports.page import Blocks, TableBlock
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run

CUT, DRAWS, POINTS = 0.9, 200, " percentage points"
_MOST_PLOTTED = 12
STARS = "*, **, ***: the 90, 95, 99% highest-density interval excludes zero."


def in_words(brand: str, kind: str = "") -> str:
    """A label as part of a sentence, in which a bare number would read as an amount."""
    if brand == NO_PURCHASE:
        return "occasions without a purchase"
    return f"{kind or 'brand'} {brand}" if kind or brand.isdecimal() else brand


def share_findings(
    cause: str,
    brand: str,
    before: np.ndarray,
    changes: Mapping[str, np.ndarray],
    picked_from: int = 1,
    when: str = "",
) -> list[Finding]:
    """What `cause` does to a brand's share, and who feels that most. All are draws of shares, in percent."""
    largest = sorted(changes, key=lambda name: (name != brand, -abs(np.nanmedian(changes[name]))))
    caption, shown = f"What {cause} does to the shares{when}.", largest[:_MOST_PLOTTED]
    axis = "change in share, in percentage points"
    figure = intervals("share_changes", caption, {name: changes[name] for name in shown}, axis)
    own = Estimate(changes[brand], POINTS, picked_from)
    detail = f", from {np.median(before):.1f}%"
    found = [effect("main effect", cause, f"its share{when}", own, detail=detail, figure=figure)]
    if own.is_clear and len(largest) > 1:
        rival = Estimate(changes[largest[1]], POINTS)
        name, verb = largest[1], "comes from" if rival.median < 0 else "goes to"
        subject = f"{name}, whose share {'falls' if rival.median < 0 else 'rises'} by {rival.size}"
        if not rival.has_a_sign:
            sentence = (
                f"It is uncertain who bears that: the 95% interval for {name} is {rival.signed_interval}."
            )
        elif len(largest) == 2:
            sentence = f"That {verb} {subject}."
        elif Estimate(abs(changes[largest[1]]) - abs(changes[largest[2]])).has_a_sign:
            sentence = f"The largest part of that {verb} {subject}."
        else:
            sentence = f"Much of that {verb} {subject}; it may be as much for {largest[2]}."
        found.append(Finding("who bears it", sentence, rival, not rival.has_a_sign))
    return found


def spread_finding(
    run: Run,
    topic: str,
    claim: str,
    measure: str,
    draws: ArrayLike,
    picked_from: int = 1,
    in_logs: ArrayLike | None = None,
) -> Finding:
    """`claim` says that something differs. A spread is never zero, so its interval alone would always confirm that.

    A log-normal is judged by its spread `in_logs`, since its own grows more uncertain as it grows larger.
    """
    estimate = Estimate(draws, picked_from=picked_from)
    judged = estimate if in_logs is None else Estimate(in_logs, picked_from=picked_from)
    if (differs := judged.is_a_clear_spread) and not run.prior_warnings:
        return Finding(topic, f"{claim[0].upper()}{claim[1:]}: {measure} is {estimate}.", estimate)
    reason = "the prior may be holding that up" if differs else "such a value can also arise by chance"
    return Finding(
        topic, f"It is uncertain whether {claim}: {measure} is {estimate}, and {reason}.", estimate, True
    )


def usual_step(values: np.ndarray) -> float:
    """About one standard deviation, as a round number."""
    step = float(f"{np.nanstd(values):.1g}")
    return max(step, 1.0) if (values == np.round(values)).all() else step


def brand_table(panel: xr.Dataset) -> pd.DataFrame:
    available = panel["available"]
    brands = pd.DataFrame(index=pd.Index(names(panel, "brand"), name="brand"))
    brands["choices"] = np.bincount(panel["choice"].values, minlength=len(brands))
    brands["share"] = brands["choices"] / panel.sizes["obs"]
    brands["available"] = available.mean("obs").values
    for name in (name for name in names(panel, "x") if name not in context_of(panel)):
        brands[f"mean {name}"] = panel["marketing"].sel(x=name).where(available).mean("obs").values
    return brands


def segment_membership(run: Run) -> pd.DataFrame:
    """Each household's posterior probability of each segment."""
    labels, segments = run.posterior[LABELS], run.posterior["segment"].values
    return pd.DataFrame(
        {f"segment {s}": (labels == k).mean(("chain", "draw")).to_series() for k, s in enumerate(segments)}
    )


def data_blocks(
    panel: xr.Dataset, size: str, brands: pd.DataFrame, scales: pd.DataFrame | None = None
) -> Blocks:
    yield size
    yield from plain_notes(panel)
    yield TableBlock("brands", "Brands.", brands)
    if scales is not None:
        yield TableBlock("covariates", "Priors apply to covariates standardised with these moments.", scales)


def spread_blocks(
    posterior: xr.Dataset, spreads: list[str], caption: str = "How households differ."
) -> Blocks:
    if spreads:
        yield TableBlock("heterogeneity", caption, estimates(posterior, spreads, stars=False))
