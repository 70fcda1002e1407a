"""Reading a hierarchical logit's data and prior values out of its graph."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.inference.graphs import UNIT_DIMS, Point, family_of, parents_of
from panelzoo.inference.steps.guard import GraphMismatch, data_of, prior_parameters, value_of
from panelzoo.inference.steps.logit.added_effects import AddedCoefficient, AddedEffect, added_effects
from panelzoo.inference.steps.logit.levels import MEAN, SD, GraphPrior, Level, Levels
from panelzoo.inference.steps.logit.likelihood import Trips, pack_trips
from panelzoo.inference.steps.logit.priors import with_other_priors
from panelzoo.likelihoods.choice import weights_of
from panelzoo.likelihoods.covariance import pack
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.household_dot import HouseholdDot

NO_PRIOR = GraphPrior(0, np.zeros((0, 4), int), np.zeros(0), np.zeros(0))
_HABITS = ("state_dependence", "state_dependence_standardised")
MEANS = ("intercept_standardised", "beta_standardised", *_HABITS, "trait_effect_standardised")
MIXED = "household_deviation_raw"  # the households' variable in a mixture
_OF_MIXTURES = [MIXED, "segment_share", "segment_share_given_first_raw", "first_brand_share_raw"]
_OF_MIXTURES += ["segment_shift_raw", "segment_covariance_packed", "segment_variance_raw"]
_OF_MIXTURES += ["segment_scale_standardised", f"household{EFFECT_ENDING}"]
_FIXED_FAMILY = ("_raw", "_correlation_packed", "_covariance_packed", EFFECT_ENDING)


def variables_of_steps(model: pm.Model) -> tuple[dict[Tensor, str], list[Tensor]]:
    """The means and spreads with their built-in families, and all the variables that the steps update."""
    free = {variable.name: variable for variable in model.free_RVs}
    levels = [name for name in UNIT_DIMS if f"{name}_raw" in free]
    names = dict.fromkeys(MEANS + ("member_state_dependence",) * (len(levels) == 2), "Normal")
    names |= {f"{level}_sd_standardised": "HalfCauchy" for level in levels}
    others = [level + ending for level in levels for ending in _FIXED_FAMILY]
    others += [f"{level}_first_mean_raw" for level in levels[:1]]
    others += _OF_MIXTURES * (MIXED in free)
    for variable in (free[f"{level}_raw"] for level in levels):
        if family_of(variable) != "Normal" or parents_of(model, variable):
            raise GraphMismatch(f"they need {variable.name} to be standard normal")
    families = {free[name]: family for name, family in names.items() if name in free}
    return families, [*families, *(free[name] for name in others if name in free)]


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
class _LevelInGraph:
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
            root[np.tril_indices(size, -1)] = packed[size:]
        else:
            unscaled[np.tril_indices(level.joint, -1)] = point.get(f"{self.name}_correlation_packed", ())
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
            point[f"{self.name}_correlation_packed"] = level.slants[np.tril_indices(level.joint, -1)]
        return point | {f"{self.name}_sd_standardised_log__": np.log(level.sd)}

    def log_jacobian(self, level: Level) -> float:
        """Of (sd, slants) in the graph's unconstrained variables."""
        level = _built_in_rows(level)
        if not self.wishart:
            return float(np.log(level.sd).sum())
        diagonal = level.sd / np.sqrt(1 + (level.slants**2).sum(axis=1))
        return float((np.log(level.sd) - np.arange(len(diagonal)) * np.log(diagonal)).sum())


class _Rows(NamedTuple):
    """As in `Level`."""

    terms: np.ndarray
    built_in: int
    moving: int


