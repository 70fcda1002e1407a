"""bayesm's `rhierMnlRwMixture` on a graph's own standardised terms, with one normal component."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.fits import Fit, Sample
from panelzoo.inference.guard import value_of
from panelzoo.workflows.fitting import prepare
from replications.files import require_bayesm

_CHAINS, _SWEEPS, _BURN_IN, _KEEP = 4, 30_000, 4000, 10
# With these, `hierarchical-logit` has bayesm's posterior.
SETTINGS = {
    "covariance_prior": "inverse-wishart",
    "first_purchase": "given",
    "priors": dict.fromkeys(("intercept_sd", "beta_sd", "state_dependence_sd"), 1e4),
    "cores": 1,
}


def sample(fit: Fit, seed: int) -> Sample:
    """The draws have the labels and units of ours."""
    require_bayesm()
    specification, panel, _ = prepare(str(fit.model), fit.table(), **fit.settings)
    data, model = specification.fitted_graph(specification.model.family.fitted(panel, specification.options))
    has_lag = specification.options.state_dependence
    terms = value_of(data.terms(data.bought_last if has_lag else None))
    _, brands, size = terms.shape
    trips = pd.DataFrame(terms.reshape(-1, size))
    trips.insert(0, "choice", np.repeat(data.choice.get_value() + 1, brands))
    trips.insert(0, "household", np.repeat(data.unit_of_row, brands))
    with tempfile.TemporaryDirectory() as folder:
        trips.to_csv(Path(folder, "trips.csv"), index=False)
        arguments = (
            Path(__file__).with_name("bayesm_logit.R"),
            folder,
            _CHAINS,
            _SWEEPS,
            _BURN_IN,
            _KEEP,
            seed,
        )
        seconds = float(subprocess.check_output(["Rscript", *map(str, arguments)], text=True))
        draws = pd.read_csv(Path(folder, "draws.csv")).to_numpy(copy=True)
    draws[:, : 2 * size] *= np.tile(np.diag(data.term_units(size)), 2)
    names, x = model.coords["term"], model.coords["x"]
    labels = [f"intercept[{name}]" for name in names[: size - len(x) - has_lag]]
    labels += [f"beta[{name}]" for name in x] + ["state_dependence"] * has_lag
    labels += [f"household_sd[{name}]" for name in names]
    labels += [f"household_correlation[{pair}]" for pair in model.coords["term_pair"]]
    return Sample(labels, draws.reshape(_CHAINS, -1, len(labels)), seconds)
