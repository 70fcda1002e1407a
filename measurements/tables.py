"""Writes the manual's tables from the results files: python -m measurements.tables.

A page marks each place with `<!-- table: NAME -->` and `<!-- end -->`.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from string import ascii_uppercase

from measurements.ledger import ROOT, Figures, Ledger

type Row = tuple[Sequence[object], Figures | None]  # its cells, and the case whose origin it shows
_PLACE = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_LEAST_SAFE = 0.8  # the share of replications that are covered or warned, below which a quantity is a miss


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _table(header: Sequence[str], rows: Iterable[Row]) -> str:
    machines, lines, marks = list[str](), list[Sequence[object]](), set[str]()
    for cells, case in rows:
        origin = ""
        if case:
            machines += [case["machine"]] * (case["machine"] not in machines)
            letter, mark = (
                ascii_uppercase[machines.index(case["machine"])],
                "†" * case.get("carried_over", False),
            )
            origin = f"`{case['commit']}`{mark} {letter}"
            marks |= set(origin)
        lines.append([*cells, origin])
    if not lines:
        return "\nNot measured yet.\n\n"
    lines[:0] = [[*header, "measured"], ["---"] * (len(header) + 1)]
    notes = [
        f"Machine {letter}: {machine}." for letter, machine in zip(ascii_uppercase, machines, strict=False)
    ]
    notes += ["† Carried over from this page as that commit wrote it, and not measured since."] * (
        "†" in marks
    )
    notes += ["A `+` marks changes that were not committed."] * ("+" in marks)
    body = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    return f"\n{body}\n{' '.join(notes)}\n\n"


def _cases(ledger: str, prefix: str = "") -> dict[str, Figures]:
    return {name: own for name, own in Ledger(ledger).read().items() if name.startswith(prefix)}


def _verdict(case: Figures, unit: str = "") -> str:
    return f"{case['target']:g}{unit}: {'met' if case['met'] else '**missed**'}"


def _ratios(prefix: str, header: Sequence[str]) -> str:
    def rows() -> Iterator[Row]:
        for name, case in _cases("bench", prefix).items():
            ratios, gap = case["ratios"], case.get("largest_gap")
            spread = f"{_number(min(ratios))} to {_number(max(ratios))}" if len(ratios) > 1 else "one seed"
            checks = [f"R-hat {case['max_rhat'][0]:.2f}, {case['max_rhat'][1]:.2f}"]
            checks += [] if gap is None else [f"gap {gap:.1f}{'' if case['agree'] else ' **differ**'}"]
            target = _verdict(case) + (f"; goal {case['goal']:g}" if "goal" in case else "")
            speeds = map(_number, case["figures"])
            ratio = f"**{_number(case['ratio'])}** ({spread})"
            yield [f"`{name}`", case["about"], *speeds, ratio, target, "; ".join(checks)], case

    return _table(["case", "what is fitted", *header, "target", "checks"], rows())


def _real_size() -> str:
    def cells(case: Figures) -> list[str]:
        memory = f" and {case['most_gigabytes']:g} GB" if case["most_gigabytes"] else ""
        return [
            f"{case['minutes']:.1f}",
            f"{case['gigabytes']:.1f}",
            case["verdict"],
            _verdict(case, f" minutes{memory}"),
        ]

    rows = [([f"`{name}`", own["about"], *cells(own)], own) for name, own in _cases("bench", "size:").items()]
    return _table(["case", "what is fitted", "minutes", "GB", "verdict", "target"], rows)


def _first_fits() -> str:
    rows = [
        ([f"`{name}`", *(f"{own[part]:.0f}" for part in ("cold", "warm", "waited")), _verdict(own)], own)
        for name, own in _cases("bench", "first:").items()
    ]
    return _table(["case", "seconds with empty caches", "again", "counted", "target"], rows)


def _passed(case: Figures) -> str:
    return "passes" if case["passed"] else "**fails**"


def _calibration() -> str:
    rows = [
        (
            [
                f"`{name.partition('::')[2].removeprefix('calibrated').strip('_[]')}`",
                _passed(own),
                own["quantities"],
                f"{own['smallest_p']:.2g}",
            ],
            own,
        )
        for name, own in sorted(_cases("validate").items())
        if "smallest_p" in own
    ]
    return _table(["case", "result", "quantities", "smallest p-value"], rows)


def _validation() -> str:
    def rows() -> Iterator[Row]:
        cases = sorted(own for own in _cases("validate").items() if "smallest_p" not in own[1])
        for test, group in groupby(cases, lambda own: own[0].partition("[")[0]):
            own = [case for _, case in group]
            failed = sum(not case["passed"] for case in own)
            result = [
                f"**{failed} of {len(own)} fail**"
                if failed
                else f"All {len(own)} pass"
                if own[1:]
                else "Passes"
            ]
            if gaps := [case["largest_z"] for case in own if "largest_z" in case]:
                result.append(f"Largest standardised gap {max(gaps):.1f}")
            result += [case["result"] for case in own if "result" in case]
            for origin in {(case["commit"], case["machine"]): case for case in own}.values():
                yield [test.replace("::", ": ").replace("_", " "), ". ".join(result)], origin
                test, result = "", []

    return _table(["check", "result"], rows())


def _bias_cells(found: Figures) -> list[str]:
    count = found["fits"]
    miss = " **miss**" * (found["safe" if "safe" in found else "covered"] < _LEAST_SAFE * count)
    warned = f"{found['warned']}/{count}" if "warned" in found else ""
    return [
        f"{found['bias']:+.2f} ({found['se']:.2f})",
        f"{found['covered']}/{count}{miss * bool(warned)}",
        warned,
    ]


def _bias() -> str:
    def rows() -> Iterator[Row]:
        for name, case in _cases("bias").items():
            for k, (quantity, own) in enumerate(case.get("quantities", {}).items()):
                cells = [cell for fit in ("default", "paper") for cell in _bias_cells(own[fit])]
                title = "" if k else f"`{name}`: {case['about']}"
                yield [title, f"`{quantity}`", f"{own['truth']:.2f}", *cells], None if k else case

    found = [own for case in _cases("bias").values() for own in case.get("quantities", {}).values()]
    default, paper = (
        sum(own[fit]["covered"] for own in found) / max(1, sum(own[fit]["fits"] for own in found))
        for fit in ("default", "paper")
    )
    header = [name for fit in ("default", "`--paper`") for name in (f"{fit}: bias (se)", "covered", "warned")]
    return (
        f"\nOver these {len(found)} quantities, the defaults' 90% intervals cover the truth **{default:.0%}** "
        f"of the time, and those of `--paper` {paper:.0%}.\n" * bool(found)
    ) + _table(["cell", "quantity", "truth", *header], rows())


def _first_purchases() -> str:
    case = _cases("bias").get("first-purchases", {"treatments": [], "limits": {}})
    rows = [
        (
            [data, *("{:+.2f}, {:+.2f}".format(*(round(bias, 2) + 0.0 for bias in pair)) for pair in own)],
            None if k else case,
        )
        for k, (data, own) in enumerate(case["limits"].items())
    ]
    return _table(["true state dependence, and the data", *case["treatments"]], rows)


def _replications() -> str:
    def rows() -> Iterator[Row]:
        for name, case in _cases("replicate").items():
            for k, (parameter, (published, mean, sd)) in enumerate(case["estimates"].items()):
                title = "" if k else f"`{name}`, from {case['source']}: {_passed(case)}"
                cells = [f"{published:g}", f"{mean:.4g} ({sd:.2g})", f"{(mean - published) / sd:+.2f}"]
                yield [title, f"`{parameter}`", *cells], None if k else case
            for score, (published, ours) in case["scores"].items():
                yield ["", score, f"{published:g}", f"{ours:g}", ""], None

    return _table(["case", "parameter", "published", "ours (sd)", "gap"], rows())


TABLES: dict[str, Callable[[], str]] = {
    "speed": partial(_ratios, "speed:", ["speed", "the baseline's", "ratio"]),
    "edits": partial(_ratios, "edit:", ["speed", "the built-in's", "ratio"]),
    "growth": partial(_ratios, "growth:", ["speed with 150 households", "with 1,500", "growth of the cost"]),
    "real-size": _real_size,
    "first-fits": _first_fits,
    "calibration": _calibration,
    "validation": _validation,
    "bias": _bias,
    "first-purchases": _first_purchases,
    "replications": _replications,
}


def outdated_pages() -> dict[Path, str]:
    """Each with the text that it should have."""
    pages = {
        page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    }
    filled = {
        page: _PLACE.sub(lambda at: at[1] + TABLES[at[2]]() + at[3], text) for page, text in pages.items()
    }
    return {page: text for page, text in filled.items() if text != pages[page]}


if __name__ == "__main__":
    for page, text in outdated_pages().items():
        page.write_text(text, encoding="utf-8")
