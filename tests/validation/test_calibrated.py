"""Simulation-based calibration of every model family with its default sampler.

Ranks and plots go to `runs/calibration/`, and an interrupted test goes on from there while the code is unchanged.
"""

from pathlib import Path

import numpy as np
import pytest
from checks import SMALL_HOUSEHOLDS, SMALL_LEARNING, always_cross

import panelzoo
from benchmarks.edited_models import EDITS
from measurements.validation import noted
from panelzoo.inference.engine.chain import EngineChain
from panelzoo.runs.storage import digest

pytestmark = pytest.mark.validation
PACKAGE = Path(panelzoo.__file__).parent
SOURCES = [
    path.read_text()
    for part in ("models", "blocks", "likelihoods", "inference")
    for path in sorted((PACKAGE / part).rglob("*.py"))
]
FOLDER = PACKAGE.parent / "runs" / "calibration" / digest(SOURCES, [Path(__file__).read_text()])[:8]

CHOICES = ("hierarchical-logit", {"households": 15, "purchases": 150, "intercept": (0.0, 0.5)})
TRIPS = (
    "responsiveness",
    {
        "households": 15,
        "purchases": 150,
        "responsive_intercept": (0.5, 0.2),
        "unresponsive_intercept": (0.2, 0.5),
    },
)
MEMBERS = ("intra-household", SMALL_HOUSEHOLDS | {"households": 16, "with_several_members": 12, "trips": 200})
SPELLS = ("duration", {"households": 15, "spells": 100})
PURCHASES = ("purchase-timing", {"households": 10, "weeks": 20})
OFFERS = ("observation-heterogeneity", {"households": 16, "decisions": 130})
# Where the default priors are vague, they would simulate households that never vary, or shares of zero.
LOGIT = {"intercept_sd": 1.0, "beta_sd": 1.0, "state_dependence_sd": 1.0, "trait_effect_sd": 0.5}
PROBIT = {"intercept_sd": 1.0, "beta_sd": 1.0, "state_dependence_sd": 1.0, "preference_spread_scale": 1.0}
SHARES = {"error_dof": 8.0, "error_scale": 0.5}
# The model, the simulator of its covariates, and its settings.
VARYING = LOGIT | {"spread_scale": 0.4, "log_beta_sd": 0.5, "log_spread_scale": 0.1}
MIXED = VARYING | {"component_sd": 2.0, "first_purchase_sd": 0.5}
CASES = {
    "logit": ("logit", CHOICES, {"by_brand": "income", "priors": {"intercept_sd": 1.0, "beta_sd": 1.0}}),
    "fixed": (
        "hierarchical-logit",
        CHOICES,
        {"priors": VARYING, "fixed": "feature,state_dependence", "w": "income"},
    ),
    "tight-prior": ("hierarchical-logit", CHOICES, {"priors": VARYING | {"beta_sd": 0.05}}),
    "signs": ("hierarchical-logit", CHOICES, {"priors": VARYING, "negative": "price", "positive": "feature"}),
    "wtp-space": ("hierarchical-logit", CHOICES, {"priors": VARYING, "wtp_space": True}),
    "uncorrelated": ("hierarchical-logit", CHOICES, {"priors": VARYING, "correlation": "none"}),
    "components": (
        "hierarchical-logit",
        ("hierarchical-logit", CHOICES[1] | {"households": 30, "purchases": 300, "beta": (-1.0, 0.4)}),
        {"priors": MIXED, "components": 2, "w": "income", "fixed": "feature"},
    ),
    "members-signs": (
        "intra-household",
        MEMBERS,
        {
            "outside_good": True,
            "negative": "price",
            "fixed": "state_dependence",
            "priors": LOGIT
            | {"household_scale": 0.4, "member_scale": 0.4, "log_beta_sd": 0.5, "log_spread_scale": 0.1},
        },
    ),
    "responsiveness": ("responsiveness", TRIPS, {"w": "income", "priors": PROBIT}),
    "probit": ("probit", TRIPS, {"priors": PROBIT}),
    "probit-cross": ("probit-cross", TRIPS, {"w": "income", "priors": PROBIT}),
    "hierarchical-logit": ("hierarchical-logit", CHOICES, {"priors": LOGIT | {"spread_scale": 0.4}}),
    "hierarchical-logit-wishart": (
        "hierarchical-logit",
        CHOICES,
        {"priors": LOGIT, "covariance_prior": "inverse-wishart", "w": "income"},
    ),
    "intra-household": (
        "intra-household",
        MEMBERS,
        {"outside_good": True, "priors": LOGIT | {"household_scale": 0.4, "member_scale": 0.4}},
    ),
    "shopper": (
        "shopper",
        MEMBERS,
        {"outside_good": True, "priors": {"intercept_sd": 1.0, "beta_sd": 1.0, "spread_scale": 0.4}},
    ),
    "attraction-ecm": (
        "attraction-ecm",
        ("attraction-ecm", {"markets": 3, "weeks": 20}),
        {"priors": SHARES | {"level_scale": 1.0}, "thesis_traits": False},
    ),
    "attraction-ecm-wishart": (
        "attraction-ecm",
        ("attraction-ecm", {"markets": 3, "weeks": 20}),
        {"priors": SHARES | {"effect_dof": 8.0, "effect_scale": 0.5}, "thesis_traits": False},
    ),
    "attraction": ("attraction", ("attraction", {"weeks": 30}), {"priors": SHARES}),
    "brand-entry": (
        "brand-entry",
        ("brand-entry", {"brands": 4, "weeks_before": 20, "weeks_after": 20}),
        {"priors": SHARES},
    ),
    "duration": ("duration", SPELLS, {"segments": 2}),
    "duration-normal": ("duration", SPELLS, {"heterogeneity": "normal"}),
    "purchase-timing": ("purchase-timing", PURCHASES, {}),
    "purchase-timing-discrete": ("purchase-timing", PURCHASES, {"time": "discrete"}),
    "learning": ("learning", ("learning", SMALL_LEARNING), {}),
    "observation-heterogeneity": ("observation-heterogeneity", OFFERS, {"w": "balance"}),
    "response-intercepts": (
        "observation-heterogeneity",
        OFFERS,
        {"w": "balance", "intercept": "response", "x": "apr"},
    ),
    "rule-per-household": ("observation-heterogeneity", OFFERS, {"structure": "household"}),
    "two-intercepts": (
        "observation-heterogeneity",
        OFFERS,
        {"structure": "combined", "intercept": "response", "x": "apr"},
    ),
}
CASES |= {
    "factors": ("hierarchical-logit", CHOICES, {"priors": VARYING, "factors": 1}),
    "attraction-ecm-estimated-prior": (
        *CASES["attraction-ecm"][:2],
        {"priors": {"level_scale": 1.0}, "thesis_traits": False},
    ),
    "probit-nuts": ("probit", TRIPS, {"priors": PROBIT, "sampler": "nuts"}),
    "probit-components": ("probit", CASES["components"][1], {"priors": PROBIT, "components": 2}),
}
EDITED = {
    "edit-" + name.replace(" ", "-"): EDITS[name]
    for name in (
        "population term",
        "household effect",
        "log-normal household effect",
        "smoothed loyalty",
        "Student-t errors",
    )
}
CASES |= {case: CASES[edit.model] for case, edit in EDITED.items()}


