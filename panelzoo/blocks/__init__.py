"""All that a model file needs for its graph: data as tensors, populations, priors and outcomes."""

from panelzoo.blocks.attraction_parts import (
    Errors,
    brand_intercepts,
    brand_levels,
    free_errors,
    independent_errors,
    observe_shares,
    record_errors,
    record_intercepts,
)
from panelzoo.blocks.choice_data import ChoiceData, data_tensor
from panelzoo.blocks.components import component_roots
from panelzoo.blocks.declared import in_units_of, mixed_population, normal_population
from panelzoo.blocks.first_purchases import FirstPurchase, conditioned_population
from panelzoo.blocks.heterogeneity import (
    NearlyLinear,
    Preferences,
    Responses,
    correlation_of,
    latent_segments,
    record_spread,
    refuse_signs,
    response_prior,
    responses_and_mean,
)
from panelzoo.blocks.learning_data import LearningData
from panelzoo.blocks.offer_data import Decisions, OfferData
from panelzoo.blocks.populations import record_pooled
from panelzoo.blocks.probits import ProbitVariation, preferences_and_responses
from panelzoo.blocks.random_coefficients import mean_coefficients, nested_utility, record_level, x_part
from panelzoo.blocks.restrictions import Dynamics as ShareDynamics
from panelzoo.blocks.restrictions import Restrictions, effect_basis, per_instrument
from panelzoo.blocks.share_data import ShareData
from panelzoo.blocks.tastes import Tastes, Variation
from panelzoo.blocks.timing_data import TimingData
from panelzoo.blocks.timing_heterogeneity import Population
from panelzoo.blocks.varying import household_and_member_coefficients, varying_coefficients
from panelzoo.data_loaders.panels import names
from panelzoo.errors import InputError, unknown
from panelzoo.likelihoods.choice import Choice, Kernel, TwoStateChoice
from panelzoo.likelihoods.covariance import inverse_wishart_cholesky, lkj_cholesky
from panelzoo.likelihoods.fused import Tensor
from panelzoo.likelihoods.half_t_covariance import half_t_cholesky
from panelzoo.likelihoods.household_dot import household_dot
from panelzoo.likelihoods.learning import BestOrNothing, Dynamics, LearnedUtility, filtered
from panelzoo.likelihoods.purchases import ContinuousPurchase, DiscretePurchase, log_preference
from panelzoo.likelihoods.rules import RuleMixture, log_probit, log_rule_weights
from panelzoo.likelihoods.spells import Spell

__all__ = [
    "BestOrNothing", "Choice", "ChoiceData", "ContinuousPurchase", "Decisions", "DiscretePurchase", "Dynamics",
    "Errors", "FirstPurchase", "InputError", "Kernel", "LearnedUtility", "LearningData", "NearlyLinear",
    "OfferData", "Population", "Preferences", "ProbitVariation", "Responses", "Restrictions", "RuleMixture",
    "ShareData", "ShareDynamics", "Spell", "Tastes", "Tensor", "TimingData", "TwoStateChoice", "Variation",
    "brand_intercepts", "brand_levels", "component_roots", "conditioned_population", "correlation_of",
    "data_tensor", "effect_basis", "filtered", "free_errors", "half_t_cholesky",
    "household_and_member_coefficients", "household_dot", "in_units_of", "independent_errors",
    "inverse_wishart_cholesky", "latent_segments", "lkj_cholesky", "log_preference", "log_probit",
    "log_rule_weights", "mean_coefficients", "mixed_population", "names", "nested_utility", "normal_population",
    "observe_shares", "per_instrument", "preferences_and_responses", "record_errors", "record_intercepts",
    "record_level", "record_pooled", "record_spread", "refuse_signs", "response_prior", "responses_and_mean",
    "unknown", "varying_coefficients", "x_part",
]  # fmt: skip
