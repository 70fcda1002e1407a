"""Model names, and what each is tied to. Parts are named, not imported, so that listing them is instant."""

import sys
from dataclasses import dataclass, field
from hashlib import sha256
from importlib import import_module
from os import PathLike
from pathlib import Path
from pkgutil import resolve_name
from traceback import extract_tb
from types import ModuleType
from typing import Any

from panelzoo.errors import InputError, unknown


@dataclass(frozen=True)
class Entry:
    summary: str
    module: str = ""  # in panelzoo.models: priors, options, graph and simulator
    family: str = "choice"  # in panelzoo.families: loader, scores and predictions
    sections: tuple[str, ...] = ()  # "module:function" in panelzoo.effects: the model's part of the report
    steps: str = ""  # "module:class" in panelzoo.inference.steps: a custom sampler
    marginal_likelihood: bool = False  # whether to attempt the Gelfand-Dey estimate
    variants: dict[str, dict[str, Any]] = field(default_factory=dict)  # the options that its paper compares
    holdout: str = "last"  # on which `compare_variants` scores them by default


_CHOICE_SECTIONS = ("choice_sections:bayes_factors", "choice_sections:elasticities", "choice_sections:money")
_SHARE_SECTIONS = ("share_sections:effect_section", "share_sections:forecast_section")
_TIMING_SECTIONS = tuple(f"timing_sections:{part}_section" for part in ("curve", "calibration", "household"))
_MIXES = ("choice-shares", "inclusive-value", "weighted-mix", "weighted-hazard", "latent-preference")

MODELS = {
    "responsiveness": Entry(
        "Households respond to marketing on some trips only (Fok, Paap and Franses, 2008)",
        "responsiveness",
        sections=("responsiveness:section", *_CHOICE_SECTIONS),
    ),
    "probit": Entry(
        "Brand choice with household preferences and responses", "probit", sections=_CHOICE_SECTIONS
    ),
    "probit-cross": Entry(
        "The same, with traits that shift the marketing effects", "probit_cross", sections=_CHOICE_SECTIONS
    ),
    "hierarchical-logit": Entry(
        "Logit choice with every coefficient random, by household or by member",
        "hierarchical_logit",
        sections=_CHOICE_SECTIONS,
        steps="logit:LogitTarget",
        marginal_likelihood=True,
    ),
    "intra-household": Entry(
        "Related but different members of a household (Bruno, Cebollada and Chintagunta, 2018)",
        "intra_household",
        sections=("intra_household:section", *_CHOICE_SECTIONS, "targeting_section:section"),
        steps="logit:LogitTarget",
        marginal_likelihood=True,
    ),
    "shopper": Entry(
        "Which member makes the household's next trip", "shopper", family="shopper", steps="logit:LogitTarget"
    ),
    "attraction-ecm": Entry(
        "Short- and long-run effects on market shares, across markets (Fok, 2003)",
        "attraction_ecm",
        family="shares",
        sections=("error_correction:section", *_SHARE_SECTIONS),
        steps="ecm:EcmTarget",
    ),
    "attraction": Entry(
        "One market's shares, with any lags and restrictions",
        "attraction",
        family="shares",
        sections=_SHARE_SECTIONS,
    ),
    "brand-entry": Entry(
        "What shifts when a brand enters or leaves a market",
        "brand_entry",
        family="shares",
        sections=("entry_shifts:section", *_SHARE_SECTIONS),
    ),
    "duration": Entry(
        "Short- and long-run effects on the time between purchases (Fok, 2003)",
        "duration",
        family="timing",
        sections=(
            "duration_sections:estimate_section",
            "duration_sections:dynamics_section",
            *_TIMING_SECTIONS,
        ),
        variants={f"segments-{count}": {"segments": count} for count in range(1, 5)},
        holdout="households:0.25",
    ),
    "purchase-timing": Entry(
        "When and which brand, with five ways to bring in the marketing mix",
        "purchase_timing",
        family="timing",
        sections=("timing_sections:estimate_section", *_TIMING_SECTIONS),
        variants={mix: {"mix": mix} for mix in _MIXES},
        holdout="households:0.5",
    ),
    "learning": Entry(
        "Valuations that households carry over and update (Akçura, Gönül and Petrova, 2004)",
        "learning",
        family="learning",
        sections=tuple(
            f"learning_sections:{part}_section" for part in ("valuation", "scenario", "covariance")
        ),
        steps="learning:LearningTarget",
        variants={
            "1-fixed-no-error": {"fixed_carryover": 0.95, "utility_error": False},
            "2-fixed": {"fixed_carryover": 0.95},
            "3-no-error": {"utility_error": False},
            "4-full": {},
        },
        holdout="last:8",
    ),
    "observation-heterogeneity": Entry(
        "Households that switch between decision rules (Yang and Allenby, 2000)",
        "observation_heterogeneity",
        family="offers",
        sections=("offer_sections:rule_section", "offer_sections:ranking_section"),
        steps="rules:RulesTarget",
        variants={
            "1-first-rule-pooled": {"structure": "single", "rule": "1", "heterogeneity": False},
            "2-second-rule-pooled": {"structure": "single", "rule": "2", "heterogeneity": False},
            "3-first-rule": {"structure": "single", "rule": "1"},
            "4-second-rule": {"structure": "single", "rule": "2"},
            "5-combined": {"structure": "combined"},
            "6-rule-per-household": {"structure": "household"},
            "7-rule-per-observation": {"context": False},
            "8-with-context": {},
        },
    ),
}


