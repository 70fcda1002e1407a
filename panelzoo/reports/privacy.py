"""Keeping households' ids out of a report, which is made to be passed on."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from panelzoo.reports.page import Block, FigureBlock, ListBlock, Section, TableBlock

_UNITS = ("household", "member")
_MENTION = re.compile(r"\b(?:household|member)(?:s|\(s\))?:? \(?", re.IGNORECASE)
_BETWEEN = re.compile(r", | and ")
_END_OF_A_LABEL = re.compile(r"(?![\w-]|[.,]\d)")
_LEFT_OUT = "Tables by household are left out. `panelzoo report DIR --name-households` adds them."


def without_ids(text: str, ids: Collection[str]) -> str:
    """Where it says 'household 17' or 'households 17, 23 and 40'. A number elsewhere is not an id."""
    longest = max(map(len, ids), default=0)

    def end_of_id(start: int) -> int | None:
        quote = text[start : start + 1] in ("'", '"')
        ends = range(min(len(text), start + quote + longest), start + quote, -1)
        found = (end for end in ends if text[start + quote : end] in ids and _END_OF_A_LABEL.match(text, end))
        return next((end + quote for end in found), None)

    for mention in reversed(list(_MENTION.finditer(text))):
        if end := end_of_id(mention.end()):
            while (gap := _BETWEEN.match(text, end)) and (further := end_of_id(gap.end())):
                end = further
            text = f"{text[: mention.end()]}[withheld]{text[end:]}"
    return text


def _is_by_household(block: Block) -> bool:
    """Its rows are then households, or their occasions."""
    if not isinstance(block, TableBlock):
        return False
    labels = {*block.table.index.names, *block.table.columns.names, *block.table.select_dtypes(exclude=float)}
    return not labels.isdisjoint(_UNITS)


def anonymous(sections: Sequence[Section], ids: Collection[str]) -> list[Section]:
    """A figure cannot be checked here, so none may be labelled with an id."""

    def cleaned(block: Block) -> Block:
        if isinstance(block, TableBlock | FigureBlock):
            return replace(block, caption=without_ids(block.caption, ids))
        if isinstance(block, ListBlock):
            return ListBlock([without_ids(item, ids) for item in block.items])
        return without_ids(block, ids) if isinstance(block, str) else block

    result = []
    for section in sections:
        blocks = [cleaned(block) for block in section.blocks if not _is_by_household(block)]
        blocks += [_LEFT_OUT] * (len(blocks) < len(section.blocks))
        result.append(Section(section.title, blocks, [without_ids(own, ids) for own in section.warnings]))
    return result
