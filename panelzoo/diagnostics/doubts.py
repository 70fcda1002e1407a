"""Every doubt about a run, as sentences."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from panelzoo.inference.run import Run


def doubts_about(run: "Run") -> list[str]:
    found = [str(run.verdict)] * (not run.verdict.converged)
    found += getattr(run.family, "doubts", lambda _: [])(run)
    return [*found, *run.prior_warnings]
