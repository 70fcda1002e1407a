"""bayesm's `rhierMnlRwMixture` on a graph's own standardised terms."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelzoo.blocks.choice_data import ChoiceData

CHAINS, _SWEEPS, _BURN_IN = 4, 30_000, 4000


class Draws(NamedTuple):
    population: np.ndarray  # (chain, draw, the means, then the sds, then the correlations)
    households: np.ndarray  # (chain, draw, household, term)
    cpu_seconds: float


class Mixture(NamedTuple):
    """The defaults are bayesm's. With one component, the mean's prior is flat instead."""

    components: int = 1
    component_sd: float = 10.0
    component_concentration: float = 5.0
    spare_dof: float = 3.0  # of the inverse Wishart, beyond the number of terms


def sample(data: ChoiceData, terms: np.ndarray, mixture: Mixture, keep: int = 10, seed: int = 0) -> Draws:
    _, brands, size = terms.shape
    trips = pd.DataFrame(terms.reshape(-1, size))
    trips.insert(0, "choice", np.repeat(data.choice.get_value() + 1, brands))
    trips.insert(0, "household", np.repeat(data.unit_of_row, brands))
    with tempfile.TemporaryDirectory() as folder:
        trips.to_csv(Path(folder, "trips.csv"), index=False)
        script, numbers = Path(__file__).with_name("bayesm_logit.R"), [CHAINS, _SWEEPS, _BURN_IN, keep]
        prior = (
            mixture.components,
            mixture.component_sd**-2,
            mixture.component_concentration,
            mixture.spare_dof,
        )
        seconds = subprocess.check_output(
            ["Rscript", str(script), folder, *map(str, [*numbers, *prior, seed])], text=True
        )
        population = pd.read_csv(Path(folder, "draws.csv")).to_numpy()
        own = np.fromfile(Path(folder, "households.bin"), np.float32)
    shape = CHAINS, len(population) // CHAINS
    return Draws(population.reshape(*shape, -1), own.reshape(*shape, size, -1).swapaxes(2, 3), float(seconds))
