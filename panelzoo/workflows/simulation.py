"""Simulated data from any model that has a simulator."""

from os import PathLike
from typing import Any

import numpy as np

from panelzoo.errors import InputError
from panelzoo.registry import find_model
from panelzoo.settings import make


def simulate(model: str | PathLike[str], seed: int = 0, **settings: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Simulated data that `fit` reads, and the true values under the posterior's variable names.

    The data are a table, or for the timing models a pair (purchases, calendar).
    """
    module: Any = (file := find_model(model)).module
    if not (hasattr(module, "simulate") and hasattr(module, "Simulation")):
        raise InputError(f"{file.name} defines no `simulate` function.")
    chosen = make(module.Simulation, settings)
    try:
        table, truth = module.simulate(chosen, np.random.default_rng(seed))
    except (ValueError, IndexError) as error:
        raise InputError(f"Cannot simulate {file.name} with these settings: {error}") from error
    return table, {name: np.asarray(value) for name, value in truth.items()}
