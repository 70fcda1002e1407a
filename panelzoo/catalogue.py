"""The built-in models, each in the file of its name in `models/`. None is imported, so listing them is instant."""

from dataclasses import dataclass, field
from typing import Any, Literal

FamilyName = Literal["choice", "shopper", "shares", "timing", "learning", "offers"]
Steps = Literal["ecm", "learning", "rules", "pooled"]
# For type checkers, which learn from a model's name which kind of run `fit` returns.
ChoiceModel = Literal[
    "logit", "responsiveness", "probit", "probit-cross", "hierarchical-logit", "intra-household"
]
ShareModel = Literal["attraction-ecm", "attraction", "brand-entry"]
TimingModel = Literal["duration", "purchase-timing"]


@dataclass(frozen=True)
class Entry:
    summary: str
    family: FamilyName = "choice"
    steps: Steps | Literal[""] = ""  # a sampler of its own, in the place of the engine
    marginal_likelihood: bool = False  # whether to attempt the Gelfand-Dey estimate
    variants: dict[str, dict[str, Any]] = field(default_factory=dict)  # the options that its paper compares
    holdout: str = "last"  # on which `compare_variants` scores them by default


_MIXES = ("choice-shares", "inclusive-value", "weighted-mix", "weighted-hazard", "latent-preference")


MODELS = {
    "logit": Entry(
        "The plain multinomial logit: the same coefficients for everyone",
        steps="pooled",
        marginal_likelihood=True,
    ),
    "responsiveness": Entry(
        "Households respond to marketing on some trips only (Fok, Paap and Franses, 2008)"
    ),
    "probit": Entry("Brand choice with household preferences and responses"),
    "probit-cross": Entry("The same, with traits that shift the marketing effects"),
    "hierarchical-logit": Entry(
        "Logit choice with every coefficient random, by household or by member", marginal_likelihood=True
    ),
    "intra-household": Entry(
        "Related but different members of a household (Bruno, Cebollada and Chintagunta, 2018)",
        marginal_likelihood=True,
    ),
    "shopper": Entry("Which member makes the household's next trip", family="shopper"),
    "attraction-ecm": Entry(
        "Short- and long-run effects on market shares, across markets (Fok, 2003)",
        family="shares",
        steps="ecm",
    ),
    "attraction": Entry("One market's shares, with any lags and restrictions", family="shares"),
    "brand-entry": Entry("What shifts when a brand enters or leaves a market", family="shares"),
    "duration": Entry(
        "Short- and long-run effects on the time between purchases (Fok, 2003)",
        family="timing",
        variants={f"segments-{count}": {"segments": count} for count in range(1, 5)},
        holdout="households:0.25",
    ),
    "purchase-timing": Entry(
        "When and which brand, with five ways to bring in the marketing mix",
        family="timing",
        variants={mix: {"mix": mix} for mix in _MIXES},
        holdout="households:0.5",
    ),
    "learning": Entry(
        "Valuations that households carry over and update (Akçura, Gönül and Petrova, 2004)",
        family="learning",
        steps="learning",
        variants={
            "1-fixed-no-error": {"fixed_carryover": 0.95, "utility_error": False, "updating": "always"},
            "2-fixed": {"fixed_carryover": 0.95},
            "3-no-error": {"utility_error": False, "updating": "always"},
            "4-full": {},
        },
        holdout="last:8",
    ),
    "observation-heterogeneity": Entry(
        "Households that switch between decision rules (Yang and Allenby, 2000)",
        family="offers",
        steps="rules",
        variants={
            "1-first-rule-pooled": {"structure": "single", "rule": "1", "heterogeneity": False},
            "2-second-rule-pooled": {"structure": "single", "rule": "2", "heterogeneity": False},
            "3-first-rule": {"structure": "single", "rule": "1"},
            "4-second-rule": {"structure": "single", "rule": "2"},
            "5-combined": {"structure": "combined"},
            "6-rule-per-household": {"structure": "household"},
            "7-rule-per-observation": {"context": False},
            "8-with-context": {},
        },
    ),
}
