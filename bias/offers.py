"""A cell for `observation-heterogeneity`. The reference points come from offers accepted before the panel too."""

from typing import Any

import numpy as np
import pandas as pd

from bias.cell import Cell, Truth

_EARLIER_OFFERS, _MOST_OFFERS = 10, 12


def decisions(rng: np.random.Generator, readiness: float = 0.5, households: int = 250) -> tuple[Any, Truth]:
    """One rule compares the fee with that of the offer last accepted, the other with a rival's. Context is idle.

    Households share the first rule's coefficient and their chance of using it. The second coefficient is skewed.
    They differ in their readiness to accept under either rule, around `readiness`.
    """
    held, length, parts = rng.normal(5, 1, households), rng.integers(3, _MOST_OFFERS + 1, households), []
    by_rival, ready = -rng.gamma(4, 0.25, households), rng.normal(readiness, 0.5, households)
    for occasion in range(1 - _EARLIER_OFFERS, _MOST_OFFERS + 1):
        (fee, rival), (balance, for_rule, error) = (
            rng.normal(5, 1, (2, households)),
            rng.normal(size=(3, households)),
        )
        index = np.where(0.5 + for_rule > 0, -1.5 * (fee - held), by_rival * (fee - rival))
        response = ready + index + error > 0
        columns = {
            "response": 1 * response,
            "fee": fee,
            "fee_held": held,
            "fee_rival": rival,
            "balance": balance,
        }
        part = pd.DataFrame({"household": np.arange(households), "occasion": occasion} | columns)
        parts.append(part[(length >= occasion) & (occasion > 0)])
        held = np.where(response, fee, held)
    truth = {
        "beta[held, fee]": -1.5,
        "beta[rival, fee]": -1.0,
        "gamma[intercept]": 0.5,
        "gamma[balance]": 0.0,
        "intercept": readiness,
    }
    return pd.concat(parts, ignore_index=True), truth


def _readiness(run: Any) -> dict[str, np.ndarray]:
    """The paper's model fixes it at zero."""
    return {"intercept": np.ravel(run.posterior.get("intercept", 0.0))}


CELLS = [
    Cell(
        "observation-heterogeneity",
        "250 households of 3 to 12 decisions; readiness and one skewed coefficient differ; context has no effect",
        "observation-heterogeneity",
        decisions,
        {"x": ["fee"], "rules": ["held", "rival"], "w": ["balance"], "chains": 2, "draws": 300, "tune": 100},
        _readiness,
    )
]