def calibrated(case, label):
    model, (simulator, size), settings = CASES[case]
    if case in EDITED:
        FOLDER.mkdir(parents=True, exist_ok=True)
        model = EDITED[case].write(FOLDER / f"{case}.py")
    data = panelzoo.simulate(simulator, **size)[0]
    table = panelzoo.calibrate(
        model, data, out=FOLDER / label, resume=True, tune=150, progress=False, **settings
    )
    print(
        "", label, *table.attrs["notes"], table.head(3).round(4).to_string(), table.attrs["report"], sep="\n"
    )
    noted.update(quantities=len(table), smallest_p=float(table["p_value"].min()))
    return table


@pytest.mark.parametrize("case", CASES)
def test_calibrated(case):
    assert calibrated(case, case).attrs["calibrated"]


@pytest.mark.parametrize("case", ["probit-nuts", "brand-entry"])
def test_calibrated_on_the_paths_of_large_panels(case, monkeypatch):
    """NUTS would not choose those for panels this small."""
    for name, value in {"_MANY_COORDINATES": 0, "_FEWEST_TO_JUDGE": 0, "_MOST_MISFIT": np.inf}.items():
        monkeypatch.setattr(f"panelzoo.inference.nuts.{name}", value)
    assert calibrated(case, f"{case}-exact-normal").attrs["calibrated"]


def test_calibrated_with_trips_between_modes(monkeypatch):
    always_cross(monkeypatch)
    assert calibrated("response-intercepts", "crossing").attrs["calibrated"]


def test_a_wrong_way_back_from_the_engines_coordinates_is_caught(monkeypatch):
    """The households' deviations come back too large. The guard sees densities, not draws."""
    point = EngineChain.point

    def too_large(chain):
        right = point(chain)
        return right | {"household_raw": 1.5 * right["household_raw"]}

    monkeypatch.setattr(EngineChain, "point", too_large)
    table = calibrated("hierarchical-logit-wishart", "wrong-deviations")
    assert not table.loc["log likelihood", "passed"] and table.loc["log likelihood", "shift"] > 0
