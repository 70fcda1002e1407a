"""Bayesian models of marketing panel data."""

import re
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from panelzoo import machine

machine.use_writable_caches()

# Each name is imported on first use: PyMC takes seconds, which `panelzoo --help` should not pay.
if TYPE_CHECKING:
    from panelzoo.data_loaders.choices.loading import load_choices as load_choices
    from panelzoo.data_loaders.offers import holding_references as holding_references
    from panelzoo.data_loaders.offers import load_offers as load_offers
    from panelzoo.data_loaders.offers import price_references as price_references
    from panelzoo.data_loaders.published import london_trips as london_trips
    from panelzoo.data_loaders.purchases.loading import load_purchases as load_purchases
    from panelzoo.data_loaders.shares.loading import load_shares as load_shares
    from panelzoo.datasets import dataset_table as dataset_table
    from panelzoo.errors import InputError as InputError
    from panelzoo.errors import Refused as Refused
    from panelzoo.families.choice.run import ChoiceRun as ChoiceRun
    from panelzoo.families.choice.run import ShopperRun as ShopperRun
    from panelzoo.families.learning.run import LearningRun as LearningRun
    from panelzoo.families.offers.run import OfferRun as OfferRun
    from panelzoo.families.shares.run import ShareRun as ShareRun
    from panelzoo.families.timing.run import TimingRun as TimingRun
    from panelzoo.inference.pymc_step import steps_for as steps_for
    from panelzoo.runs.run import Run as Run
    from panelzoo.workflows.calibration import calibrate as calibrate
    from panelzoo.workflows.checking import check as check
    from panelzoo.workflows.checking import new as new
    from panelzoo.workflows.comparison import compare as compare
    from panelzoo.workflows.comparison import compare_variants as compare_variants
    from panelzoo.workflows.fitting import build_model as build_model
    from panelzoo.workflows.fitting import extend as extend
    from panelzoo.workflows.fitting import fit as fit
    from panelzoo.workflows.fitting import load_run as load_run
    from panelzoo.workflows.shares import backtest as backtest
    from panelzoo.workflows.shares import search as search
    from panelzoo.workflows.simulation import simulate as simulate
    from panelzoo.workflows.studies.running import study as study
else:
    _STATED = re.findall(r"from (\S+) import (\w+) as \2\b", Path(__file__).read_text(encoding="utf-8"))
    _PUBLIC = {name: module for module, name in _STATED}
    __all__ = list(_PUBLIC)

    def __getattr__(name: str) -> object:
        if name in _PUBLIC:
            return getattr(import_module(_PUBLIC[name]), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(_PUBLIC)
