"""Settings from Python, TOML or the command line, checked against a dataclass."""

import math
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from numbers import Integral, Real
from os import PathLike
from os.path import expanduser
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from panelzoo.errors import InputError, unknown

_POSITIVE_ENDINGS = ("_sd", "_scale", "_dof", "_concentration", "_shape")
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
# The metadata of a setting that leaves its name to a model file which has an option called so.
YIELDS = {"yields": True}

type Names = str | Sequence[str]


def listed(names: Names) -> list[str]:
    """A single name, or several with commas between them, is a list too."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return list(map(str, names)) if isinstance(names, Iterable) else [str(names)]


def _members(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def describe(hint: Any) -> str:
    """What a setting of this type accepts, in words."""
    words = []
    for member in _members(hint):
        if get_origin(member) is Literal:
            words.append(" | ".join(map(str, get_args(member))))
        elif get_origin(member) in (list, tuple):
            words.append("a list")
        elif get_origin(member) is dict:
            words.append("pairs such as A=1,B=2")
        elif member is not NoneType:
            words.append(_KINDS.get(member, "a table"))
    return " or ".join(words)


def _as(hint: Any, value: Any) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (list, tuple):
        items = listed(value) if isinstance(value, str) else [value] if isinstance(value, Real) else value
        return origin(_converted(arguments[0], item) for item in items)
    if origin is dict:
        value = [item.split("=", 1) for item in listed(value)] if isinstance(value, str) else value
        if not isinstance(value, Mapping) and any(isinstance(item, str) for item in value):
            raise ValueError(value)  # or a name of two letters would be a pair
        return {str(key): _converted(arguments[1], item) for key, item in dict(value).items()}
    if origin is Literal:
        return arguments[arguments.index(value)]
    if hint is bool:
        return {"true": True, "false": False}[str(value).lower()]
    if hint in (int, float):
        numeric = isinstance(value, str | (Integral if hint is int else Real)) and not isinstance(value, bool)
        if not (numeric and math.isfinite(hint(value))):
            raise ValueError(value)
        return hint(value)
    if hint is str and isinstance(value, Integral | PathLike):
        return str(value)
    if isinstance(hint, type) and hint is not Any and not isinstance(value, hint):
        raise ValueError(value)
    return value


def _converted(hint: Any, value: Any) -> Any:
    for member in _members(hint):
        try:
            return _as(member, value)
        except (ValueError, TypeError, KeyError):
            continue
    raise ValueError(value)


def names_of(cls: Any) -> list[str]:
    return [field.name for field in fields(cls)]


def make[T](cls: type[T], values: Mapping[str, Any], kind: str = "setting") -> T:
    """An instance of the dataclass, with text converted to the fields' types."""
    hints, converted = get_type_hints(cls), {}
    for name, value in values.items():
        if name not in names_of(cls):
            raise unknown(kind, name, names_of(cls))
        try:
            converted[name] = value = _converted(hints[name], value)
        except ValueError:
            raise InputError(
                f"The {kind} {name!r} cannot be {value!r}. It takes {describe(hints[name])}."
            ) from None
        numbers = value if isinstance(value, list | tuple) else [] if value is None else [value]
        if kind == "prior" and name.endswith(_POSITIVE_ENDINGS) and min(numbers, default=1) <= 0:
            raise InputError(f"The prior {name!r} must be positive, not {value!r}.")
    return cls(**converted)


def watched[T](settings: T, read: set[str]) -> T:
    """A copy of a dataclass that adds the name of each field to `read` when it is used."""

    def noting(self: T, name: str) -> Any:
        read.add(name)
        return object.__getattribute__(self, name)

    copy: T = object.__new__(type(type(settings).__name__, (type(settings),), {"__getattribute__": noting}))
    for name in names_of(settings):
        object.__setattr__(copy, name, getattr(settings, name))
    return copy


def share_out(values: Mapping[str, Any], *classes: Any) -> list[Any]:
    """One instance of each dataclass, from the values that bear its fields' names."""
    known = [name for cls in classes for name in names_of(cls)]
    for name in values.keys() - set(known):
        raise unknown("setting", name, known)
    shared = {name for name in known if known.count(name) > 1}
    taken = [
        {f.name for f in fields(cls) if not (f.metadata == YIELDS and f.name in shared)} for cls in classes
    ]
    return [
        make(cls, {n: values[n] for n in values if n in own}) for cls, own in zip(classes, taken, strict=True)
    ]


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(expanduser(path)).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be read as TOML: {getattr(error, 'strerror', None) or error}."
        ) from error


def read_config(path: str | PathLike[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """(settings, priors) from a TOML file. Settings may be grouped under [data], [options] or [sampling]."""
    content = read_toml(path)
    for table in ("priors", "data", "options", "sampling"):
        if not isinstance(content.setdefault(table, {}), dict):
            raise InputError(f"{path}: {table!r} must be a table, written [{table}].")
    priors = content.pop("priors")
    settings = content.pop("data") | content.pop("options") | content.pop("sampling")
    return {name.replace("-", "_"): value for name, value in (settings | content).items()}, priors