class LogitGraph:
    """Finds what it can by name and position. Whether that is the graph's density is for the guard to prove."""

    trips: Trips

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self._inputs, self.data = list(ancestors(model["choice"].owner.inputs)), data_of(model["choice"])
        if weights_of(model["choice"]) is not None:
            raise GraphMismatch("they take no weights")
        self.is_mixture = MIXED in model.named_vars
        names = ["household"] if self.is_mixture else [n for n in UNIT_DIMS if f"{n}_raw" in model.named_vars]
        nodes = [self._product_of(name) for name in names]
        designs, units = ([value_of(node.inputs[k]) for node in nodes] for k in (0, 2))
        (brands, size), intercepts = designs[0].shape[1:], len(model.coords["nonbase_brand"])
        base = int(np.flatnonzero(designs[0][0, :, :intercepts].sum(axis=1) == 0)[-1])
        # The kernel has an intercept for every brand but the base. Where the graph has none, they stay at zero.
        skipped, covariates = brands - 1 - intercepts, designs[0][:, :, intercepts:]
        varies = (
            self.data["varying_terms"].any(axis=0) if "varying_terms" in self.data else np.ones(size, bool)
        )
        varying, fixed = ([skipped + np.flatnonzero(own)] * len(names) for own in (varies, ~varies))
        shopper = units[0]
        if len(names) == 2:
            units[1] = np.where(designs[1].any(axis=(1, 2)), units[1], -1)
            shopper = np.unique(units[0] * (units[1].max() + 2) + units[1], return_inverse=True)[1]
            fixed[1] = fixed[1][:0]
            if "member_state_dependence" in model.named_vars:
                covariates = np.concatenate([covariates, designs[1][:, :, -1:]], axis=2)
                if varies[-1]:
                    varying[1] = np.r_[varying[1][:-1], skipped + size]
                else:
                    fixed[1] = np.array([skipped + size])
        available, (families, self.own) = self.data["available"], variables_of_steps(model)
        built_in = [len(own) for own in varying]
        self.added: list[
            tuple[AddedEffect | AddedCoefficient, range]
        ] = []  # with their rows in the first level
        by_household, shared = (
            ([], [])
            if self.is_mixture or "is_price" in self.data
            else added_effects(model, self.own, units[0], available)
        )
        for effect in (*by_household, *shared):
            new = brands - 1 + covariates.shape[2] + np.arange(effect.covariates.shape[2])
            if isinstance(effect, AddedEffect):
                first, varying[0], self.own = (
                    len(varying[0]),
                    np.r_[varying[0], new],
                    [*self.own, effect.effect],
                )
            else:
                first, fixed[0] = len(varying[0]) + len(fixed[0]), np.r_[fixed[0], new]
            self.added.append((effect, range(first, first + len(new))))
            covariates = np.concatenate([covariates, effect.covariates], axis=2)
            families, self.own = (
                families | dict.fromkeys(effect.parameters, "any"),
                self.own + effect.parameters,
            )
        self.choice = value_of(model.rvs_to_values[model["choice"]])
        self.trips, column = pack_trips(covariates, available, self.choice, shopper, base)
        self.linked_parts = []  # of the utility, which are not zero where the variables are
        if (signs := self.data.get("coefficient_signs")) is not None:
            money = skipped + int(self.data["is_price"].argmax()) if "is_price" in self.data else -1
            signs = np.pad(signs, (skipped, len(self.trips.chosen) - skipped - size))
            self.trips, self.linked_parts = (
                self.trips._replace(signs=signs, money=money),
                [n.out for n in nodes],
            )
        self.shopper, self.base, self.available = shopper, base, available
        self.edited, self.prior_terms = with_other_priors(model, families, self.own)
        self.entries: dict[Tensor, np.ndarray] = {}  # of the edited variables' numbers, as in `GraphPrior`
        for effect, rows in self.added:
            self.entries |= effect.entries(rows)
        self.owners = {"household": np.arange(len(model.coords.get("household", ())))}

        self.layout: list[_LevelInGraph] = []
        self._levels: list[tuple[Any, ...]] = []
        for depth, name in enumerate(names):
            of_shopper = np.full(len(column), -1)
            of_shopper[column[shopper]] = units[depth]
            owner = np.zeros(len(model.coords[name]), int)
            owner[units[depth][units[depth] >= 0]] = units[0][units[depth] >= 0]
            if units[depth].max() < 0 or (np.diff(owner) < 0).any():
                raise GraphMismatch("no household has several members")
            self.owners[name] = owner
            rows = _Rows(np.r_[varying[depth], fixed[depth]], built_in[depth], len(varying[depth]))
            self._add_level(name, depth, rows, of_shopper, owner)
        self.feature_error = self.layout[0].error
        if names[0] == "member":  # households then play no part
            del self.owners["household"]

    def _product_of(self, name: str) -> Any:
        """The node that multiplies a level's coefficients by their terms."""

        def level_of(coefficients: Tensor) -> str | None:
            behind = {variable.name for variable in ancestors([coefficients])}
            return (
                "member"
                if "member_raw" in behind
                else "household"
                if behind & {"household_raw", MIXED}
                else None
            )

        (node,) = (
            variable.owner
            for variable in self._inputs
            if variable.owner and isinstance(variable.owner.op, HouseholdDot)
            if level_of(variable.owner.inputs[1]) == name
        )
        return node

    def _add_level(
        self, name: str, depth: int, rows: _Rows, of_shopper: np.ndarray, owner: np.ndarray
    ) -> None:
        added = self.added if depth == 0 else []
        model, size, count = self.model, rows.built_in, len(owner)
        traits = np.ones((1, count))
        means: dict[str, tuple[Any, ...]] = {"member_state_dependence": (0, -1)}
        if depth == 0:
            row, intercepts = (
                np.argsort(rows.terms),
                len(model.coords["nonbase_brand"]),
            )  # of each of the graph's terms
            after_x = intercepts + len(model.coords["x"])
            means = {
                "intercept_standardised": (0, row[:intercepts]),
                "beta_standardised": (0, row[intercepts:after_x]),
                **dict.fromkeys(_HABITS, (0, row[min(after_x, len(row) - 1)])),
                "trait_effect_standardised": (slice(1, 1 + len(model.coords.get("trait", ()))), slice(size)),
            }
            if (given := self.data.get("household_traits")) is not None:
                household = slice(None) if name == "household" else self.data["household_of_member"]
                traits = np.ascontiguousarray(np.vstack([traits, given[household].T]))
        plain, features, effect_sd, error = len(traits), np.zeros((0, count)), 1.0, None
        if name + EFFECT_ENDING in model.named_vars and not self.is_mixture:
            effect_sd = float(np.ravel(prior_parameters(model, name + EFFECT_ENDING)[1])[0])
            features = effect_sd * self.data[f"{name}_first_purchase"].T
            traits = np.ascontiguousarray(np.vstack([traits, features]))
            if depth == 0:
                error = effect_sd * self.data[f"{name}_first_error"]
        means = {
            variable: index
            for variable, index in means.items()
            if model.named_vars.get(variable) in model.free_RVs
        }
        centre = np.zeros((len(rows.terms), len(traits)))
        precision = np.full(centre.shape, np.inf)
        places = np.moveaxis(np.array(np.broadcast_arrays(depth, MEAN, *np.indices(centre.shape))), 0, -1)
        for variable, index in means.items():
            if model[variable] in self.edited:
                self.entries[model[variable]], precision.T[index] = places.swapaxes(0, 1)[index], 1.0
                continue
            location, spread = (
                np.squeeze(parameter).astype(float) for parameter in prior_parameters(model, variable)
            )
            centre.T[index], precision.T[index] = location, spread**-2

        wishart = f"{name}_covariance_packed" in model.named_vars
        joint, sd_scale, shape, dof, scale = size, np.ones(len(rows.terms)), 1.0, 0.0, 0.0
        if wishart:
            _, dof, scale = prior_parameters(model, f"{name}_covariance_packed")
        elif not self.is_mixture:
            joint, spread = 1, model[f"{name}_sd_standardised"]
            if spread in self.edited:
                self.entries[spread] = np.array([(depth, SD, k, 0) for k in range(size)])
            else:
                sd_scale[:size] = prior_parameters(model, spread.name)[-1]
            if f"{name}_correlation_packed" in model.named_vars:
                pairs, shape = prior_parameters(model, f"{name}_correlation_packed")
                joint = round((1 + np.sqrt(1 + 8 * len(pairs))) / 2)
        for effect, own in added:
            precision[own, 0] = np.inf if effect.mean is None else 1.0
        structure = rows.terms, of_shopper, owner, traits, plain, joint, size, rows.moving
        self.layout.append(_LevelInGraph(name, means, wishart, features, effect_sd, error))
        self._levels.append((*structure, centre, precision, sd_scale, float(shape), float(dof), float(scale)))

    def new_levels(self, graph_prior: GraphPrior = NO_PRIOR) -> Levels:
        """A chain's own state, to be filled by `read`."""
        nothing, empty = np.zeros(0, int), np.zeros((0, 0))
        absent = (nothing, nothing, nothing, empty, 0, 0, 0, 0, empty, empty, np.zeros(0), 1.0, 0.0, 0.0)
        levels = []
        for fixed in (*self._levels, absent)[:2]:
            size, (traits, count) = len(fixed[0]), fixed[3].shape
            shapes = (size, traits), (size,), (size, size), (size, count), (size, count), (size, size, count)
            level = Level._make((*fixed, *map(np.zeros, shapes), np.zeros(traits - fixed[4]), graph_prior))
            changing = (
                "traits",
                "mean_centre",
                "mean_precision",
            )  # with the features' mean, and with an edited prior
            levels.append(level._replace(**{name: getattr(level, name).copy() for name in changing}))
        return levels[0], levels[1]

    def read(self, point: Point, levels: Levels) -> None:
        for layout, level in zip(self.layout, levels, strict=False):
            layout.read(point, level)
        for effect, rows in self.added:
            effect.read(point, levels[0], rows)

    def write(self, levels: Levels) -> Point:
        parts = [layout.write(level) for layout, level in zip(self.layout, levels, strict=False)]
        parts += [effect.write(levels[0], rows) for effect, rows in self.added]
        return {name: value for part in parts for name, value in part.items()}

    def standardised_density(self, point: Point, levels: Levels) -> float:
        """What the graph's density has beyond the likelihood and the prior of (mean, sd, slants)."""
        return sum(effect.log_density(levels[0], rows) for effect, rows in self.added) + sum(
            layout.log_jacobian(level)
            - 0.5 * ((point[f"{layout.name}_raw"] ** 2).sum() + (level.feature_mean**2).sum())
            for layout, level in zip(self.layout, levels, strict=False)
        )
