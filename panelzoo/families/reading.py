"""The settings on reading data that every family has."""

from dataclasses import dataclass, field

from panelzoo.data_loaders.files import Spelling


@dataclass(frozen=True)
class CommonReading(Spelling):
    x: list[str] | None = None
    w: list[str] = field(default_factory=list)
    base: str | None = None
    holdout: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
