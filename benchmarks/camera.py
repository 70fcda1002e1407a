"""The camera conjoint against bayesm, with one and with three components and the same priors.

Tasks 1 to 14 are fitted, and 15 and 16 predicted. Speed counts what does not depend on the components' labels.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

import panelzoo
from benchmarks import bayesm
from benchmarks.measure import Measurement, compare
from panelzoo.diagnostics.mixing import ess_and_rhat
from replications.cases import CAMERA, CAMERA_X
from replications.files import Unavailable, camera, require_bayesm

VARIABLES = ["beta", "household_sd", "household_correlation"]
CASES = {
    "One component": bayesm.Mixture(),
    "Three components, with priors that keep each large and its spreads near one": bayesm.Mixture(
        3, 1.0, 50.0, 90.0
    ),
    "Three components, with priors that keep each large": bayesm.Mixture(3, 2.0, 50.0),
    "Three components, with bayesm's default priors": bayesm.Mixture(3),
}


def _means_and_errors(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    flat = draws.reshape(*draws.shape[:2], -1).astype(float)
    return flat.mean(axis=(0, 1)), flat.std(axis=(0, 1)) / np.sqrt(ess_and_rhat(flat)[0])


def _hit_rate(run: panelzoo.Run, draws: np.ndarray) -> float:
    held = run.panel.isel(obs=run.panel["held_out"].values)
    household = run.posterior.indexes["household"].get_indexer(held["household"].values)
    utilities = (
        np.einsum("njk,nk->nj", held["marketing"].values, own[household]) for own in np.concatenate(draws)
    )
    chances = sum(softmax(utility, axis=1) for utility in utilities)
    return float((np.argmax(chances, axis=1) == held["choice"].values).mean())


def against_bayesm(mixture: bayesm.Mixture) -> None:
    priors: dict[str, float] = mixture._asdict() | {"beta_sd": 1e-6}  # bayesm centres the components on zero
    priors["wishart_dof"] = len(CAMERA_X) + priors.pop("spare_dof")
    settings: dict[str, Any] = {"covariance_prior": "inverse-wishart", "components": priors.pop("components")}
    settings["priors"] = priors if mixture.components > 1 else {"beta_sd": 1e4}
    run = panelzoo.fit("hierarchical-logit", camera(), draws=2000, progress=False, **CAMERA | settings)
    ours = Measurement("panelzoo", run.posterior, VARIABLES, run.record["seconds"]["sampling_cpu"])
    print(ours, run.verdict, sep="\n", flush=True)
    data = run.graph(run.fitted_panel)[0]
    rival, size = bayesm.sample(data, data.terms(None).get_value(), mixture, keep=20), len(data.x_scale)
    means, sds, correlations = np.split(rival.population, [size, 2 * size], axis=2)
    parts = zip(VARIABLES, (means / data.x_scale, sds / data.x_scale, correlations), strict=True)
    posterior = xr.Dataset({name: (("chain", "draw", f"{name}_k"), part) for name, part in parts})
    print(theirs := Measurement("bayesm", posterior, VARIABLES, rival.cpu_seconds))
    compare(ours, theirs, target=10)

    households = run.posterior["household_coefficients"].values, rival.households / data.x_scale
    (one, one_error), (other, other_error) = map(_means_and_errors, households)
    z = (one - other) / np.hypot(one_error, other_error)
    print(
        f"The households' {len(z):,} means correlate {np.corrcoef(one, other)[0, 1]:.4f}. In Monte Carlo standard "
        f"errors, they differ by {np.sqrt((z**2).mean()):.2f} as a root mean square, and by at most {abs(z).max():.1f}."
    )
    print(
        "Hold-out hit rate {:.4f}, against bayesm's {:.4f}.".format(
            *(_hit_rate(run, own) for own in households)
        )
    )


def main() -> None:
    try:
        require_bayesm()
    except Unavailable as reason:
        print(f"Skipped: {reason}.")
        return
    for name, mixture in CASES.items():
        print(f"{name}:", flush=True)
        against_bayesm(mixture)
