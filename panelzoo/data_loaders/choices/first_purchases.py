"""What a shopper's first purchase reveals, since it was shopping before the panel began (Wooldridge, 2005).

A unit is a household or a member. Each row holds what was known of its unit before it:

    first_brand, member_first_brand (obs)   -1 up to and including the first purchase
    wait, member_wait (obs)                 the no-purchase trips before the first purchase, so far
    first_shelf, member_first_shelf (obs, brand)   what was available at the first purchase; all until then

Where members share a household's tastes, the first brands of those who follow its first buyer say more about
them. `later_members` (obs, brand) is the mean of their dummies in the fitted sample, and zero without any.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import helmert
from scipy.optimize import minimize
from scipy.special import betaln, digamma

from panelzoo.data_loaders.choices.layouts import UNKNOWN
from panelzoo.data_loaders.choices.loading import member_labels, no_purchase_position
from panelzoo.data_loaders.panels import household_codes

PREFIXES = {"household": "", "member": "member_"}  # of a level's variables in the panel
_EAGERNESS_SD = 0.7  # about that of a brand's dummies together, so that one prior suits both
_DIGITS = 9
_ON_SHELF = "on shelf "


def levels_of(panel: xr.Dataset) -> list[str]:
    return [level for level, prefix in PREFIXES.items() if f"{prefix}previous" in panel]


def units_of(panel: xr.Dataset, level: str) -> np.ndarray:
    return member_labels(panel) if level == "member" else panel["household"].values


def _after_each_row(panel: xr.Dataset, level: str) -> pd.DataFrame:
    """A last brand on a unit's first row was bought before these rows, and then counts as its first."""
    unit, choice = pd.factorize(units_of(panel, level))[0], panel["choice"].values
    idle = choice == no_purchase_position(panel)
    opening = panel[f"{PREFIXES[level]}previous"].values[np.unique(unit, return_index=True)[1]][unit]
    bought = pd.Series(np.where(opening >= 0, opening, np.where(idle | (choice < 0), np.nan, choice)))
    begun = bought.notna().groupby(unit).cummax()
    first = bought.groupby(unit).transform("first").where(begun, UNKNOWN).astype(int)
    wait = (~begun & idle).groupby(unit).cumsum()
    row = pd.Series(np.arange(len(unit))).where(bought.notna()).groupby(unit).transform("first")
    is_seen = (begun & (opening < 0)).to_numpy()
    shelf = panel["available"].values[row.fillna(0).to_numpy(int)] | ~is_seen[:, None]
    columns = {"unit": unit, "opening": opening, "first_brand": first, "wait": wait}
    return pd.DataFrame(columns | {f"{_ON_SHELF}{j:05d}": own.astype(float) for j, own in enumerate(shelf.T)})


def _shelves(starts: pd.DataFrame) -> np.ndarray:
    return starts.filter(like=_ON_SHELF).fillna(1.0).to_numpy() > 0


def starts_after(panel: xr.Dataset, level: str) -> pd.DataFrame:
    """By unit: `first_brand`, `wait` and a column per brand of the first shelf, after all of the panel's rows."""
    rows = _after_each_row(panel, level).drop(columns=["unit", "opening"])
    return rows.groupby(units_of(panel, level), sort=False).last()


def with_starts(panel: xr.Dataset, earlier: dict[str, pd.DataFrame] | None = None) -> xr.Dataset:
    """Add each level's variables. Units go on from their row of `starts_after` in `earlier`."""
    for level in levels_of(panel):
        rows = _after_each_row(panel, level)
        before = rows.groupby("unit").shift()
        shelf = _shelves(before)
        first = before["first_brand"].fillna(rows["opening"]).to_numpy(int)
        wait = before["wait"].fillna(0).to_numpy(int)
        if earlier and level in earlier:
            past = earlier[level].reindex(units_of(panel, level))
            known = past["first_brand"].fillna(UNKNOWN).to_numpy(int)
            first = np.where(known >= 0, known, first)
            shelf = np.where(known[:, None] >= 0, _shelves(past), shelf)
            wait = past["wait"].fillna(0).to_numpy(int) + wait * (known < 0)
        prefix = PREFIXES[level]
        panel = panel.assign({f"{prefix}first_brand": ("obs", first), f"{prefix}wait": ("obs", wait)})
        panel[f"{prefix}first_shelf"] = ("obs", "brand"), shelf
    return panel


