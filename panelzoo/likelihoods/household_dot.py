"""Covariates times each household's own coefficients, without an occasion-sized copy of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType

from panelzoo.likelihoods.fused import FusedOp, KernelCall, Tensor
from panelzoo.likelihoods.kernels.jit import Width, kernel, unrolled


@kernel
def _check(design: np.ndarray, coefficients: np.ndarray, household: np.ndarray) -> None:
    bad = len(design) not in (1, len(household)) or design.shape[2] != coefficients.shape[1]
    for h in household:
        bad |= (h < 0) | (h >= coefficients.shape[0])
    if bad:
        raise ValueError("covariates, coefficients and households do not fit each other")


@kernel
def _forward(
    brands: Width, terms: Width, design: np.ndarray, coefficients: np.ndarray, household: np.ndarray
) -> np.ndarray:
    _check(design, coefficients, household)
    utility, stride = np.empty((len(household), design.shape[1])), len(design) > 1
    for n in range(len(household)):
        h, row = np.uintp(household[n]), np.uintp(n * stride)
        if not stride and n and household[n] == household[n - 1]:
            for j in range(design.shape[1]):
                utility[n, j] = utility[n - 1, j]
            continue
        for j in range(len(brands) or design.shape[1]):
            value = 0.0
            for k in range(len(terms) or design.shape[2]):
                value += design[row, j, k] * coefficients[h, k]
            utility[n, j] = value
    return utility


@kernel
def _backward(
    brands: Width,
    terms: Width,
    design: np.ndarray,
    coefficients: np.ndarray,
    household: np.ndarray,
    slope: np.ndarray,
) -> np.ndarray:
    _check(design, coefficients, household)
    gradient, stride = np.zeros(coefficients.shape), len(design) > 1
    for n in range(len(household)):
        h, row = np.uintp(household[n]), np.uintp(n * stride)
        for k in range(len(terms) or design.shape[2]):
            value = 0.0
            for j in range(len(brands) or design.shape[1]):
                value += design[row, j, k] * slope[n, j]
            gradient[h, k] += value
    return gradient


class _Unrolled(FusedOp):
    __props__ = ("brands", "terms")

    def __init__(self, brands: int | None, terms: int | None) -> None:
        self.brands, self.terms = brands, terms
        self.widths = unrolled(brands), unrolled(terms)


class HouseholdDot(_Unrolled):
    input_types = (("float64", 3), ("float64", 2), ("int64", 1))

    def output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
        return [(shapes[2][0], shapes[0][1])]

    def call(self) -> KernelCall:
        return _forward, self.widths

    def twin(self, *inputs: Tensor) -> list[Tensor]:
        design, coefficients, household = inputs
        return [(design * coefficients[household][:, None, :]).sum(axis=-1)]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [True], [False]]

    def pullback(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Any) -> list[Tensor]:
        (design, coefficients, household), (slope,) = inputs, cotangents
        of_design = slope[:, :, None] * coefficients[household][:, None, :]
        return [
            of_design.sum(axis=0, keepdims=True) if design.broadcastable[0] else of_design,
            HouseholdDotGradient(self.brands, self.terms)(*inputs, slope),
            DisconnectedType()(),
        ]


class HouseholdDotGradient(_Unrolled):
    input_types = (*HouseholdDot.input_types, ("float64", 2))

    def output_shapes(self, shapes: Sequence[Sequence[Any]]) -> list[Sequence[Any]]:
        return [shapes[1]]

    def call(self) -> KernelCall:
        return _backward, self.widths

    def twin(self, *inputs: Tensor) -> list[Tensor]:
        design, coefficients, household, slope = inputs
        return [pt.zeros_like(coefficients)[household].inc((design * slope[:, :, None]).sum(axis=1))]


def behind_dummies(dummies: np.ndarray, rest: Tensor) -> Tensor:
    """A design whose first terms are the same (brand, term) on all occasions. `household_dot` never builds it."""
    design = pt.concatenate([pt.broadcast_to(dummies, (rest.shape[0], *dummies.shape)), rest], axis=2)
    design.tag.parts = dummies[None], rest
    return design


def household_dot(design: Tensor, coefficients: Tensor, household: Tensor) -> Tensor:
    """sum_k design[n, j, k] * coefficients[household[n], k], as (occasion, brand)."""
    design = pt.as_tensor_variable(design)
    if parts := getattr(design.tag, "parts", None):
        dummies, rest = parts
        intercepts, slopes = coefficients[:, : dummies.shape[2]], coefficients[:, dummies.shape[2] :]
        return household_dot(dummies, intercepts, household) + household_dot(rest, slopes, household)
    return HouseholdDot(*design.type.shape[1:])(design, coefficients, household)
