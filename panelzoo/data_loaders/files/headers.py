"""The headers of a wide table, each of which names an attribute and a brand."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum

from panelzoo.data_loaders.files.table import Table, plain_name


class Style(Enum):
    """In the order in which they are tried."""

    AFTER = "price_acme"
    BEFORE = "acme_price"
    JOINED_AFTER = "price1"
    JOINED_BEFORE = "acmePrice"
    ALONE = "acme"


@dataclass
class Attribute:
    style: Style
    columns: dict[str, str] = field(default_factory=dict)  # by brand


def _cuts(header: str, style: Style) -> Iterator[tuple[str, str]]:
    """Each (attribute, brand) that a plain header could be, the longest brand first."""
    places = range(1, len(header))
    if style is Style.ALONE:
        yield "", header
    for k in reversed(places) if style in (Style.BEFORE, Style.JOINED_BEFORE) else places:
        left, right = header[:k], header[k:]
        joined = left[-1] not in "._" and right[0] not in "._" and not (left[-1] + right[0]).isdigit()
        if style is Style.AFTER and right[0] in "._":
            yield left.rstrip("._"), right[1:]
        elif style is Style.BEFORE and right[0] in "._" and right.strip("._"):
            yield right.lstrip("._"), left
        elif joined and style is Style.JOINED_AFTER:
            yield left, right
        elif joined and style is Style.JOINED_BEFORE:
            yield right, left


def attributes_of(
    table: Table, columns: Sequence[str], brands: Sequence[str], alone: str
) -> dict[str, Attribute]:
    """The `columns` that name a brand, by attribute. Those that name nothing else are the attribute `alone`."""
    spelt, attributes, free = defaultdict(list), dict[str, Attribute](), list(columns)
    for brand in brands:
        spelt[plain_name(brand)].append(brand)
    for style in Style:
        found = defaultdict(list)
        for column in free:
            if cut := next((cut for cut in _cuts(plain_name(column), style) if cut[1] in spelt), None):
                found[cut[0] or alone].append((max(spelt[cut[1]], key=column.__contains__), column))
        for name, own in found.items():
            # Without a mark between its parts, one header is no pattern.
            is_numbered = own[0][0].isdigit() and style is not Style.ALONE
            marked = is_numbered or style in (Style.AFTER, Style.BEFORE)
            if (len(own) < 2 and not marked) or (style is Style.ALONE and name in attributes):
                continue
            for brand, column in own:
                twin = attributes.setdefault(name, Attribute(style)).columns.setdefault(brand, column)
                if twin != column:
                    raise table.invalid(f"{twin!r} and {column!r} mean the same. Remove one.")
                free.remove(column)
    return attributes


def brands_beside(name: str, style: Style, columns: Sequence[str]) -> list[str]:
    """What the headers that hold the attribute `name` in this style hold besides. If joined, only numbers count."""
    stem = r"[\s_-]+".join(map(re.escape, plain_name(name).split("_")))
    forms = {
        Style.AFTER: rf"{stem}[\s._-]+(.+)",
        Style.BEFORE: rf"(.+?)[\s._-]+{stem}",
        Style.JOINED_AFTER: rf"{stem}(?<!\d)(\d+)",
    }
    if style not in forms:
        return []
    form = re.compile(forms[style], re.IGNORECASE)
    return [own[1] for column in columns if (own := form.fullmatch(column.strip()))]
