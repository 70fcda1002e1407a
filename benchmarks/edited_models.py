"""Ordinary edits of the models that have custom steps."""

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


_CHOICE, _SHARES = 'Choice("choice"', "observe_shares(data, last"
_MEAN = "mean = mean_coefficients(data, priors, options.state_dependence, tastes)"
_ERRORS = "errors, data.market)"
EDITS = {
    "population term": Edit(
        "hierarchical-logit",
        _above(_CHOICE, 'utility += pm.Normal("curvature", 0, 1) * data.instrument("price") ** 2'),
    ),
    "smoothed loyalty": Edit(
        "hierarchical-logit",
        _above(
            _CHOICE,
            'utility += pm.Normal("loyalty") * data.smoothed(data.bought_last, pm.Beta("memory", 2, 2))',
        ),
    ),
    "household effect": Edit(
        "hierarchical-logit",
        _above(
            _CHOICE,
            'own = pm.HalfNormal("curvature_sd", 0.5) * pm.Normal("curvature_raw", dims="household")',
            'own += pm.Normal("curvature", 0, 1)',
            'utility += own[data.household, None] * data.instrument("price") ** 2',
        ),
    ),
    "log-normal household effect": Edit(
        "hierarchical-logit",
        _above(
            _CHOICE,
            'own = pm.HalfNormal("curvature_sd", 0.5) * pm.Normal("curvature_raw", dims="household")',
            'own = pt.exp(pm.Normal("curvature", -2, 1) + own)',
            'utility -= own[data.household, None] * data.instrument("price") ** 2',
        ),
    ),
    "prior of a mean": Edit(
        "hierarchical-logit",
        {
            _MEAN: "\n        ".join(
                [
                    'intercept = pm.StudentT("intercept_standardised", nu=3, sigma=2, dims="nonbase_brand")',
                    'beta = pm.Laplace("beta_standardised", 0, 1, dims="x")',
                    'pm.Deterministic("beta", beta / data.x_scale, dims="x")',
                    'pm.Deterministic("intercept", intercept - data.intercept_shift(beta), dims="nonbase_brand")',
                    'mean = pm.math.concatenate([intercept, beta, pm.Normal("state_dependence", 0, 2)[None]])',
                ]
            )
        },
    ),
    "prior of a spread": Edit("hierarchical-logit", {"pm.HalfCauchy(": "pm.HalfNormal("}),
    "share term": Edit(
        "attraction-ecm",
        _above(_SHARES, 'change += pm.Normal("curvature", 0, 0.1) * now[:, :, 0] ** 2'),
    ),
    "Student-t errors": Edit("attraction-ecm", {_ERRORS: "errors, data.market, dof=5)"}),
    "Student-t errors, free dof": Edit(
        "attraction-ecm", {_ERRORS: 'errors, data.market, dof=pm.Gamma("dof", 8, 0.5))'}
    ),
}
