"""Utilities that follow valuations which a household carries over and updates, and the choices they imply."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.gradient import DisconnectedType, grad_not_implemented

from panelzoo.likelihoods.fused import FusedOp, KernelCall, Tensor
from panelzoo.likelihoods.kernels.kalman import filter_utilities


class Dynamics(NamedTuple):
    """m_t = carry * Q_t-1 + drift_t + waiting[periods since the last purchase - 1], as tensors or arrays."""

    carry: Any  # (household, brand)
    initial: Any  # (household, brand): Q_0
    drift: Any  # (obs, brand)
    waiting: Any  # (household, periods)
    covariance: Any  # of (v, u); or of v alone, (brand, brand), where there is no utility error
    always: Any  # whether valuations are updated in every period, not only on purchase
    first: Any  # (household + 1): each household's first row, then the number of rows
    available: Any  # (obs, brand)

    def omega(self) -> Any:
        """The covariance of (v, u), singular without a utility error."""
        if isinstance(self.covariance, np.ndarray):
            return np.tile(self.covariance, [2 * self.drift.shape[1] // len(self.covariance)] * 2)
        joint = self.covariance.type.shape[0] == 2 * self.available.type.shape[1]
        return self.covariance if joint else pt.tile(self.covariance, (2, 2))

    def factors(self) -> tuple[np.ndarray, ...]:
        """For arrays: L, A, R and S such that u = L z and v = A z + R e with updating, or v = S e without."""
        omega, size = self.omega(), self.drift.shape[1]
        own, root = np.linalg.cholesky(omega[:size, :size]), np.linalg.cholesky(omega[size:, size:])
        shared = np.linalg.solve(root, omega[size:, :size]).T
        values, vectors = np.linalg.eigh(omega[:size, :size] - shared @ shared.T)
        return root, shared, vectors * np.sqrt(np.maximum(values, 0)), own


class KalmanFilter(FusedOp):
    """From (carry, initial, drift, omega, utility, updates, first), with the valuations integrated out.

    Returns the log density (1), its gradient in the first five inputs, and the valuations' smoothed mean
    and variance.
    """

    input_types = (*[("float64", 2)] * 5, ("bool", 1), ("int64", 1))

    def output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
        return [(1,), *shapes[:5], shapes[4], shapes[4]]

    def call(self) -> KernelCall:
        return filter_utilities, ()

    def twin(self, *inputs: Tensor) -> list[Tensor]:
        """One scan over all rows, which restarts at each household's first."""
        real = carry, initial, drift, omega, utility = [tensor.copy() for tensor in inputs[:5]]
        (updates, first), size = inputs[5:], utility.shape[1]
        opens = pt.zeros(utility.shape[0])[first[:-1]].set(1.0)
        household = pt.cumsum(opens).astype(int) - 1
        symmetric = (omega + omega.T) / 2
        blocks = symmetric[:size, :size], symmetric[:size, size:], symmetric[size:, size:]

        def forward(
            new: Any, g: Any, q0: Any, c: Any, u: Any, d: Any, mean: Any, variance: Any, *omegas: Any
        ) -> Any:
            forecast, prior = g * (new * q0 + (1 - new) * mean) + c, (1 - new) * pt.outer(g, g) * variance
            precision, shared = pt.linalg.inv(prior + omegas[2]), prior + d * omegas[1]
            gain, scaled = shared @ precision, precision @ (u - forecast)
            logp = 0.5 * (pt.log(pt.linalg.det(precision / (2 * np.pi))) - scaled @ (u - forecast))
            return (
                forecast + shared @ scaled,
                prior + omegas[0] - gain @ shared.T,
                logp,
                gain,
                precision,
                scaled,
            )

        def backward(
            new: Any, g: Any, mean: Any, variance: Any, gain: Any, f: Any, scaled: Any, r: Any, n: Any
        ) -> Any:
            rest, g = pt.eye(r.shape[0]) - gain, (1 - new) * g
            smoothed = mean + variance @ r, pt.diagonal(variance - variance @ n @ variance)
            return g * (scaled + rest.T @ r), pt.outer(g, g) * (f + rest.T @ n @ rest), *smoothed

        zeros = [pt.zeros(size), pt.zeros((size, size))]
        unshaped = [
            pt.tensor(dtype="float64", shape=(None,) * zero.ndim).type.filter_variable(zero) for zero in zeros
        ]
        rows = [opens, carry[household], initial[household], drift, utility, updates]
        mean, variance, logp, *rest = pytensor.scan(
            forward, rows, [*unshaped, *[None] * 4], list(blocks), return_updates=False
        )
        reverse = [tensor[::-1] for tensor in (opens, carry[household], mean, variance, *rest)]
        smoothed = pytensor.scan(backward, reverse, [*unshaped, None, None], return_updates=False)[2:]
        return [logp.sum()[None], *pt.grad(logp.sum(), real), *(tensor[::-1] for tensor in smoothed)]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[k < 5] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            pulled = [grad_not_implemented(self, k, inputs[k]) for k in range(5)]
        else:
            pulled = [cotangents[0][0] * slope for slope in outputs[1:6]]
        return [*pulled, DisconnectedType()(), DisconnectedType()()]


