"""Reading a hierarchical logit's data and prior values out of its graph."""

from typing import Any

import numpy as np
import pymc as pm

from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.inference.graphs import UNIT_DIMS, Point, family_of, parents_of
from panelzoo.inference.steps.guard import GraphMismatch, data_of, prior_parameters, value_of
from panelzoo.inference.steps.logit.added_effects import Added, AddedEffect, added_effects
from panelzoo.inference.steps.logit.levels import MEAN, SD, GraphPrior, Level, Levels
from panelzoo.inference.steps.logit.likelihood import Trips
from panelzoo.inference.steps.logit.placement import LevelInGraph
from panelzoo.inference.steps.logit.priors import with_other_priors
from panelzoo.inference.steps.logit.terms import MIXED, Rows, ShopperTerms
from panelzoo.likelihoods.choice import weights_of
from panelzoo.likelihoods.fused import Tensor

NO_PRIOR = GraphPrior(0, np.zeros((0, 4), int), np.zeros(0), np.zeros(0))
_HABITS = ("state_dependence", "state_dependence_standardised")
MEANS = ("intercept_standardised", "beta_standardised", *_HABITS, "trait_effect_standardised")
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


class LogitGraph:
    """Finds what it can by name and position. Whether that is the graph's density is for the guard to prove."""

    trips: Trips

    def __init__(self, model: pm.Model) -> None:
        if weights_of(model["choice"]) is not None:
            raise GraphMismatch("they take no weights")
        self.model, self.data, self.is_mixture = model, data_of(model["choice"]), MIXED in model.named_vars
        names = ["household"] if self.is_mixture else [n for n in UNIT_DIMS if f"{n}_raw" in model.named_vars]
        terms, (families, self.own) = ShopperTerms(model, names), variables_of_steps(model)
        units, shopper, self.available = terms.units, terms.shopper, self.data["available"]
        self.added: list[tuple[Added, range]] = []  # with their rows in the first level
        if not (self.is_mixture or "is_price" in self.data):
            effects = added_effects(model, self.own, units[0], self.available)
            for own in effects:
                varies, exponential = (
                    isinstance(own, AddedEffect),
                    isinstance(own, AddedEffect) and own.exponential,
                )
                self.added.append((own, terms.add(own.covariates, varies, exponential=exponential)))
        for effect, _ in self.added:
            families |= dict.fromkeys(effect.parameters, "any")
            self.own += (
                [effect.effect, *effect.parameters] if isinstance(effect, AddedEffect) else effect.parameters
            )
        self.choice, self.shopper, self.base = (
            value_of(model.rvs_to_values[model["choice"]]),
            shopper,
            terms.base,
        )
        self.trips, column = terms.packed(self.choice)
        self.linked_parts = terms.linked_parts
        self.edited, self.prior_terms = with_other_priors(model, families, self.own)
        self.entries: dict[Tensor, np.ndarray] = {}  # of the edited variables' numbers, as in `GraphPrior`
        for effect, rows in self.added:
            self.entries |= effect.entries(rows)
        self.owners = {"household": np.arange(len(model.coords.get("household", ())))}

        self.layout: list[LevelInGraph] = []
        self._levels: list[tuple[Any, ...]] = []
        for depth, name in enumerate(names):
            of_shopper = np.full(len(column), -1)
            of_shopper[column[shopper]] = units[depth]
            owner = np.zeros(len(model.coords[name]), int)
            owner[units[depth][units[depth] >= 0]] = units[0][units[depth] >= 0]
            if units[depth].max() < 0 or (np.diff(owner) < 0).any():
                raise GraphMismatch("no household has several members")
            self.owners[name] = owner
            self._add_level(name, depth, terms.rows(depth), of_shopper, owner)
        self.feature_error = self.layout[0].error
        if names[0] == "member":  # households then play no part
            del self.owners["household"]

    def _add_level(
        self, name: str, depth: int, rows: Rows, of_shopper: np.ndarray, owner: np.ndarray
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
        self.layout.append(LevelInGraph(name, means, wishart, features, effect_sd, error))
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