def with_later_members(panel: xr.Dataset, sample: xr.Dataset) -> xr.Dataset:
    choice = sample["choice"].values
    joins = (sample["member_previous"].values < 0) & (sample["previous"].values >= 0)
    joins &= choice != no_purchase_position(sample)
    dummies = pd.DataFrame(np.eye(sample.sizes["brand"])[choice[joins]], sample["household"].values[joins])
    later = dummies.groupby(level=0).mean().reindex(panel["household"].values, fill_value=0.0)
    return panel.assign(later_members=(("obs", "brand"), later.to_numpy()))


def later_members(panel: xr.Dataset, level: str) -> np.ndarray | None:
    """(household, brand), where the panel has them and the level is the household's."""
    if level != "household" or "later_members" not in panel:
        return None
    return panel["later_members"].values[np.unique(household_codes(panel), return_index=True)[1]]


def _waiting_rates(bought: np.ndarray, wait: np.ndarray) -> list[float]:
    """The beta distribution of the chance of buying on a trip that best explains the waits."""

    def loss(logs: np.ndarray) -> float:
        a, b = np.exp(logs)
        return float(0.125 * logs @ logs - (betaln(a + bought, b + wait) - betaln(a, b)).sum())

    # Rounded, so that another processor finds the same.
    return np.exp(minimize(loss, np.zeros(2), method="Nelder-Mead").x.round(2)).tolist()


def _attractions(counts: np.ndarray, shelves: np.ndarray) -> np.ndarray:
    """The first brands' shares on a full shelf: rescaled to each unit's own, they give every brand its count."""
    shares = counts / counts.sum()
    for _ in range(200):
        shares = counts / np.maximum((shelves / (shelves @ shares)[:, None]).sum(axis=0), 1e-300)
        shares /= shares.sum()
    return shares


def _plain(values: np.ndarray) -> Any:
    return (np.round(values, _DIGITS) + 0.0).tolist()


def _second_moment(rows: np.ndarray) -> np.ndarray:
    return rows.T @ rows / max(len(rows), 1)


def root_of(covariance: Any) -> np.ndarray:
    """The symmetric root, of the nearest matrix that has one."""
    values, vectors = np.linalg.eigh(np.array(covariance, float))
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


