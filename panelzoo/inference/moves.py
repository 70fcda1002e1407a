"""What the driver asks of every sampler but NUTS."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from panelzoo.diagnostics.divergences import TARGET_ACCEPTANCE
from panelzoo.inference.graphs import Point
from panelzoo.likelihoods.fused import Tensor

DIVERGENT = 1000.0  # an error in the energy, as in NUTS


@register_jitable
def chance_of(gain: Any) -> Any:
    """Of accepting a proposal, from the log of its odds. One that is no number has none."""
    return np.exp(np.minimum(np.fmax(gain, -np.inf), 0.0))


@register_jitable
def log_step_change(chance: Any, aim: float, iteration: int) -> Any:
    """In that `iteration` of warm-up under the present metric. At zero, steps stay as they are."""
    return (chance - aim) * (1.5 / math.sqrt(iteration) if iteration else 0.0)


class Info(NamedTuple):
    """Of one iteration."""

    diverging: bool = False
    diverged_share: float | None = None  # in its place, from many moves that make up for each other
    lp: float | None = None  # the log density, from a chain that may sit in one of several modes


class Chain(ABC):
    """Points hold the graph's unconstrained value variables."""

    is_new = True  # unless it goes on from an earlier run's last draw

    @abstractmethod
    def set_point(self, point: Point) -> None: ...

    @abstractmethod
    def point(self) -> Point: ...

    @abstractmethod
    def advance(self, rng: np.random.Generator, tune: bool) -> Info: ...

    def take_smaller_steps(self) -> None:  # noqa: B027 (exact draws have none)
        """For a second try, after warm-up."""


class Target(ABC):
    """What a sampler has read from a graph. It is built from the `pm.Model` alone."""

    name = "custom steps"
    acceptance = TARGET_ACCEPTANCE  # what new chains aim at
    mostly_python = False  # if so, chains on several cores would only fight over the GIL
    rest: tuple[Tensor, ...] = ()  # variables that it holds fixed, for a general step to move

    @abstractmethod
    def log_density(self, point: Point) -> float:
        """Up to a constant, from the same code and numbers that the moves use."""

    @abstractmethod
    def new_chain(self) -> Chain: ...

    @abstractmethod
    def reread(self) -> None:
        """Take up new observed values."""

    def compile(self) -> None:  # noqa: B027 (not all have a graph to evaluate)
        """Parts of the graph start out interpreted, so that a mismatch shows at once."""

    def warm_up(self, chains: list[Any], iterations: int) -> Iterator[int]:
        """The lengths of its stages. Between two, chains may learn from each other."""
        yield iterations
