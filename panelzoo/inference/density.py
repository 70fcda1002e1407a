"""A model's log density and gradient as a function of one unconstrained vector."""

import threading
from collections.abc import Callable
from functools import cached_property, partial, wraps
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import join_nonshared_inputs
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import graph_replace, rewrite_graph
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.linker import NumbaLinker

from panelzoo.errors import InputError, listing
from panelzoo.inference.draws import DrawStore, Expansion
from panelzoo.inference.graphs import Point, interpreted, spread_draws, unit_axis, unit_dim
from panelzoo.inference.interpreter import INTERPRETED
from panelzoo.inference.paths import is_path
from panelzoo.inference.segments import LABELS, sum_out_segments
from panelzoo.inference.tape.function import TapedFunction
from panelzoo.likelihoods.fused import Tensor

LogpAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]


def rejecting_overflow(
    density: Callable[..., tuple[float, np.ndarray]],
) -> Callable[..., tuple[float, np.ndarray]]:
    """A position (the last argument) so extreme that the arithmetic fails gets no probability."""

    @wraps(density)
    def guarded(*arguments: Any) -> tuple[float, np.ndarray]:
        try:
            return density(*arguments)
        except (ZeroDivisionError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(len(arguments[-1]))

    return guarded


class _ThreadedLinker(NumbaLinker):
    """Compiled graphs that release the GIL, so that chains can be threads."""

    def jit_compile(self, function_and_key: tuple[Any, str | None]) -> Any:
        function, key = function_and_key
        return numba_njit(function.py_func, final_function=True, nogil=True, cache=key is not None)


def pytensor_function(inputs: list[Tensor], outputs: list[Tensor], with_numba: bool) -> Any:
    mode = Mode(_ThreadedLinker(), get_mode("NUMBA").provided_optimizer) if with_numba else INTERPRETED
    return pm.compile(inputs, outputs, mode=mode, trust_input=True, on_unused_input="ignore")


def threadsafe_function(inputs: list[Tensor], outputs: list[Tensor], with_numba: bool) -> Callable[..., Any]:
    """Played from a tape if possible. Otherwise compiled `with_numba`, or interpreted by one thread at a time."""
    return TapedFunction(inputs, outputs, partial(_untaped, inputs, outputs, with_numba), with_numba)


def compiled_if_need_be(
    function: Callable[..., Any], inputs: list[Tensor], outputs: list[Tensor]
) -> Callable[..., Any]:
    """For a `threadsafe_function` made without numba, and already called."""
    is_played = isinstance(function, TapedFunction) and function.is_as_fast_as_compiled
    return function if is_played else threadsafe_function(inputs, outputs, with_numba=True)


def _untaped(inputs: list[Tensor], outputs: list[Tensor], with_numba: bool) -> Callable[..., Any]:
    function = pytensor_function(inputs, outputs, with_numba)
    if with_numba:
        data = [shared.get_value(borrow=True) for shared in function.get_shared()]
        return lambda *values: function.vm.jit_fn(*values, *data)
    lock = threading.Lock()

    def call(*values: np.ndarray) -> Any:
        with lock, np.errstate(all="ignore"):
            return function(*values)

    return call


def span_of(positions: np.ndarray) -> slice:
    """Of one variable in a `Layout`. It may be empty."""
    start = int(positions.flat[0]) if positions.size else 0
    return slice(start, start + positions.size)


class Layout:
    """Where the unconstrained values of some variables lie in one vector."""

    def __init__(self, model: pm.Model, variables: list[Tensor], start: Point) -> None:
        self.model, self.variables, self.start = model, variables, start
        self.values = [model.rvs_to_values[variable] for variable in variables]
        ends = np.cumsum([self.start[value.name].size for value in self.values])
        self.size = int(ends[-1])
        self.positions = {
            value.name: positions.reshape(self.start[value.name].shape)
            for value, positions in zip(self.values, np.split(np.arange(self.size), ends[:-1]), strict=True)
        }

    def flatten(self, point: Point) -> np.ndarray:
        return np.concatenate([np.ravel(point[value.name]) for value in self.values]).astype(float)

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions of the population's variables, and of each household's as (household, k)."""
        households = len(self.model.coords.get("household", ()))
        population, household = [np.zeros(0, int)], [np.zeros((households, 0), int)]
        for variable, positions in zip(self.variables, self.positions.values(), strict=True):
            dim = unit_dim(self.model, variable)
            if dim == "household" and positions.shape[axis := unit_axis(self.model, variable)] == households:
                household.append(np.moveaxis(positions, axis, 0).reshape(households, -1))
            elif dim is None and not is_path(variable):
                population.append(positions.ravel())
        return np.concatenate(population), np.hstack(household)

    def unconstrained(self, draws: xr.Dataset) -> np.ndarray:
        """(chain, draw, position) from a posterior. Paths, which it does not hold, are at their start."""
        stored = [variable for variable in self.variables if not is_path(variable)]
        transforms = [self.model.rvs_to_transforms[rv] for rv in stored]
        outputs = [
            t.forward(rv, *rv.owner.inputs) if t else rv.copy()
            for rv, t in zip(stored, transforms, strict=True)
        ]
        forward, names = interpreted(stored, outputs), [self.model.rvs_to_values[rv].name for rv in stored]
        shape = draws.sizes["chain"], draws.sizes["draw"]
        points = spread_draws(draws, shape[0] * shape[1], [rv.name for rv in stored])
        return np.reshape(
            [self.flatten(self.start | dict(zip(names, forward(p), strict=True))) for p in points],
            (*shape, -1),
        )

    def unflatten(self, position: np.ndarray) -> Point:
        return {name: position[positions] for name, positions in self.positions.items()}

    def slices(self, vector: Tensor) -> dict[Tensor, Tensor]:
        """Each value variable's stand-in."""
        return {
            value: value.type.filter_variable(vector[span_of(own)].reshape(own.shape))
            for value, own in zip(self.values, self.positions.values(), strict=True)
        }

    def of_vector(self, tensor: Tensor, vector: Tensor) -> Tensor:
        return graph_replace(tensor.copy(), self.slices(vector), strict=False)

    def with_gradient(self, logp: Tensor, with_numba: bool) -> LogpAndGradient:
        logp = rewrite_graph(logp, include=("canonicalize", "stabilize"))
        slopes = pt.grad(logp, self.values, disconnected_inputs="ignore")
        gradient = pt.concatenate([slope.ravel() for slope in slopes])
        outputs, vector = join_nonshared_inputs(self.start, [logp, gradient], self.values)
        call = threadsafe_function([vector], outputs, with_numba)

        @rejecting_overflow
        def logp_and_gradient(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = call(position)
            return float(value), slope

        try:
            logp_and_gradient(self.flatten(self.start))  # numba compiles on the first call
        except (ValueError, AssertionError, IndexError) as error:
            raise InputError(
                f"The model's density can be evaluated, but its gradient cannot: {str(error).partition('\n')[0]} "
                "Write the edited term in another way, such as with a matrix product in place of slices."
            ) from error
        return logp_and_gradient


class Density(Layout):
    """`unit_of_row` gives the household of each observation, for models with latent segments."""

    def __init__(self, model: pm.Model, unit_of_row: np.ndarray) -> None:
        self.logp, self._segment_weights = sum_out_segments(model, unit_of_row)
        self.has_segments = self._segment_weights is not None
        try:
            super().__init__(model, [v for v in model.free_RVs if v.name != LABELS], model.initial_point(0))
            (logp,) = interpreted(self.values, [self.logp])(self.start)
        except (ValueError, AssertionError, IndexError) as error:
            raise InputError(
                f"The model cannot be evaluated: {str(error).splitlines()[0]} "
                "Does each list of priors have one value per covariate, brand or state?"
            ) from error
        if not np.isfinite(logp):
            terms = listing(self.not_finite_terms(self.start))
            raise InputError(
                f"The model's log density is not finite at its starting point, in {terms}. Check the priors, and "
                "any log, root or ratio that this is computed from."
            )

    def not_finite_terms(self, point: Point) -> list[str]:
        model = self.model
        terms = model.basic_RVs + model.potentials
        values = interpreted(model.value_vars, model.logp(terms, sum=False))(self.start | point)
        return [term.name for term, own in zip(terms, values, strict=True) if not np.isfinite(own).all()]

    def compile(self, with_numba: bool = True) -> LogpAndGradient:
        logp_and_gradient = self.with_gradient(self.logp, with_numba)
        if with_numba and self.has_segments:  # drawing the segments costs a likelihood per draw
            self.expansion.segment_weights = self._weights_function(with_numba)
        return logp_and_gradient

    def _weights_function(self, with_numba: bool) -> Callable[[Point], np.ndarray] | None:
        if self._segment_weights is None:
            return None
        outputs, vector = join_nonshared_inputs(self.start, [self._segment_weights], self.values)
        call = threadsafe_function([vector], outputs, with_numba)
        call(self.flatten(self.start))
        return lambda point: call(self.flatten(point))[0]

    @cached_property
    def expansion(self) -> Expansion:
        expansion = Expansion(self.model, self.start)
        expansion.segment_weights = self._weights_function(with_numba=False)
        return expansion

    def new_store(self, chains: int, draws: int, offset: int = 0) -> DrawStore:
        return DrawStore(self.expansion, chains, draws, offset)

    def posterior(self, draws: np.ndarray, rng: np.random.Generator) -> xr.Dataset:
        """Every free and deterministic variable at `draws` (chain, draw, position)."""
        store = self.new_store(*draws.shape[:2])
        for chain, draw in np.ndindex(draws.shape[:2]):
            store.record(chain, draw, self.unflatten(draws[chain, draw]), rng)
        return store.dataset()
