"""The restrictions of Fok (2003), section 2.2.2, as bases for a matrix of effects (brand, source)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import helmert

from panelzoo.errors import InputError, unknown

EFFECTS = ("NR", "RC", "RE", "none")  # each is nested in the one before it
DYNAMICS = ("NR", "RD", "CD", "none")
Dynamics = Literal["NR", "RD", "CD", "none"]


def effect_basis(restriction: str, brands: int, among: int | None = None) -> np.ndarray:
    """(coefficient, brand, source), for the first `among` brands or all."""
    among = among or brands
    identity = np.eye(brands)
    if restriction == "NR":
        return np.einsum("ci,sj->csij", helmert(brands)[: among - 1], identity[:among]).reshape(
            -1, brands, brands
        )
    if restriction in ("RC", "RD"):
        return identity[:among, :, None] * identity[:among, None, :]
    return identity[None] if restriction in ("RE", "CD") else np.zeros((0, brands, brands))


def per_instrument(words: Sequence[str], instruments: Sequence[str], default: Sequence[str]) -> list[str]:
    """['RE', 'price=NR'] as one restriction per instrument."""
    chosen = dict(zip(instruments, default, strict=True))
    for word in sorted(words, key=lambda word: "=" in word):
        name, _, restriction = word.rpartition("=")
        if restriction not in EFFECTS:
            raise unknown("restriction", restriction, EFFECTS)
        if name and name not in chosen:
            raise unknown("instrument", name, instruments)
        chosen |= dict.fromkeys([name] if name else instruments, restriction)
    return list(chosen.values())


@dataclass(frozen=True)
class Restrictions:
    """One specification of (2.7)."""

    lags: int
    effects: list[str]  # by instrument
    lagged_effects: list[str]
    dynamics: str
    covariance: str

    def __post_init__(self) -> None:
        if self.lags < 0:
            raise InputError(f"--lags cannot be negative, and is {self.lags}.")

    def of_instrument(self, lag: int, k: int) -> str:
        return (self.lagged_effects if lag else self.effects)[k]
