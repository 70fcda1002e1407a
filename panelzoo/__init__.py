"""Bayesian models of marketing panel data."""

from pkgutil import resolve_name
from typing import Any

# Resolved on first use: importing PyMC takes seconds, which `panelzoo --help` should not pay.
_PUBLIC = {
    "InputError": "errors",
    "Run": "inference.run",
    "build_model": "inference.fit",
    "calibrate": "inference.calibration",
    "check": "inference.fit",
    "compare": "diagnostics.comparison",
    "compare_variants": "inference.variants",
    "dataset_table": "data_loaders.datasets",
    "extend": "inference.fit",
    "fit": "inference.fit",
    "load_choices": "data_loaders.choices",
    "holding_references": "data_loaders.references",
    "price_references": "data_loaders.references",
    "load_offers": "data_loaders.offers",
    "load_purchases": "data_loaders.purchases",
    "load_run": "inference.run",
    "london_trips": "data_loaders.london",
    "backtest": "diagnostics.backtest",
    "load_shares": "data_loaders.shares",
    "search": "effects.specification_search",
    "simulate": "simulation",
    "study": "inference.study",
    "steps_for": "inference.steps.pymc_step",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'panelzoo' has no attribute {name!r}")
    return resolve_name(f"panelzoo.{_PUBLIC[name]}:{name}")


def __dir__() -> list[str]:
    return __all__
