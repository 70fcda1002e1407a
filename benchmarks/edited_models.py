"""Ordinary edits of the built-in models, and a new one. Those that the manual shows are read from it."""

import re
from pathlib import Path
from typing import NamedTuple

from panelzoo.registry import find_model


class Edit(NamedTuple):
    model: str
    changes: dict[str, str]  # each text of the model file, and what takes its place

    def write(self, path: Path) -> Path:
        source = find_model(self.model).source
        for old, new in self.changes.items():
            if source.count(old) != 1:
                raise ValueError(f"{self.model} has {old!r} {source.count(old)} times")
            source = source.replace(old, new)
        path.write_text(source, encoding="utf-8")
        return path


def _above(line: str, *added: str) -> dict[str, str]:
    return {line: "\n        ".join([*added, line])}


def _from_diff(model: str, diff: str) -> Edit:
    old, new = ("".join(line[1:] for line in diff.splitlines(True) if line[0] != gone) for gone in "+-")
    return Edit(model, {old: new})


_PAGE = (Path(__file__).parents[1] / "docs" / "editing.md").read_text(encoding="utf-8")
GALLERY = {
    title: _from_diff(model, diff)
    for title, model, diff in re.findall(r"### ([^\n]+)\n.*?```diff\n--- (\S+)\n(.*?)```", _PAGE, re.DOTALL)
}
(NEW_MODEL,) = re.findall(r"```py\n(.*?)```", _PAGE, re.DOTALL)

_CHOICE, _SHARES = 'Choice("choice"', "observe_shares(data, last"
_ERRORS = "errors, data.market)"
EDITS = {
    "population term": Edit(
        "hierarchical-logit",
        _above(_CHOICE, 'utility += pm.Normal("curvature", 0, 1) * data.instrument("price") ** 2'),
    ),
    "reference prices": GALLERY["Reference prices and loss aversion"],
    "smoothed loyalty": GALLERY["Smoothed loyalty"],
    "time trend": GALLERY["A time trend"],
    "household effect": GALLERY["A household effect of your own"],
    "log-normal household effect": Edit(
        "hierarchical-logit",
        _above(
            _CHOICE,
            "from panelzoo.blocks import normal_population",
            'curvature, spread = pm.Normal("curvature", -2, 1), pm.HalfNormal("curvature_sd", 0.5)',
            'own = pt.exp(normal_population(data, "curvature", curvature, spread, "household"))',
            'utility -= own[data.household, None] * data.instrument("price") ** 2',
        ),
    ),
    "heavy-tailed tastes": GALLERY["Heavy-tailed tastes"],
    "nested logit": GALLERY["A nested logit"],
    "prior of a mean": Edit("hierarchical-logit", {"tastes, pm.Normal)": "tastes, pm.Laplace)"}),
    "prior of a spread": GALLERY["Another prior"],
    "share term": Edit(
        "attraction-ecm",
        _above(_SHARES, 'change += pm.Normal("curvature", 0, 0.1) * now[:, :, 0] ** 2'),
    ),
    "Student-t errors": Edit("attraction-ecm", {_ERRORS: "errors, data.market, dof=5)"}),
    "Student-t errors, free dof": Edit(
        "attraction-ecm", {_ERRORS: 'errors, data.market, dof=pm.Gamma("dof", 8, 0.5))'}
    ),
}
