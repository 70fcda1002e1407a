"""Brand choice panels: loading, scores and predictions for any model with an observed `choice`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

import panelzoo
from panelzoo.data_loaders.choice_checks import check_identified
from panelzoo.data_loaders.choice_layouts import NO_PURCHASE
from panelzoo.data_loaders.choices import load_choices, several_so_far
from panelzoo.data_loaders.datasets import DATASETS, is_built_in, resolve_source
from panelzoo.data_loaders.derived import with_control_function, with_inventory, with_planned_prices
from panelzoo.data_loaders.first_purchases import describe_starts, with_later_members, with_starts
from panelzoo.data_loaders.london import london_trips
from panelzoo.data_loaders.panels import names, notes_of, with_notes
from panelzoo.data_loaders.splits import some_households, split
from panelzoo.data_loaders.table import Source
from panelzoo.data_loaders.weekly_choices import period_choices
from panelzoo.diagnostics import choice_scores
from panelzoo.diagnostics.criteria import gelfand_dey
from panelzoo.effects import targeting
from panelzoo.effects import willingness_to_pay as money
from panelzoo.effects.choice_doubts import choice_doubts
from panelzoo.effects.choice_graph import ChoiceGraph
from panelzoo.effects.choice_prediction import predict_choices
from panelzoo.effects.choice_scenarios import (
    Changes,
    compare_shares,
    scenario,
    share_elasticities,
    sold_brands,
)
from panelzoo.effects.choice_sections import data_section, parameter_section
from panelzoo.effects.coupons import Coupon, coupon_response
from panelzoo.errors import InputError, unknown
from panelzoo.families.reading import CalendarReading, read_purchases
from panelzoo.inference.storage import digest
from panelzoo.models.choice_data import ChoiceData, Design
from panelzoo.settings import make, share_out

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

_LONDON = "london:"
Prices = Literal["planned", "observed"]
graph_data, willingness_to_pay, doubts = ChoiceData, money.willingness_to_pay, choice_doubts
SECTIONS = (data_section, parameter_section)


@dataclass(frozen=True)
class Reading(CalendarReading):
    outside_good: bool = False
    max_households: int | None = None
    price: str = "price"  # which covariate is the price
    instruments: list[str] = field(default_factory=list)  # for a control function for price
    inventory: str | None = None  # the column with the quantity bought

    @property
    def unpriced(self) -> str | None:
        """The brand whose covariates are not read."""
        return None


def _read(source: Source, reading: Reading, brands: Sequence[str] | None = None) -> xr.Dataset:
    kind = DATASETS[str(source)].kind if is_built_in(source) else None
    name: str | None
    x: list[str] | None
    if kind == "purchases" or isinstance(source, tuple) or reading.calendar is not None:
        purchases = read_purchases(source, reading, True, brands, volume=False, unpriced=reading.unpriced)
        source, name, x = period_choices(purchases), purchases.attrs["source"], names(purchases, "x")
        notes, reading = notes_of(purchases), replace(reading, columns={}, outside_good=True)
    elif isinstance(source, str) and source.startswith(_LONDON):
        notes, name = [], source.removeprefix(_LONDON)
        x = ["time", "cost"] if reading.x is None else reading.x
        source = london_trips(name, reading.w, notes)
    else:
        reading = (
            replace(reading, outside_good=True) if kind and DATASETS[str(source)].outside_good else reading
        )
        source, name, x, notes = resolve_source(source, reading.x, reading.w, "choices")
    panel = load_choices(
        source,
        x=x,
        w=reading.w,
        columns=reading.columns,
        outside_good=reading.outside_good,
        spelling=reading,
        brands=brands,
        name=name,
        instruments=reading.instruments,
        quantity=reading.inventory,
        unpriced=reading.unpriced,
    )
    return with_notes(panel, *notes)


def read_sample(source: Source | xr.Dataset, reading: Reading) -> xr.Dataset:
    """The panel to fit, with its hold-out sample marked."""
    if not isinstance(source, xr.Dataset):
        panel = _read(source, reading)
    elif (
        reading.x
        or reading.w
        or reading.columns
        or reading.outside_good
        or reading.instruments
        or reading.inventory
    ):
        raise InputError(
            "A panel is already read. Give the table itself, or leave out the settings on its columns."
        )
    else:
        panel = source
    if reading.max_households is not None:
        panel = some_households(panel, reading.max_households)
    panel = split(panel, reading.holdout)
    if "several_members" in panel:  # a member who shops only in the hold-out sample is unknown until then
        several = several_so_far(panel, [panel.isel(obs=~panel["held_out"].values)])
        panel = panel.assign(several_members=("obs", several))
    return panel


def _with_derived(panel: xr.Dataset, reading: Reading, fitted_panel: xr.Dataset | None = None) -> xr.Dataset:
    if reading.instruments:
        panel = with_control_function(panel, reading.price, reading.instruments, fitted_panel)
    return with_inventory(panel, fitted_panel) if reading.inventory else panel


def _conditioned(options: Any) -> bool:
    return getattr(options, "first_purchase", None) == "conditioned" and getattr(
        options, "state_dependence", True
    )


def _member_rows(panel: xr.Dataset, options: Any) -> np.ndarray | None:
    """Where the shopper has effects and a last brand of its own; None in a model of households."""
    kind = (
        "everyone" if getattr(options, "unit", None) == "member" else getattr(options, "member_effects", None)
    )
    return (
        panel["several_members"].values | (kind == "everyone") if kind and "member" in panel.coords else None
    )


def _modelled(panel: xr.Dataset, options: Any) -> np.ndarray:
    """With state dependence, a first purchase only starts the lag: the household's, and each member's."""
    if not getattr(options, "state_dependence", False):
        return np.ones(panel.sizes["obs"], bool)
    by_member = _conditioned(options) and _member_rows(panel, options) is not None
    return panel["member_previous" if by_member else "previous"].values >= 0


def _scored(panel: xr.Dataset) -> np.ndarray:
    """The held-out occasions that every model can predict, whichever lags it has."""
    lag = "member_previous" if "member_previous" in panel else "previous"
    return panel["held_out"].values & (panel[lag].values >= 0)


def with_first_purchases(design: Design, panel: xr.Dataset, options: Any) -> Design:
    if not _conditioned(options):
        return design
    sample = panel.isel(obs=~panel["held_out"].values)
    traits = (sample["traits"].values - design.w_mean) / design.w_scale
    return replace(design, first_purchases=describe_starts(sample, traits, _member_rows(sample, options)))


def rows_of(panel: xr.Dataset, mask: np.ndarray) -> xr.Dataset:
    return panel.assign_coords(position=("obs", np.arange(panel.sizes["obs"]))).isel(obs=mask)


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return rows_of(panel, _modelled(panel, options) & ~panel["held_out"].values)


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, Design]:
    panel = with_starts(_with_derived(read_sample(source, reading), reading))
    panel = panel.drop_vars("later_members", errors="ignore")  # a panel may come from another run
    if _conditioned(options) and hasattr(options, "member_effects") and "member" in panel.coords:
        panel = with_later_members(panel, panel.isel(obs=~panel["held_out"].values))
    sample, held_out = fitted(panel, options), panel["held_out"].values
    if not panel.sizes["x"]:
        raise InputError(f"{panel.attrs['source']}: no covariate varies over brands. Name one with --x.")
    if not sample.sizes["obs"]:
        raise InputError(
            f"{panel.attrs['source']}: no occasion is left to fit, since each household's first purchase only "
            "starts the lag. Pass --no-state-dependence, or hold out less."
        )
    notes = check_identified(sample)
    if (
        getattr(options, "member_effects", None)
        and "member" in panel.coords
        and not sample["several_members"].any()
    ):
        raise InputError(
            f"{panel.attrs['source']}, column 'member': no fitted household has several members. "
            "Fit hierarchical-logit."
        )
    if starters := int((~_modelled(panel, options) & ~held_out).sum()):
        own = _conditioned(options) and _member_rows(panel, options) is not None
        whose = "member" if own else "household"
        notes.append(f"{starters:,} occasion(s) up to a {whose}'s first purchase only start the lag.")
    if absent := len(set(panel["household"].values[~held_out]) - set(sample["household"].values)):
        notes.append(f"{absent:,} household(s) have no later occasion to fit.")
    if held_out.any():
        unscored = int((held_out & ~_scored(panel)).sum())
        but = f", of which {unscored:,} have no earlier purchase and are not scored" if unscored else ""
        notes.append(f"Held out {held_out.sum():,} occasion(s){but}.")
    base = reading.base or (DATASETS[str(source)].base if is_built_in(source) else None)
    design = Design.of(
        panel.isel(obs=~held_out), reading.base if NO_PURCHASE in names(panel, "brand") else base
    )
    return with_notes(panel, *notes), with_first_purchases(design, panel, options)


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
    """Hashes by part. Runs can be compared when all the parts that they share are equal."""
    return {
        "choices": digest(*(panel[name] for name in ("household", "brand", "choice", "available"))),
        **({"members": digest(panel["member"])} if "member" in panel.coords else {}),
        "hold-out sample": digest(panel["held_out"]),
        **{f"column {x}": digest(panel["marketing"].sel(x=x).round(8)) for x in names(panel, "x")},
        **{f"column {w}": digest(panel["traits"].sel(w=w).round(8)) for w in names(panel, "w")},
    }


def score(run: "Run") -> xr.DataTree:
    rng, sample = np.random.default_rng(run.sampling.seed), run.fitted_panel
    groups = {
        "loo": choice_scores.loo_scores(run, sample, rng),
        "checks": choice_scores.predictive_checks(run, sample, rng),
    }
    if run.specification.model.entry.marginal_likelihood:
        groups["marginal"] = xr.Dataset(
            gelfand_dey(run, run.model, pd.factorize(sample["household"].values)[0])
        )
    if (scored := _scored(run.panel)).any():
        # A model that could have predicted the other held-out occasions learns from them instead.
        seen = run.panel["held_out"].values & _modelled(run.panel, run.specification.options)
        rows = rows_of(run.panel.assign(scored=("obs", scored)), scored | seen)
        groups["holdout"] = choice_scores.holdout_scores(run, rows, rng)
    return xr.DataTree.from_dict(groups)


def log_likelihood(run: "Run") -> xr.DataArray:
    graph, sizes = ChoiceGraph(run, run.fitted_panel), run.posterior.sizes
    draws = graph.draws(sizes["chain"] * sizes["draw"], np.random.default_rng(0))
    values = np.reshape(graph.log_likelihoods(draws)[0], (sizes["chain"], sizes["draw"], -1))
    coords = {name: graph.panel[name] for name in ("household", "occasion")}
    return xr.DataArray(values, dims=("chain", "draw", "obs"), coords=coords, name="choice")


def read_new(run: "Run", source: Source, prices: Prices = "observed", **settings: Any) -> xr.Dataset:
    """New data, read with the run's brands, covariates and column names."""
    if prices not in get_args(Prices):
        raise unknown("kind of prices", prices, get_args(Prices))
    reading = run.specification.reading
    x = names(run.panel, "x")[: run.panel.sizes["x"] - bool(reading.instruments) - bool(reading.inventory)]
    fixed = {"x": x, "w": names(run.panel, "w"), "outside_good": bool(run.panel.attrs["outside_good"])}
    planned = prices == "planned" and bool(reading.instruments)
    reading = replace(reading, instruments=[]) if planned else reading
    panel = _read(source, make(type(reading), vars(reading) | settings | fixed), sold_brands(run.panel))
    return _with_derived(with_planned_prices(panel, reading.price) if planned else panel, reading, run.panel)


