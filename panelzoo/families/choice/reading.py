"""From a table of choices to the panel that is fitted, and from new data to one like it."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from panelzoo.blocks.choice_data import ChoiceData, Design
from panelzoo.blocks.heterogeneity import joint_options
from panelzoo.data_loaders.audit.flaws import flaw, without_flaws
from panelzoo.data_loaders.choices.checks import (
    check_identified,
    contradicted_signs,
    forced_signs,
    refuse_redundant,
)
from panelzoo.data_loaders.choices.codes import plain_codes
from panelzoo.data_loaders.choices.derived import with_control_function, with_inventory, with_planned_prices
from panelzoo.data_loaders.choices.first_purchases import describe_starts, with_later_members, with_starts
from panelzoo.data_loaders.choices.layouts import NO_PURCHASE
from panelzoo.data_loaders.choices.loading import load_choices, member_labels, several_so_far
from panelzoo.data_loaders.choices.terms import Utility, build_terms
from panelzoo.data_loaders.files.table import Source, plain_name
from panelzoo.data_loaders.ids import id_columns, is_unlabelled, with_id_columns
from panelzoo.data_loaders.panels import (
    fault_in,
    mean_traits,
    names,
    not_held_out,
    notes_of,
    numbered,
    price_in,
    split,
    with_notes,
)
from panelzoo.data_loaders.published import london_trips
from panelzoo.data_loaders.purchases.weekly_choices import period_choices
from panelzoo.datasets import DATASETS, is_built_in, resolve_source
from panelzoo.errors import InputError, Refused, unknown
from panelzoo.families.choice.graph import has_lag, is_conditioned
from panelzoo.families.choice.scenarios import sold_brands
from panelzoo.families.common.reading import (
    CalendarReading,
    column_hashes,
    for_new_data,
    panel_from,
    passed_on,
    read_purchases,
    with_own_ids,
)
from panelzoo.inference.guard import value_of
from panelzoo.likelihoods.choice import weights_of
from panelzoo.runs.family import Tables
from panelzoo.runs.run import Run
from panelzoo.runs.storage import digest
from panelzoo.settings import YIELDS

_LONDON, _MOST_CHECKED = "london:", 50_000
Prices = Literal["planned", "observed"]


@dataclass(frozen=True)
class TableReading(CalendarReading):
    outside_good: bool | None = None  # None is one that the table plainly has
    max_households: int | None = None
    instruments: list[str] = field(default_factory=list)  # for a control function for price
    inventory: str | None = None  # the column with the quantity bought
    choice_codes: dict[str, str] = field(default_factory=dict, kw_only=True)

    @property
    def unpriced(self) -> str | None:
        """The brand whose covariates are not read."""
        return None

    def for_terms(self, to_predict: bool) -> dict[str, Any]:
        """What `load_choices` must know of the utility."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Reading(TableReading):
    log: list[str] = field(default_factory=list, metadata=YIELDS)
    # Each is a column, as in pack, or pack=BASE.
    categorical: dict[str, str] | list[str] = field(default_factory=dict, metadata=YIELDS)
    by_brand: list[str] = field(default_factory=list, metadata=YIELDS)
    interact: list[str] = field(default_factory=list, metadata=YIELDS)
    intercepts: bool = field(default=True, metadata=YIELDS)
    weights: str | None = field(default=None, metadata=YIELDS)
    weights_are: Literal["relative", "counts"] = "relative"

    @property
    def utility(self) -> Utility:
        bases = self.categorical
        if not isinstance(bases, dict):
            bases = {
                name.strip(): "".join(base).strip()
                for name, *base in (re.split("[=:]", own, maxsplit=1) for own in bases)
            }
        return Utility([*self.log, *self.logged], bases, self.by_brand, self.interact, self.intercepts)

    def for_terms(self, to_predict: bool) -> dict[str, Any]:
        utility = self.utility
        if to_predict:
            return {"logged": utility.logged}
        for name in {*map(plain_name, self.w)} & {*map(plain_name, self.log)}:
            raise InputError(
                f"--log is for the brands' columns. For the trait {name!r}, add a column with its log."
            )
        of_traits = {*map(plain_name, self.w)} - {*map(plain_name, replace(utility, categorical={}).columns)}
        also = [name for name in utility.columns if plain_name(name) not in of_traits]
        settings = {"logged": utility.logged, "also": also, "categorical": utility.categorical}
        return settings | {"weights": self.weights, "intercepts": self.intercepts}


