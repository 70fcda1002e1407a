"""Notes on the data that are doubts about a fit as well. They begin with WARNING."""

import xarray as xr

from panelzoo.data_loaders.panels import notes_of

_MARK = "WARNING: "


def warnings_in(panel: xr.Dataset) -> list[str]:
    marked = [note.removeprefix(_MARK) for note in notes_of(panel) if note.startswith(_MARK)]
    return [note[0].upper() + note[1:] for note in marked]


def plain_notes(panel: xr.Dataset) -> list[str]:
    return [note for note in notes_of(panel) if not note.startswith(_MARK)]
