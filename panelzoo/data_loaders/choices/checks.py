"""Whether a choice panel can identify a model's coefficients, and agrees with the signs that it forces."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linprog

from panelzoo.data_loaders.audit.flaws import flaw
from panelzoo.data_loaders.choices.audit import CLEAR, pooled_logit
from panelzoo.data_loaders.choices.terms import Term
from panelzoo.data_loaders.files.table import plain_name
from panelzoo.data_loaders.panels import fault_in, names
from panelzoo.errors import InputError, listing

_CONSTRAINTS, _MOST_ROUNDS = 500, 20
_AS_A_TRAIT = " A trait of the household can enter through --by-brand or --interact."


def _first_redundant(columns: np.ndarray, labels: Sequence[str], given: int) -> tuple[str, list[str]] | None:
    """The first column after the `given` ones that earlier columns reproduce, and which those are."""
    cross = columns.T @ columns
    length = np.sqrt(np.where(np.diag(cross) > 0, np.diag(cross), 1.0))
    cross /= np.outer(length, length)
    for k in range(given, len(labels)):
        weights = np.linalg.lstsq(cross[:k, :k], cross[:k, k], rcond=1e-12)[0]
        if cross[k, k] - weights @ cross[:k, k] < 1e-10:
            return labels[k], list(dict.fromkeys(compress(labels, np.abs(weights) > 1e-5)))
    return None


def refuse_redundant(
    panel: xr.Dataset, columns: np.ndarray, labels: Sequence[str], given: int, flag: str, gaps: bool = False
) -> None:
    """`gaps` says that the `columns` are differences between the brands of an occasion."""
    if not (found := _first_redundant(columns, labels, given)):
        return
    (column, others), remedy = found, f"Leave it out of {flag}."
    problem = f"is collinear with {listing(others)}" if others else "is constant"
    if gaps and not others:
        if column.endswith("]"):
            remedy = "If that level is not among the fitted rows, hold out less or merge it with another."
        problem, remedy = "never differs between the brands of an occasion", remedy + _AS_A_TRAIT
    raise InputError(
        f"{panel.attrs['source']}, column {column!r}, all fitted rows: it {problem}, so its effect cannot be "
        f"estimated. {remedy}"
    )


def refuse_redundant_traits(panel: xr.Dataset) -> None:
    traits = panel["traits"].values - panel["traits"].values[0]
    refuse_redundant(panel, traits - traits.mean(axis=0), names(panel, "w"), 0, "--w")


def never_chosen(panel: xr.Dataset) -> list[str]:
    """A warning, if there are such brands."""
    chosen = set(panel["choice"].values)
    brands = [brand for k, brand in enumerate(names(panel, "brand")) if k not in chosen]
    warning = f"{len(brands)} brand(s) never chosen, so only the prior bounds them: {listing(brands)}."
    return [warning] * bool(brands)


def _unbounded_direction(differences: np.ndarray) -> np.ndarray | None:
    """Coefficients under which no rival beats the chosen brand and some lose, from (rival - chosen, term)."""
    rows = differences / np.maximum(np.abs(differences).max(axis=0), 1e-300)
    held, size = rows[:: max(1, len(rows) // _CONSTRAINTS)], rows.shape[1]
    for _ in range(_MOST_ROUNDS):
        # The smallest such coefficients involve the fewest terms. They are split into two positive parts.
        limits = np.vstack([held, rows.sum(axis=0)])
        found = linprog(np.ones(2 * size), np.c_[limits, -limits], np.r_[np.zeros(len(held)), -len(rows)])
        if found.status:
            return None
        direction = found.x[:size] - found.x[size:]
        direction /= np.abs(direction).max()
        if (leads := rows @ direction).max() < 1e-7:
            return direction
        held = np.vstack([held, rows[np.argsort(-leads)[:_CONSTRAINTS]]])
    return None


def _separation(differences: np.ndarray, labels: Sequence[str]) -> list[str]:
    """A warning, if the likelihood keeps rising as some coefficients grow."""
    alone = (differences.max(axis=0) <= 0) != (differences.min(axis=0) >= 0)
    if not alone.any():
        direction = _unbounded_direction(differences)
        alone = alone if direction is None else np.abs(direction) > 1e-6
    terms = listing(dict.fromkeys(labels[k] for k in np.flatnonzero(alone)[::-1]), 8)
    return [
        f"WARNING: some or all choices are predicted perfectly by {terms}, so only the prior limits the size of "
        "those effects. Check that no column records the choice or availability; else drop a term or merge levels."
    ] * bool(terms)


def check_identified(panel: xr.Dataset, intercepts: bool = True) -> list[str]:
    """Refuse covariates without information of their own; return warnings that still allow a fit."""
    if len(brands := names(panel, "brand")) < 2:
        raise fault_in(panel, f"only {brands[0]!r} occurs, and a choice needs two.", "brand")
    available = panel["available"].values
    choice = panel["choice"].values
    marketing = panel["marketing"].values

    # Only differences between the brands of one occasion bear on the choice.
    occasion, brand = np.nonzero(available)
    dummies = np.eye(len(brands), len(brands) * intercepts)
    gaps = marketing[occasion, brand] - marketing[occasion, choice[occasion]]
    differences = np.hstack([dummies[brand] - dummies[choice[occasion]], gaps])
    labels = ["the brand intercepts"] * dummies.shape[1] + names(panel, "x")
    refuse_redundant(panel, differences, labels, dummies.shape[1], "--x", gaps=True)
    refuse_redundant_traits(panel)

    warnings = suspect_columns(panel, intercepts)
    # A brand that is never chosen has a warning of its own.
    if (rivals := (brand != choice[occasion]) & (np.isin(brand, choice) | (not intercepts))).any():
        warnings += _separation(differences[rivals], labels)
    if alone := int((available.sum(axis=1) == 1).sum()):
        warnings.append(f"{alone:,} occasion(s) offer one brand only and say nothing about preferences.")
    return warnings


def suspect_columns(panel: xr.Dataset, intercepts: bool = True) -> list[str]:
    """Brands and covariates whose effects the choices push without limit."""
    available, choice = panel["available"].values, panel["choice"].values
    warnings = never_chosen(panel) * intercepts
    for k, covariate in enumerate(names(panel, "x")):
        values = panel["marketing"].values[:, :, k]
        if (np.where(available, values, -np.inf).argmax(axis=1) == choice).all() and len(choice) > 20:
            warnings.append(
                f"The chosen brand always has the highest {covariate!r}: does it record the choice?"
            )
    return warnings


def forced_signs(terms: Sequence[Term], price: str, options: Any) -> list[float]:
    """1, -1 or 0 for each term. An option names a term, or a column for all of its terms."""
    negative = [*getattr(options, "negative", ()), *[price] * getattr(options, "wtp_space", False)]
    sides = [{*map(plain_name, own)} for own in (getattr(options, "positive", ()), negative)]
    named = ({plain_name(term.label), plain_name(term.attribute)} for term in terms)
    return [float(bool(own & sides[0]) - bool(own & sides[1])) for own in named]


def contradicted_signs(panel: xr.Dataset, signs: Sequence[float], intercepts: bool) -> list[str]:
    """A failure for each of the panel's covariates whose effect is plainly on the other side of zero."""
    if not np.any(signs):
        return []
    data = (panel[name].values for name in ("marketing", "available", "choice", "household"))
    evidence = np.divide(*pooled_logit(*data, intercepts=intercepts))
    return [
        flaw(
            "support",
            f"{panel.attrs['source']}, column {name!r}, all fitted rows: its effect is forced to be "
            f"{'positive' if sign > 0 else 'negative'}, but the choices show the other sign, by {abs(z):.0f} standard "
            "errors. Leave out --negative, --positive or --wtp-space, or negate the column if it is money received.",
        )
        for name, sign, z in zip(names(panel, "x"), signs, evidence, strict=True)
        if sign * z < -CLEAR
    ]
