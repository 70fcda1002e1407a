"""Posterior draws of a quantity, as a sentence that claims no more than they support."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from textwrap import fill

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from panelzoo.reports.page import FigureBlock
from panelzoo.reports.plots import BLUE, rows_around_zero

_FALSE_ALARM = 0.01  # per claim: a report makes about five


@dataclass(frozen=True)
class Estimate:
    draws: ArrayLike  # NaN where the quantity does not exist
    unit: str = ""  # such as "%" or " weeks"
    picked_from: int = 1  # how many quantities were looked at to find this one

    @cached_property
    def _quantiles(self) -> np.ndarray:
        return np.nanquantile(np.asarray(self.draws, float), [0.5, 0.025, 0.975])

    @property
    def median(self) -> float:
        return float(self._quantiles[0])

    @property
    def limits(self) -> tuple[float, float]:
        return float(self._quantiles[1]), float(self._quantiles[2])

    @property
    def has_a_sign(self) -> bool:
        return self.limits[0] > 0 or self.limits[1] < 0

    @property
    def strength(self) -> float:
        """The median in standard deviations, which are read off the interval."""
        return abs(self.median) * 3.92 / (self.limits[1] - self.limits[0] + 1e-12)

    @property
    def is_clear(self) -> bool:
        """A sign is not enough: an effect whose sign is imposed always has one."""
        return self.has_a_sign and self.strength > -ndtri(_FALSE_ALARM / 2 / self.picked_from)

    @property
    def is_a_clear_spread(self) -> bool:
        """The data measure the variance. Its root lies twice as many of its own standard deviations from zero."""
        sd = (self.median**2 - self.limits[0] ** 2) / 1.96
        return self.median**2 > -ndtri(_FALSE_ALARM / 2 / self.picked_from) * sd

    def _figure(self, value: float, sign: str = "") -> str:
        width = max(self.limits[1] - self.limits[0], 0.02 * abs(self.median), 1e-6)
        return f"{value:{sign}z,.{int(np.clip(1 - np.floor(np.log10(width)), 0, 6))}f}".replace("-", "\u2212")

    def _span(self, low: float, high: float, sign: str = "") -> str:
        ending = "%" * (self.unit == "%")
        return f"{self._figure(low, sign)}{ending} to {self._figure(high, sign)}{ending}"

    def __str__(self) -> str:
        return self.worded("95% interval")

    def worded(self, interval: str) -> str:
        return f"{self._figure(self.median)}{self.unit} ({interval} {self._span(*self.limits)})"

    @property
    def size(self) -> str:
        """Without its sign."""
        return str(Estimate(np.sign(self.median) * np.asarray(self.draws), self.unit))

    @property
    def signed_interval(self) -> str:
        return self._span(*self.limits, "+") + self.unit * (self.unit != "%")


@dataclass(frozen=True)
class Finding:
    topic: str
    sentence: str
    estimate: Estimate
    uncertain: bool = False
    figure: Callable[[], FigureBlock] | None = None  # drawn for the main finding only


def effect(
    topic: str,
    cause: str,
    outcome: str,
    estimate: Estimate,
    *,
    verbs: tuple[str, str] = ("raise", "lower"),
    detail: str = "",
    doubt: str = "",
    figure: Callable[[], FigureBlock] | None = None,
) -> Finding:
    """'<cause> raises <outcome> by <estimate><detail>', as far as that is known. A `doubt` makes it uncertain."""
    verb, clear = verbs[estimate.median < 0], estimate.is_clear and not doubt
    opening = cause[0].upper() + cause[1:]
    if clear:
        sentence = f"{opening} {verb}s {outcome} by {estimate.size}{detail}."
    elif estimate.has_a_sign:
        sentence = (
            f"{opening} may {verb} {outcome} by {estimate.size}, but that is uncertain: "
            f"{doubt or 'the evidence is weak'}."
        )
    else:
        sentence = (
            f"It is uncertain whether {cause} changes {outcome.rstrip(',')}: the 95% interval of the "
            f"change is {estimate.signed_interval}."
        )
    return Finding(topic, sentence, estimate, not clear, figure)


def rounded(value: float) -> str:
    text = np.format_float_positional(value, 2, unique=False, fractional=False)
    return text.rstrip(".").replace("-", "\u2212")


def strongest[K](
    draws: Mapping[K, ArrayLike], unit: str = "", first: Sequence[K] = ()
) -> list[tuple[K, Estimate]]:
    """The clearest first. Each must clear the higher bar that picking calls for, but for any that is put `first`."""
    picked = {
        key: Estimate(own, unit, len(draws) - len(first)) for key, own in draws.items() if key not in first
    }
    ranked = sorted(picked.items(), key=lambda pair: -pair[1].strength)
    return [(key, Estimate(draws[key], unit)) for key in first] + ranked


def intervals(
    name: str, caption: str, draws: Mapping[str, ArrayLike], axis: str
) -> Callable[[], FigureBlock]:
    """A figure, not yet drawn, with a row for each of `draws`."""

    def draw() -> FigureBlock:
        figure, ax = rows_around_zero([fill(label, 28) for label in draws], fill(axis, 60))
        for row, own in enumerate(map(Estimate, draws.values())):
            ax.plot(own.limits, [row, row], color=BLUE, linewidth=7, alpha=0.35, solid_capstyle="butt")
            ax.plot(own.median, row, "o", color=BLUE, markersize=5)
        return FigureBlock(f"{caption} Dots are medians, and bars 95% intervals.", figure, name)

    return draw
