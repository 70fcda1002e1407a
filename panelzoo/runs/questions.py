"""What happens when a run is asked something that its family does not answer, or in the wrong words."""

from collections.abc import Callable
from functools import wraps
from inspect import signature

from panelzoo.errors import InputError, unknown
from panelzoo.inference.interrupts import safe_interrupts

# The methods that differ by kind of run.
QUESTIONS = frozenset(
    {
        *("predict", "what_if", "elasticities", "willingness_to_pay", "target", "policies", "forecast"),
        *("promotion", "curves", "valuations", "discounting", "rank", "rule_probabilities", "rule_response"),
        *("households", "part_worths", "importances", "distribution", "long_run", "responses"),
        *("best_prices", "equilibrium", "implied_costs", "diversion_ratios"),
    }
)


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