def predict(
    run: "Run", source: Source, draws: int = 500, seed: int = 0, prices: Prices = "planned", **settings: Any
) -> pd.DataFrame:
    """`prices` matters with instruments: an observed price reveals a demand shock, and a planned one does not."""
    return predict_choices(run, read_new(run, source, prices, **settings), draws, np.random.default_rng(seed))


def what_if(
    run: "Run",
    *,
    set: Changes | None = None,
    scale: Changes | None = None,
    add: Changes | None = None,
    without: str | Sequence[str] = (),
    draws: int = 500,
    seed: int = 0,
) -> pd.DataFrame:
    panel = run.fitted_panel
    return compare_shares(
        run, panel, scenario(panel, set, scale, add, without), draws, np.random.default_rng(seed)
    )


def elasticities(
    run: "Run", x: str | Sequence[str] | None = None, draws: int = 200, seed: int = 0
) -> xr.DataArray:
    covariates = names(run.panel, "x") if x is None else [x] if isinstance(x, str) else x
    return share_elasticities(run, run.fitted_panel, covariates, draws, np.random.default_rng(seed))


def _shopper_run(shopper: Any) -> Any:
    return panelzoo.load_run(shopper) if isinstance(shopper, str | PathLike) else shopper


def target(run: "Run", brand: str, shopper: Any = None, **settings: Any) -> pd.DataFrame:
    coupon, campaign = share_out({"brand": brand, **settings}, Coupon, targeting.Campaign)
    return targeting.target(run, coupon, campaign, _shopper_run(shopper))


def policies(run: "Run", brand: str, shopper: Any = None, **settings: Any) -> pd.DataFrame:
    response = coupon_response(run, make(Coupon, {"brand": brand, **settings}))
    several = "several_members" in run.panel and run.panel["several_members"].any()
    return targeting.policies(
        run, response, _shopper_run(shopper) or (targeting.fit_shopper_model(run) if several else None)
    )
