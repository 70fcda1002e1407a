"""What a study's workers do. Everything that they need comes in the message, and nothing touches a disk."""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling
from panelzoo.registry import model_with_code
from panelzoo.runs.code import Code
from panelzoo.runs.job import Job
from panelzoo.runs.record import Record
from panelzoo.runs.specification import Specification

_ONE_AT_A_TIME = threading.Lock()  # PyTensor builds graphs in one thread only


@dataclass(frozen=True)
class Order:
    manifest: dict[str, Any]
    code: Code
    panel: xr.Dataset
    sampling: Sampling

    def specification(self) -> Specification:
        name = self.manifest["model"]
        return Specification.of(self.manifest, model_with_code(name, self.code))


def sample_chain(order: Order, chain: int) -> tuple[xr.DataTree, Record]:
    """The seed depends on the chain's number alone, not on who runs it or when."""
    seed = int(np.random.SeedSequence([order.sampling.seed, chain]).generate_state(1)[0])
    with _ONE_AT_A_TIME:
        # Arrays arrive read-only, which the kernels were not compiled for.
        job = Job(
            order.specification(), order.panel.copy(deep=True), replace(order.sampling, chains=1, seed=seed)
        )
        run = job.run(Reporter(False))
    return run.tree, run.record


def score(order: Order, tree: xr.DataTree) -> xr.DataTree:
    with _ONE_AT_A_TIME, threadpool_limits(1):
        specification, panel = order.specification(), order.panel.copy(deep=True)
        kind = specification.model.family.FamilyRun
        return kind(specification, panel, tree.copy(deep=True), order.sampling).scores
