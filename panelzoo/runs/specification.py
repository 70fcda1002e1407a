"""What defines a graph: a model file, its settings, and what the fitted sample fixes."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from panelzoo.blocks.choice_data import SAMPLED
from panelzoo.data_loaders.ids import is_unlabelled
from panelzoo.data_loaders.panels import household_codes, price_in
from panelzoo.datasets import default_options
from panelzoo.errors import InputError, listing
from panelzoo.inference.graphs import UNIT_DIMS, Point, interpreted, own_density, parents_of
from panelzoo.inference.sampling import Sampling
from panelzoo.registry import ModelFile
from panelzoo.runs.audit import audited
from panelzoo.runs.family import Data
from panelzoo.runs.file_errors import explain
from panelzoo.runs.migrations import with_gained_settings
from panelzoo.settings import make, names_of, share_out

_OF_THE_PANEL = (*UNIT_DIMS, "obs")


def _unnamed_lengths(model: pm.Model) -> dict[tuple[str, int], int]:
    """By variable and axis."""
    axes = [
        (variable, axis)
        for variable in model.free_RVs + model.deterministics
        for axis, dim in enumerate(model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim)
        if dim is None
    ]
    static = {(v.name, axis): v.type.shape[axis] for v, axis in axes if v.type.shape[axis] is not None}
    if open_axes := [(v, axis) for v, axis in axes if v.type.shape[axis] is None]:
        shapes = model.replace_rvs_by_values([v.shape[axis] for v, axis in open_axes])
        lengths = interpreted(model.value_vars, shapes)(model.initial_point(0))
        static |= {(v.name, axis): int(n) for (v, axis), n in zip(open_axes, lengths, strict=True)}
    return static


def _smaller(panel: xr.Dataset) -> xr.Dataset:
    """Every other household and, if it has several, all its rows but the last; or every other week."""
    if "household" not in panel.coords:
        return panel.isel(obs=slice(None, None, 2))
    household = household_codes(panel)
    first, last = np.diff(household, prepend=-1) != 0, np.diff(household, append=-1) != 0
    return panel.isel(obs=(household % 2 == 0) & (first | ~last))


def name_axes(model: pm.Model, panel: xr.Dataset, build: Callable[[xr.Dataset], pm.Model]) -> None:
    """An axis is the households', members' or rows' if it has their number both here and on a smaller panel."""
    try:
        lengths = _unnamed_lengths(model)
        sizes = {dim: len(model.coords[dim]) for dim in _OF_THE_PANEL if dim in model.coords}
        if not set(lengths.values()) & set(sizes.values()):
            return
        other = build(_smaller(panel))
        other_lengths = _unnamed_lengths(other)
    except (InputError, ValueError, IndexError, AssertionError):  # sampling or the answers say what is wrong
        return
    for (name, axis), length in lengths.items():
        for dim, size in sizes.items():
            if size == length != other_lengths.get((name, axis)) == len(other.coords[dim]):
                dims = list(model.named_vars_to_dims.get(name) or [None] * model[name].ndim)
                dims[axis] = dims[axis] or dim
                model.named_vars_to_dims[name] = tuple(dims)


