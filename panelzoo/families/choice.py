"""Brand choice panels: loading, scores and predictions for any model with an observed `choice`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.data_loaders.choice_checks import check_identified
from panelzoo.data_loaders.choice_layouts import NO_PURCHASE
from panelzoo.data_loaders.choices import load_choices, names, with_notes
from panelzoo.data_loaders.datasets import DATASETS
from panelzoo.data_loaders.files import Spelling
from panelzoo.data_loaders.splits import split
from panelzoo.data_loaders.table import Source
from panelzoo.diagnostics import choice_scores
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
from panelzoo.errors import InputError, listing
from panelzoo.inference.storage import digest
from panelzoo.models.choice_data import ChoiceData, Design
from panelzoo.settings import make

if TYPE_CHECKING:
    from panelzoo.inference.run import Run

graph_data = ChoiceData
SECTIONS = (data_section, parameter_section)


@dataclass(frozen=True)
class Reading(Spelling):
    x: list[str] | None = None
    w: list[str] = field(default_factory=list)
    base: str | None = None
    holdout: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    outside_good: bool = False


def _built_in(source: Any) -> bool:
    """A file of the same name comes first."""
    return isinstance(source, str) and source in DATASETS and not Path(source).is_file()


def _read(source: Source, reading: Reading, brands: Sequence[str] | None = None) -> xr.Dataset:
    x, name, notes = reading.x, None, list[str]()
    if _built_in(source):
        name = str(source)
        x, source = x or list(DATASETS[name].x), DATASETS[name].read(reading.w, notes)
        notes.append(f"Source: {DATASETS[name].credit}.")
    elif isinstance(source, str) and not Path(source).exists():
        raise InputError(f"{source}: no such file, and not a built-in data set ({listing(DATASETS, 20)}).")
    panel = load_choices(
        source,
        x=x,
        w=reading.w,
        columns=reading.columns,
        outside_good=reading.outside_good,
        spelling=reading,
        brands=brands,
        name=name,
    )
    return with_notes(panel, *notes)


def _modelled(panel: xr.Dataset, options: Any) -> np.ndarray:
    """With state dependence, a household's first purchase only starts the lag."""
    return (panel["previous"].values >= 0) | (not getattr(options, "state_dependence", False))


def _rows(panel: xr.Dataset, mask: np.ndarray) -> xr.Dataset:
    return panel.assign_coords(position=("obs", np.arange(panel.sizes["obs"]))).isel(obs=mask)


def fitted(panel: xr.Dataset, options: Any) -> xr.Dataset:
    return _rows(panel, _modelled(panel, options) & ~panel["held_out"].values)


def load(source: Source | xr.Dataset, reading: Reading, options: Any) -> tuple[xr.Dataset, Design]:
    if not isinstance(source, xr.Dataset):
        panel = _read(source, reading)
    elif reading.x or reading.w or reading.columns or reading.outside_good:
        raise InputError("A panel is already read. Give x, w, columns and outside_good to load_choices.")
    else:
        panel = source
    panel = split(panel, reading.holdout)
    sample, held_out = fitted(panel, options), panel["held_out"].values
    if not panel.sizes["x"]:
        raise InputError(f"{panel.attrs['source']}: no covariate varies over brands. Name one with --x.")
    if not sample.sizes["obs"]:
        raise InputError(
            f"{panel.attrs['source']}: no occasion is left to fit, since each household's first purchase only "
            "starts the lag. Pass --no-state-dependence, or hold out less."
        )
    notes = check_identified(sample)
    if starters := int((~_modelled(panel, options) & ~held_out).sum()):
        notes.append(f"{starters:,} occasion(s) up to a household's first purchase only start the lag.")
    if absent := len(set(panel["household"].values[~held_out]) - set(sample["household"].values)):
        notes.append(f"{absent:,} household(s) have no later occasion to fit.")
    if held_out.any():
        unscored = int((held_out & (panel["previous"].values < 0)).sum())
        but = f", of which {unscored:,} have no earlier purchase and are not scored" if unscored else ""
        notes.append(f"Held out {held_out.sum():,} occasion(s){but}.")
    base = reading.base or (DATASETS[str(source)].base if _built_in(source) else None)
    design = Design.of(
        panel.isel(obs=~held_out), reading.base if NO_PURCHASE in names(panel, "brand") else base
    )
    return with_notes(panel, *notes), design


def fingerprint(panel: xr.Dataset) -> dict[str, str]:
    """Hashes by part. Runs can be compared when all the parts that they share are equal."""
    return {
        "choices": digest(*(panel[name] for name in ("household", "brand", "choice", "available"))),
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
    # The same occasions for every model, with or without state dependence.
    if (scored := run.panel["held_out"].values & (run.panel["previous"].values >= 0)).any():
        groups["holdout"] = choice_scores.holdout_scores(run, _rows(run.panel, scored), rng)
    return xr.DataTree.from_dict(groups)


def log_likelihood(run: "Run") -> xr.DataArray:
    graph, sizes = ChoiceGraph(run, run.fitted_panel), run.posterior.sizes
    draws = graph.draws(sizes["chain"] * sizes["draw"], np.random.default_rng(0))
    values = np.reshape([graph.log_likelihood(point) for point in draws], (sizes["chain"], sizes["draw"], -1))
    coords = {name: graph.panel[name] for name in ("household", "occasion")}
    return xr.DataArray(values, dims=("chain", "draw", "obs"), coords=coords, name="choice")


def read_new(run: "Run", source: Source, **settings: Any) -> xr.Dataset:
    """New data, read with the run's brands, covariates and column names."""
    fixed = {name: names(run.panel, name) for name in ("x", "w")} | {
        "outside_good": bool(run.panel.attrs["outside_good"])
    }
    return _read(
        source, make(Reading, vars(run.specification.reading) | settings | fixed), sold_brands(run.panel)
    )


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
