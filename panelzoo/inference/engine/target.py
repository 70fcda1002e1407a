"""The engine as the driver and the guard see it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm

from panelzoo.inference.engine.adaptation import warm_up
from panelzoo.inference.engine.chain import EngineChain
from panelzoo.inference.engine.graph import EngineGraph
from panelzoo.inference.graphs import Point
from panelzoo.inference.guard import GraphMismatch
from panelzoo.inference.moves import Target


class Engine(Target):
    name = "engine"

    def __init__(self, model: pm.Model) -> None:
        with suppress(np.linalg.LinAlgError):
            self.graph = EngineGraph(model)
            if not math.isnan(self.log_density(self.graph.layout.start)):
                return
        raise GraphMismatch("the engine needs every spread of a declared population to be above zero")

    @cached_property
    def _spare(self) -> EngineChain:
        return self.new_chain()

    def log_density(self, point: Point) -> float:
        try:
            return self._spare.log_density(point)
        except np.linalg.LinAlgError:
            return math.nan

    def new_chain(self) -> EngineChain:
        return EngineChain(self.graph, self.acceptance)

    def reread(self) -> None:
        if not self.graph.cut.reread():
            self.graph = EngineGraph(self.graph.model)
        vars(self).pop("_spare", None)

    def compile(self) -> None:
        self.graph.compile()

    def warm_up(self, chains: list[EngineChain], iterations: int) -> Iterator[int]:
        try:
            yield from warm_up(self.graph, chains, iterations)
        except np.linalg.LinAlgError as error:
            raise GraphMismatch("a population's covariance became singular in warm-up") from error