@dataclass(frozen=True)
class Specification:
    """Everything that defines the graph."""

    model: ModelFile
    priors: Any
    options: Any
    reading: Any  # the family's data settings
    design: Any  # what the fitted sample fixes, such as scales

    @classmethod
    def of(cls, manifest: dict[str, Any], model: ModelFile) -> "Specification":
        options, reading = model.module.Options, model.family.Reading
        return cls(
            model,
            make(model.module.Priors, manifest["priors"], "prior"),
            make(options, with_gained_settings(options, manifest["options"])),
            make(reading, with_gained_settings(reading, manifest["reading"])),
            make(model.family.Design, manifest["design"]),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A model file's classes cannot be imported by name, so it is pickled as it is saved."""
        return Specification.of, (self.manifest(), self.model)

    def manifest(self) -> dict[str, Any]:
        parts = {part: asdict(getattr(self, part)) for part in ("priors", "options", "reading", "design")}
        return {"model": self.model.name, **parts}

    def unused_priors(self, used: list[str]) -> list[str]:
        """A warning, if the researcher set priors that the graph did not read."""
        presets = [self.model.module.Priors(), getattr(self.model.module, "PAPER_PRIORS", None)]
        ignored = [
            name
            for name, value in asdict(self.priors).items()
            if name not in used and all(value != getattr(own, name) for own in presets if own)
        ]
        return [
            f"Setting {listing(ignored)} had no effect: the options, another prior or --paper leave that part out "
            f"of the model. The priors in use are {listing(used, 30)}."
        ] * bool(ignored)

    def graph(self, panel: xr.Dataset) -> tuple[Any, pm.Model]:
        """The tensors of `panel`, and the model built on them."""
        data = self.model.family.graph_data(panel, self.design)
        try:
            # PyTensor would note where each node was made, which is slow. `explained` finds the line without that.
            with pytensor.config.change_flags(traceback__limit=0):
                return data, self.model.module.build(data, self.priors, self.options)
        except InputError:
            raise
        except Exception as error:
            raise self.explained(error, panel) from error

    def explained(self, error: Exception, panel: xr.Dataset) -> InputError:
        """An error from building or evaluating the graph, at its line of the model file."""
        data, module = self.model.family.graph_data(panel, self.design), self.model.module
        build = partial(module.build, data, self.priors, self.options)
        explanation = explain(error, self.model.source, module.__file__, build, data)
        if lists := [name for name, own in asdict(self.priors).items() if isinstance(own, list)]:
            return InputError(
                f"{explanation}\nDoes {listing(lists)} have one value per covariate, brand or state?"
            )
        return explanation

    def fitted_graph(self, panel: xr.Dataset) -> tuple[Any, pm.Model]:
        """The same for the observations in the likelihood, with every axis over households or rows named so."""
        data, model = self.graph(panel.assign_attrs({SAMPLED: 1}))
        if isinstance(model, pm.Model):
            name_axes(model, panel, lambda other: self.graph(other)[1])
        return data, model


def specify(
    model: ModelFile, data: Data, settings: Mapping[str, Any], priors: Mapping[str, Any]
) -> tuple[Specification, xr.Dataset, Sampling]:
    """Check the settings and priors, and load and audit the data."""
    chosen: Any = make(model.module.Priors, priors, "prior")
    settings = default_options(data, names_of(model.module.Options)) | dict(settings)
    sampling, reading, options = share_out(settings, Sampling, model.family.Reading, model.module.Options)
    panel, design = model.family.load(data, reading, options)
    has_habit_by_default = getattr(options, "state_dependence", False) and "state_dependence" not in settings
    if has_habit_by_default and is_unlabelled(panel):
        return specify(model, data, {**settings, "state_dependence": False}, priors)
    # A table given as a setting is in the panel by now, and has no place in the run's manifest.
    tables = [name for name in ("calendar", "traits") if not isinstance(getattr(reading, name, ""), str)]
    reading = replace(reading, price=price_in(panel, reading), **dict.fromkeys(tables))
    specification = Specification(model, chosen, options, reading, design)
    sample = model.family.fitted(panel, options)
    has_lag = getattr(options, "state_dependence", hasattr(options, "first_purchase"))
    in_sequence = has_lag or model.entry.family == "learning"
    panel = audited(panel, sample, reading, in_sequence, partial(specification.fitted_graph, sample))
    return specification, panel, sampling


def _densities(model: pm.Model, names: list[str], point: Point) -> np.ndarray:
    terms = [model[name] for name in names]
    variables = [term for term in terms if term in model.free_RVs]
    inputs = list({*variables, *(parent for term in terms for parent in parents_of(model, term))})
    densities = [(own_density(term) if term in variables else term).sum() for term in terms]
    return np.array(interpreted(inputs, densities)(point))


def settings_behind(
    specification: Specification, panel: xr.Dataset, settings: list[str], names: list[str], point: Point
) -> dict[str, list[str]]:
    """For each named variable or potential, those of the `settings` that change its density at `point`."""
    file, priors = specification.model, specification.priors
    data = file.family.graph_data(panel, specification.design)

    def densities(**changes: Any) -> np.ndarray:
        model = file.module.build(data, replace(priors, **changes), specification.options)
        return _densities(model, names, point)

    usual, found = densities(), {name: list[str]() for name in names}
    for setting in settings:
        try:
            nudged = np.asarray(getattr(priors, setting), float) * 1.01 + 0.01
            moved = densities(**{setting: nudged.tolist()}) != usual
        except Exception:  # a model file may accept no such value
            continue
        for name in np.array(names)[moved]:
            found[name].append(setting)
    return found
