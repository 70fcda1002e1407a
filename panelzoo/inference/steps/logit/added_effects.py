"""Linear terms that an edit adds to the utilities, which the steps take as further coefficients.

They are found by what they do, not by their names: a term z mean, z (mean + sd raw[household]), or z own[household]
with own ~ N(mean, sd), where z is data and mean and sd are free variables with any prior. A household's effect may
also be the exponential of such a normal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm

from panelzoo.inference.graphs import (
    Point,
    dims_of,
    family_of,
    interpreted,
    parameters_of,
    parents_of,
    unit_dim,
)
from panelzoo.inference.steps.logit.levels import MEAN, SD, Level
from panelzoo.likelihoods.fused import Tensor

_MOST_NUMBERS = 30


@dataclass(frozen=True)
class AddedEffect:
    effect: Tensor
    centred: bool
    covariates: np.ndarray  # (obs, brand, column)
    sd: Tensor  # with a number for each column
    mean: Tensor | None
    shapes: dict[Tensor, tuple[int, ...]]
    exponential: bool

    @property
    def parameters(self) -> list[Tensor]:
        return [self.sd] if self.mean is None else [self.sd, self.mean]

    def entries(self, rows: range) -> dict[Tensor, np.ndarray]:
        kinds = {variable: SD if variable is self.sd else MEAN for variable in self.parameters}
        return {variable: np.array([(0, kind, k, 0) for k in rows]) for variable, kind in kinds.items()}

    def read(self, point: Point, level: Level, rows: range) -> None:
        level.sd[rows] = np.exp(point[f"{self.sd.name}_log__"]).ravel()
        level.mean[rows, 0] = 0.0 if self.mean is None else np.ravel(point[self.mean.name])
        own = point[self.effect.name].reshape(len(level.owner), -1)
        level.values[rows] = (own if self.centred else level.mean[rows, 0] + level.sd[rows] * own).T

    def _standardised(self, level: Level, rows: range) -> np.ndarray:
        return (level.values[rows].T - level.mean[rows, 0]) / level.sd[rows]

    def write(self, level: Level, rows: range) -> Point:
        own = level.values[rows].T if self.centred else self._standardised(level, rows)
        point = {
            self.effect.name: own.reshape(self.shapes[self.effect]),
            f"{self.sd.name}_log__": np.log(level.sd[rows]).reshape(self.shapes[self.sd]),
        }
        return point | (
            {} if self.mean is None else {self.mean.name: level.mean[rows, 0].reshape(self.shapes[self.mean])}
        )

    def log_density(self, level: Level, rows: range) -> float:
        """The effects' own, and the Jacobian of the log sd."""
        power = 1 - self.centred * len(level.owner)
        return float(
            power * np.log(level.sd[rows]).sum() - 0.5 * (self._standardised(level, rows) ** 2).sum()
        )


@dataclass(frozen=True)
class AddedCoefficient:
    """One that all households share."""

    mean: Tensor
    covariates: np.ndarray
    shape: tuple[int, ...]

    @property
    def parameters(self) -> list[Tensor]:
        return [self.mean]

    def entries(self, rows: range) -> dict[Tensor, np.ndarray]:
        return {self.mean: np.array([(0, MEAN, k, 0) for k in rows])}

    def read(self, point: Point, level: Level, rows: range) -> None:
        level.mean[rows, 0] = np.ravel(point[self.mean.name])
        level.values[rows] = level.mean[rows, :1]

    def write(self, level: Level, rows: range) -> Point:
        return {self.mean.name: level.mean[rows, 0].reshape(self.shape)}

    def log_density(self, level: Level, rows: range) -> float:
        return 0.0


type Added = AddedEffect | AddedCoefficient


def _linear(
    variable: Tensor, point: Point, utility: Callable[[Point], np.ndarray]
) -> AddedCoefficient | None:
    name, shape = variable.name, point[variable.name].shape
    rest = utility(point | {name: np.zeros(shape)})
    units = np.eye(point[name].size).reshape(-1, *shape)
    covariates = np.stack([utility(point | {name: unit}) - rest for unit in units], axis=2)
    elsewhere = {other: 1.1 * values for other, values in point.items()}
    for own in (3 * point[name], -point[name]):
        term = utility(elsewhere | {name: own}) - utility(elsewhere | {name: np.zeros(shape)})
        if not np.allclose(term, covariates @ np.ravel(own), rtol=1e-9, atol=1e-9):
            return None
    return AddedCoefficient(variable, covariates, shape) if covariates.any() else None


