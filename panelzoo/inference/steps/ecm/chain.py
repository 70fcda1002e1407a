"""Between the graph of the error-correction attraction model and its kernels."""

import numpy as np
import pymc as pm
from scipy.special import expit, gammaln, log_expit, logit

from panelzoo.inference.graphs import Point, family_of, interpreted, parameters_of, parents_of
from panelzoo.inference.guard import GraphMismatch, data_of, prior_parameters, value_of
from panelzoo.inference.moves import Chain, Info
from panelzoo.inference.steps.added_terms import AddedTerms, owners_along
from panelzoo.inference.steps.compound import Partial
from panelzoo.inference.steps.ecm.kernels import Markets, State, log_density, sweeps
from panelzoo.inference.steps.ecm.weeks import Weeks
from panelzoo.likelihoods.covariance import below_diagonal, pack
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.half_t_covariance import pack_relative
from panelzoo.likelihoods.shares import has_normal_errors, student_dof

SWEEPS = 3  # per draw
_RUNS, _COMMON = ("short_run", "long_run"), "error_prior_raw"
_FAMILIES = {
    **{f"{run}_{part}": "Normal" for run in _RUNS for part in ("trait_effect_standardised", "raw")},
    **{f"{run}_covariance_packed": "Cholesky" for run in _RUNS},
    **dict.fromkeys(("level_raw", "intercept_raw", "error_below_raw"), "Normal"),
    **dict.fromkeys(("carryover", _COMMON), "Uniform"),
    "error_diagonal_raw": "Gamma",
}


