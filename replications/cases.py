"""Each replication: how it is fitted, and what was published."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from replications import files

PLAIN, SIMULATED = 0.25, 2.0  # posterior sd from a maximum of the likelihood, and of a simulated one
CAMERA_X = ["canon", "sony", "nikon", "panasonic", "pixels", "zoom", "video", "swivel", "wifi", "price"]
CAMERA: dict[str, Any] = {
    "columns": {"household": "id", "occasion": "task", "choice": "y"},
    "x": CAMERA_X,
    "outside_good": True,
    "intercepts": False,
    "state_dependence": False,
    "holdout": "last:2",
}


@dataclass(frozen=True)
class Case:
    source: str
    model: str
    data: Callable[[], Any]
    published: dict[str, float]  # under our names
    limit: float
    settings: dict[str, Any] = field(default_factory=dict)
    log_likelihood: float | None = None  # its published maximum
    hit_rate: float | None = None


def _swissmetro() -> pd.DataFrame:
    """Commuters and business travellers. An annual pass (GA) makes rail free."""
    trips = pd.read_csv(files.swissmetro(), sep="\t").query("PURPOSE in (1, 3) and CHOICE != 0")
    trips.loc[trips["GA"] == 1, ["TRAIN_CO", "SM_CO"]] = 0
    amounts = trips.filter(regex="_(TT|CO)$")
    return trips.assign(**amounts / 100)


def _betas(name: str, labels: str, *values: float) -> dict[str, float]:
    return {f"{name}[{label}]": value for label, value in zip(labels.split(), values, strict=True)}


_SWISS = {"columns": {"household": "ID"}, "choice_codes": "1=TRAIN,2=SM,3=CAR", "x": "TT,CO", "base": "SM"}
_PLANS = "pf cl loc wk tod seas"
CASES = {
    "yogurt": Case(
        "logitr's documentation",
        "logit",
        lambda: "yogurt",
        _betas("beta", "price feature", -0.3666, 0.4914)
        | _betas("intercept", "hiland weight yoplait", -3.7156, -0.6412, 0.7346),
        PLAIN,
        {"base": "dannon"},
        -2656.888,
    ),
    "yogurt-wtp": Case(
        "logitr's documentation",
        "logit",
        lambda: "yogurt",
        {"wtp[feature]": 1.3406},
        PLAIN,
        {"base": "dannon", "wtp_space": True},
        -2656.888,
    ),
    "travel-mode": Case(
        "Greene, Econometric Analysis",
        "logit",
        files.travel_mode,
        _betas("beta", "gcost wait income:air", -0.0155, -0.0961, 0.0133) | {"intercept[air]": 5.207},
        PLAIN,
        {
            "columns": {"household": "individual", "brand": "mode"},
            "x": "gcost,wait",
            "interact": "income:air",
            "base": "car",
        },
    ),
    "swissmetro": Case(
        "Biogeme's examples",
        "logit",
        _swissmetro,
        _betas("intercept", "TRAIN CAR", -0.7012, -0.1546) | _betas("beta", "TT CO", -1.2779, -1.0838),
        PLAIN,
        _SWISS,
        -5331.252,
    ),
    "swissmetro-mixed": Case(
        "xlogit's examples",
        "hierarchical-logit",
        _swissmetro,
        _betas("intercept", "TRAIN CAR", -0.572, 0.283)
        | _betas("beta", "TT CO", -3.229, -1.660)
        | {"beta_sd[TT]": 3.649},
        SIMULATED,
        _SWISS | {"fixed": "intercepts,CO", "state_dependence": False},
    ),
    "electricity": Case(
        "xlogit's examples",
        "hierarchical-logit",
        files.electricity,
        _betas("beta", _PLANS, -0.997, -0.220, 2.290, 1.694, -9.675, -9.696)
        | _betas("beta_sd", _PLANS, 0.221, 0.412, 1.784, 1.230, 2.276, 1.486),
        SIMULATED,
        {
            "columns": {"household": "id", "occasion": "chid", "brand": "alt"},
            "intercepts": False,
            "correlation": "none",
            "state_dependence": False,
        },
    ),
    "camera": Case(
        "partworth's validation report",
        "hierarchical-logit",
        files.camera,
        {"beta[price]": -3.4},
        SIMULATED,
        CAMERA,
        hit_rate=0.73,
    ),
}