def _match(
    model: pm.Model,
    effect: Tensor,
    others: list[Tensor],
    point: Point,
    utility: Callable[[Point], np.ndarray],
    household: np.ndarray,
) -> AddedEffect | None:
    """Tries each of `others` as the sd and as the mean, and keeps what gives the graph's utilities at `point`."""
    shape, parents = point[effect.name].shape, parents_of(model, effect)
    width, own = point[effect.name][0].size, point[effect.name].reshape(shape[0], -1)
    stated = [
        np.broadcast_to(p, shape)
        for p in interpreted(parents, [p.copy() for p in parameters_of(effect)])(point)
    ]
    fitting = [variable for variable in others if point[variable.name].size == width]
    for sd, mean in ((sd, mean) for sd in fitting for mean in [*fitting, None] if mean is not sd):
        scale, centre = (0.0 if v is None else np.ravel(point[v.name]) for v in (sd, mean))
        expected = (centre, scale) if parents else (0.0, 1.0)
        if not all(np.allclose(p.reshape(own.shape), e) for p, e in zip(stated, expected, strict=True)):
            continue
        blank = (
            point
            | {v.name: 0 * point[v.name] for v in (effect, mean) if v is not None}
            | {sd.name: 0 * point[sd.name] + 1}
        )
        rest = utility(blank)
        units = (np.broadcast_to(row.reshape(shape[1:]), shape) for row in np.eye(width))
        covariates = np.stack([utility(blank | {effect.name: unit}) - rest for unit in units], axis=2)
        # The covariates must be data: the same whatever the other variables are.
        elsewhere = {name: 1.1 * values for name, values in point.items()} | {
            v.name: point[v.name] for v in (effect, sd, mean) if v is not None
        }
        without = elsewhere | {v.name: blank[v.name] for v in (effect, sd, mean) if v is not None}
        normal, gain = own if parents else centre + scale * own, utility(elsewhere) - utility(without)
        for exponential, link in ((False, np.positive), (True, np.expm1)):
            slopes = covariates / link(1.0)
            if np.allclose(gain, (slopes * link(normal)[household, None]).sum(axis=2), rtol=1e-9, atol=1e-9):
                shapes = {v: point[v.name].shape for v in (effect, sd, mean) if v is not None}
                return AddedEffect(effect, bool(parents), slopes, sd, mean, shapes, exponential)
    return None


def added_effects(
    model: pm.Model, own: list[Tensor], household: np.ndarray, available: np.ndarray
) -> list[Added]:
    """Those that vary come first."""
    rest = [variable for variable in model.free_RVs if variable not in own]
    involved = {parent for term in model.free_RVs + model.potentials for parent in parents_of(model, term)}
    effects = [
        variable
        for variable in rest
        if dims_of(model, variable)[:1] == ("household",)
        and family_of(variable) == "Normal"
        and not model.rvs_to_transforms[variable]
        and variable not in involved
    ]
    if not rest:
        return []
    rng, variables = np.random.default_rng(0), model.free_RVs
    free = {
        name: value + rng.uniform(0.1, 0.5, value.shape) for name, value in model.initial_point(0).items()
    }
    values = interpreted(model.value_vars, model.replace_rvs_by_values([v.copy() for v in variables]))(free)
    point = {variable.name: value for variable, value in zip(variables, values, strict=True)}
    evaluate = interpreted(variables, [parameters_of(model["choice"])[0].copy()])
    others = [v for v in rest if not unit_dim(model, v) and point[v.name].size <= _MOST_NUMBERS]

    def utility(own: Point) -> np.ndarray:
        return np.where(available, evaluate(own)[0], 0.0)

    found: list[Added] = []
    for effect in effects if "household_sd_standardised" in model.named_vars else ():
        match = _match(model, effect, others, point, utility, household)
        if match and getattr(model.rvs_to_transforms[match.sd], "name", None):  # the sd must be kept positive
            found.append(match)
            others = [variable for variable in others if variable not in match.parameters]
    free_standing = [
        v for v in others if v not in involved and not model.rvs_to_transforms[v] and v.dtype == "float64"
    ]
    return found + [term for variable in free_standing if (term := _linear(variable, point, utility))]
