"""Which coefficients vary over households, which keep their sign, and in what units they are normal.

Behind each coefficient is a latent one, b_k, which is normal over households or else fixed:

    plain            b_k
    with a sign      +exp(b_k) or -exp(b_k)
    in WTP space     either of those times exp(b_price), and -exp(b_price) for the price itself
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks.choice_data import ChoiceData, data_tensor
from panelzoo.blocks.correlations import Correlations
from panelzoo.data_loaders.files.table import plain_name
from panelzoo.errors import InputError, unknown
from panelzoo.likelihoods.fused import Tensor

LARGEST_LOG = 12.0  # far past where choices are certain, and short of where rounding would decide them


@dataclass(frozen=True, kw_only=True)
class Variation:
    """The options that models with household coefficients share. Each list names columns or terms."""

    fixed: tuple[str, ...] = ()
    negative: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    correlation: Literal["full", "none"] = "full"


class Normals(NamedTuple):
    """A population of latent coefficients, as a mixture of one or more normals."""

    shares: Tensor  # (component)
    means: Tensor  # (component, term)
    covariances: Tensor  # (component, term, term)

    @classmethod
    def around_zero(cls, root: Tensor) -> "Normals":
        return cls(np.ones(1), pt.zeros_like(root[:, 0])[None], (root @ root.T)[None])


def moments(normals: Normals, signs: np.ndarray, money: int | None = None) -> tuple[Tensor, Tensor]:
    """The coefficients' exact mean and covariance. `money` is the price's position, in WTP space.

    Each coefficient is exp(a'b), or that times b_k. Weighting a normal by exp(a'b) only moves its mean, by Sigma a.
    """
    shares, mean, covariance = normals
    linear, exponents = signs == 0, np.diag(np.abs(signs))
    if money is not None:
        exponents[:, money] = 1.0
    tilt = covariance @ exponents.T
    spread = exponents @ tilt
    size = (signs + linear) * pt.exp(mean @ exponents.T + pt.diagonal(spread, 0, 1, 2) / 2)
    moved = mean + pt.diagonal(tilt, 0, 1, 2)
    in_pair = pt.where(linear[:, None], moved[:, :, None] + tilt, 1.0)
    products = in_pair * in_pair.mT + np.outer(linear, linear) * covariance
    first = (shares[:, None] * size * pt.where(linear, moved, 1.0)).sum(axis=0)
    second = (shares[:, None, None] * size[:, :, None] * size[:, None, :] * pt.exp(spread) * products).sum(
        axis=0
    )
    return first, second - first[:, None] * first


class Tastes:
    """Which of a utility's coefficients vary, keep a sign or are in money, as the options say.

    `labels` name any intercepts, then the terms of `data.marketing`, then any others. By default they are those of
    `data.terms`, with the last brand if the option `state_dependence` is on. With `habit_apart`, its coefficient
    is independent of the others.
    """

    def __init__(
        self, data: ChoiceData, options: Any, labels: Sequence[str] | None = None, habit_apart: bool = False
    ) -> None:
        habit = ["state_dependence"] * getattr(options, "state_dependence", False)
        self.data, self.labels = data, list(labels or data.term_labels(*habit))
        self._options, self._habit_apart = options, habit_apart
        first = self.labels.index(data.coords["x"][0])
        self.x = slice(first, first + len(data.x_terms))
        self.correlated = getattr(options, "correlation", "full") == "full"
        self.is_mixture = getattr(options, "components", 1) != 1
        # Beside a household's own coefficient, one for its trait would be the same thing twice.
        self.varies = ~self._named(options, "fixed")
        self.varies[self.x] &= [not term.of_household for term in data.x_terms]
        negative, positive = self._named(options, "negative"), self._named(options, "positive")
        self.money = self._price() if getattr(options, "wtp_space", False) else None
        negative |= np.arange(len(negative)) == self.money
        for k in np.flatnonzero(negative & positive):
            raise InputError(f"The effect of {self.labels[k]!r} cannot be both negative and positive.")
        self.signs = 1.0 * positive - negative
        self.signed, self.varying = self.signs != 0, np.array(self.labels)[self.varies].tolist()

    def _named(self, options: Any, flag: str) -> np.ndarray:
        """A column stands for its levels, its log and its effects by brand, but not for its interactions."""
        groups: dict[str, list[int]] = {}
        for k, term in enumerate(self.data.x_terms, self.x.start):
            for name in filter(None, {term.label, term.attribute}):
                groups.setdefault(name, []).append(k)
        if flag == "fixed":
            groups |= {label: [k] for k, label in enumerate(self.labels) if label not in groups}
            groups = {
                name: [*range(self.x.start)] for name in ("intercept", "intercepts") if self.x.start
            } | groups
        named, spelt = np.zeros(len(self.labels), bool), {plain_name(name): name for name in groups}
        for name in getattr(options, flag, ()):
            if (own := name if name in groups else spelt.get(plain_name(name))) is None:
                raise unknown(f"term in --{flag}", name, sorted(groups))
            named[groups[own]] = True
        return named

    def _price(self) -> int:
        price = self.data.design.price
        uses = [t for t in self.data.x_terms if any(price in factor.columns for factor in t.factors)]
        if [term.label for term in uses] != [price]:
            raise InputError(
                f"--wtp-space needs {price!r} as one plain term: no log, interaction or effects by brand. "
                "If the price has another name, pass --price NAME."
            )
        return self.labels.index(price)

    @cached_property
    def correlations(self) -> Correlations:
        """Of the terms that vary. `correlations.root(name, priors)` gives them their prior."""
        brands = [
            b
            for b, varies in zip(self.data.coords["nonbase_brand"], self.varies[: self.x.start], strict=False)
            if varies
        ]
        wishart = getattr(self._options, "covariance_prior", "lkj") != "lkj"
        apart = self._habit_apart and self.varying[-1:] == ["state_dependence"]
        return Correlations.of(self._options, len(self.varying), brands, wishart, int(apart))

    @property
    def coords(self) -> dict[str, Any]:
        """Those of `data`, with `coefficient` for all terms and `term` for those that vary."""
        if not self.varying:
            raise InputError("With every coefficient fixed, households do not differ. Fit the model logit.")
        return {**self.data.coords, "coefficient": self.labels, "term": self.varying}

    @property
    def is_plain(self) -> bool:
        """Whether the variables for the latent means are the population's mean coefficients."""
        return not (self.signed.any() or self.is_mixture)

    def prior(self, priors: Any, name: str, of_logs: str, among: Any = None) -> Any:
        """A prior's values for the x terms, or those `among` all, with another's for the terms that have a sign."""
        signed, values = self.signed[self.x if among is None else among], getattr(priors, name)
        if not signed.any():
            return values
        if np.size(values) not in (1, len(signed)):
            raise InputError(f"The prior {name!r} takes one value or {len(signed)}, not {np.size(values)}.")
        return np.where(signed, getattr(priors, of_logs), values)

    def widened(self, values: Tensor) -> Tensor:
        """(..., varying term) to (..., term), with zeros for those that are fixed."""
        if self.varies.all():
            return values
        selection = data_tensor("varying_terms", np.eye(len(self.labels))[self.varies])
        return (values + np.zeros(len(self.varying))) @ selection

    def of_varying(self, values: Tensor) -> Tensor:
        """(..., term) to (..., varying term)."""
        return values if self.varies.all() else values[..., np.flatnonzero(self.varies)]

    def with_fixed(self, values: Tensor, mean: Tensor) -> Tensor:
        """(..., varying term) to (..., term), with the `mean` of those that are fixed."""
        return values if self.varies.all() else self.widened(values) + mean * ~self.varies

    def linked(self, latent: Tensor) -> Tensor:
        """The coefficients (..., term)."""
        if not self.signed.any():
            return latent
        signs = pt.specify_shape(data_tensor("coefficient_signs", self.signs), len(self.signs))
        own = pt.where(self.signed, signs * pt.exp(pt.minimum(latent * self.signed, LARGEST_LOG)), latent)
        if self.money is None:
            return own
        is_price = data_tensor("is_price", np.arange(len(self.signs)) == self.money)
        return own * pt.where(is_price, 1.0, -own[..., self.money, None])

    def population(self, mean: Tensor, deviations: Normals) -> Normals:
        """Of all terms, from the deviations of those that vary."""
        selection = np.eye(len(self.labels))[self.varies]
        shares, means, covariances = deviations
        return Normals(shares, mean + means @ selection, selection.T @ covariances @ selection)

    @property
    def units(self) -> np.ndarray:
        """Per term: from a standardised coefficient to one per unit of the data."""
        units = np.ones(len(self.labels))
        units[self.x] /= self.data.x_scale
        return units

    @property
    def latent_units(self) -> np.ndarray:
        """The same for what is normal, or its exponential: in WTP space, to units of the price."""
        if self.money is None:
            return self.units
        return self.units / np.where(np.arange(len(self.labels)) == self.money, 1.0, self.units[self.money])

    def record_logs(self, normals: Normals) -> None:
        """Add the mean and sd over households of the log of each signed effect's size."""
        if signed := np.flatnonzero(self.signed).tolist():
            pm.modelcontext(None).add_coord("signed_term", [self.labels[k] for k in signed])
            mean, covariance = moments(normals, 0 * self.signs)
            pm.Deterministic("log_beta", (mean + np.log(self.latent_units))[signed], dims="signed_term")
            pm.Deterministic("log_beta_sd", spread_of(covariance, self.varies)[signed], dims="signed_term")


def spread_of(covariance: Tensor, differs: np.ndarray) -> Tensor:
    """Standard deviations that are exactly zero, not rounding error, where households are alike."""
    return pt.sqrt(pt.maximum(pt.diagonal(covariance), 0.0)) * differs
