"""A graph's own density in the engine's coordinates: the population's, and then each level's u."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from panelzoo.blocks.declared import populations_of
from panelzoo.inference.cut import Cut, Part, placeholder, replaced
from panelzoo.inference.density import Layout, compiled_if_need_be, threadsafe_function
from panelzoo.inference.engine.recentring import Recentre
from panelzoo.inference.engine.sites import Sites
from panelzoo.inference.engine.warps import warps_of
from panelzoo.inference.graphs import Point, interpreted, unit_dim
from panelzoo.inference.guard import GraphMismatch, NoSteps
from panelzoo.likelihoods.fused import Tensor

_MOST_POPULATION = 4000  # its metric is a dense matrix


class Level(NamedTuple):
    """The households or the members."""

    unit: str
    parts: list[Part]
    household: np.ndarray  # of each unit
    span: slice  # of the position
    sites: Sites

    @property
    def shape(self) -> tuple[int, int]:
        return self.sites.size, len(self.household)

    def split(self, values: Tensor) -> list[Tensor]:
        """(term, unit) to each part's (unit, term)."""
        ends = np.cumsum([part.size for part in self.parts]).tolist()
        return [values[end - part.size : end].T for part, end in zip(self.parts, ends, strict=True)]


class Seen(NamedTuple):
    """Of one level at one position. The first three are (term, unit)."""

    values: np.ndarray
    slope: np.ndarray  # of the likelihood in the values
    given: np.ndarray  # what else the likelihood reads
    precision: np.ndarray  # (term, term), of the population


class Evaluation(NamedTuple):
    """The density leaves out the standard normal in u, which the integrator solves exactly."""

    density: np.ndarray  # by household, and last the rest
    gradient: np.ndarray
    population: np.ndarray  # as PyMC has it
    volume: np.ndarray  # the warps' log Jacobian, less that of the values in the graph's variables
    levels: list[Seen]
    saved: list[np.ndarray]  # by `Recentre`, for each level; a chain's state does not keep them

    @classmethod
    def of(cls, outputs: list[np.ndarray], levels: int) -> "Evaluation":
        density, gradient, population, volume, *rest = outputs
        seen = [Seen(*rest[4 * k : 4 * k + 4]) for k in range(levels)]
        return cls(density, gradient, population, volume, seen, rest[4 * levels :])


class EngineGraph:
    """Its `function` reads a position and the warps' settings."""

    def __init__(self, model: pm.Model) -> None:
        self.model, marks, start = model, populations_of(model), model.initial_point(0)
        if not (shared := [variable for variable in model.free_RVs if not unit_dim(model, variable)]):
            raise NoSteps("its population has no parameters")
        self.layout = layout = Layout(model, shared, start)
        if layout.size > _MOST_POPULATION:
            raise GraphMismatch(f"it has over {_MOST_POPULATION:,} population parameters")
        self.cut = cut = Cut(model, marks, start)
        self.households, self.warps = cut.households, warps_of(layout, marks)
        self.first_settings = [warp.fitted(layout.flatten(start)[None]) for warp in self.warps]
        self.read = cut.read(layout)
        self.levels, self.size = list[Level](), layout.size
        for unit, parts in cut.parts.items():
            size, units = sum(part.size for part in parts), len(cut.owners[unit])
            sites = Sites(size, units, len(self.read) + sum(level.sites.size for level in self.levels))
            self.levels.append(
                Level(unit, parts, cut.owners[unit], slice(self.size, self.size + size * units), sites)
            )
            self.size += size * units
        self._signature = self._inputs_and_outputs()
        self.function = threadsafe_function(*self._signature, with_numba=False)

        population, parts = placeholder((layout.size,)), cut.all_parts
        given = [placeholder(level.shape) for level in self.levels]
        own = [part for level, whole in zip(self.levels, given, strict=True) for part in level.split(whole)]
        known = layout.slices(population) | dict(zip((part.values for part in parts), own, strict=True))
        raws = graph_replace(cut.raws(), known, strict=False)
        self._raws = threadsafe_function([population, *given], raws, with_numba=False)
        self._names = [model.rvs_to_values[part.variable].name for part in parts]
        declared = iter(model.replace_rvs_by_values([part.mark.values for part in parts if part.mark]))
        values = [next(declared) if part.mark else model.rvs_to_values[part.variable] for part in parts]
        self._values = interpreted(model.value_vars, [own.copy() for own in values])

    def _inputs_and_outputs(self) -> tuple[list[Tensor], list[Tensor]]:
        inputs = [
            position := placeholder((self.size,)),
            *(placeholder(own.shape) for own in self.first_settings),
        ]
        population, jacobian = position[: self.layout.size], pt.zeros(())
        for warp, settings in zip(self.warps, inputs[1:], strict=True):
            value, change = warp.value(population, settings)
            population, jacobian = population[warp.span].set(value), jacobian + change
        cut, known, priors = self.cut, self.layout.slices(population), []
        values, others, all_saved = list[Tensor](), [], []
        for level in self.levels:
            mean, precision, constant = cut.frame(level.unit)
            shared = pt.broadcast_to(population[self.read][:, None], (len(self.read), level.shape[1]))
            given = pt.concatenate([shared, *(above[:, level.household] for above in values)])
            u = position[level.span].reshape(level.shape)
            frame = graph_replace([mean, precision], known, strict=False)
            own, rest, saved = Recentre()(u, *frame, given, *level.sites.tensors)
            known |= zip((part.values for part in level.parts), level.split(own), strict=True)
            priors.append(cut.summed(rest + replaced(constant, known), level.household))
            values.append(own)
            others.append((given, frame[1]))
            all_saved.append(saved)
        density = replaced(cut.density, known) + pt.concatenate([pt.add(*priors), jacobian[None]])
        gradient, *slopes = pt.grad(density.sum(), [position, *values], disconnected_inputs="ignore")
        outputs = [density, gradient, population, jacobian - replaced(cut.log_roots(), known)]
        for own, slope, more in zip(values, slopes, others, strict=True):
            outputs += [own, slope, *more]
        return inputs, outputs + all_saved

    def evaluate(self, position: np.ndarray, inputs: list[np.ndarray]) -> Evaluation:
        return Evaluation.of(self.function(position, *inputs), len(self.levels))

    def compile(self) -> None:
        self.function = compiled_if_need_be(self.function, *self._signature)

    def point(self, evaluation: Evaluation) -> Point:
        raws = self._raws(evaluation.population, *(own.values for own in evaluation.levels))
        return self.layout.unflatten(evaluation.population) | dict(zip(self._names, raws, strict=True))

    def values_at(self, point: Point) -> list[np.ndarray]:
        """Each level's, as (term, unit)."""
        values = (own.reshape(len(own), -1).T for own in self._values(point))
        return [np.vstack([next(values) for _ in level.parts]) for level in self.levels]

    def warped(self, population: np.ndarray, settings: list[np.ndarray]) -> np.ndarray:
        """The engine's coordinates of draws (draw, position) of the population."""
        own = population.copy()
        for warp, chosen in zip(self.warps, settings, strict=True):
            own[:, warp.span] = warp.inverse(population, chosen)
        return own
