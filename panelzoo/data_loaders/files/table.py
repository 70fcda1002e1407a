"""The one reader behind every loader: a table whose columns can be read as text, numbers, levels and dates."""

from panelzoo.data_loaders.files.clock.columns import DatedTable
from panelzoo.data_loaders.files.sources import Source as Source
from panelzoo.data_loaders.files.text_table import plain_name as plain_name


class Table(DatedTable):
    """A file, an open file or a data frame."""
