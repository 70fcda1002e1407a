"""Graphs run in NumPy, with nothing to compile."""

from panelzoo.inference.interpreter.function import interpreted_function
from panelzoo.inference.interpreter.modes import INTERPRETED

__all__ = ["INTERPRETED", "interpreted_function"]