@dataclass(frozen=True)
class Starts:
    """How one level's units began in the fitted sample, including those with nothing later to fit."""

    units: int
    shares: list[float]  # of the first brands
    rates: list[float]  # from `_waiting_rates`; empty if nobody waited longer than anyone else
    eagerness: list[float] = field(default_factory=lambda: [0.0, 1.0])  # its mean and sd
    covariance: list[list[float]] = field(default_factory=list)  # of the features
    trait_slopes: list[list[float]] = field(default_factory=list)  # of the features on (1, traits)
    covariance_given_traits: list[list[float]] = field(default_factory=list)
    attractions: list[float] = field(default_factory=list)  # empty if every first shelf was full

    @classmethod
    def of(cls, starts: pd.DataFrame, traits: np.ndarray, brands: int, later: np.ndarray | None) -> "Starts":
        first, wait = starts["first_brand"].to_numpy(), starts["wait"].to_numpy()
        counts = np.bincount(first[first >= 0], minlength=brands)
        differ = np.ptp(wait) > 0 or (first < 0).any()
        rates = _waiting_rates(first >= 0, wait) if differ and wait.any() else []
        own = cls(len(first), _plain(counts / counts.sum()), rates)
        if not (shelves := _shelves(starts))[first >= 0].all():
            own = replace(own, attractions=_plain(_attractions(counts, shelves[first >= 0])))
        if rates:
            eagerness = own._eagerness(first, wait)
            own = replace(own, eagerness=_plain(np.array([eagerness.mean(), eagerness.std()])))
        features = own.features(first, wait, later=later, shelves=shelves)
        regressors = np.c_[np.ones(len(first)), traits]
        slopes = np.linalg.lstsq(regressors, features)[0]
        return replace(
            own,
            covariance=_plain(_second_moment(features)),
            trait_slopes=_plain(slopes),
            covariance_given_traits=_plain(_second_moment(features - regressors @ slopes)),
        )

    def _eagerness(self, first: np.ndarray, wait: np.ndarray) -> np.ndarray:
        """The expected log odds of buying on a trip, given the wait and whether it has ended."""
        return digamma(self.rates[0] + (first >= 0)) - digamma(self.rates[1] + wait)

    def expected(self, shelves: np.ndarray | None) -> np.ndarray:
        """(unit or 1, brand): the chances of the first brands. Not buying an absent brand says nothing of taste."""
        if shelves is None or (shelves.all() and not self.attractions):
            return np.array([self.shares])
        chances = shelves * (self.attractions or self.shares)
        chances = np.where(chances.any(axis=1, keepdims=True), chances, self.shares)
        return chances / chances.sum(axis=1, keepdims=True)

    def weights(self, first: np.ndarray, shelves: np.ndarray | None = None) -> np.ndarray:
        """(unit, brand): the first brand's dummy, or its chances where none of the sample's is known."""
        dummies = (first[:, None] == np.arange(len(self.shares))) & (np.array(self.shares) > 0)
        return np.where(dummies.any(axis=1, keepdims=True), dummies, self.expected(shelves))

    def features(
        self,
        first: np.ndarray,
        wait: np.ndarray,
        traits: np.ndarray | None = None,
        later: np.ndarray | None = None,
        shelves: np.ndarray | None = None,
    ) -> np.ndarray:
        """(unit, feature) with mean zero, and unrelated to any `traits`, whose effects then stay whole.

        The brands enter through orthonormal contrasts, so that the prior treats them alike.
        """
        seen = np.array(self.shares) > 0
        dummies = [self.weights(first, shelves), *([] if later is None else [later])]
        centred = (own - own.sum(axis=1)[:, None] * self.expected(shelves) for own in dummies)
        features = np.hstack([own[:, seen] @ helmert(seen.sum()).T for own in centred])
        if self.rates:
            mean, sd = self.eagerness
            features = np.c_[features, _EAGERNESS_SD * (self._eagerness(first, wait) - mean) / sd]
        if traits is not None:
            features = features - np.c_[np.ones(len(first)), traits] @ np.array(self.trait_slopes)
        return features

    def completed(
        self,
        first: np.ndarray,
        wait: np.ndarray,
        uniform: np.ndarray,
        rng: np.random.Generator,
        shelves: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """With a first purchase drawn for each unit that has none yet; `uniform` picks its brand."""
        ends = np.cumsum(self.expected(shelves), axis=1)
        brand = (ends / ends[:, -1:] <= uniform[:, None]).sum(axis=1)
        if self.rates:
            chance = np.maximum(rng.beta(self.rates[0], self.rates[1] + wait), 1e-6)
            wait = wait + (rng.geometric(chance) - 1) * (first < 0)
        return np.where(first < 0, brand, first), wait


def _shared_by_members(
    of_household: np.ndarray, of_member: np.ndarray, owner: np.ndarray
) -> dict[str, list[list[float]]]:
    """Covariances of the features: the members' `within` households, and both levels' `between` them."""
    sizes = np.bincount(owner, minlength=len(of_household))
    means = np.zeros((len(sizes), of_member.shape[1]))
    np.add.at(means, owner, of_member / sizes[owner, None])
    deviations = of_member - means[owner]
    within = deviations.T @ deviations / max(len(owner) - np.count_nonzero(sizes), 1)
    between, first = _second_moment(np.c_[of_household, means]), of_household.shape[1]
    between[first:, first:] -= within * (1 / sizes[sizes > 0]).sum() / len(sizes)
    return {"within": _plain(within), "between": _plain(between)}


def describe_starts(sample: xr.Dataset, traits: np.ndarray, members: np.ndarray | None) -> dict[str, Any]:
    """Each level's `Starts`, as plain values. `members` marks the rows whose shopper has effects of its own."""
    described: dict[str, Any] = {}
    features, households = {}, {}
    for level, rows in {"household": np.ones(len(traits), bool), "member": members}.items():
        if rows is None or not rows.any():
            continue
        own = sample.isel(obs=rows)
        starts = starts_after(own, level)
        if (starts["first_brand"] < 0).all():
            continue
        first_rows = np.unique(pd.factorize(units_of(own, level))[0], return_index=True)[1]
        later = later_members(own, level)
        summary = Starts.of(starts, traits[rows][first_rows], sample.sizes["brand"], later)
        described[level], households[level] = asdict(summary), own["household"].values[first_rows]
        first, wait = starts[["first_brand", "wait"]].to_numpy().T
        features[level] = summary.features(first, wait, traits[rows][first_rows], later, _shelves(starts))
    if "member" in described:
        owner = pd.Index(households["household"]).get_indexer(households["member"])
        described |= _shared_by_members(features["household"], features["member"], owner)
    return described
