"""Import paths of earlier releases, which saved runs, copied model files and scripts still use."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# A released module, and the modules that now hold its names. The first that has a name supplies it.
# A leading dot continues the released path.
_MOVED = {
    "data_loaders.brand_traits": "data_loaders.shares.brand_traits",
    "data_loaders.calendar": "data_loaders.purchases.calendar",
    "data_loaders.cells": "data_loaders.files.cells",
    "data_loaders.choice_checks": "data_loaders.choices.checks",
    "data_loaders.choice_layouts": "data_loaders.choices.layouts data_loaders.choices.long data_loaders.choices.wide",
    "data_loaders.choices": ".loading data_loaders.panels",
    "data_loaders.complete_journey": "data_loaders.published.complete_journey",
    "data_loaders.complete_journey_purchases": "data_loaders.published.complete_journey_purchases",
    "data_loaders.complete_journey_shares": "data_loaders.published.complete_journey_shares",
    "data_loaders.datasets": "datasets",
    "data_loaders.derived": "data_loaders.choices.derived",
    "data_loaders.files": ".grids .formats",
    "data_loaders.london": "data_loaders.published.london",
    "data_loaders.offers": ".loading",
    "data_loaders.purchases": ".loading",
    "data_loaders.references": "data_loaders.offers.references",
    "data_loaders.share_history": "data_loaders.shares.history",
    "data_loaders.shares": ".loading",
    "data_loaders.shoppers": "data_loaders.choices.shoppers",
    "data_loaders.spell_checks": "data_loaders.purchases.checks",
    "data_loaders.spells": "data_loaders.purchases.spells",
    "data_loaders.table": "data_loaders.files.table",
    "data_loaders.weekly_choices": "data_loaders.purchases.weekly_choices",
    "diagnostics.backtest": "workflows.backtest",
    "diagnostics.calibration": "reports.calibration",
    "diagnostics.choice_scores": "families.choice.scores",
    "diagnostics.comparison": "workflows.comparison",
    "diagnostics.criteria": "families.choice.marginal_likelihood",
    "diagnostics.learning_scores": "families.learning.scores",
    "diagnostics.plots": "reports.plots",
    "diagnostics.prior_conflict": "inference.prior_conflict",
    "diagnostics.report": "reports.run_sections runs.run",
    "diagnostics.scores": "families.common.checks diagnostics.psis",
    "diagnostics.sections": "reports.page",
    "diagnostics.share_scores": "families.shares.scores",
    "diagnostics.study_report": "workflows.studies.report",
    "diagnostics.tables": "reports.tables",
    "diagnostics.timing_scores": "families.timing.scores",
    "effects": "",
    "effects.bayes_factors": "families.choice.coefficients.bayes_factors",
    "effects.choice_graph": "families.choice.graph",
    "effects.choice_prediction": "families.choice.prediction",
    "effects.choice_scenarios": "families.choice.scenarios data_loaders.panels",
    "effects.choice_sections": "families.choice.sections families.common.tables",
    "effects.coupons": "families.choice.targeting.coupons",
    "effects.duration_dynamics": "families.timing.dynamics",
    "effects.duration_sections": "families.timing.duration_sections",
    "effects.entry_shifts": "families.shares.entry_shifts",
    "effects.error_correction": "families.shares.error_correction",
    "effects.household_graph": "families.common.household_graph",
    "effects.instrument_breaks": "families.shares.instrument_breaks",
    "effects.intra_household": "families.choice.intra_household",
    "effects.learning_prediction": "families.learning.prediction",
    "effects.learning_sections": "families.learning.sections",
    "effects.offer_prediction": "families.offers.prediction",
    "effects.offer_sections": "families.offers.sections families.offers.warnings",
    "effects.particle_filter": "families.learning.particle_filter",
    "effects.responsiveness": "families.choice.responsiveness",
    "effects.share_forecasts": "families.shares.forecasts",
    "effects.share_responses": "families.shares.dynamics",
    "effects.share_sections": "families.shares.sections",
    "effects.specification_search": "families.shares.specification_search workflows.search",
    "effects.spell_prediction": "families.timing.prediction families.timing.typical_spells",
    "effects.sur": "families.shares.sur",
    "effects.targeting": "families.choice.targeting.campaigns",
    "effects.targeting_section": "families.choice.targeting.section",
    "effects.timing_sections": "families.timing.sections",
    "effects.unseen_households": "families.common.unseen_households",
    "effects.willingness_to_pay": "families.choice.coefficients.money",
    "families.choice": ".reading .scores .prediction .scenarios .targeting.answers .coefficients.money",
    "families.learning": ".reading .scores .warnings .scenarios .prediction",
    "families.offers": ".reading .scores .prediction",
    "families.reading": "families.common.reading",
    "families.shares": ".reading .scores .prediction .dynamics",
    "families.shopper": "families.choice.shopper families.choice.scenarios",
    "families.timing": ".reading .scores .prediction .typical_spells .dynamics",
    "inference.calibration": "workflows.calibration",
    "inference.fit": "workflows.fitting workflows.checking runs.family",
    "inference.gibbs": "inference.steps.gibbs",
    "inference.job": "runs.job",
    "inference.machine": "machine",
    "inference.replications": "workflows.replications",
    "inference.run": "runs.run runs.specification workflows.loading",
    "inference.saving": "runs.saving",
    "inference.steps.ecm": ".chain",
    "inference.steps.ecm_kernels": "inference.steps.ecm.kernels",
    "inference.steps.logit": ".chain",
    "inference.steps.logit_graph": "inference.steps.logit.graph",
    "inference.steps.logit_interweaving": "inference.steps.logit.interweaving",
    "inference.steps.logit_levels": "inference.steps.logit.levels",
    "inference.steps.logit_likelihood": "inference.steps.logit.likelihood",
    "inference.steps.logit_population": "inference.steps.logit.population",
    "inference.steps.logit_units": "inference.steps.logit.units",
    "inference.storage": "runs.storage writing",
    "inference.study": "workflows.studies.running",
    "inference.study_plan": "workflows.studies.plan",
    "inference.study_tasks": "workflows.studies.tasks",
    "inference.variants": "workflows.variants",
    "models.attraction_parts": "blocks.attraction_parts",
    "models.choice_data": "blocks.choice_data",
    "models.choice_simulation": "simulators.scanner_panels",
    "models.duration_simulation": "simulators.durations",
    "models.heterogeneity": "blocks.heterogeneity",
    "models.household_simulation": "simulators.households",
    "models.learning_data": "blocks.learning_data",
    "models.learning_simulation": "simulators.learning",
    "models.likelihoods": "",
    "models.likelihoods.choice": "likelihoods.choice",
    "models.likelihoods.choice_kernels": "likelihoods.kernels.choice",
    "models.likelihoods.covariance": "likelihoods.covariance",
    "models.likelihoods.fused": "likelihoods.fused",
    "models.likelihoods.household_dot": "likelihoods.household_dot",
    "models.likelihoods.jit": "likelihoods.kernels.jit",
    "models.likelihoods.kalman": "likelihoods.kernels.kalman",
    "models.likelihoods.lane_arrays": "likelihoods.kernels.lane_arrays",
    "models.likelihoods.lanes": "likelihoods.kernels.lanes",
    "models.likelihoods.learning": "likelihoods.learning",
    "models.likelihoods.probit_row": "likelihoods.kernels.probit_row",
    "models.likelihoods.purchases": "likelihoods.purchases",
    "models.likelihoods.rules": "likelihoods.rules",
    "models.likelihoods.shares": "likelihoods.shares",
    "models.likelihoods.spell_kernels": "likelihoods.kernels.spells",
    "models.likelihoods.spells": "likelihoods.spells",
    "models.likelihoods.truncated": "likelihoods.truncated",
    "models.offer_data": "blocks.offer_data",
    "models.offer_simulation": "simulators.offers",
    "models.purchase_simulation": "simulators.purchases",
    "models.random_coefficients": "blocks.random_coefficients",
    "models.restrictions": "blocks.restrictions",
    "models.share_data": "blocks.share_data",
    "models.share_simulation": "simulators.shares",
    "models.timing_data": "blocks.timing_data",
    "models.timing_heterogeneity": "blocks.timing_heterogeneity",
    "registry": "catalogue runs.model_file inference.steps.targets",
    "simulation": "workflows.simulation",
}
_HOMES = {
    f"panelzoo.{old}": [f"panelzoo.{old * new.startswith('.')}{new}" for new in homes.split()]
    for old, homes in _MOVED.items()
}
_PARENTS = {old.rpartition(".")[0] for old in _HOMES}


def _public_names(module: str) -> list[str]:
    """Its own and those that have left it."""
    names = {name for home in map(import_module, [module, *_HOMES[module]]) for name in vars(home)}
    return sorted(name for name in names if not name.startswith("_"))


def moved(module: str, name: str) -> object:
    """What a released module called `name`, for one that no longer has it."""
    if name == "__all__" and module in _HOMES:
        return _public_names(module)
    path = vars(sys.modules[module]).get("__path__", [])
    # The import system asks for a submodule before loading it, and other imports would then be circular.
    if not name.startswith("__") and not _on_disk(f"{module}.{name}", path):
        if f"{module}.{name}" in _HOMES:
            return import_module(f"{module}.{name}")
        for home in map(import_module, _HOMES.get(module, [])):
            if name in vars(home):
                return vars(home)[name]
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def released_section(name: str) -> Callable[[Any], Any]:
    """A report section that a program's own `Entry` names as "module:function"."""
    return resolve_name(f"panelzoo.effects.{name}")


