"""Errors that a user can put right."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad data or settings. The command line prints the message and exits with status 2."""


class Refused(InputError):
    """An answer that cannot be computed from this graph. The message names the variable in the way."""


class FailedWrite(UserWarning):
    """A finished run could not be written where it was meant to go. The message says where it is."""


class UnreliableUpdate(UserWarning):
    """Too few samples explain a household's new choices. The predictions' notes say so too."""


def listing(items: Iterable[object], most: int = 5) -> str:
    """'a, b, c and 4 more'."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def unknown(kind: str, name: object, allowed: Iterable[object]) -> InputError:
    """The error for a name that is not one of `allowed`, with the nearest spelling."""
    names = [str(option) for option in allowed]
    nearest = get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listing(names, 30) or '(none)'}.")
