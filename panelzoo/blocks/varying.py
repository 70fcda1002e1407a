"""The block that gives a model its random coefficients.

    latent_i ~ N(mean + Delta' w_i, root root'), given unit i's first purchase;   coefficients_i = link(latent_i)

`Tastes` says which terms vary, and what the link is. With a root for each of several components, the normal
becomes their mixture.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.components import mixture_with_roots
from panelzoo.blocks.first_purchases import between_and_within, conditioned_population
from panelzoo.blocks.populations import record_households_and_members, record_means, record_spreads
from panelzoo.blocks.random_coefficients import trait_shift
from panelzoo.blocks.tastes import Normals, Tastes
from panelzoo.likelihoods.fused import Tensor


def _centre(data: ChoiceData, tastes: Tastes, unit: str, mean: Tensor, priors: Any) -> Tensor:
    """(unit, varying term)."""
    shift = trait_shift(data, priors.trait_effect_sd if len(data.coords["w"]) > 1 else 0.0, tastes)
    return tastes.of_varying(mean) + (shift[data.household_of_member()] if unit == "member" else shift)


def coefficients_and_mean(
    tastes: Tastes, unit: str, mean: Tensor, root: Tensor, priors: Any, traits: bool, stretch: Any = None
) -> tuple[Tensor, Tensor]:
    """As `varying_coefficients`, with their mean over the population, which is left to the caller to record."""
    data, correlations = tastes.data, tastes.correlations
    centre = _centre(data, tastes, unit, mean, priors) if traits else tastes.of_varying(mean)
    if root.ndim == 3:
        effects = (
            [pm.modelcontext(None)["trait_effect_standardised"]]
            if traits and len(data.coords["w"]) > 1
            else []
        )
        means = pt.concatenate([tastes.of_varying(mean)[None], *effects])
        own, deviations = mixture_with_roots(data, centre, root, priors, traits, means)
    else:
        own, first = conditioned_population(
            data, unit, centre, root, (unit, "term"), priors, beside_traits=traits, tilted=correlations.tilted
        )
        deviations = Normals.around_zero(first.overall(root))
    if stretch is not None:
        own = centre + stretch[:, None] * (own - centre)
    coefficients = tastes.linked(tastes.with_fixed(own, mean))
    return coefficients, record_spreads(tastes, unit, coefficients, mean, deviations, correlations.unlisted)


def varying_coefficients(
    tastes: Tastes, unit: str, mean: Tensor, root: Tensor, priors: Any, stretch: Any = None
) -> Tensor:
    """Each unit's coefficients (unit, term) for `data.terms`, as a declared population.

    It adds the effects of the traits and of first purchases, and records the means, spreads and correlations and
    each unit's coefficients in the units of the data.

    Args:
        tastes: Which terms vary, have a sign or are in money.
        unit: "household" or "member".
        mean: The latent means of all terms, on the standardised scale.
        root: The Cholesky factor of the covariance of the terms that vary. For a mixture, one for each component.
        priors: It reads `trait_effect_sd` if there are traits, and `first_purchase_sd`.
        stretch: A factor on each unit's distance from its mean. The recorded spreads leave it out.
    """
    coefficients, average = coefficients_and_mean(tastes, unit, mean, root, priors, True, stretch)
    record_means(tastes, average)
    return coefficients


def household_and_member_coefficients(
    tastes: Tastes, mean: Tensor, own_mean: Tensor, between: Tensor, within: Tensor, priors: Any
) -> tuple[Tensor, Tensor]:
    """The households' coefficients, and what each member adds to them, with mean `own_mean`.

    As `varying_coefficients`, with the roots of the covariances `between` and `within` households.
    """
    data = tastes.data

    def level(unit: str, centre: Tensor, root: Tensor) -> tuple[Tensor, Any]:
        kind: dict[str, Any] = {
            "beside_traits": True,
            "nested": unit == "member",
            "tilted": tastes.correlations.tilted,
        }
        return conditioned_population(data, unit, centre, root, (unit, "term"), priors, **kind)

    latent, first = level("household", _centre(data, tastes, "household", mean, priors), between)
    member, own_first = level("member", tastes.of_varying(own_mean), within)
    latent, member = tastes.with_fixed(latent, mean), tastes.with_fixed(member, own_mean)
    household = tastes.linked(latent)
    if tastes.signed.any():  # the two levels add up in logs
        owner = data.household_of_member()
        member = tastes.linked(latent[owner] + member) - household[owner]
    roots = between_and_within(data, (between, first), (within, own_first))
    with_members = float(np.mean(np.asarray(data.member_of_row) >= 0))
    record_households_and_members(tastes, (household, member), mean, roots, with_members)
    return household, member
