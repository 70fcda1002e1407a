"""How a population's terms are correlated: freely, not at all, or through a few factors.

Under factors, term k has the loadings l_k = v_k / sqrt(1 + v_k' v_k), and two terms have the correlation l_j' l_k:

    v_k ~ N(m, loading_sd^2 I) for a brand's intercept, and N(0, loading_sd^2 I) otherwise,   m ~ N(0, I)

All intercepts are against one base brand, and so share the taste for it: that is m. The factors are left free
to rotate, because any rule that fixes them singles out some terms, and mixes badly where those load little.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.errors import InputError
from panelzoo.likelihoods.covariance import lkj_cholesky
from panelzoo.likelihoods.fused import Tensor

# From about ten brands on, short histories leave a full covariance to its prior, and habit then stands in for taste.
_MANY_BRANDS, _DEFAULT_FACTORS = 10, 3
_MOST_LISTED = 20


def uncorrelated(options: Any, size: int, wishart: bool = False) -> int:
    """How many of so many terms are independent under the option `correlation`."""
    if getattr(options, "correlation", "full") == "full":
        return 0
    if wishart:
        raise InputError(
            "An inverse Wishart prior has correlations, so it does not go with --correlation none."
        )
    return size


@dataclass(frozen=True)
class Correlations:
    """Of `size` terms. The first are the intercepts of `brands`, and the last `independent` have no correlations."""

    size: int
    brands: tuple[str, ...] = ()
    independent: int = 0
    factors: int = 0  # 0 leaves the correlations free

    @classmethod
    def of(cls, options: Any, size: int, brands: list[str], wishart: bool, apart: int = 0) -> "Correlations":
        """From the options `correlation`, `components` and `factors`. The last `apart` terms are independent."""
        own_prior = wishart or getattr(options, "components", 1) != 1
        independent = uncorrelated(options, size, wishart) or apart
        factors, joint = getattr(options, "factors", 0), size - independent
        if factors is None:
            factors = _DEFAULT_FACTORS if len(brands) >= _MANY_BRANDS and joint and not own_prior else 0
        elif factors and (own_prior or joint < 2):
            raise InputError(
                "--factors needs coefficients that vary and are correlated. It does not go with --correlation none, "
                "--components or an inverse Wishart prior."
            )
        elif not 0 <= factors < max(joint, 1):
            raise InputError(
                f"--factors takes a number below the {joint} correlated coefficients, or 0 for a full covariance."
            )
        return cls(size, tuple(brands), independent, factors)

    @property
    def unlisted(self) -> int:
        """How many of the last terms have no correlations in the posterior. The loadings stand for many pairs."""
        return self.size if self.factors and self.size > _MOST_LISTED else self.independent

    @property
    def tilted(self) -> tuple[str, ...]:
        """The brands through whose intercepts a first purchase acts; none if it acts freely on every term."""
        return self.brands if self.factors else ()

    def root(self, name: str, priors: Any, dim: str = "term") -> Tensor:
        """The Cholesky factor of the correlation matrix. Reads the prior `lkj_shape`, or under factors `loading_sd`."""
        if not self.factors:
            return lkj_cholesky(f"{name}_correlation", self.size, priors.lkj_shape, self.independent)
        pm.modelcontext(None).add_coord("factor", np.arange(1, self.factors + 1))
        term, dims = np.arange(self.size)[:, None], (dim, "factor")
        free = pm.Normal(f"{name}_loading_raw_unidentified", 0.0, priors.loading_sd, dims=dims)
        if self.brands:
            free += pm.Normal(f"{name}_loading_mean_unidentified", dims="factor") * (term < len(self.brands))
        free *= term < self.size - self.independent
        own = 1 / (1 + (free**2).sum(axis=1))
        loadings = pm.Deterministic(f"{name}_loading_unidentified", free * pt.sqrt(own)[:, None], dims=dims)
        pm.Deterministic(f"{name}_common_share", 1 - own, dims=dim)
        return pt.linalg.cholesky(loadings @ loadings.T + own * np.eye(self.size))
