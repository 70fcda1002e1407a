"""Brand choice panels: loading, scores and predictions for any model with an observed `choice`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

import panelzoo
from panelzoo.data_loaders.choice_checks import check_identified
from panelzoo.data_loaders.choice_layouts import NO_PURCHASE
from panelzoo.data_loaders.choices import load_choices
from panelzoo.data_loaders.datasets import DATASETS, is_built_in, resolve_source
from panelzoo.data_loaders.derived import with_control_function, with_inventory
from panelzoo.data_loaders.london import london_trips
from panelzoo.data_loaders.panels import names, notes_of, with_notes
from panelzoo.data_loaders.splits import some_households, split
from panelzoo.data_loaders.table import Source
from panelzoo.data_loaders.weekly_choices import period_choices
from panelzoo.diagnostics import choice_scores
from panelzoo.diagnostics.criteria import gelfand_dey
from panelzoo.effects import targeting
from panelzoo.effects import willingness_to_pay as money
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
from panelzoo.errors import InputError
from panelzoo.families.reading import CalendarReading, read_purchases
from panelzoo.inference.storage import digest
from panelzoo.models.choice_data import ChoiceData, Design
from panelzoo.settings import make, share_out

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

_LONDON = "london:"
graph_data, willingness_to_pay = ChoiceData, money.willingness_to_pay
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
    return split(panel, reading.holdout)


def _with_derived(panel: xr.Dataset, reading: Reading, fitted_panel: xr.Dataset | None = None) -> xr.Dataset:
    if reading.instruments:
        panel = with_control_function(panel, reading.price, reading.instruments, fitted_panel)
    return with_inventory(panel, fitted_panel) if reading.inventory else panel


def _modelled(panel: xr.Dataset, options: Any) -> np.ndarray:
    """With state dependence, a household's first purchase only starts the lag."""
    return (panel["previous"].values >= 0) | (not getattr(options, "state_dependence", False))


def rows_of(panel: xr.Dataset, mask: np.ndarray) -> xr.Dataset:
    return panel.assign_coords(position=("obs", np.arange(panel.sizes["obs"]))).isel(obs=mask)


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return rows_of(panel, _modelled(panel, options) & ~panel["held_out"].values)


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, Design]:
    panel = _with_derived(read_sample(source, reading), reading)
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
        notes.append(f"{starters:,} occasion(s) up to a household's first purchase only start the lag.")
    if absent := len(set(panel["household"].values[~held_out]) - set(sample["household"].values)):
        notes.append(f"{absent:,} household(s) have no later occasion to fit.")
    if held_out.any():
        unscored = int((held_out & (panel["previous"].values < 0)).sum())
        but = f", of which {unscored:,} have no earlier purchase and are not scored" if unscored else ""
        notes.append(f"Held out {held_out.sum():,} occasion(s){but}.")
    base = reading.base or (DATASETS[str(source)].base if is_built_in(source) else None)
    design = Design.of(
        panel.isel(obs=~held_out), reading.base if NO_PURCHASE in names(panel, "brand") else base
    )
    return with_notes(panel, *notes), design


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
    # The same occasions for every model, with or without state dependence.
    if (scored := run.panel["held_out"].values & (run.panel["previous"].values >= 0)).any():
        groups["holdout"] = choice_scores.holdout_scores(run, rows_of(run.panel, scored), rng)
    return xr.DataTree.from_dict(groups)


def log_likelihood(run: "Run") -> xr.DataArray:
    graph, sizes = ChoiceGraph(run, run.fitted_panel), run.posterior.sizes
    draws = graph.draws(sizes["chain"] * sizes["draw"], np.random.default_rng(0))
    values = np.reshape(graph.log_likelihoods(draws)[0], (sizes["chain"], sizes["draw"], -1))
    coords = {name: graph.panel[name] for name in ("household", "occasion")}
    return xr.DataArray(values, dims=("chain", "draw", "obs"), coords=coords, name="choice")


def read_new(run: "Run", source: Source, **settings: Any) -> xr.Dataset:
    """New data, read with the run's brands, covariates and column names."""
    reading = run.specification.reading
    x = names(run.panel, "x")[: run.panel.sizes["x"] - bool(reading.instruments) - bool(reading.inventory)]
    fixed = {"x": x, "w": names(run.panel, "w"), "outside_good": bool(run.panel.attrs["outside_good"])}
    panel = _read(source, make(type(reading), vars(reading) | settings | fixed), sold_brands(run.panel))
    return _with_derived(panel, reading, run.panel)


def predict(run: "Run", source: Source, draws: int = 500, seed: int = 0, **settings: Any) -> pd.DataFrame:
    return predict_choices(run, read_new(run, source, **settings), draws, np.random.default_rng(seed))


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
