"""The few things that a run found, and whether they can be trusted."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from panelzoo.errors import Refused
from panelzoo.reports.findings import Finding
from panelzoo.runs.edits import has_built_in_graph

if TYPE_CHECKING:
    from panelzoo.runs.run import Run

_FEWEST, _MOST = 3, 6


@contextmanager
def noting_refusals(run: "Run", reasons: list[str]) -> Iterator[None]:
    """What the graph does not support gives its reason, and costs nothing else."""
    try:
        yield
    except Refused as refusal:
        reasons.append(str(refusal))
    except (LookupError, ValueError, AttributeError, TypeError) as error:
        if has_built_in_graph(run):  # so it is a fault of ours
            raise
        reasons.append(
            f"It needs something that {run.name} has changed ({type(error).__name__}: {error}).".splitlines()[
                0
            ]
        )


class Findings(NamedTuple):
    stated: list[Finding]
    refusals: list[str]

    @classmethod
    def of(cls, run: "Run") -> "Findings":
        stated, refusals = list[Finding](), list[str]()
        for makers, enough in ((run.family.FINDINGS, _MOST), (run.family.PLAIN_FACTS, _FEWEST)):
            for make in makers:
                with noting_refusals(run, refusals):
                    for finding in make(run) if len(stated) < enough else ():
                        stated.append(finding)
                        if len(stated) == enough:
                            break
        return cls(stated, list(dict.fromkeys(refusals)))

    def table(self) -> pd.DataFrame:
        rows = [
            (own.topic, own.sentence, own.estimate.median, *own.estimate.limits, own.uncertain)
            for own in self.stated
        ]
        columns = ["topic", "sentence", "estimate", "lower_95", "upper_95", "uncertain"]
        table = pd.DataFrame(rows, columns=columns).set_index("topic")
        table.attrs["notes"] = [f"A finding was left out. {reason}" for reason in self.refusals]
        return table


def doubts_of(run: "Run") -> list[str]:
    """The warnings, but for the verdict."""
    return [warning for warning in run.warnings if warning != str(run.verdict)]


def trust_in(run: "Run", doubts: int) -> str:
    warnings = "is 1 warning" if doubts == 1 else f"are {doubts} warnings"
    if not run.verdict.converged:
        return f"Do not rely on this fit yet. {run.verdict}" + f" There also {warnings}." * bool(doubts)
    if doubts:
        return (
            f"Read this fit with care. The sampler converged, but there {warnings} on the model or "
            "the data, listed below."
        )
    return "This fit passed every check: the sampler converged, and there are no warnings."
