"""Whether a choice panel can identify a model's coefficients."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError, listing


def _first_redundant(columns: np.ndarray, labels: Sequence[str], given: int) -> tuple[str, list[str]] | None:
    """The first column after the `given` ones that earlier columns reproduce, and which those are."""
    cross = columns.T @ columns
    length = np.sqrt(np.where(np.diag(cross) > 0, np.diag(cross), 1.0))
    cross /= np.outer(length, length)
    for k in range(given, len(labels)):
        weights = np.linalg.lstsq(cross[:k, :k], cross[:k, k], rcond=1e-12)[0]
        if cross[k, k] - weights @ cross[:k, k] < 1e-10:
            return labels[k], list(
                dict.fromkeys(labels[int(i)] for i in np.flatnonzero(np.abs(weights) > 1e-5))
            )
    return None


def refuse_redundant(
    source: str,
    columns: np.ndarray,
    labels: Sequence[str],
    given: int,
    flag: str,
    constant: str = "is constant",
) -> None:
    if found := _first_redundant(columns, labels, given):
        column, others = found
        problem = f"is collinear with {listing(others)}" if others else constant
        raise InputError(
            f"{source}, column {column!r}, all fitted rows: it {problem}, so its effect cannot be estimated. "
            f"Leave it out of {flag}."
        )


def never_chosen(panel: xr.Dataset) -> list[str]:
    """A warning, if there are such brands."""
    chosen = set(panel["choice"].values)
    brands = [brand for k, brand in enumerate(names(panel, "brand")) if k not in chosen]
    return [f"{len(brands)} brand(s) never chosen, so only the prior bounds them: {listing(brands)}."] * bool(
        brands
    )


def check_identified(panel: xr.Dataset) -> list[str]:
    """Refuse covariates without information of their own; return warnings that still allow a fit."""
    source, brands = panel.attrs["source"], names(panel, "brand")
    if len(brands) < 2:
        raise InputError(f"{source}, column 'brand': only {brands[0]!r} occurs, and a choice needs two.")
    available, choice, marketing = (
        panel["available"].values,
        panel["choice"].values,
        panel["marketing"].values,
    )

    # Only differences between the brands of one occasion bear on the choice.
    occasion, brand = np.nonzero(available)
    dummies = np.eye(len(brands))
    differences = np.hstack(
        [
            dummies[brand] - dummies[choice[occasion]],
            marketing[occasion, brand] - marketing[occasion, choice[occasion]],
        ]
    )
    labels = ["the brand intercepts"] * len(brands) + names(panel, "x")
    refuse_redundant(
        source, differences, labels, len(brands), "--x", "never differs between the brands of an occasion"
    )
    traits = panel["traits"].values - panel["traits"].values[0]
    refuse_redundant(source, traits - traits.mean(axis=0), names(panel, "w"), 0, "--w")

    warnings = suspect_columns(panel)
    if alone := int((available.sum(axis=1) == 1).sum()):
        warnings.append(f"{alone:,} occasion(s) offer one brand only and say nothing about preferences.")
    return warnings


def suspect_columns(panel: xr.Dataset) -> list[str]:
    """Brands and covariates whose effects the choices push without limit."""
    available, choice, warnings = panel["available"].values, panel["choice"].values, never_chosen(panel)
    for k, covariate in enumerate(names(panel, "x")):
        values = panel["marketing"].values[:, :, k]
        if (np.where(available, values, -np.inf).argmax(axis=1) == choice).all() and len(choice) > 20:
            warnings.append(
                f"The chosen brand always has the highest {covariate!r}: does it record the choice?"
            )
    return warnings
