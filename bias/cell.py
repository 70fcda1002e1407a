"""One cell of the bias study: a model, and a way in which its data arise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Truth = Mapping[str, float]  # by quantity


@dataclass(frozen=True)
class Cell:
    """A quantity is a row of `run.summary()`, such as "beta[price]", or a key of what `derived` returns."""

    name: str  # also that of its folder
    description: str  # of the simulated data, in a few words
    model: str
    simulate: Callable[[np.random.Generator], tuple[Any, Truth]]  # what `fit` reads, and the true values
    settings: Mapping[str, Any] = field(default_factory=dict)  # for `fit`, sampling included
    derived: Callable[[Any], Mapping[str, np.ndarray]] | None = None  # from a run to draws by quantity
