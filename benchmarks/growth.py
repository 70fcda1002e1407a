"""How the cost of an effective draw grows from 150 to 1,500 simulated households of 20 purchases."""

import panelzoo
from panelzoo.diagnostics.convergence import population, summarise

MODELS = ("logit", "hierarchical-logit", "probit", "probit-cross", "responsiveness")
_MOST_GROWTH = 15


def _cost(model: str, households: int) -> float:
    table, _ = panelzoo.simulate(model, households=households, purchases=20 * households)
    traits = ["income"] if model == "probit-cross" else []
    run = panelzoo.fit(model, table, w=traits, chains=2, draws=500, progress=False)
    ess = summarise(run.posterior, population(run.posterior), brief=True)["ess_bulk"]
    seconds = run.record["seconds"]["sampling_cpu"]
    print(
        f"{model}, {households:,} households: ESS {ess.min():.0f} ({ess.idxmin()}) in {seconds:.1f} "
        f"CPU-s of {run.record['sampler']}, {run.verdict.divergences} divergences",
        flush=True,
    )
    return float(seconds / ess.min())


def main() -> None:
    for model in MODELS:
        small, large = _cost(model, 150), _cost(model, 1500)
        verdict = "met" if large / small <= _MOST_GROWTH else "MISSED"
        print(f"{model}: {large / small:.1f} times the cost; target {_MOST_GROWTH} {verdict}.", flush=True)
