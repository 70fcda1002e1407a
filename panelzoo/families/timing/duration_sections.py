"""The parts of the report that only `duration` has."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelzoo.data_loaders.panels import names
from panelzoo.diagnostics.convergence import SPREAD_ENDINGS, population, scalar_draws
from panelzoo.errors import InputError, Refused
from panelzoo.families.timing.dynamics import promotion, responses
from panelzoo.reports.page import FigureBlock, Section, TableBlock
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
    "one brings purchases forward. *, **, ***: the 90, 95, 99% highest-density interval excludes "
    "zero. Tables and figures are numbered as in Fok (2003)."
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


def estimate_section(run: Run) -> Section:
    posterior, shown = run.posterior, population(run.posterior)
    spreads = [name for name in shown if name.endswith(SPREAD_ENDINGS)]
    variables = [name for name in _ORDER if name in shown] + [
        n for n in shown if n not in (*_ORDER, *spreads)
    ]
    blocks: list[str | TableBlock] = [_UNITS]
    if "segment" in posterior.dims:
        averages, clear = segment_tables(posterior, variables)
        by_segment = {
            f"segment {s}": estimates(posterior.sel(segment=s), ["segment_share", *variables])["mean"]
            for s in posterior["segment"].values
        }
        blocks += [
            TableBlock(
                "estimates", "Averages over the segments, weighted by their sizes (Table 6.4).", averages
            ),
            TableBlock(
                "clear_effects",
                "Averages over the segments whose 95% interval excludes zero (Table 6.5). Picking segments by "
                "their estimates overstates the effects.",
                clear,
            ),
            TableBlock(
                "by_segment", "Posterior means by segment, the largest first.", pd.DataFrame(by_segment)
            ),
        ]
    else:
        blocks.append(
            TableBlock("estimates", "Population parameters (Table 6.4).", estimates(posterior, variables))
        )
        if spreads:
            caption = "How households differ; shape is in logs and carry-over as artanh."
            blocks.append(TableBlock("heterogeneity", caption, estimates(posterior, spreads, stars=False)))
    return Section("Estimates", blocks)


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


def _promotion_blocks(run: Run) -> list[FigureBlock | TableBlock]:
    instruments = [x for x in names(run.posterior, "x") if x in names(run.panel, "x")]
    if not instruments:
        return []
    (figure, axes), columns = panels(len(instruments), height=2.3), {}
    for ax, x in zip(axes, instruments, strict=True):
        rates = promotion(run, x, draws=30, seed=run.sampling.seed)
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
    return [
        FigureBlock(caption, figure, "promotion"),
        TableBlock("promotion", "The same in numbers is in", pd.DataFrame(columns), False),
    ]


def dynamics_section(run: Run) -> Section | None:
    if "x" not in run.posterior.dims:
        return None
    try:
        paths = responses(run)
    except Refused:
        raise
    except InputError as error:
        return Section("Dynamics", [str(error)])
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
    return Section(
        "Dynamics",
        [
            f"For {whose}, with 95% bands.",
            FigureBlock(
                "Responses to a change for one spell, and for good (Figure 6.2).",
                _response_figure(paths),
                "responses",
            ),
            TableBlock(
                "responses",
                "Change in the log length of each spell, per unit, from spell n on (Table 6.1).",
                table.T.rename_axis(["change", "covariate"]),
            ),
            *_promotion_blocks(run),
        ],
    )
