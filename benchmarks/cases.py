"""What is measured, against what, and what it should reach."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import panelzoo
from benchmarks import bayesm, measure, ta_feng
from benchmarks.edited_models import EDITS, NEW_MODEL
from benchmarks.fits import Fit
from measurements.ledger import Figures, Unavailable
from replications.cases import CAMERA
from replications.files import camera

_BASELINE, _LOGIT = "4f21f84", "hierarchical-logit"
_MEMBERS: dict[str, Any] = {
    "households": 200,
    "with_several_members": 100,
    "trips": 3000,
    "prices": (1.5, 1.2),
    "intercept": (4.0, 3.0),
    "beta": (-3.0, 0.5),
    "household_sd": (1.0, 1.0, 0.5, 0.4, 0.5),
    "member_sd": (1.0, 0.8, 0.2, 0.5, 0.5),
}
_OUTSIDE, _TRAITS = {"outside_good": True}, {"w": ["household_size", "income"]}


def _simulated(model: str, **settings: Any) -> Callable[[], Any]:
    return lambda: panelzoo.simulate(model, **settings)[0]


def _yogurt_purchases() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The baseline cannot read end dates."""
    purchases, calendar = panelzoo.dataset_table("yogurt-purchases")
    return purchases.drop(columns="end_date"), calendar


def _london() -> pd.DataFrame:
    if "LONDON_TRIPS" not in os.environ:
        raise Unavailable("set LONDON_TRIPS to your copy of the London trips")
    return panelzoo.london_trips(os.environ["LONDON_TRIPS"])


def _camera() -> pd.DataFrame:
    return pd.read_csv(camera())


def _against_bayesm(about: str, data: Any, **settings: Any) -> Callable[..., Figures]:
    fit = Fit(_LOGIT, data, bayesm.SETTINGS | settings).but(draws=2000)
    return partial(measure.speed, f"{about}, against bayesm", fit, partial(bayesm.sample, fit), (75, 150))


def _against_release(about: str, fit: Fit, aims: tuple[float, float], **ours: Any) -> Callable[..., Figures]:
    """`ours` restores that commit's model, where a default has changed since."""
    about = f"`{fit.model}`, {about}, against `{_BASELINE}`"
    return partial(measure.speed, about, fit.but(**ours), replace(fit, commit=_BASELINE), aims)


_SAME_ENDS = {"leavers": "ignored"}
_DURATION, _LEAVING = Fit("duration", _yogurt_purchases), "`yogurt-purchases` without end dates"
_FAST, _FASTER, _AS_FAST = (4, 10), (2, 5), (1, 3)  # target and goal
# The fit, what its data are, its aims, and what only today's side is told.
RELEASED: dict[str, tuple[Fit, str, tuple[float, float], dict[str, Any]]] = {
    "cracker": (Fit(_LOGIT, "cracker"), "Cracker", _FAST, {}),
    "tuna": (
        Fit(_LOGIT, "tuna", {"state_dependence": True}),
        "`tuna` with state dependence",
        _FAST,
        {"accept": "order"},
    ),
    "soda": (Fit(_LOGIT, "soda"), "`soda`", _FAST, {}),
    "intra-household": (
        Fit("intra-household", _simulated("intra-household", **_MEMBERS), _OUTSIDE),
        "200 simulated households",
        _FAST,
        {},
    ),
    "responsiveness": (Fit("responsiveness", "cracker"), "Cracker", _FASTER, {}),
    "probit": (Fit("probit", "cracker"), "Cracker", _FASTER, {}),
    "duration-normal": (
        _DURATION.but(heterogeneity="normal"),
        f"normal effects, {_LEAVING}",
        _FASTER,
        _SAME_ENDS,
    ),
    "logit": (Fit("logit", "cracker"), "Cracker", _AS_FAST, {}),
    "probit-cross": (Fit("probit-cross", _simulated("probit-cross"), _TRAITS), "simulated", _AS_FAST, {}),
    "shopper": (Fit("shopper", _simulated("shopper"), _OUTSIDE), "simulated", _AS_FAST, {}),
    "attraction-ecm": (
        Fit("attraction-ecm", _simulated("attraction-ecm"), {"priors": {"error_dof": 2.0}}),
        "simulated, with a fixed prior on the errors",
        _AS_FAST,
        {},
    ),
    "attraction": (Fit("attraction", _simulated("attraction")), "simulated", _AS_FAST, {}),
    "brand-entry": (Fit("brand-entry", _simulated("brand-entry"), {"lags": 1}), "simulated", _AS_FAST, {}),
    "duration": (_DURATION.but(segments=2), f"segments, {_LEAVING}", _AS_FAST, _SAME_ENDS),
    "purchase-timing": (
        Fit("purchase-timing", _yogurt_purchases, {"tastes": "normal"}),
        _LEAVING,
        _AS_FAST,
        _SAME_ENDS,
    ),
    "learning": (
        Fit("learning", _simulated("learning"), {"intercepts": False}),
        "simulated and fitted without intercepts",
        _AS_FAST,
        {},
    ),
    "observation-heterogeneity": (
        Fit("observation-heterogeneity", "cheese", {"intercept": "rule"}),
        "`cheese` with `--intercept rule`",
        _AS_FAST,
        {},
    ),
}


