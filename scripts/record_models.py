"""Add the built-in model files, as they are now, to those that every later release opens without --trust."""

from panelzoo.catalogue import MODELS
from panelzoo.registry import find_model
from panelzoo.runs.code import RELEASED, is_released

with RELEASED.open("a", encoding="utf-8") as file:
    for name in MODELS:
        if not is_released(code := find_model(name).code):
            print(code.digest, name, file=file)
