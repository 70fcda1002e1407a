"""The page that a run writes about itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from panelzoo.diagnostics.convergence import population
from panelzoo.errors import Refused
from panelzoo.reports import page, run_sections
from panelzoo.runs.family import SectionMaker

if TYPE_CHECKING:
    from panelzoo.runs.run import Run


def _settings_of(run: "Run") -> dict[str, Mapping[str, Any]]:
    specification, record = run.specification, run.record
    return {
        "Options": asdict(specification.options),
        "Priors": asdict(specification.priors),
        "Data": asdict(specification.reading),
        "Sampling": asdict(run.sampling) | {"sampler": record["sampler"]},
        "Seconds": {name: round(cast(float, seconds), 1) for name, seconds in record["seconds"].items()},
        "Versions": record["versions"],
    }


def write_summary_page(run: "Run", folder: Path) -> Path:
    """What needs no graph. It does not take the place of a full report."""
    with page.style():
        sections = [run_sections.scores(run.scores)] if run.is_scored else []
        sections.append(
            run_sections.posterior(run.tree, run.chains, population(run.posterior), run.summary())
        )
        sections.append(run_sections.settings(_settings_of(run), run.warnings[-1]))
        return page.write_page(
            folder / "summary.html", run.name, str(run.verdict), run.verdict.converged, sections
        )


def _scores_section(run: "Run") -> page.Section:
    return run_sections.scores(run.scores)


def _subject(make: Callable[..., Any]) -> str:
    """From the name of its function, or else of its module."""
    words = [*make.__module__.split("."), make.__name__.removesuffix("_section")]
    return next(word for word in reversed(words) if word != "section").replace("_", " ").strip().capitalize()


def _sections(run: "Run", makers: Sequence[SectionMaker[Any]]) -> list[page.Section]:
    """One that the graph does not support gives its reason, and costs no other."""
    sections: list[page.Section] = []
    for make in makers:
        try:
            sections += filter(None, [make(run)])
        except Refused as refusal:
            sections.append(page.Section(_subject(make), [], [f"Left out. {refusal}"]))
        except (LookupError, ValueError, AttributeError, TypeError) as error:
            if not run.specification.is_edited:
                raise
            reason = (
                f"Left out. It needs something that {run.name} has changed ({type(error).__name__}: {error})."
            )
            sections.append(page.Section(_subject(make), [], [reason.splitlines()[0]]))
    return sections


def write_report(run: "Run", folder: Path) -> Path:
    with page.style():
        makers = [*run.family.SECTIONS, *run.specification.model.sections]
        sections = _sections(run, [*makers, _scores_section])
        sections += [run_sections.sensitivity(run.sensitivity())] if run.prior_check.labels else []
        summary, variables = run.summary(), population(run.posterior)
        sections.append(run_sections.posterior(run.tree, run.chains, variables, summary))
        sections.append(run_sections.settings(_settings_of(run), run.record.get("notice")))
        if doubts := [warning for warning in run.warnings if warning != str(run.verdict)]:
            sections.insert(0, page.Section("Warnings", [], doubts))
        title = f"{run.name} on {Path(run.panel.attrs['source']).name}"
        return page.write_page(
            folder / "report.html", title, str(run.verdict), run.verdict.converged, sections
        )
