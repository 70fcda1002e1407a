"""Tables that the reports of several families show."""

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choices.terms import context_of
from panelzoo.data_loaders.panels import names, plain_notes
from panelzoo.inference.segments import LABELS
from panelzoo.reports.page import Blocks, TableBlock
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run

STARS = "*, **, ***: the 90, 95, 99% highest-density interval excludes zero."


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
