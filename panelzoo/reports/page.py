"""A part of a report, and the page that holds the parts."""

import base64
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import matplotlib as mpl
import pandas as pd
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from panelzoo.reports.tables import cells, to_csv, to_latex
from panelzoo.writing import checksum, set_aside, write_text

_LONGEST_OPEN, _LONGEST_SHOWN, _START_SHOWN = 45, 150, 30
STYLE = {
    "text.parse_math": False,  # a brand may have dollar signs in its name
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.h_pad": 0.09,  # or a title seems to label the axis above it
    "font.size": 10,
}


@dataclass(frozen=True)
class TableBlock:
    name: str  # of its files in `tables/`
    caption: str
    table: pd.DataFrame
    shown: bool = True  # False: only a CSV file

    @property
    def folded(self) -> bool:
        """A long table opens on a click, so that it does not bury the sections after it."""
        return _LONGEST_OPEN < len(self.table) <= _LONGEST_SHOWN

    @property
    def rows(self) -> list[list[str]]:
        """The header and the rows on the page."""
        return cells(self.table if len(self.table) <= _LONGEST_SHOWN else self.table.head(_START_SHOWN))


@dataclass(frozen=True)
class FigureBlock:
    caption: str
    figure: Figure
    name: str = ""  # for `run.plot`

    @property
    def png(self) -> str:
        buffer = io.BytesIO()
        with style():
            self.figure.savefig(buffer, format="png", dpi=110)
        return base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class ListBlock:
    items: Sequence[str]


@dataclass(frozen=True)
class GlossaryBlock:
    meanings: Mapping[str, str]


@dataclass(frozen=True)
class SimulatorBlock:
    simulator: Mapping[str, Any]  # what `simulator_shares.js` reads


type Block = str | TableBlock | FigureBlock | ListBlock | GlossaryBlock | SimulatorBlock
type Blocks = Iterator[Block]


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
    warnings: Sequence[str] = field(default_factory=list)


class Caution(str):
    """A warning among the blocks that a `SectionMaker` yields. The page shows it first."""


@dataclass(frozen=True)
class SectionMaker:
    title: str
    blocks: Callable[[Any], Blocks]  # of a run. Without any, the section is left out.

    def __call__(self, run: Any) -> Section:
        with style():
            made = list(self.blocks(run))
        warnings = [str(block) for block in made if isinstance(block, Caution)]
        return Section(self.title, [block for block in made if not isinstance(block, Caution)], warnings)


def section(title: str) -> Callable[[Callable[[Any], Blocks]], SectionMaker]:
    return partial(SectionMaker, title)


@contextmanager
def style() -> Iterator[None]:
    """Figures are made and drawn within it."""
    with mpl.rc_context(STYLE):  # type: ignore[arg-type]
        yield


def render(template: str, **values: Any) -> str:
    environment = Environment(loader=PackageLoader("panelzoo.reports", ""), autoescape=True)
    return environment.get_template(template).render(**values)


def files_of(page: Path) -> dict[str, str]:
    """The page and the tables that were written with it, with their checksums. Nothing if it is not one of ours."""
    text = page.read_text(encoding="utf-8", errors="replace") if page.is_file() else ""
    if '<p id="verdict"' not in text:
        return {}
    files = dict(re.findall(r'<meta name="(tables/[^"/\\]+)" content="(\w+)">', text))
    return files | {page.name: checksum(page)}


def write_page(
    path: Path, title: str, banner: str, good: bool, sections: Sequence[Section], doubtful: bool = False
) -> Path:
    """One self-contained HTML file, with its tables beside it as CSV and LaTeX. `doubtful` tempers a good banner.

    The tables of an earlier page go, unless they were edited. No other file is lost.
    """
    folder, texts = path.parent, dict[str, str]()
    for block in (block for section in sections for block in section.blocks if isinstance(block, TableBlock)):
        texts[f"tables/{block.name}.csv"] = to_csv(block.table)
        if block.shown:
            texts[f"tables/{block.name}.tex"] = to_latex(block.table)
    files = {name: sha256(text.encode()).hexdigest() for name, text in texts.items()}
    tone = "bad" if not good else "warning" if doubtful else "good"
    texts[path.name] = render(
        "report.html", title=title, banner=banner, tone=tone, sections=sections, files=files
    )
    earlier = files_of(path)
    for name in [name for name in earlier | texts if (folder / name).is_file()]:
        if checksum(folder / name) not in (earlier.get(name), files.get(name)):
            set_aside(folder / name)
        elif name not in texts:
            (folder / name).unlink()
    for name, text in texts.items():
        write_text(folder / name, text)
    return path