def _bounded(free: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return bounds[..., 0] + (bounds[..., 1] - bounds[..., 0]) * expit(free)


def _unbounded(value: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return logit((value - bounds[..., 0]) / (bounds[..., 1] - bounds[..., 0]))


class EcmTarget(Partial):
    """The variables of an added term, and any degrees of freedom, are the rest."""

    def __init__(self, model: pm.Model) -> None:
        self.model, self.observed = model, [model["log_share"]]
        own = [variable for variable in model.free_RVs if variable.name in _FAMILIES]
        self.rest = tuple(variable for variable in model.free_RVs if variable not in own)
        self._common = [variable for variable in own if variable.name == _COMMON]
        for variable in own:
            parents = set(parents_of(model, variable)) - set(self._common)
            if parents or not family_of(variable).endswith(_FAMILIES[variable.name]):
                raise GraphMismatch(f"the edit changes the prior of {variable.name}")
        self._data, dof = data_of(model["log_share"]), student_dof(model["log_share"])
        self.is_student = dof is not None
        if not (self.is_student or has_normal_errors(model["log_share"])):
            raise GraphMismatch("the errors of log_share are not those of observe_shares")
        tensors = [parameters_of(model["log_share"])[0] - self._data["typical_log_share"]]
        added = AddedTerms(model, own, tensors + [dof] * self.is_student)
        self.added = added if added.vary or self.is_student or added.at({})[0].any() else None
        self.reread()

    def reread(self) -> None:
        model = self.model
        self.weeks = Weeks(self._data, value_of(model.rvs_to_values[model["log_share"]]))
        data = self.weeks.fields(len(model.coords["brand"]))
        brands, self.size = np.diff(data[0]), len(model.coords["x"])
        self.exists = np.arange(1, brands.max()) < brands[:, None]
        self.below = self.exists[:, :, None] & np.tri(brands.max() - 1, k=-1, dtype=bool)

        def filled(name: str, shape: tuple[int, ...]) -> list[np.ndarray]:
            evaluate = interpreted(self._common, [own.copy() for own in parameters_of(model[name])])
            return [np.broadcast_to(own, shape).astype(float) for own in evaluate({_COMMON: np.zeros(2)})]

        shape_by_trait = len(model.coords["w"]), self.size
        by_trait = [filled(f"{run}_trait_effect_standardised", shape_by_trait) for run in _RUNS]
        centre, sd = (np.ascontiguousarray(np.hstack(pair).T) for pair in zip(*by_trait, strict=True))
        packed = [f"{run}_covariance_packed" for run in _RUNS]
        dof, scale = np.array([prior_parameters(model, name)[1:] for name in packed], float).T.copy()
        shape, gamma_scale = filled("error_diagonal_raw", (int(self.exists.sum()),))
        error_dof = np.zeros(self.exists.shape)
        error_dof[self.exists] = 2 * shape
        bounds = np.column_stack(filled("carryover", brands.shape))
        on_levels = "level_raw" in model.named_vars
        self.intercept_name = "level_raw" if on_levels else "intercept_raw"
        last = np.cumsum(brands - 1) - 1  # of each market's contrasts
        intercept = filled(self.intercept_name, shape.shape)[1][last] ** -2
        half_t = np.array([type(model[name].owner.op).__name__.startswith("HalfT") for name in packed])
        common = np.column_stack(filled(_COMMON, (2,))) if self._common else np.zeros((0, 2))
        errors = error_dof, 2 / gamma_scale[last], common
        priors = centre, sd**-2, dof, scale, half_t, bounds, intercept, on_levels, *errors
        self.markets = Markets._make((*data, *priors))

    def owners(self, variable: Tensor) -> np.ndarray | None:
        markets = np.arange(len(self.exists))
        if variable.name in (self.intercept_name, "error_diagonal_raw", "error_below_raw"):
            return np.nonzero(self.below if variable.name == "error_below_raw" else self.exists)[0]
        by_dim = {"market": markets, "brand": np.repeat(markets, np.diff(self.markets.first_brand))}
        return owners_along(self.model, variable, by_dim)

    def follows(self, variable: Tensor) -> bool:
        return not variable.name.endswith("_covariance_packed")

    def compile(self) -> None:
        if self.added:
            self.added.compile()

    def state_at(self, point: Point) -> State:
        size, markets, lower = self.size, self.markets, below_diagonal(self.size)
        root, whiteners = np.zeros((2 * size, 2 * size)), np.zeros(self.below.shape)
        for k, run in enumerate(_RUNS):
            block = root[k * size : (k + 1) * size, k * size : (k + 1) * size]
            packed = point[f"{run}_covariance_packed"]
            block[np.diag_indices(size)], block[lower] = np.exp(packed[:size]), packed[size:]
            if markets.half_t[k]:
                block[lower] *= np.exp(packed[lower[0]])
        by_trait = np.hstack([point[f"{run}_trait_effect_standardised"] for run in _RUNS]).T.copy()
        effects = by_trait @ markets.traits + root @ np.hstack([point[f"{run}_raw"] for run in _RUNS]).T
        carryover = _bounded(point["carryover_interval__"], markets.bounds)
        common = (
            _bounded(point[f"{_COMMON}_interval__"], markets.error_bounds) if self._common else np.zeros(2)
        )
        intercepts = np.zeros(self.exists.shape)
        intercepts[self.exists] = point[self.intercept_name]
        whiteners[self.below] = point.get("error_below_raw", ())
        np.einsum("mcc->mc", whiteners)[self.exists] = np.exp(point["error_diagonal_raw_log__"] / 2)
        intercepts *= (1 - carryover[:, None]) ** markets.on_levels
        return State(effects, by_trait, root, carryover, intercepts, whiteners, common)

    def point_at(self, state: State) -> Point:
        markets = self.markets
        standard = np.linalg.solve(state.root, state.effects - state.by_trait @ markets.traits)
        intercepts = state.intercepts / (1 - state.carryover[:, None]) ** markets.on_levels
        point = {
            "carryover_interval__": _unbounded(state.carryover, markets.bounds),
            self.intercept_name: intercepts[self.exists],
            "error_diagonal_raw_log__": 2 * np.log(np.einsum("mcc->mc", state.whiteners)[self.exists]),
        }
        if self._common:
            point[f"{_COMMON}_interval__"] = _unbounded(state.error_prior, markets.error_bounds)
        for k, run in enumerate(_RUNS):
            own = slice(k * self.size, (k + 1) * self.size)
            point[f"{run}_raw"] = standard[own].T
            packing = pack_relative if markets.half_t[k] else pack
            point[f"{run}_covariance_packed"] = packing(state.root[own, own])
            point[f"{run}_trait_effect_standardised"] = state.by_trait[own].T.copy()
        return point | ({"error_below_raw": state.whiteners[self.below]} if self.below.any() else {})

    def log_density(self, point: Point) -> float:
        chain, size = self.new_chain(), self.size
        chain.set_point(point)
        markets, state, total = self.markets, chain.state, chain.log_density()
        precision = markets.intercept_precision[np.nonzero(self.exists)[0]]
        total -= 0.5 * precision @ point[self.intercept_name] ** 2
        total -= 0.5 * (markets.trait_precision * (state.by_trait - markets.trait_centre) ** 2).sum()
        free = np.append(
            point["carryover_interval__"], point[f"{_COMMON}_interval__"] if self._common else ()
        )
        total += (log_expit(free) + log_expit(-free)).sum()
        total += markets.error_dof[self.exists] @ point["error_diagonal_raw_log__"] / 2
        total -= 0.5 * markets.error_scale @ (state.whiteners**2).sum(axis=(1, 2))
        for k, run in enumerate(_RUNS):
            # From the factors' entries to their packed form.
            total += (1 + markets.half_t[k] * np.arange(size)) @ point[f"{run}_covariance_packed"][:size]
            total -= 0.5 * (point[f"{run}_raw"] ** 2).sum()
        return float(total)

    def new_chain(self) -> "EcmChain":
        return EcmChain(self)


class EcmChain(Chain):
    def __init__(self, target: EcmTarget) -> None:
        self.target = target
        self._features = target.weeks.features.copy() if target.added else target.weeks.features

    def set_point(self, point: Point) -> None:
        target = self.target
        self.state, self._markets = target.state_at(point), None
        if target.added:
            added, *dof = target.added.at(point)
            self._features[:, :, -1] = target.weeks.change_less(added)
            self._dof = dof[0].item() if dof else np.inf
            if not target.is_student:
                self._markets = target.markets._replace(**target.weeks.products(self._features))

    def point(self) -> Point:
        return self.target.point_at(self.state)

    def _weigh(self, gammas: np.ndarray) -> np.ndarray:
        """Student-t errors are normal ones with a gamma weight for each week. Returns the weeks' squared errors."""
        weeks, markets = self.target.weeks, self.target.markets
        squares = weeks.squares(markets, self.state, self._features)
        self._markets = markets._replace(**weeks.products(self._features, 2 * gammas / (self._dof + squares)))
        return squares

    def log_density(self) -> float:
        """As the kernels' `log_density`. For Student-t errors, that at the mean weights is corrected to theirs."""
        correction = 0.0
        if self.target.is_student:
            dof, size = self._dof, self.target.weeks.contrasts
            ratio = self._weigh(shape := (dof + size) / 2) / dof
            constant = gammaln(shape) - gammaln(dof / 2) - size / 2 * np.log(dof / 2)
            correction = (constant + shape * (ratio / (1 + ratio) - np.log1p(ratio))).sum()
        return log_density(self._markets or self.target.markets, self.state) + correction

    def advance(self, rng: np.random.Generator, tune: bool) -> Info:
        if self.target.is_student:
            self._weigh(rng.standard_gamma((self._dof + self.target.weeks.contrasts) / 2))
        sweeps(SWEEPS, self._markets or self.target.markets, self.state, rng)
        return Info()  # exact draws cannot diverge
