"""What a kind of data supplies to a run, and how a run refuses what its family does not answer."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from inspect import signature
from typing import Any, Protocol

import numpy as np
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


class GraphData(Protocol):
    """A panel as the tensors that a model's `build` reads."""

    @property
    def unit_of_row(self) -> np.ndarray: ...


class Family[R](Protocol):
    """`R` is the run. Settings, designs and options are dataclasses that only the family and its models read."""

    @property
    def FamilyRun(self) -> type[R]:
        """The class of its runs."""

    @property
    def Reading(self) -> type:
        """The settings on how to read its data."""

    @property
    def Design(self) -> type:
        """What the fitted sample fixes, such as scales."""

    @property
    def SECTIONS(self) -> Sequence[SectionMaker]:
        """The parts of the report that all its models have."""

    @property
    def MODEL_SECTIONS(self) -> Mapping[str, Sequence[SectionMaker]]:
        """The further parts, by the name of the model's file."""

    @property
    def FINDINGS(self) -> Sequence[FindingMaker[R]]:
        """What a fit found, the most important first."""

    @property
    def PLAIN_FACTS(self) -> Sequence[FindingMaker[R]]:
        """What to state where there are too few of those."""

    @property
    def MEANINGS(self) -> Mapping[str, str]:
        """Its models' parameters in plain words."""

    @property
    def ANSWERS(self) -> Answers[R]:
        """What can be asked, each with the checks that raise `Refused` where the graph does not support it."""

    @property
    def graph_data(self) -> Callable[[xr.Dataset, Any], GraphData]:
        """From a panel and a design."""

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

    def doubts(self, run: Any, /) -> list[str]: ...


class NotOffered(InputError, AttributeError):
    """One of `QUESTIONS`, put to a kind of run that lacks it."""


def question[**P, T](method: Callable[P, T]) -> Callable[P, T]:
    """Makes a wrong argument bad input, since the command line passes its flags on."""

    @wraps(method)
    def checked(*args: P.args, **settings: P.kwargs) -> T:
        try:
            signature(method).bind(*args, **settings)
        except TypeError as error:
            known, problem = list(signature(method).parameters)[1:], f"{error}."
            if "unexpected keyword" in problem:
                problem += (
                    f" {unknown('setting', next(name for name in settings if name not in known), known)}"
                )
            raise InputError(f"{method.__name__} of {getattr(args[0], 'name', 'a run')}: {problem}") from None
        with safe_interrupts():
            return method(*args, **settings)

    return checked
