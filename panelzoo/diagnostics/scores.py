"""Predictive scores in one shape for every model: values per `point`, each point in a `cluster`."""

import numpy as np
import pandas as pd
import xarray as xr

RELIABLE_PARETO_K = 0.7
REFUSED = "refused"  # an attribute with one reason per line
SUMMED = ("log_score", "elpd_loo", "p_loo", "waic", "dic")  # every other score is averaged
_NOT_SCORES = ("pareto_k", "log_score_mcse", "importance_ess")


def scored_points(panel: xr.Dataset, values: dict[str, np.ndarray]) -> xr.Dataset:
    """Scores with one value per row of a panel of households."""
    labels = {"cluster": "household", "occasion": "occasion"}
    coords = {name: ("point", panel[own].values.astype(str)) for name, own in labels.items() if own in panel}
    columns = {name: ("point", column) for name, column in values.items()}
    return xr.Dataset(columns, {"point": panel["position"].values, **coords})


def clustered_total(values: np.ndarray, cluster: np.ndarray, summed: bool) -> tuple[float, float]:
    """The sum or mean of `values`, with a standard error that takes clusters as independent."""
    residuals = pd.Series(values - values.mean()).groupby(cluster).sum()
    count = len(residuals)
    error = np.sqrt((residuals**2).sum() * count / (count - 1)) if count > 1 else np.nan
    divisor = 1 if summed else len(values)
    return float(values.sum() / divisor), float(error / divisor)


def pointwise(scores: xr.DataTree) -> dict[str, xr.DataArray]:
    """Each score's values, hold-out scores first."""
    return {
        str(name): values
        for group in ("holdout", "loo")
        if group in scores
        for name, values in scores[group].to_dataset().items()
        if name not in _NOT_SCORES
    }


def _numbers(scores: xr.DataTree, group: str) -> dict[str, float]:
    return {str(name): float(own) for name, own in scores[group].data_vars.items()} if group in scores else {}


def totals(scores: xr.DataTree) -> dict[str, float]:
    """In-sample scores that have no value per point."""
    marginal = {name: own for name, own in _numbers(scores, "marginal").items() if name.startswith("log_")}
    return _numbers(scores, "totals") | marginal


def score_table(scores: xr.DataTree) -> pd.DataFrame:
    rows = {
        name: (*clustered_total(values.values, values["cluster"].values, name in SUMMED), len(values))
        for name, values in pointwise(scores).items()
    }
    rows |= {name: (value, np.nan, scores["loo"].sizes["point"]) for name, value in totals(scores).items()}
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="score"), ["value", "se", "points"])


def refusals(scores: xr.DataTree) -> list[str]:
    """Why some scores are missing."""
    reasons = (str(node.attrs.get(REFUSED, "")) for node in scores.subtree)
    return list(dict.fromkeys(line for text in reasons for line in text.splitlines()))


def unreliable_points(scores: xr.DataTree) -> int:
    return int((~(scores["loo"]["pareto_k"] <= RELIABLE_PARETO_K)).sum()) if "loo" in scores else 0


def score_warnings(scores: xr.DataTree) -> list[str]:
    found = refusals(scores)
    if bad := unreliable_points(scores):
        found.append(
            f"{bad:,} of {scores['loo'].sizes['point']:,} Pareto k values exceed {RELIABLE_PARETO_K}: LOO is "
            "unreliable for those observations, and tends to be too high. Where it matters, compare on a "
            "hold-out sample."
        )
    if "holdout" in scores and "importance_ess" in scores["holdout"]:
        holdout = scores["holdout"].to_dataset()
        if rough := len(set(holdout["cluster"].values[holdout["importance_ess"].values < 50])):
            error = float(np.sqrt((holdout["log_score_mcse"] ** 2).sum()))
            found.append(
                f"{rough:,} held-out household(s) have fewer than 50 effective importance samples; the hold-out "
                f"log score has a Monte Carlo error of at least {error:.2f}."
            )
    if "newton_raftery_unstable" in totals(scores):
        found.append(
            "The Newton-Raftery marginal likelihood is UNSTABLE, and only for comparison with the paper."
        )
    marginal = _numbers(scores, "marginal")
    if marginal and not (marginal["pareto_k"] <= RELIABLE_PARETO_K and marginal["effective_draws"] >= 50):
        found.append(
            f"The Gelfand-Dey marginal likelihood is UNSTABLE ({marginal['effective_draws']:.1f} effective draws, "
            f"Pareto k {marginal['pareto_k']:.1f}), as it usually is with many household effects. "
            "Rank by predictive scores."
        )
    elif "marginal" in scores and not marginal:
        found.append("The Gelfand-Dey marginal likelihood is too unstable to compute from these draws.")
    return found


def unreproduced(scores: xr.DataTree) -> list[str]:
    """A warning, if some statistic of the data lies outside all of the model's replicates."""
    if "checks" not in scores:
        return []
    checks = scores["checks"].to_dataset()
    replicates, observed = checks["posterior"], checks["observed"]
    outside = (observed < replicates.min("replicate")) | (observed > replicates.max("replicate"))
    return [
        f"No posterior replicate reproduces: {', '.join(checks['statistic'].values[outside.values])}. The model "
        "misses something in the data; see the report's predictive checks, and try a richer model."
    ] * bool(outside.any())


def against_the_best(values: np.ndarray, best: np.ndarray, cluster: np.ndarray, summed: bool) -> list[float]:
    """The total and its difference from the best run's, each followed by its standard error."""
    return [*clustered_total(values, cluster, summed), *clustered_total(values - best, cluster, summed)]
