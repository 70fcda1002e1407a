"""A model that the package has never seen: logit choice in which each household has its own scale of utility.

U_ijt = exp(s_i) (X_ijt' beta + delta y_ij,t-1) + alpha_ij + e_ijt,   (alpha_i, s_i) ~ N((alpha, 0), Sigma)
"""

from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt

from panelzoo.blocks.choice_data import ChoiceData
from panelzoo.blocks.declared import normal_population
from panelzoo.likelihoods.choice import Choice
from panelzoo.likelihoods.covariance import lkj_cholesky


@dataclass(frozen=True)
class Priors:
    mean_sd: float = 5.0
    spread_scale: float = 2.5


@dataclass(frozen=True)
class Options:
    pass


def build(data: ChoiceData, priors: Priors, options: Options) -> pm.Model:
    terms = [*data.coords["nonbase_brand"], "log_scale"]
    with pm.Model(coords={**data.coords, "term": terms}) as model:
        intercept = pm.Normal("intercept", 0, priors.mean_sd, dims="nonbase_brand")
        beta = pm.Normal("beta", 0, priors.mean_sd, dims="x")
        habit = pm.Normal("state_dependence", 0, priors.mean_sd)
        sd = pm.HalfNormal("household_sd", priors.spread_scale, dims="term")
        root = sd[:, None] * lkj_cholesky("household_correlation", len(terms), 1.5)
        own = normal_population(
            data, "household", pt.concatenate([intercept, [0.0]]), root, ("household", "term")
        )
        own = own[data.household]
        marketing = (data.marketing * beta).sum(axis=2) + habit * data.bought_last
        utility = pt.exp(own[:, -1:]) * marketing + data.with_base(own[:, :-1])
        Choice("choice", utility, data.available, kernel="logit", observed=data.choice, dims="obs")
    return model
