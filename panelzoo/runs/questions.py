"""What happens when a run is asked something that its family does not answer, or in the wrong words."""

from abc import ABCMeta
from collections.abc import Callable, Iterable
from functools import wraps
from inspect import signature
from typing import Any

from panelzoo.errors import InputError, unknown
from panelzoo.inference.interrupts import safe_interrupts

# The methods that differ by kind of run, and that any run may be asked: one that lacks it raises InputError.
QUESTIONS = frozenset(
    {
        *(
            "predict",
            "what_if",
            "elasticities",
            "willingness_to_pay",
            "target",
            "policies",
            "forecast",
            "responses",
        ),
        *("promotion", "curves", "valuations", "discounting", "rank", "rule_probabilities", "rule_response"),
        *("households", "part_worths", "importances", "distribution", "long_run"),
        *("best_prices", "equilibrium", "implied_costs", "diversion_ratios"),
    }
)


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


def _forwarding(name: str) -> Callable[..., Any]:
    def forward(run: Any, *args: Any, **settings: Any) -> Any:
        if (own := getattr(run.family.FamilyRun, name)) is forward:
            raise InputError(f"{run.name} does not offer {name}.")
        return own(run, *args, **settings)

    return forward


FORWARDS = {name: _forwarding(name) for name in QUESTIONS}  # the base class's methods of these names


def offered(kind: type, names: Iterable[str]) -> list[str]:
    return [name for name in names if name not in FORWARDS or getattr(kind, name) is not FORWARDS[name]]


class ListsOwnQuestions(ABCMeta):
    """Keeps what a kind of run does not offer out of `help()` and completion."""

    def __dir__(cls) -> list[str]:
        return offered(cls, super().__dir__())