def _on_disk(name: str, path: Sequence[str]) -> ModuleSpec | None:
    """A folder with nothing but old bytecode in it is no package."""
    spec = PathFinder.find_spec(name, list(path))
    return spec if spec and spec.origin else None


class _Split(ModuleType):
    """A released module whose names are now in several. Setting one sets it where it lives."""

    def __setattr__(self, name: str, value: object) -> None:
        for home in map(import_module, _HOMES[self.__name__]):
            if name in vars(home) and not name.startswith("__"):
                setattr(home, name, value)
        super().__setattr__(name, value)


class _Aliasing(Loader):
    """`own` loads a module that still exists, though some of its names have left."""

    def __init__(self, own: ModuleSpec | None) -> None:
        self.own = own

    def exec_module(self, module: ModuleType) -> None:
        name, homes = module.__name__, _HOMES.get(module.__name__, [])
        if self.own and self.own.loader:
            module.__spec__, module.__loader__ = self.own, self.own.loader
            module.__file__ = self.own.origin
            self.own.loader.exec_module(module)
        elif len(homes) == 1:
            sys.modules[name] = import_module(homes[0])
            return
        else:
            for home in map(import_module, reversed(homes)):
                vars(module).update({key: own for key, own in vars(home).items() if not key.startswith("__")})
            module.__class__ = _Split
        vars(module)["__getattr__"] = partial(moved, name)
        if homes:
            vars(module).pop("__all__", None)
            vars(module)["__dir__"] = lambda: [*vars(module).keys() | _public_names(name)]


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name == "panelzoo" or not (name in _HOMES or name in _PARENTS):
            return None
        own = _on_disk(name, path or [])
        spec = ModuleSpec(
            name, _Aliasing(own), origin=own.origin if own else None, is_package=name in _PARENTS
        )
        if own:
            spec.submodule_search_locations = own.submodule_search_locations
        return spec


def install() -> None:
    sys.meta_path.insert(0, _Finder())
