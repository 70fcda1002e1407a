"""A results file: each case's figures, with the commit and the machine that gave them."""

import json
import platform
import re
import subprocess
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property, partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import click

from panelzoo.machine import usable_cores
from panelzoo.writing import write_text

ROOT = Path(__file__).parent.parent
type Figures = dict[str, Any]


class Unavailable(Exception):
    """The data or the program that a case needs cannot be had on this machine."""


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def _machine() -> str:
    about = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", about.read_text()) if about.exists() else []
    processor = names[0] if names else platform.processor() or platform.machine()
    return f"{usable_cores()} cores of {processor}, {platform.system()}, Python {platform.python_version()}"


def _short(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _short(own) for name, own in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_short, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value


class Ledger:
    """`sources` are the folders, besides the package, whose code decides the figures."""

    def __init__(self, name: str, *sources: str, folder: Path = Path(__file__).parent) -> None:
        self.path, self.sources = folder / f"{name}.json", ("panelzoo", *sources)

    @cached_property
    def code(self) -> str:
        """Unlike the commit, it stays the same when results or docs are committed."""
        files = sorted(path for own in self.sources for path in (ROOT / own).rglob("*.py"))
        return sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]

    @cached_property
    def origin(self) -> Figures:
        changed = "+" * bool(git("status", "--porcelain", "--", *self.sources))
        commit = git("rev-parse", "--short=7", "HEAD") + changed
        return {"commit": commit, "machine": _machine(), "code": self.code}

    def read(self) -> dict[str, Figures]:
        return json.loads(self.path.read_text(encoding="utf-8")) if self.path.exists() else {}

    def is_current(self, case: str, **settings: Any) -> bool:
        """Whether it was measured with this code, on this machine and with these settings."""
        wanted = {"code": self.code, "machine": self.origin["machine"], **settings}
        return wanted.items() <= self.read().get(case, {}).items()

    def write(self, cases: Mapping[str, Figures]) -> None:
        """A line for each case, so that a change shows as that line."""
        lines = [
            f"{json.dumps(case)}: {json.dumps(_short(cases[case]), ensure_ascii=False)}" for case in cases
        ]
        write_text(self.path, "{\n" + ",\n".join(lines) + "\n}\n")

    def record(self, case: str, figures: Figures) -> None:
        self.write(self.read() | {case: figures | self.origin})

    def run(
        self,
        cases: Mapping[str, Callable[..., Figures]],
        patterns: Sequence[str],
        again: bool,
        **settings: Any,
    ) -> dict[str, Figures]:
        """Measures the cases that match and are not current, and returns all that match. A case gets `settings`."""
        for pattern in patterns:
            if not any(fnmatchcase(case, pattern) for case in cases):
                raise click.UsageError(f"Unknown case {pattern!r}. Choose from: {', '.join(cases)}.")
        chosen = [case for case in cases if any(map(partial(fnmatchcase, case), patterns or "*"))]
        _ = self.origin  # before anything can change under a long run
        for case in chosen:
            if not again and self.is_current(case, **settings):
                click.echo(f"== {case}: measured already. --again repeats it.")
                continue
            click.echo(f"== {case}")
            try:
                self.record(case, cases[case](**settings) | settings)
                click.echo(json.dumps(self.read()[case], ensure_ascii=False))
            except Unavailable as reason:
                click.echo(f"Skipped: {reason}.")
        return {case: figures for case, figures in self.read().items() if case in chosen}


def command(function: Callable[..., None]) -> click.Command:
    """The arguments that `Ledger.run` takes. A name may hold `*`."""
    again = click.option("--again", is_flag=True, help="Also the cases that this code has been measured on.")
    return click.command()(click.argument("names", nargs=-1)(again(function)))
