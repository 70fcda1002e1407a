"""What a kind of data supplies to a run, and how a run refuses what its family does not answer."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from inspect import signature
from typing import Any, Protocol

import pymc as pm
import xarray as xr

from panelzoo.data_loaders.files.table import Source
from panelzoo.errors import InputError, unknown
from panelzoo.inference.interrupts import safe_interrupts
from panelzoo.reports.findings import Finding
from panelzoo.reports.page import SectionMaker

type Tables = Source | tuple[Source, Source]  # a pair is purchases and their calendar
type Data = Tables | xr.Dataset
type FindingMaker[R] = Callable[[R], Iterable[Finding]]
type Answers[R] = Mapping[str, Sequence[Callable[[R], object]]]
# The methods that differ by kind of run.
QUESTIONS = frozenset(
    {
        *("predict", "what_if", "elasticities", "willingness_to_pay", "target", "policies", "forecast"),
        *("promotion", "curves", "valuations", "discounting", "rank", "rule_probabilities", "rule_response"),
        *("households", "part_worths", "importances", "distribution", "long_run", "responses"),
        *("best_prices", "equilibrium", "implied_costs", "diversion_ratios"),
    }
)


class Family[R](Protocol):
    """`R` is the run. Settings, designs and options are dataclasses that only the family and its models read."""

    FamilyRun: type[R]
    Reading: type  # the settings on how to read its data
    Design: type  # what the fitted sample fixes, such as scales
    SECTIONS: Sequence[SectionMaker]  # the parts of the report that all its models have
    MODEL_SECTIONS: Mapping[str, Sequence[SectionMaker]]  # the further parts, by the built-in model's name
    FINDINGS: Sequence[FindingMaker[R]]  # what a fit found, the most important first
    PLAIN_FACTS: Sequence[FindingMaker[R]]  # what to state where there are too few of those
    MEANINGS: Mapping[str, str]  # its models' parameters in plain words
    ANSWERS: Answers[R]  # each with the checks that raise `Refused` where the graph does not support it

    def graph_data(self, panel: xr.Dataset, design: Any, /) -> Any:
        """The tensors that a model's `build` reads, with each row's `unit_of_row`."""

    def load(self, source: Any, reading: Any, options: Any, /) -> tuple[xr.Dataset, Any]:
        """The panel with its hold-out sample marked, and the design."""

    def fitted(self, panel: xr.Dataset, options: Any, /) -> xr.Dataset:
        """The observations in the likelihood."""

    def fingerprint(self, panel: xr.Dataset, /) -> dict[str, str]:
        """Hashes by part, the outcome first."""

    def check_graph(self, data: Any, model: pm.Model, /) -> None:
        """Refuse a graph for which the family's answers would be wrong."""

    def score(self, run: R, /) -> xr.DataTree: ...

    def log_likelihood(self, run: R, /) -> xr.DataArray: ...

    def doubts(self, run: R, /) -> list[str]: ...


class NotOffered(InputError, AttributeError):
    """One of `QUESTIONS`, put to a kind of run that lacks it."""


def question[**P, T](method: Callable[P, T]) -> Callable[P, T]:
    """Makes a wrong argument bad input, since the command line passes its flags on."""

    @wraps(method)
    def checked(*args: P.args, **settings: P.kwargs) -> T:
        try:
            signature(method).bind(*args, **settings)
        except TypeError as error:
            known, whose = list(signature(method).parameters)[1:], getattr(args[0], "name", "a run")
            strange = [name for name in settings if name not in known]
            hint = f" {unknown('setting', strange[0], known)}" if "unexpected keyword" in str(error) else ""
            raise InputError(f"{method.__name__} of {whose}: {error}.{hint}") from None
        with safe_interrupts():
            return method(*args, **settings)

    return checked
