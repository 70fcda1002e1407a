"""What happens when a run is asked something that its family does not answer, or in the wrong words."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, NoReturn

from panelzoo.errors import InputError

# The methods that every run of the first releases had. Asking for one that the model lacks is bad input.
QUESTIONS = frozenset(
    {
        *("what_if", "elasticities", "willingness_to_pay", "target", "policies", "forecast", "responses"),
        *("promotion", "curves", "valuations", "discounting", "rank", "rule_probabilities", "rule_response"),
    }
)


def question[**P, T](method: Callable[P, T]) -> Callable[P, T]:
    """Makes a wrong argument bad input, since the command line passes its flags on."""

    @wraps(method)
    def checked(*args: P.args, **settings: P.kwargs) -> T:
        try:
            signature(method).bind(*args, **settings)
        except TypeError as error:
            raise InputError(f"{method.__name__} of {getattr(args[0], 'name', 'a run')}: {error}.") from None
        return method(*args, **settings)

    return checked


def refusal(model: str, name: str) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **settings: Any) -> NoReturn:
        raise InputError(f"{model} does not offer {name}.")

    return refuse


class ForwardsQuestions(type):
    """Lets the base class stand for any kind of run, as in `map(Run.forecast, runs)`."""

    def __getattr__(cls, name: str) -> Callable[..., Any]:
        if name not in QUESTIONS or cls.__base__ is not object:
            raise AttributeError(f"type object {cls.__name__!r} has no attribute {name!r}")
        return lambda run, *args, **settings: getattr(run, name)(*args, **settings)