def _read(source: Tables, reading: TableReading, like: xr.Dataset | None = None) -> xr.Dataset:
    """`like` is the fitted panel, for data to predict on."""
    brands, ids = None if like is None else sold_brands(like), None
    kind = DATASETS[str(source)].kind if is_built_in(source) else None
    name: str | None
    x: list[str] | None
    if is_dated := kind == "purchases" or isinstance(source, tuple) or reading.calendar is not None:
        if reading.outside_good is False:
            raise InputError(
                "With a calendar, each period without a purchase is a choice of the outside good. Leave out "
                "--no-outside-good, or give a choice table of the purchases alone."
            )
        purchases = read_purchases(
            source, reading, True, brands, volume=False, unpriced=reading.unpriced, like=like
        )
        source, name, x = period_choices(purchases), purchases.attrs["source"], names(purchases, "x")
        notes, ids, w = notes_of(purchases), id_columns(purchases), names(purchases, "w")
        reading = replace(reading, w=w, columns={}, outside_good=True, traits=None, sheet=None, logged=[])
    elif reading.censor_date:
        raise InputError(
            "--censor-date is for purchases with a --calendar. To end a choice table early, use --holdout."
        )
    elif isinstance(source, str) and source.startswith(_LONDON):
        notes, name, ids = [], source.removeprefix(_LONDON), {}
        x = ["time", "cost"] if reading.x is None else reading.x
        source = london_trips(name, reading.w, notes)
    else:
        if kind and DATASETS[str(source)].outside_good and reading.outside_good is None:
            reading = replace(reading, outside_good=True)
        traits = [*reading.w, *reading.for_terms(False).get("also", ())]
        source, name, x, notes = resolve_source(source, reading.x, traits, "choices")
    settings = passed_on(reading, "outside_good", "instruments", "unpriced", "choice_codes")
    settings |= reading.for_terms(to_predict=like is not None)
    panel = load_choices(
        source, x=x, brands=brands, name=name, quantity=reading.inventory, like=like, **settings
    )
    if ids is not None:
        panel = with_id_columns(panel.drop_vars("source_row", errors="ignore"), **ids)
    # The user's own two tables have been checked, and the rows of the one made from them mean nothing to anyone.
    return with_notes(without_flaws(panel) if is_dated else panel, *notes)


def read_sample(source: Any, reading: TableReading) -> xr.Dataset:
    """The panel to fit, with its hold-out sample marked."""
    own = ("outside_good", "instruments", "inventory", "choice_codes", "logged", "categorical", "weights")
    panel = split(panel_from(source, reading, lambda: _read(source, reading), *own), reading.holdout)
    if "several_members" in panel:  # a member who shops only in the hold-out sample is unknown until then
        panel = panel.assign(several_members=("obs", several_so_far(panel, [not_held_out(panel)])))
    return panel


def _with_derived(
    panel: xr.Dataset, reading: TableReading, fitted_panel: xr.Dataset | None = None
) -> xr.Dataset:
    if reading.instruments:
        panel = with_control_function(panel, reading.price, reading.instruments, fitted_panel)
    return with_inventory(panel, fitted_panel) if reading.inventory else panel


def _member_rows(panel: xr.Dataset, options: Any) -> np.ndarray | None:
    """Where the shopper has effects and a last brand of its own; None in a model of households."""
    by_member = getattr(options, "unit", None) == "member"
    kind = "everyone" if by_member else getattr(options, "member_effects", None)
    if not kind or "member" not in panel.coords:
        return None
    return panel["several_members"].values | (kind == "everyone")


def modelled_rows(panel: xr.Dataset, options: Any) -> np.ndarray:
    """With state dependence, a first purchase only starts the lag: the household's, and each member's."""
    if not has_lag(options):
        return np.ones(panel.sizes["obs"], bool)
    by_member = is_conditioned(options) and _member_rows(panel, options) is not None
    return panel["member_previous" if by_member else "previous"].values >= 0


def scored_rows(panel: xr.Dataset) -> np.ndarray:
    """The held-out occasions that every model can predict, whichever lags it has."""
    lag = "member_previous" if "member_previous" in panel else "previous"
    begun = panel[lag].values >= 0
    return panel["held_out"].values & (begun | ~begun.any())  # where nobody chooses twice, no model has a lag


def with_first_purchases(design: Design, panel: xr.Dataset, options: Any) -> Design:
    if not is_conditioned(options):
        return design
    sample = not_held_out(panel)
    traits = (sample["traits"].values - design.w_mean) / design.w_scale
    return replace(design, first_purchases=describe_starts(sample, traits, _member_rows(sample, options)))


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return numbered(panel).isel(obs=modelled_rows(panel, options) & ~panel["held_out"].values)


