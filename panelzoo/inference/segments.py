"""Latent segments: summed out for sampling, drawn back afterwards, and given the same labels in every draw."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import ancestors, graph_replace
from scipy.optimize import linear_sum_assignment

from panelzoo.blocks.choice_data import data_tensor
from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.errors import InputError
from panelzoo.inference.graphs import dims_of
from panelzoo.likelihoods.fused import Tensor

LABELS = "household_segment"


def sum_out_segments(model: pm.Model, unit_of_row: np.ndarray) -> tuple[Tensor, Tensor | None]:
    """The log density of the continuous variables, and each household's (household, segment) log weights."""
    for variable in model.free_RVs:
        if variable.dtype.startswith("int") and variable.name != LABELS:
            raise InputError(f"{variable.name!r} is discrete. Sum it out, or use `latent_segments`.")
    if LABELS not in model.named_vars:
        return model.logp(), None
    labels = model.rvs_to_values[model[LABELS]]
    households = len(model.coords["household"])
    household = data_tensor("household_of_row", unit_of_row)
    variables = model.basic_RVs + model.potentials
    rest, by_household = [], []
    for variable, term in zip(variables, model.logp(variables, sum=False), strict=True):
        leading = dims_of(model, variable)[:1]
        if labels not in ancestors([term]):
            rest.append(term.sum())
        elif leading in [("household",), ("obs",)]:
            rows = term.sum(axis=tuple(range(1, term.ndim)))
            by_household.append(
                rows if leading == ("household",) else pt.zeros(households)[household].inc(rows)
            )
        else:
            raise InputError(
                f"{variable.name!r} depends on the segments, so its first dim must be obs or household."
            )
    joint = sum(by_household)
    weights = pt.stack(
        [
            graph_replace(joint, {labels: pt.as_tensor(np.full(households, segment))})
            for segment in range(len(model.coords["segment"]))
        ],
        axis=1,
    )
    return sum(rest) + pt.logsumexp(weights, axis=1).sum(), weights


def relabel(posterior: xr.Dataset) -> xr.Dataset:
    """Permute the segments of each draw to match the other draws, the largest segment first.

    This is sound for priors that treat the segments alike. Chains in different modes stay different.
    """
    # Without shares, the segments have names. A mixture of normals has a mean for each, and keeps no labels.
    if "segment_share" not in posterior or not (LABELS in posterior or "segment_mean" in posterior):
        return posterior
    segmented = [str(name) for name, values in posterior.items() if "segment" in values.dims]
    draws = {name: posterior[name].transpose("chain", "draw", "segment", ...) for name in segmented}
    shape = draws["segment_share"].shape
    flat = {
        name: values.values.reshape(-1, shape[2], values.size // np.prod(shape))
        for name, values in draws.items()
    }
    telling = [name for name in segmented if not name.endswith(("_raw", "_packed", EFFECT_ENDING))]
    features = np.concatenate([flat[name] for name in telling], axis=2)
    rows = np.arange(len(features))[:, None]

    centre, scale = features[-1], features.std(axis=(0, 1)) + 1e-12
    for _ in range(4):
        distance = (((centre[None, :, None] - features[:, None]) / scale) ** 2).sum(axis=3)
        order = np.array([linear_sum_assignment(costs)[1] for costs in distance])
        matched = features[rows, order]
        centre = matched.mean(axis=0)
        scale = (matched - centre).std(axis=(0, 1)) + 1e-12
    order = order[:, np.argsort(-flat["segment_share"][rows, order].mean(axis=(0, 2)))]

    changes = {
        name: values.copy(data=flat[name][rows, order].reshape(values.shape)).transpose(*posterior[name].dims)
        for name, values in draws.items()
    }
    if LABELS not in posterior:
        return posterior.assign(changes)
    labels = posterior[LABELS]
    renamed = np.argsort(order, axis=1)[rows, labels.values.reshape(len(rows), -1)]
    return posterior.assign(
        {**changes, LABELS: labels.copy(data=renamed.reshape(labels.shape).astype(labels.dtype))}
    )