def growth_panel(model: str, households: int, **truth: Any) -> Fit:
    size, options = {"purchases": 20 * households}, _TRAITS if model == "probit-cross" else dict[str, Any]()
    if model in ("intra-household", "shopper"):
        size, options = {"with_several_members": households // 2, "trips": 20 * households}, _OUTSIDE
    return Fit(model, _simulated(model, households=households, **size, **truth), options).but(
        chains=2, draws=500
    )


# The model, and how its true values differ from the simulator's.
GROWTH: dict[str, tuple[str, str, dict[str, Any]]] = {
    **{
        model: (model, "", {})
        for model in (_LOGIT, "intra-household", "shopper", "logit", "probit", "probit-cross")
    },
    "zero-spreads": (
        _LOGIT,
        "; only the intercepts truly vary",
        {"beta_sd": 0.0, "state_dependence_sd": 0.0},
    ),
    # With the usual weak effects, 150 households cannot tell the two states apart, and no chain settles.
    "responsiveness": ("responsiveness", "; effects that tell the states apart", {"beta": (-1.5, 1.0)}),
}
_FIFTY = _simulated(_LOGIT, households=150, purchases=3000, intercept=tuple(np.linspace(-1, 1, 49)))
_MILLION = _simulated(_LOGIT, households=41_344, purchases=1_000_768)
_TEN_TIMES = Fit("learning", _simulated("learning", households=690), {"intercepts": False})
# With the most minutes and gigabytes.
_SIZES: dict[str, tuple[str, Fit, float, float | None]] = {
    "million": ("a million simulated occasions of 41,344 households", Fit(_LOGIT, _MILLION), 5, 3),
    "ta-feng": ("Ta-Feng: 3,984 households and 21 alternatives", Fit(_LOGIT, ta_feng.choices), 10, None),
    "brands": ("50 simulated brands on 3,000 occasions", Fit(_LOGIT, _FIFTY), 5, None),
    "london": ("all the London trips", Fit("intra-household", _london), 30, None),
    "learning": ("690 simulated households, without intercepts", _TEN_TIMES, 30, None),
    "camera": (
        "the camera conjoint with three components",
        Fit(_LOGIT, _camera, CAMERA).but(components=3),
        30,
        None,
    ),
}
_EDITED = {name.replace(" ", "-"): edit.write for name, edit in EDITS.items() if edit.model == _LOGIT}
_BUILT_IN = cache(Fit(_LOGIT, "cracker").__call__)  # one run serves all the edits


def _new_model(path: Path) -> Path:
    path.write_text(NEW_MODEL.replace('kernel="probit"', 'kernel="logit"'), encoding="utf-8")
    return path


CASES: dict[str, Callable[..., Figures]] = {
    "speed:bayesm-cracker": _against_bayesm(f"`{_LOGIT}`, Cracker", "cracker"),
    "speed:bayesm-camera": _against_bayesm(f"`{_LOGIT}`, the camera conjoint", _camera, **CAMERA),
}
for name, (fit, about, aims, ours) in RELEASED.items():
    CASES[f"speed:{name}"] = _against_release(about, fit, aims, **ours)
for name, own in (_EDITED | {"new-model": _new_model}).items():
    about = "the manual's new model, as a logit" if own is _new_model else f"`{_LOGIT}`, edited"
    CASES[f"edit:{name}"] = partial(
        measure.speed, about, Fit(own, "cracker"), _BUILT_IN, (0.5, 1), is_same_posterior=False
    )
for name, (model, about, truth) in GROWTH.items():
    small, large = (growth_panel(model, size, **truth) for size in (150, 1500))
    CASES[f"growth:{name}"] = partial(measure.growth, f"`{model}`{about}", small, large, 12)
for name, (about, fit, minutes, gigabytes) in _SIZES.items():
    CASES[f"size:{name}"] = partial(measure.real_size, f"`{fit.model}`, {about}", fit, minutes, gigabytes)
CASES["first:demo"] = partial(measure.demo, 90)
for name, (fit, *_rest, ours) in RELEASED.items():
    if name not in ("tuna", "soda"):
        CASES[f"first:{name}"] = partial(measure.first_fit, fit.but(**ours), 30)
