"""Between a level's state and the graph's free variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.inference.graphs import Point
from panelzoo.inference.steps.logit.levels import Level
from panelzoo.likelihoods.covariance import below_diagonal, pack


def _built_in_rows(level: Level) -> Level:
    """A view without the added effects and the fixed terms."""
    size = level.built_in
    if size == len(level.sd):
        return level
    return level._replace(
        mean=level.mean[:size],
        sd=level.sd[:size],
        slants=level.slants[:size, :size],
        values=level.values[:size],
    )


@dataclass(frozen=True)
class LevelInGraph:
    """Where one level's state sits among the graph's free variables."""

    name: str
    means: dict[str, tuple[Any, ...]]  # by variable: its index in the transposed mean
    wishart: bool
    features: np.ndarray  # (feature, unit) of the first purchases, times the prior sd of their effects
    effect_sd: float
    error: np.ndarray | None  # from the features' standardised mean to their units

    def read_means(self, point: Point, level: Level) -> None:
        """They are also the values of the fixed terms."""
        for name, index in self.means.items():
            level.mean.T[index] = point[name]
        level.values[level.moving :], level.sd[level.moving :] = level.mean[level.moving :, :1], 1.0

    def write_means(self, level: Level) -> Point:
        return {name: np.array(level.mean.T[index]) for name, index in self.means.items()}

    def read(self, point: Point, level: Level) -> None:
        self.read_means(point, level)
        level = _built_in_rows(level)
        size = len(level.sd)
        unscaled = np.eye(size)
        if self.wishart:
            packed = point[f"{self.name}_covariance_packed"]
            root = np.diag(np.exp(packed[:size]))
            root[below_diagonal(size)] = packed[size:]
        else:
            unscaled[below_diagonal(level.joint)] = point.get(f"{self.name}_correlation_packed", ())
            sd = np.exp(point[f"{self.name}_sd_standardised_log__"])
            root = unscaled * (sd / np.linalg.norm(unscaled, axis=1))[:, None]
        level.sd[:] = np.linalg.norm(root, axis=1)
        level.slants[:] = np.tril(root / np.diag(root)[:, None], -1)
        if len(self.features):
            level.mean[:, level.plain :] = root @ point[self.name + EFFECT_ENDING].T / self.effect_sd
        if self.error is not None:
            level.feature_mean[:] = point[f"{self.name}_first_mean_raw"]
            level.traits[level.plain :] = self.features - (level.feature_mean @ self.error)[:, None]
        level.values[:] = level.mean @ level.traits + root @ point[f"{self.name}_raw"].T

    def write(self, level: Level) -> Point:
        point, level = self.write_means(level), _built_in_rows(level)
        unscaled = level.slants + np.eye(len(level.sd))
        root = unscaled * (level.sd / np.linalg.norm(unscaled, axis=1))[:, None]
        inverse = np.linalg.inv(root)
        point[f"{self.name}_raw"] = (level.values - level.mean @ level.traits).T @ inverse.T
        if len(self.features):
            point[self.name + EFFECT_ENDING] = self.effect_sd * level.mean[:, level.plain :].T @ inverse.T
        if self.error is not None:
            point[f"{self.name}_first_mean_raw"] = level.feature_mean.copy()
        if self.wishart:
            return point | {f"{self.name}_covariance_packed": pack(root)}
        if level.joint > 1:
            point[f"{self.name}_correlation_packed"] = level.slants[below_diagonal(level.joint)]
        return point | {f"{self.name}_sd_standardised_log__": np.log(level.sd)}

    def log_jacobian(self, level: Level) -> float:
        """Of (sd, slants) in the graph's unconstrained variables."""
        level = _built_in_rows(level)
        if not self.wishart:
            return float(np.log(level.sd).sum())
        diagonal = level.sd / np.sqrt(1 + (level.slants**2).sum(axis=1))
        return float((np.log(level.sd) - np.arange(len(diagonal)) * np.log(diagonal)).sum())
