"""One attraction model across the entry or exit of a brand, in which the incumbents' parameters may shift.

Fok (2003), equations (3.1)-(3.4). With D_t = 1 from the week of the change on:

    log A_it = (mu_i + D_t dmu_i) + sum_j (beta_ji + D_t dbeta_ji)' x_jt + e_it,   e_t ~ N(0, Sigma(D_t))

Each of the intercepts, each instrument's effect and the covariance may shift or not. Lags and
restrictions are as in `attraction`; the lagged terms do not shift. The thesis has no lags, and then a slow
swing of the shares passes for a shift.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import helmert

from panelzoo.blocks import (
    Errors,
    Restrictions,
    ShareData,
    effect_basis,
    free_errors,
    observe_shares,
    record_errors,
    unknown,
)
from panelzoo.models import attraction as general
from panelzoo.simulators.shares import EntrySimulation, simulate_entry

MODEL = "brand-entry"  # gives a copy of this file the same loader, scores and report
Simulation, simulate = EntrySimulation, simulate_entry


@dataclass(frozen=True)
class Priors(general.Priors):
    intercept_shift_sd: float = 0.5
    effect_shift_sd: float = 0.25
    covariance_shift_sd: float = 0.7  # of the change in a log variance


PAPER_PRIORS = Priors(error_scale=0.01)


@dataclass(frozen=True)
class Options(general.Options):
    covariance: Literal["NR"] = "NR"
    shifts: list[str] | None = None  # of: intercepts, covariance, the instruments; or none. Default: all
    break_week: str | None = None  # default: the week in which the brands change

    def shifting(self, instruments: list[str]) -> list[str]:
        parts = ["intercepts", *instruments, "covariance"]
        for part in set(self.shifts or ()) - {*parts, "none"}:
            raise unknown("shift", part, [*parts, "none"])
        return [part for part in parts if self.shifts is None or part in self.shifts]


PAPER_OPTIONS = Options(lags=0)


def shift_basis(form: Restrictions, k: int, brands: int, incumbents: int) -> np.ndarray:
    return effect_basis(form.effects[k], brands, among=incumbents)


def shifted_errors(before: Errors, size: int, contrasts: int, sd: float) -> Errors:
    """Errors before and after. The incumbents' whitened errors get covariance exp(S), S symmetric and normal."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), contrasts, contrasts))
    basis[np.arange(len(rows)), rows, columns] = np.where(rows == columns, 0.5, np.sqrt(0.5))
    change = pt.tensordot(
        pm.Normal("covariance_shift_raw", 0.0, sd, shape=len(rows)), basis + basis.mT, axes=1
    )
    # exp(-S / 2) by scaling and squaring
    small, factor = -change / 64, np.eye(contrasts)
    for order in (5, 4, 3, 2, 1):
        factor = np.eye(contrasts) + small @ factor / order
    for _ in range(5):
        factor = factor @ factor
    whitener, log_diagonal = factor @ before.whitener[0], before.log_diagonal[0] - pt.diagonal(change) / 2
    return Errors(pt.stack([before.whitener[0], whitener]), pt.stack([before.log_diagonal[0], log_diagonal]))


def build(data: ShareData, priors: Priors, options: Options) -> pm.Model:
    instruments, brands, incumbents = data.coords["x"], len(data.coords["brand"]), data.design.incumbents or 0
    form, shifts = options.restrictions(instruments), options.shifting(instruments)

    with pm.Model(coords=data.coords) as model:
        attraction, effects, feedback = general.effects_and_dynamics(data, priors, form)
        general.record_own_effects(data, form, effects, feedback)
        if "intercepts" in shifts:
            contrasts = pm.Normal(
                "intercepts_shift_raw", 0.0, priors.intercept_shift_sd, shape=incumbents - 1
            )
            shift = pm.Deterministic(
                "intercept_shift", contrasts @ helmert(brands)[: incumbents - 1], dims="brand"
            )
            attraction += data.after[:, None] * shift
        for k, instrument in enumerate(instruments):
            if instrument in shifts:
                basis = shift_basis(form, k, brands, incumbents)
                shift = general.restricted(f"x{k}_shift", [basis], priors.effect_shift_sd)
                attraction += data.after[:, None] * general.acting_on(shift, data.marketing[:, :1, :, k])
                effects = effects[0, k].inc(shift[0] / data.x_scale[k])
        general.record_own_effects(data, form, effects, feedback, suffix="_after")

        errors, group = free_errors(data, priors.error_dof, priors.error_scale), data.market
        record_errors(data, errors.whitener)
        if "covariance" in shifts:
            errors, group = (
                shifted_errors(errors, incumbents - 1, brands - 1, priors.covariance_shift_sd),
                data.after,
            )
            record_errors(data, errors.whitener[1:], "error_after")
        observe_shares(data, attraction, errors, group)
    return model
