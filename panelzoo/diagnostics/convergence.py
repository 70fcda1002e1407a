"""Summaries of the population parameters, and a plain verdict on convergence, on modes and on the warm-up."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.csgraph import connected_components

from panelzoo.diagnostics.divergences import (
    MAX_DIVERGED_SHARE,
    TARGET_ACCEPTANCE,
    diverged_share_of,
    divergences_of,
    failing,
    moves_diverged,
    start_afresh,
)
from panelzoo.diagnostics.mixing import NUMBERS_AT_ONCE, ess_and_rhat
from panelzoo.diagnostics.stability import with_long_run_medians
from panelzoo.errors import listing

_FEWEST_FOR_MODES = 200
_APART = 3.0  # between two chains' means, in standard deviations within a chain
MAX_RHAT = 1.01
MIN_ESS = 400
SPREAD_ENDINGS = ("_sd", "_correlation", "_share", "rho")
_UNIT_LEVEL = {"household", "member", "obs"}
_UNIDENTIFIED = "_unidentified"  # such as loadings, which may rotate: chains need not agree on them
_INTERNAL_ENDINGS = ("_standardised", "_packed", "_raw")
_EARLY = 20  # one draw in this many, at the start of each chain
_FEWEST_DRAWS = 400
_MOST_WIDENING = 1.1
_HEAVY_TAIL = 8.0  # in sds: where later draws go this far out too, a first one that does so is no sign


def find_modes(draws: np.ndarray, statistics: xr.Dataset) -> list[list[int]]:
    """Groups of chains from relabelled (chain, draw, parameter), the highest mean log density first."""
    chains = np.arange(len(draws))
    if draws.shape[1] < _FEWEST_FOR_MODES:  # too short to tell a mode from slow mixing
        return [chains.tolist()]
    mean, variance = draws.mean(axis=1), draws.var(axis=1)
    near = (mean[:, None] - mean) ** 2 <= _APART**2 * (variance[:, None] + variance) / 2 + 1e-20
    count, mode = connected_components(near.all(axis=2))
    height = statistics["lp"].mean("draw").values if "lp" in statistics else np.zeros(len(chains))
    return sorted((chains[mode == k].tolist() for k in range(count)), key=lambda own: -height[own].mean())


def population(posterior: xr.Dataset, internal: bool = False) -> list[str]:
    """The names of the population parameters; `internal` adds those on the sampler's own scale."""
    hidden = (_UNIDENTIFIED, *(() if internal else _INTERNAL_ENDINGS))
    names = [str(name) for name, own in posterior.items() if _UNIT_LEVEL.isdisjoint(own.dims)]
    names = [name for name in names if not name.endswith(hidden)]

    def prominence(name: str) -> tuple[bool, ...]:
        """Means before spreads, and what holds for all markets before what each has of its own."""
        local = bool({"market", "brand", "brand_pair"} & set(posterior[name].dims))
        technical = local and name.startswith(("intercept", "log_centred"))
        return local, name.endswith(SPREAD_ENDINGS), technical, not name.endswith("_mean")

    return sorted(sorted(names), key=prominence)


def means_and_spreads(posterior: xr.Dataset) -> tuple[list[str], list[str]]:
    """The population parameters for a report's two tables, with the correlations last."""
    names = population(posterior)
    spreads = [name for name in names if name.endswith(SPREAD_ENDINGS)]
    means = [name for name in names if name not in spreads]
    return means, sorted(spreads, key=lambda name: name.endswith("_correlation"))


def scalar_draws(posterior: xr.Dataset, variables: list[str]) -> tuple[list[str], np.ndarray]:
    """Labels such as 'beta[price]', and the draws as (chain, draw, label)."""
    labels, columns = [], []
    for name in variables:
        values = posterior[name]
        axes = [values[dim].values for dim in values.dims[2:]]
        for index in np.ndindex(values.shape[2:]):
            inside = ", ".join(str(axis[k]) for axis, k in zip(axes, index, strict=True))
            labels.append(f"{name}[{inside}]" if inside else name)
        columns.append(values.values.reshape(*values.shape[:2], -1))
    return labels, np.concatenate(columns, axis=2, dtype=float)


def moments(labels: list[str], draws: np.ndarray) -> pd.DataFrame:
    """Mean, sd and central 95% interval of draws (chain, draw, label)."""
    pooled = np.ascontiguousarray(draws.reshape(-1, len(labels)).T)
    low, high = np.quantile(pooled, [0.025, 0.975], axis=1)
    # A constant's sd is zero, and not the rounding error of its mean.
    sd = np.where(np.ptp(pooled, axis=1) == 0, 0.0, pooled.std(axis=1, ddof=1))
    columns = {"mean": pooled.mean(axis=1), "sd": sd, "lower_95": low, "upper_95": high}
    return pd.DataFrame(columns, index=pd.Index(labels, name="parameter"))


