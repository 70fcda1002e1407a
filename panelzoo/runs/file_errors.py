"""An error in a model file, as its line and the shapes there by the names of their dimensions.

Most mistakes of shape show only when the graph is evaluated, long after the line ran. So the file is run again
under a trace, and what each line made is evaluated in turn.
"""

import ast
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelzoo.errors import InputError
from panelzoo.inference.graphs import interpreted
from panelzoo.likelihoods.fused import Tensor
from panelzoo.registry import file_error

_OF_SHAPES = (ValueError, IndexError, AssertionError)


class _Line(NamedTuple):
    number: int
    before: dict[str, Any]  # the names in reach
    made: list[Tensor]


def _traced(filename: str, build: Callable[[], Any]) -> tuple[list[_Line], _Line | None, pm.Model | None]:
    """The file's lines in the order in which they ended, the one that raised if any did, and the model."""
    lines: list[_Line] = []
    running: dict[Any, _Line] = {}
    models: list[pm.Model] = []
    raised: list[_Line] = []
    seen: dict[int, Tensor] = {}

    def trace(frame: Any, event: str, argument: Any) -> Any:
        if frame.f_code.co_filename != filename:
            return None
        if (model := pm.Model.get_context(error_if_none=False)) is not None:
            models[:] = [model]
        if event == "exception" and frame in running and not (raised and argument[1] is seen.get(0)):
            raised[:], seen[0] = [running[frame]], argument[1]
        values = [*frame.f_locals.values(), *(models[0].named_vars.values() if models else ())]
        new = [v for v in values if isinstance(v, pt.TensorVariable) and id(v) not in seen]
        seen.update({id(v): v for v in new})
        if frame in running:
            lines.append(running.pop(frame)._replace(made=new))
        if event == "line":
            running[frame] = _Line(frame.f_lineno, frame.f_globals | dict(frame.f_locals), [])
        return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        with suppress(Exception):  # it is the error being explained
            build()
            raised.clear()
    finally:
        sys.settrace(earlier)
    return lines, raised[0] if raised else None, models[0] if models else None


def _value(tensor: Any) -> np.ndarray:
    return interpreted([], [tensor.copy()], np.random.default_rng(0))({})[0]


def _in_words(shape: tuple[int, ...], sizes: Mapping[str, int], dims: tuple[Any, ...] = ()) -> str:
    def axis(k: int, length: int) -> str:
        fitting = [dim for dim, size in sizes.items() if size == length > 1]
        name = dims[k] if k < len(dims) and dims[k] in fitting else " or ".join(fitting[:3])
        return f"{name}: {length}" if name else str(length)

    return f"({', '.join(axis(k, length) for k, length in enumerate(shape))})"


def _problem(tensor: Tensor, model: pm.Model | None, sizes: Mapping[str, int]) -> str | None:
    try:
        shape = _value(tensor).shape
        if model is not None and tensor in model.observed_RVs:
            _value(pm.logp(tensor, model.rvs_to_values[tensor], warn_rvs=False))
    except _OF_SHAPES as error:
        return f"its shapes do not fit ({str(error).splitlines()[0].rstrip('.')})."
    except Exception:  # such as a distribution that cannot be drawn from
        return None
    dims = model.named_vars_to_dims.get(tensor.name, ()) if model is not None else ()
    if any(sizes.get(dim, length) != length for dim, length in zip(dims, shape, strict=False)):
        return (
            f"{tensor.name} is declared with dims {tuple(dims)}, but its shape is {_in_words(shape, sizes)}."
        )
    return None


def _operands(node: ast.AST) -> list[ast.expr]:
    """The statement's names and attributes, with their indices. Calls are left out: they could add variables."""
    calls = {ast.unparse(inner.func) for inner in ast.walk(node) if isinstance(inner, ast.Call)}
    if isinstance(node, ast.Subscript) and calls <= {"data.instrument"}:
        return [node, *_operands(node.value), *_operands(node.slice)]
    if isinstance(node, ast.Name | ast.Attribute) and calls <= {"data.instrument"}:
        return [node]
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "data.instrument":
        return [node]
    return [operand for child in ast.iter_child_nodes(node) for operand in _operands(child)]


def _shown(source: str, line: _Line, model: pm.Model | None, sizes: Mapping[str, int]) -> list[str]:
    statements = (own for own in ast.walk(ast.parse(source)) if isinstance(own, ast.stmt))
    simple = (own for own in statements if not hasattr(own, "body"))
    around = [own for own in simple if own.lineno <= line.number <= (own.end_lineno or 0)]
    if not around:
        return [source.splitlines()[line.number - 1].strip()]
    statement, shapes = around[0], {}
    read = statement.value if isinstance(statement, ast.Assign) else statement
    values = {tensor.name: tensor for tensor in line.made if model is not None and tensor in model.free_RVs}
    for text in map(ast.unparse, _operands(read)):
        with suppress(Exception):
            values[text] = eval(text, dict(line.before))  # the researcher's own file, which has just been run
    for text, value in values.items() if sizes else ():
        try:
            shape = _value(value).shape if isinstance(value, pt.TensorVariable) else value.shape
        except Exception:
            continue
        dims = model.named_vars_to_dims.get(getattr(value, "name", None), ()) if model is not None else ()
        if shape and isinstance(shape, tuple):
            shapes[text] = f"  {text} is {_in_words(shape, sizes, tuple(dims))}"
    return [*(ast.get_source_segment(source, statement) or "").splitlines(), *shapes.values()]


def explain(error: Exception, source: str, filename: str, build: Callable[[], Any], data: Any) -> InputError:
    lines, raised, model = _traced(filename, build)
    coords = dict(getattr(data, "coords", {})) | ({} if model is None else dict(model.coords))
    sizes = {dim: len(labels) for dim, labels in coords.items() if labels is not None}
    of_shapes = isinstance(error, (*_OF_SHAPES, TypeError, pm.exceptions.ShapeError))
    found = (
        (line, problem)
        for line in (lines if of_shapes else ())
        for problem in (_problem(tensor, model, sizes) for tensor in line.made)
        if problem
    )
    if first := next(found, None):
        line, headline = first[0], f"{filename}, line {first[0].number}: {first[1]}"
    elif raised:
        line = raised
        headline = f"{filename}, line {raised.number}: {type(error).__name__}: {error}".splitlines()[0]
    else:
        return file_error(error, filename)
    shown = _shown(source, line, model, sizes if of_shapes else {})
    return InputError("\n    ".join([headline, *shown]))