def _at_zero(panel: xr.Dataset, options: Any) -> bool:
    """Whether centring the covariates would change a population that holds both intercepts and slopes."""
    # Trips that ignore marketing, as under a `link`, share the preferences, so those stay at the mean covariates.
    apart = hasattr(options, "preferences") and (hasattr(options, "link") or not joint_options(options))
    if apart or not hasattr(options, "correlation"):
        return False
    intercepts = {"intercept", "intercepts", *map(plain_name, names(panel, "brand"))}
    signed = any(getattr(options, name, ()) for name in ("negative", "positive", "wtp_space"))
    fixed = intercepts & set(map(plain_name, getattr(options, "fixed", ())))
    return bool(signed or fixed or options.correlation == "none")


def _with_terms(
    panel: xr.Dataset, utility: Utility, base: str | None, options: Any
) -> tuple[xr.Dataset, Design]:
    sample = not_held_out(panel)
    design = Design.of(sample, base)
    # Unless asked otherwise, the probits' traits describe trips, and are centred over those.
    if getattr(options, "trait_effects", not hasattr(options, "preferences")):
        by_member = getattr(options, "unit", None) == "member" and "member" in sample.coords
        units = sample.assign_coords(household=("obs", member_labels(sample))) if by_member else sample
        design = replace(design, w_mean=mean_traits(units).tolist())
    terms, context, notes = build_terms(panel, utility, design.base)
    if context or "context" in panel.attrs:  # a panel may come from another run
        panel = panel.assign_attrs(context=json.dumps(context))
    design = design.with_terms(sample, terms, utility.intercepts, _at_zero(panel, options))
    return with_notes(panel, *notes), design


def _with_weights(panel: xr.Dataset, reading: Reading, sample: xr.Dataset) -> xr.Dataset:
    if reading.weights_are == "counts" and "weight" not in panel:
        raise InputError("--weights-are needs --weights COLUMN.")
    if not reading.weights:
        return panel
    if not (mean := float(sample["weight"].mean())):
        raise InputError(
            f"{panel.attrs['source']}, column {reading.weights!r}, all fitted rows: the weight is zero."
        )
    zeros = int((sample["weight"] == 0).sum())
    notes = [f"{zeros:,} occasion(s) have a weight of zero."] * bool(zeros)
    if reading.weights_are == "counts":
        return with_notes(panel, *notes, f"The weights count {sample['weight'].sum():,.0f} occasions in all.")
    notes.append(
        f"The weights are divided by their mean, {mean:.4g}. If they count identical occasions, pass "
        "--weights-are counts."
    )
    return with_notes(panel.assign(weight=panel["weight"] / mean), *notes)


def _habit_or_taste(sample: xr.Dataset, options: Any) -> list[str]:
    if not is_conditioned(options) or (sample["previous"] != sample["first_brand"]).any():
        return []
    problem = (
        f"{sample.attrs['source']}, column 'household', all rows: the last brand is always the first brand, as "
        "with two purchases each, so habit cannot be told from taste. Use longer histories, or --no-state-dependence."
    )
    return [flaw("support", problem)]


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, Design]:
    panel = read_sample(source, reading)
    reading = replace(reading, price=price_in(panel, reading))
    panel = with_starts(_with_derived(panel, reading))
    panel = panel.drop_vars("later_members", errors="ignore")  # a panel may come from another run
    if is_conditioned(options) and hasattr(options, "member_effects") and "member" in panel.coords:
        panel = with_later_members(panel, not_held_out(panel))
    sample, held_out = fitted(panel, options), panel["held_out"].values
    if not panel.sizes["x"]:
        raise fault_in(panel, "no covariate varies over brands. Name one with --x.")
    if not sample.sizes["obs"]:
        raise InputError(
            f"{panel.attrs['source']}: no occasion is left to fit, since each household's first purchase only "
            "starts the lag. Pass --no-state-dependence, or hold out less."
        )
    base = reading.base or (DATASETS[str(source)].base if is_built_in(source) else None)
    if NO_PURCHASE in names(panel, "brand"):
        base = None if reading.base == panel.attrs.get("outside_label") else reading.base
    panel, design = _with_terms(_with_weights(panel, reading, sample), reading.utility, base, options)
    design = replace(design, price=reading.price)
    counted = sample.isel(obs=sample["weight"].values > 0) if "weight" in sample else sample
    notes = check_identified(design.in_terms(counted), design.intercepts)
    signs = forced_signs(design.terms_of(panel), design.price, options)
    notes += contradicted_signs(design.in_terms(counted), signs, design.intercepts)
    notes += _habit_or_taste(sample, options)
    if is_unlabelled(panel):
        notes.append(
            "WARNING: the alternatives have no labels, so state dependence is a liking for the position chosen last."
            if has_lag(options)
            else "The alternatives have no labels, so by default there is no state dependence."
        )
    has_members = getattr(options, "member_effects", None) and "member" in panel.coords
    if has_members and not sample["several_members"].any():
        raise fault_in(panel, "no fitted household has several members. Fit hierarchical-logit.", "member")
    if starters := int((~modelled_rows(panel, options) & ~held_out).sum()):
        own = is_conditioned(options) and _member_rows(panel, options) is not None
        whose = "member" if own else "household"
        notes.append(f"{starters:,} occasion(s) up to a {whose}'s first purchase only start the lag.")
    if absent := len(set(panel["household"].values[~held_out]) - set(sample["household"].values)):
        notes.append(f"{absent:,} household(s) have no later occasion to fit.")
    if held_out.any():
        unscored = int((held_out & ~scored_rows(panel)).sum())
        but = f", of which {unscored:,} have no earlier purchase and are not scored" if unscored else ""
        notes.append(f"Held out {held_out.sum():,} occasion(s){but}.")
    return with_notes(panel, *notes), with_first_purchases(design, panel, options)


