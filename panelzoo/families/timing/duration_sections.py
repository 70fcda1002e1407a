"""The parts of the report that only `duration` has."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelzoo.data_loaders.panels import names
from panelzoo.diagnostics.convergence import SPREAD_ENDINGS, population, scalar_draws
from panelzoo.errors import InputError, Refused
from panelzoo.families.common.tables import STARS, spread_blocks
from panelzoo.families.timing.dynamics import responses
from panelzoo.families.timing.run import TimingRun
from panelzoo.reports.page import Blocks, FigureBlock, TableBlock, section
from panelzoo.reports.plots import BLUE, GREY, RED, band, panels
from panelzoo.reports.tables import estimates
from panelzoo.runs.run import Run

_ORDER = (
    "short_run",
    "long_run",
    "long_run_trait",
    "intercept",
    "first_shift",
    "first_shape",
    "shape",
    "carryover",
)
_UNITS = (
    "Effects are on the log of the weeks between purchases, per unit of each covariate as given: a negative "
    f"one brings purchases forward. {STARS} Tables and figures are numbered as in Fok (2003)."
)


def segment_tables(posterior: xr.Dataset, variables: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tables 6.4 and 6.5: averages over all segments, and over those whose 95% interval excludes zero."""
    share, segments = posterior["segment_share"], posterior["segment"].values
    own = [scalar_draws(posterior.sel(segment=segment), variables)[1] for segment in segments]
    low, high = np.quantile(own, [0.025, 0.975], axis=(1, 2))
    clear = (low > 0) | (high < 0)  # (segment, parameter)
    averages = estimates((posterior[variables] * share).sum("segment"), variables)
    averages["clear in segments"] = [" ".join(map(str, segments[column])) for column in clear.T]
    weights = share.values.transpose(2, 0, 1)[..., None] * clear[:, None, None, :]
    with np.errstate(invalid="ignore"):
        mean = ((weights * own).sum(axis=0) / weights.sum(axis=0)).mean(axis=(0, 1))
    covered = 100 * weights.sum(axis=0).mean(axis=(0, 1))
    return averages, pd.DataFrame({"mean": mean, "percent of households": covered}, averages.index)


@section("Estimates")
def duration_section(run: Run) -> Blocks:
    posterior, shown = run.posterior, population(run.posterior)
    spreads = [name for name in shown if name.endswith(SPREAD_ENDINGS)]
    variables = [name for name in _ORDER if name in shown]
    variables += [name for name in shown if name not in (*_ORDER, *spreads)]
    yield _UNITS
    if "segment" in posterior.dims:
        averages, clear = segment_tables(posterior, variables)
        by_segment = {
            f"segment {s}": estimates(posterior.sel(segment=s), ["segment_share", *variables])["mean"]
            for s in posterior["segment"].values
        }
        yield TableBlock(
            "estimates", "Averages over the segments, weighted by their sizes (Table 6.4).", averages
        )
        caption = (
            "Averages over the segments whose 95% interval excludes zero (Table 6.5). Picking segments by "
            "their estimates overstates the effects."
        )
        yield TableBlock("clear_effects", caption, clear)
        yield TableBlock(
            "by_segment", "Posterior means by segment, the largest first.", pd.DataFrame(by_segment)
        )
    else:
        yield TableBlock("estimates", "Population parameters (Table 6.4).", estimates(posterior, variables))
        caption = "How households differ; shape is in logs and carry-over as artanh."
        yield from spread_blocks(posterior, spreads, caption)


def _response_figure(paths: xr.Dataset) -> Figure:
    figure, axes = panels(paths.sizes["x"], columns=4 if paths.sizes["x"] == 4 else 3, height=2.3)
    for ax, x in zip(axes, names(paths, "x"), strict=True):
        for kind, colour in (("temporary", BLUE), ("permanent", RED)):
            band(ax, paths[kind].sel(x=x), "spell", colour, kind)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(title=x, xlabel="spells later", xticks=paths["spell"].values)
    axes[0].set_ylabel("log weeks per unit")
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def _promotion_blocks(run: TimingRun) -> Blocks:
    instruments = [x for x in names(run.posterior, "x") if x in names(run.panel, "x")]
    if not instruments:
        return
    (figure, axes), columns = panels(len(instruments), height=2.3), {}
    for ax, x in zip(axes, instruments, strict=True):
        rates = run.promotion(x, draws=30, seed=run.sampling.seed)
        lift = 100 * (rates["with"] - rates["without"]) / rates["without"].mean("week")
        band(ax, lift, "week", BLUE)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(title=f"{x} {rates.attrs['size']:+.3g}", xlabel="weeks after the promotion")
        columns[ax.get_title()] = lift.mean("draw").to_series()
    axes[0].set_ylabel("% more purchases")
    caption = (
        "A one-week promotion of one standard deviation over time, from the households' mean mix, simulated "
        "in calendar time (Figure 6.3). The mean time between purchases "
        "moves by the same percentage the other way. Bands include simulation noise."
    )
    yield FigureBlock(caption, figure, "promotion")
    yield TableBlock("promotion", "The same in numbers is in", pd.DataFrame(columns), False)


@section("Dynamics")
def dynamics_section(run: TimingRun) -> Blocks:
    if "x" not in run.posterior.dims:
        return
    try:
        paths = responses(run)
    except Refused:
        raise
    except InputError as error:
        yield str(error)
        return
    whose = "the typical household"
    if "segment" in paths.dims:
        paths, whose = paths.isel(segment=0, drop=True), "the largest segment"
    mean = paths.mean(("chain", "draw"))
    rows = {
        (kind, x): mean[kind].sel(x=x).values
        for kind in ("temporary", "permanent")
        for x in names(paths, "x")
    }
    table = pd.DataFrame(
        rows | {("shock", ""): mean["shock"].values}, [f"spell n+{k}" for k in paths["spell"].values]
    )
    yield f"For {whose}, with 95% bands."
    caption = "Responses to a change for one spell, and for good (Figure 6.2)."
    yield FigureBlock(caption, _response_figure(paths), "responses")
    caption = "Change in the log length of each spell, per unit, from spell n on (Table 6.1)."
    yield TableBlock("responses", caption, table.T.rename_axis(["change", "covariate"]))
    yield from _promotion_blocks(run)
