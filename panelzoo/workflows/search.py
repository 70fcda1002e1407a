"""The specification search, from a table."""

from typing import Any

from panelzoo.errors import InputError
from panelzoo.families.shares.specification_search import Search, search_market
from panelzoo.runs.family import Data
from panelzoo.workflows.fitting import prepare


def search(data: Data, max_lags: int = 3, level: float = 0.05, **settings: Any) -> Search:
    """Choose the lag order by LM tests and the restrictions by LR tests. `settings` say how to read `data`."""
    if not (max_lags >= 1 and 0 < level < 1):
        raise InputError("--max-lags must be at least 1, and --level between 0 and 1.")
    specification, panel, _ = prepare("attraction", data, **settings)
    return search_market(specification, panel, max_lags, level)