def resolve_steps(name: str) -> type:
    return resolve_name(f"panelzoo.inference.steps.{name}")


@dataclass(frozen=True)
class ModelFile:
    """A built-in model or a researcher's own file."""

    name: str
    module: Any
    entry: Entry
    source: str  # saved with each run, since files get edited

    @property
    def family(self) -> Any:
        return import_module(f"panelzoo.families.{self.entry.family}")

    @property
    def sections(self) -> list[Any]:
        return [resolve_name(f"panelzoo.effects.{name}") for name in self.entry.sections]


def file_error(error: Exception, filename: str) -> InputError:
    """An error raised by a model file, pointing at the line in it."""
    lines = [frame.lineno for frame in extract_tb(error.__traceback__) if frame.filename == filename]
    line = lines[-1] if lines else getattr(error, "lineno", None)
    return InputError(f"{filename}{f', line {line}' if line else ''}: {type(error).__name__}: {error}")


def model_from_source(name: str, source: str, filename: str) -> ModelFile:
    module = ModuleType(f"panelzoo_model_{sha256(source.encode()).hexdigest()[:16]}")
    module.__file__ = filename
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(source, filename, "exec"), module.__dict__)
    except Exception as error:
        raise file_error(error, filename) from error
    if missing := [part for part in ("Priors", "Options", "build") if not hasattr(module, part)]:
        raise InputError(f"{filename}: a model file must define {', '.join(missing)}.")
    original = getattr(module, "MODEL", None)
    if original is not None and original not in MODELS:
        raise InputError(f"{filename}: {unknown('MODEL', original, MODELS)}")
    return ModelFile(name, module, MODELS[original] if original else Entry("A model of your own"), source)


def saved_model(name: str, path: Path) -> ModelFile:
    """The model as a run saved it. The saved file is executed only if it is not the installed one."""
    if not path.is_file():
        raise InputError(f"{path} is missing, and the run cannot be rebuilt without it.")
    return model_with_source(name, path.read_text(encoding="utf-8"), str(path))


def model_with_source(name: str, source: str, filename: str) -> ModelFile:
    if name in MODELS and (installed := find_model(name)).source == source:
        return installed
    return model_from_source(name, source, filename)


def find_model(model: str | PathLike[str]) -> ModelFile:
    """A model by its name or by the path of its file."""
    if isinstance(model, str) and model in MODELS:
        module = import_module(f"panelzoo.models.{MODELS[model].module}")
        return ModelFile(model, module, MODELS[model], Path(str(module.__file__)).read_text(encoding="utf-8"))
    path = Path(model)
    if path.is_file():
        return model_from_source(path.name, path.read_text(encoding="utf-8-sig", errors="replace"), str(path))
    if path.suffix == ".py":
        raise InputError(f"{path}: no such model file.")
    raise unknown("model", str(model), MODELS)