def _summary_rows(labels: list[str], draws: np.ndarray, brief: bool) -> pd.DataFrame:
    table = moments(labels, draws)
    table[["mcse_mean", "ess_bulk", "ess_tail", "r_hat"]] = np.nan
    table["ess_bulk"], table["r_hat"] = ess_and_rhat(draws)
    mean, sd = table["mean"].to_numpy(), table["sd"].to_numpy()
    if (varies := sd != 0).any() and not brief:
        # ArviZ takes a range below 1e-15 for a constant, which a coefficient in small units can have.
        scaled = (draws[:, :, varies] - mean[varies]) / sd[varies]
        values = xr.DataArray(scaled, dims=("chain", "draw", "parameter"), name="value")
        table.loc[varies, "mcse_mean"] = az.mcse(values).values * sd[varies]
        table.loc[varies, "ess_tail"] = az.ess(values, method="tail", prob=(0.05, 0.95)).values
    return table


def summarise(
    posterior: xr.Dataset, variables: list[str] | None = None, brief: bool = False, threads: int = 1
) -> pd.DataFrame:
    """Mean, sd, central 95% interval and sampling diagnostics, one row per number.

    `brief` leaves the diagnostics that the verdict does not need empty. With long-run effects on
    shares, there are also the columns `median` and `unstable`.
    """
    variables = population(posterior) if variables is None else variables
    labels, draws = scalar_draws(posterior, variables)
    step = max(1, NUMBERS_AT_ONCE // (draws.shape[0] * draws.shape[1]))

    def rows(first: int) -> pd.DataFrame:
        return _summary_rows(labels[first : first + step], draws[:, :, first : first + step], brief)

    with ThreadPoolExecutor(threads) as pool:
        table = pd.concat(pool.map(rows, range(0, len(labels), step)))
    return table if brief else with_long_run_medians(table, posterior, variables)


def misleading_means(summary: pd.DataFrame) -> list[str]:
    """A warning where a few extreme draws decide a mean, as they can for the moments of a log-normal."""
    mean, low, high = summary["mean"], summary["lower_95"], summary["upper_95"]
    outside = summary.index.get_level_values(-1)[(low < high) & ((mean < low) | (mean > high))].unique()
    if outside.empty:
        return []
    return [
        f"A few extreme draws put the mean of {listing(outside)} outside its own 95% interval. "
        "Do not report that mean or its sd: use the interval, or the median of the draws."
    ]


@dataclass(frozen=True)
class Verdict:
    max_rhat: float
    worst_rhat: str
    min_ess: float
    worst_ess: str
    divergences: int
    chains: int
    draws: int
    thin: int = 1
    modes: tuple[tuple[int, ...], ...] = ()  # groups of chains, the best first; empty if they share one
    unfinished: bool = False
    diverged_share: float = 0.0  # of the moves, from steps that give this in place of `divergences`
    target_accept: float = TARGET_ACCEPTANCE
    counts_divergences: bool = True

    @property
    def mixed(self) -> bool:
        return self.max_rhat <= MAX_RHAT and self.min_ess >= MIN_ESS and not self.modes

    @property
    def diverged(self) -> bool:
        return bool(failing(self.divergences, self.diverged_share))

    @property
    def converged(self) -> bool:
        return self.mixed and not self.diverged and not self.unfinished

    def advice(self) -> list[str]:
        """What is wrong, and what to do next."""
        steps, afresh = [], start_afresh(self.target_accept)
        if self.unfinished:
            steps.append("The run is unfinished." + " Carry on with --resume." * (not self.diverged))
        elif self.chains == 1:
            steps.append("One chain cannot show convergence. Run again with --chains 4.")
        elif self.modes:
            groups = "; ".join(" ".join(map(str, chains)) for chains in self.modes)
            steps.append(
                f"The chains sit in {len(self.modes)} different modes ({groups}), and are not averaged. The summary "
                "lists each mode, and all else uses the first, which has the highest density. Raise --tune for a "
                "wider search, or fit fewer segments or rules."
            )
        elif not self.max_rhat <= 1.1 and self.draws * self.thin >= 1000:
            steps.append(
                f"The chains disagree about {self.worst_rhat}, and may sit in different modes. Do not average "
                "them: look at the trace plots, then raise --tune, tighten the priors or simplify the model."
            )
        elif not self.mixed:
            factor = min(max(2 * MIN_ESS / max(1.0, self.min_ess), 2), 20)
            draws = int(np.ceil(self.draws * factor / 500) * 500)
            longer = f"--draws {draws}" if self.thin == 1 else f"--max-draws {draws * self.thin}"
            resume = f" Run again with {longer}, adding --resume to keep these draws."
            steps.append("The chains are too short." + resume * (not self.diverged))
            afresh += f" {longer}"
        if self.diverged:
            steps.append(
                f"Divergent transitions can bias the posterior, and resuming would keep them. {afresh}."
            )
        return steps

    def __str__(self) -> str:
        rhat = f"largest R-hat {self.max_rhat:.3f} ({self.worst_rhat}; limit {MAX_RHAT})"
        counted = self.counts_divergences or self.divergences
        diverged = f"{self.divergences:,} divergences" if counted else "divergences not counted"
        if self.diverged_share and not self.divergences:
            diverged = f"{moves_diverged(self.diverged_share)} (limit {MAX_DIVERGED_SHARE:.1%})"
        facts = (
            f"{'no R-hat' if self.chains == 1 else rhat}, smallest bulk ESS "
            f"{self.min_ess:,.0f} ({self.worst_ess}; at least {MIN_ESS}), {diverged}, "
            f"in {self.chains} chain(s) of {self.draws:,} draws{f', thinned by {self.thin}' * (self.thin > 1)}."
        )
        return " ".join(["Converged:" if self.converged else "NOT CONVERGED:", facts, *self.advice()])


def modes_of(tree: xr.DataTree) -> tuple[tuple[int, ...], ...]:
    posterior = tree["posterior"].to_dataset()
    if not {"segment", "rule"} & set(posterior.dims):
        return ()
    modes = find_modes(scalar_draws(posterior, population(posterior))[1], tree["sample_stats"].to_dataset())
    return tuple(map(tuple, modes)) if len(modes) > 1 else ()


def judge(tree: xr.DataTree, threads: int = 1, target_accept: float = TARGET_ACCEPTANCE) -> Verdict:
    """Every population parameter counts, on the user's scale and on the sampler's."""
    posterior = tree["posterior"].to_dataset()
    shown = population(posterior)
    internal = [name for name in population(posterior, True) if name not in shown]
    table = summarise(posterior, shown + internal, brief=True, threads=threads)
    moving = table[table["sd"] != 0]
    table = moving if len(moving) else table
    rhat, ess = table["r_hat"].fillna(np.inf), table["ess_bulk"].fillna(0.0)
    sizes = posterior.sizes["chain"], posterior.sizes["draw"], int(posterior.attrs.get("thin", 1))
    return Verdict(
        float(rhat.max()),
        str(rhat.idxmax()),
        float(ess.min()),
        str(ess.idxmin()),
        divergences_of(tree),
        *sizes,
        modes_of(tree),
        "unfinished" in posterior.attrs,
        diverged_share_of(tree),
        target_accept,
    )


def _widening(draws: np.ndarray) -> np.ndarray:
    """By label, the sd over that of the later draws, or one unless a chain begins beyond all of those."""
    later = draws[:, max(1, draws.shape[1] // _EARLY) :]
    centre, sd = later.mean(axis=(0, 1)), later.std(axis=(0, 1))
    reach, first = (np.abs(own - centre).max(axis=(0, 1)) for own in (later, draws[:, :1]))
    is_suspect = (np.ptp(later, axis=(0, 1)) > 0) & (first > reach) & (reach < _HEAVY_TAIL * sd)
    return np.divide(draws.std(axis=(0, 1)), sd, out=np.ones_like(sd), where=is_suspect)


def unfinished_warm_up(posterior: xr.Dataset) -> list[str]:
    """A warning where the first draws widen a population parameter's posterior. R-hat and ESS, on ranks, miss that."""
    widened: dict[str, float] = {}
    if posterior.sizes["chain"] * posterior.sizes["draw"] >= _FEWEST_DRAWS:
        for name in population(posterior):
            labels, draws = scalar_draws(posterior, [name])
            with np.errstate(all="ignore"):  # a long-run effect may be infinite
                factors = _widening(draws)
            widened |= {labels[k]: factors[k] for k in np.flatnonzero(factors > _MOST_WIDENING)}
    if not widened:
        return []
    return [
        "Warm-up was too short: the first draws lie far from the rest, and make the sd of "
        f"{listing(sorted(widened, key=widened.__getitem__, reverse=True), 3)} up to "
        f"{max(widened.values()) - 1:,.0%} too large. Start afresh with --overwrite and a higher --tune."
    ]
