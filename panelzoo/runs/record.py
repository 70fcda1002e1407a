"""How a run came about, as `run.json` keeps it."""

from typing import Final, TypedDict

FIRST_DENSITY: Final = "log_density_of_first_draw"  # an attribute of the draws


class Seconds(TypedDict):
    compile: float
    sampling: float
    sampling_cpu: float


class Record(TypedDict, total=False):
    data_hash: dict[str, str]  # the family's fingerprint
    versions: dict[str, str]
    sampler: str
    seconds: Seconds  # summed over all the times that it was extended
    samplers: dict[str, list[str]]  # the free variables that each took
    notice: str  # why the custom steps gave up some or all of them
    smaller_steps: bool  # since a second try, and so in any further draws too
    divergences_uncounted: bool  # by its custom steps, so that none in the draws says nothing
    diverged_at: float  # the highest target acceptance of the draws that diverged, once more have been added
    cell: str  # in a study, a hash of all that its draws depend on


def total(parts: list[Seconds]) -> Seconds:
    return Seconds(
        compile=sum(part["compile"] for part in parts),
        sampling=sum(part["sampling"] for part in parts),
        sampling_cpu=sum(part["sampling_cpu"] for part in parts),
    )
