"""Slow versions of the likelihoods, written from the equations with SciPy alone."""

import numpy as np
from scipy import integrate, optimize, special


def probit_logp(utility, chosen):
    """Adaptive quadrature around the integrand's mode."""
    gaps = utility[chosen] - np.delete(utility, chosen)

    def height(z):
        return -z * z / 2 + special.log_ndtr(z + gaps).sum()

    peak = optimize.minimize_scalar(lambda z: -height(z)).x
    area, _ = integrate.quad(lambda z: np.exp(height(z) - height(peak)), peak - 10, peak + 10, points=[peak])
    return height(peak) + np.log(area / np.sqrt(2 * np.pi))


def choice_logp(kernel, utility, chosen, available=None):
    if available is not None:
        utility, chosen = utility[available], available[:chosen].sum()
    return probit_logp(utility, chosen) if kernel == "probit" else special.log_softmax(utility)[chosen]


def two_state_logp(kernel, link, index, off, on, chosen, available=None):
    share = special.log_ndtr if link == "probit" else special.log_expit
    return np.logaddexp(
        share(-index) + choice_logp(kernel, off, chosen, available),
        share(index) + choice_logp(kernel, on, chosen, available),
    )


def differences(function, point, step=1e-5):
    """The gradient by central differences."""
    shifts = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.reshape([(function(point + s) - function(point - s)) / (2 * step) for s in shifts], point.shape)