def best_or_nothing(utility: Tensor, available: Tensor) -> Tensor:
    """The available brand with the highest positive utility, or else the position after the last."""
    offered = pt.where(available, utility, -np.inf)
    return pt.where(offered.max(axis=-1) > 0, offered.argmax(axis=-1), utility.shape[-1])


def filtered(utility: Tensor, dynamics: Dynamics) -> list[Tensor]:
    """The outputs of `KalmanFilter`, with the purchases that the utilities themselves imply."""
    bought, first = best_or_nothing(utility, dynamics.available) < utility.shape[1], dynamics.first
    row, household = pt.arange(utility.shape[0]), pt.repeat(pt.arange(first.shape[0] - 1), pt.diff(first))
    last_purchase = pt.concatenate([[-1], bought.nonzero()[0]])[pt.cumsum(bought * 1) - bought]
    waited = row - pt.maximum(last_purchase + 1, first[household])
    drift = dynamics.drift + dynamics.waiting[household, waited][:, None]
    updates = bought | dynamics.always
    return KalmanFilter()(dynamics.carry, dynamics.initial, drift, dynamics.omega(), utility, updates, first)


def simulate_utilities(dynamics: Dynamics, rng: np.random.Generator, copies: int = 1) -> np.ndarray:
    """(copy, obs, brand), from arrays. The random numbers used do not depend on the parameters."""
    root, shared, rest, own = dynamics.factors()
    lengths, utility = np.diff(dynamics.first), np.empty((copies, *dynamics.drift.shape))
    valuation, waited = np.tile(dynamics.initial, (copies, 1, 1)), np.zeros((copies, len(lengths)), int)
    for period in range(lengths.max()):
        h = np.flatnonzero(lengths > period)
        row = dynamics.first[h] + period
        mean = (
            dynamics.carry[h] * valuation[:, h]
            + dynamics.drift[row]
            + dynamics.waiting[h, waited[:, h]][..., None]
        )
        z, e = rng.standard_normal((2, *mean.shape))
        utility[:, row] = now = mean + z @ root.T
        bought = ((now > 0) & dynamics.available[row]).any(axis=2)
        valuation[:, h] = mean + np.where(
            (bought | dynamics.always)[..., None], z @ shared.T + e @ rest.T, e @ own.T
        )
        waited[:, h] = np.where(bought, 0, waited[:, h] + 1)
    return utility


class ChoiceCone(Transform):
    """Unconstrained numbers to the utilities under which the observed choices are made."""

    name = "cone"
    ndim_supp = 2

    def __init__(self, choice: Tensor, available: Tensor) -> None:
        self.chosen, self.available = pt.eq(pt.arange(available.shape[1]), choice[:, None]), available

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        margin = pt.softplus(value)
        top = (margin * self.chosen).sum(axis=-1, keepdims=True)
        return pt.where(self.chosen, margin, pt.where(self.available, top - margin, value))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        top = (value * self.chosen).sum(axis=-1, keepdims=True)
        margin = pt.maximum(pt.where(self.chosen, value, top - value), 1e-300)
        return pt.where(self.available, margin + pt.log1mexp(-margin), value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return -(self.available * pt.softplus(-value)).sum(axis=(-2, -1))


def dynamics_of(utility: Tensor) -> Dynamics:
    """The parameters of a `LearnedUtility`."""
    return Dynamics(*utility.owner.op.dist_params(utility.owner)[:-1])


def LearnedUtility(name: str, dynamics: Dynamics, choice: Tensor, **kwargs: Any) -> Tensor:
    """All households' utilities (obs, brand). The observed `choice` only tells samplers where to look."""

    def support_point(rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        return 2.0 * pt.eq(pt.arange(parameters[-2].shape[1]), parameters[-1][:, None]) - 1.0

    return pm.CustomDist(
        name,
        *dynamics,
        choice,
        logp=lambda value, *parameters: filtered(value, Dynamics(*parameters[:-1]))[0][0],
        random=lambda *parameters, rng, size: simulate_utilities(Dynamics(*parameters[:-1]), rng)[0],
        support_point=support_point,
        signature="(h,j),(h,j),(n,j),(h,t),(k,k),(),(f),(n,j),(n)->(n,j)",
        class_name="LearnedUtility",
        transform=ChoiceCone(choice, dynamics.available),
        **kwargs,
    )


def BestOrNothing(name: str, utility: Tensor, available: Tensor, **kwargs: Any) -> Tensor:
    """The choice that the utilities imply, as a variable that can be observed."""

    def draw(utility: np.ndarray, available: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
        return choices_from(utility, available)

    return pm.CustomDist(
        name,
        utility,
        available,
        logp=lambda value, *parameters: pt.where(pt.eq(value, best_or_nothing(*parameters)), 0.0, -np.inf),
        random=draw,
        support_point=lambda rv, size, *parameters: best_or_nothing(*parameters),
        signature="(j),(j)->()",
        dtype="int64",
        class_name="BestOrNothing",
        **kwargs,
    )


def choices_from(utility: np.ndarray, available: np.ndarray) -> np.ndarray:
    """`best_or_nothing` for arrays."""
    offered = np.where(available, utility, -np.inf)
    return np.where(offered.max(axis=-1) > 0, offered.argmax(axis=-1), utility.shape[-1])
