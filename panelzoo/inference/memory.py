"""How much memory and disk a fit will take, and the refusal of one that cannot finish."""

import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from panelzoo.errors import InputError
from panelzoo.inference.density import Density
from panelzoo.inference.sampling import FEWEST_KEPT, Sampling, most_kept
from panelzoo.machine import machine_memory

_GB = 1e9
_HOUSEHOLD_BYTES = 0.8 * _GB  # of stored draws, above which households' are thinned unasked
_FEWEST_HOUSEHOLD_DRAWS = 25  # per chain
_LIBRARIES = 0.9 * _GB
_DATA_COPIES = 12  # the table as read, the panel, the graph's tensors and the sampler's own layout
_DRAW_COPIES = 3  # while joining rounds and writing them
_NUTS_VECTORS = 150  # per chain: the trajectory's states, the Hessian's points and the whitening
_MATRICES = (
    12  # per chain and household: its site, and the differences and sums that warm-up learns that from
)


def _size(count: float) -> str:
    units = [(_GB, "GB"), (1e6, "MB"), (1e3, "kB")]
    return next(
        (f"{count / unit:,.1f} {name}" for unit, name in units if count >= unit), f"{count:.0f} bytes"
    )


def with_household_thinning(settings: Sampling, density: Density) -> Sampling:
    """With `household_thin` settled: 1, unless households' draws alone would be too large."""
    draws = settings.draws or min(FEWEST_KEPT, settings.max_draws)
    if settings.household_thin is None:
        needed = math.ceil(draws * settings.chains * density.expansion.household_bytes / _HOUSEHOLD_BYTES)
        return replace(settings, household_thin=max(1, min(needed, draws // _FEWEST_HOUSEHOLD_DRAWS)))
    if settings.household_thin > draws:
        raise InputError(
            f"--household-thin {settings.household_thin} would keep none of {draws} draws. Lower it."
        )
    return settings


@dataclass(frozen=True)
class Estimate:
    """In bytes, at the most draws that the settings allow."""

    data: float
    draws: float

    @classmethod
    def of(cls, panel: xr.Dataset, density: Density, settings: Sampling) -> "Estimate":
        each = density.expansion.bytes_kept(settings.household_thin or 1)
        households, terms = density.blocks()[1].shape
        working = settings.chains * 8 * (_NUTS_VECTORS * density.size + _MATRICES * households * terms**2)
        return cls(
            _LIBRARIES + _DATA_COPIES * panel.nbytes + working,
            settings.chains * most_kept(settings, each) * each,
        )

    @property
    def memory(self) -> float:
        return self.data + _DRAW_COPIES * self.draws

    def __str__(self) -> str:
        return (
            f"At most about {self.memory / _GB:.1f} GB of memory, and {_size(self.draws)} of draws on disk."
        )

    def require(self, settings: Sampling, folder: Path | None) -> None:
        limit = _GB * settings.max_memory if settings.max_memory else machine_memory()
        fewer_draws = "Keep fewer draws with --household-thin 10, --thin or a lower --draws"
        if self.memory > limit:
            remedy = (
                fewer_draws
                if self.data < limit
                else "Fit a sample with --max-households or --market, or fewer --chains"
            )
            raise InputError(
                f"This fit needs about {self.memory / _GB:.1f} GB of memory, and the limit is {limit / _GB:.1f} GB. "
                f"{remedy}, or raise --max-memory if the machine has more."
            )
        # A new file of draws is complete before the old one goes.
        disk = folder and (folder if folder.exists() else folder.parent)
        if disk and (free := shutil.disk_usage(disk).free) < 2 * self.draws:
            raise InputError(
                f"This fit may need {_size(2 * self.draws)} of disk, and {disk} has {_size(free)} free: "
                f"{_size(2 * self.draws - free)} too little. {fewer_draws}, or choose another --out."
            )