def _refuse_traits_twice(data: ChoiceData, shifted: Sequence[str]) -> None:
    """`shifted` are the terms whose coefficients the traits in --w move."""
    terms, labels = value_of(data.terms(None)), data.term_labels()
    step = 1 + len(terms) // _MOST_CHECKED
    occasion, brand = np.nonzero(data.panel["available"].values & (data.coords["obs"] % step == 0)[:, None])
    gaps = terms[occasion, brand] - terms[occasion, data.panel["choice"].values[occasion]]
    moved, traits = gaps[:, np.isin(labels, shifted)], data.traits.get_value()[occasion, 1:]
    by_traits = (moved[:, :, None] * traits[:, None]).reshape(len(gaps), -1)
    of_traits = np.pad([term.of_household for term in data.x_terms], (len(data.coords["nonbase_brand"]), 0))
    order = np.argsort(of_traits, kind="stable")
    named = ["the effects of --w"] * by_traits.shape[1] + [labels[k] for k in order]
    given = len(named) - int(of_traits.sum())
    refuse_redundant(data.panel, np.c_[by_traits, gaps[:, order]], named, given, "the terms")


def check_graph(data: ChoiceData, model: pm.Model) -> None:
    """Refuses a setting on the utility that the model file ignores, or that repeats a part of the model."""
    if any(term.of_household for term in data.x_terms):
        if "trait_effect_standardised" in model.named_vars:
            _refuse_traits_twice(data, model.coords.get("term", ()))
        elif "cross_effect_standardised" in model.named_vars:
            _refuse_traits_twice(data, data.coords["x"])
    if "weight" in data.panel and all(weights_of(observed) is None for observed in model.observed_RVs):
        raise Refused(
            "This model file does not use --weights. They need a `Choice` that observes `data.choice`."
        )


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
    """Hashes by part. Runs can be compared when all the parts that they share are equal."""
    return {
        "choices": digest(*(panel[name] for name in ("household", "brand", "choice", "available"))),
        **({"members": digest(panel["member"])} if "member" in panel.coords else {}),
        "hold-out sample": digest(panel["held_out"]),
        **({"weights": digest(panel["weight"].round(8))} if "weight" in panel else {}),
        **column_hashes(panel["marketing"], "x"),
        **column_hashes(panel["traits"], "w"),
    }


def read_new(run: Run, source: Tables, prices: Prices = "observed", **settings: Any) -> xr.Dataset:
    """New data, read with the run's brands, covariates and column names."""
    if prices not in get_args(Prices):
        raise unknown("kind of prices", prices, get_args(Prices))
    reading = run.specification.reading
    x = names(run.panel, "x")[: run.panel.sizes["x"] - bool(reading.instruments) - bool(reading.inventory)]
    fixed = {"x": x, "w": names(run.panel, "w"), "outside_good": bool(run.panel.attrs["outside_good"])}
    planned = prices == "planned" and bool(reading.instruments)
    reading = replace(reading, instruments=[]) if planned else reading
    panel = _read(source, for_new_data(reading, settings, **fixed), run.panel)
    return _with_derived(with_planned_prices(panel, reading.price) if planned else panel, reading, run.panel)


def in_terms_of(
    result: pd.DataFrame, run: Run, source: Tables, panel: xr.Dataset, **settings: Any
) -> pd.DataFrame:
    """Predictions for `panel`, with the ids and the names of the brands as `source` has them."""
    reading = for_new_data(run.specification.reading, settings)
    codes = {name: code for code, name in plain_codes(reading.choice_codes).items()}
    if outside := panel.attrs.get("outside_label"):
        codes[NO_PURCHASE] = codes.get(outside, outside)
    return with_own_ids(result, source, reading, panel, codes)
