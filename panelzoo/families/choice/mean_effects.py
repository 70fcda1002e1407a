"""The population's mean effects on utility and in money, as derivatives of the graph on an average shelf.

Households are drawn anew, in pairs that mirror each other, so the means are exact where utility is linear in them.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelzoo.blocks.first_purchases import EFFECT_ENDING
from panelzoo.data_loaders.choices.layouts import UNKNOWN
from panelzoo.data_loaders.choices.loading import no_purchase_position
from panelzoo.data_loaders.choices.terms import acted_on, amounts_of, context_of, levels_in, sold
from panelzoo.data_loaders.panels import at_most, household_codes, names, noted, position_in, with_values
from panelzoo.diagnostics.convergence import scalar_draws
from panelzoo.errors import InputError, Refused
from panelzoo.families.choice.graph import ChoiceGraph
from panelzoo.families.choice.recorded import average_shelf, responsive, terms_on
from panelzoo.families.common.alignment import centre_of
from panelzoo.families.common.graph import ANEW
from panelzoo.families.common.reach import blame
from panelzoo.inference.graphs import Point, family_of, interpreted, parameters_of
from panelzoo.inference.segments import LABELS
from panelzoo.reports.tables import medians_of
from panelzoo.runs.edits import agree, as_built_in, built_in_graph, has_built_in_likelihood, once_per_run
from panelzoo.runs.run import Run

_HOUSEHOLDS, _MOST_ROWS, STEP = 600, 6000, 1e-4
_SYMMETRIC = {"Normal", "StudentT", "Laplace", "Logistic", "Cauchy", "Uniform"}
_SYMMETRIC |= {"MvNormal", "MvStudentT", "ZeroSumNormal"}
_LAGS = {"state_dependence": "previous", "member_state_dependence": "member_previous"}
_VALUED = ("intercept", "beta", "state_dependence", "member_state_dependence")
_DRAWS, _CHECKED = 400, 3


def _columns(run: Run) -> list[tuple[int, str, float, float]]:
    """The position, name, mean and scale of each column that describes the brands."""
    columns = zip(names(run.panel, "x"), *run.specification.design.column_moments, strict=True)
    return [(k, x, mean, sd) for k, (x, mean, sd) in enumerate(columns) if x not in context_of(run.panel)]


def _shelves(run: Run, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
    """Fitted rows with the mean marketing and traits, and the one of each household that is read."""
    panel, design, reach = run.fitted_panel, run.specification.design, ChoiceGraph.reach(run)
    reach.require_new_marketing()
    household, is_long = household_codes(panel), reach.earlier or reach.later
    histories = np.split(np.argsort(household, kind="stable"), np.bincount(household).cumsum()[:-1])
    if not reach.others:
        count = _MOST_ROWS * len(histories) // panel.sizes["obs"] if is_long else _HOUSEHOLDS
        brands = no_purchase_position(panel) or panel.sizes["brand"]  # each is changed on as many rows
        count = brands * max(1, min(count, _HOUSEHOLDS) // brands)
        histories = [histories[k] for k in np.resize(rng.permutation(len(histories)), count)]
        histories = histories if is_long else [rng.choice(rows, 1) for rows in histories]
    lengths = np.array([len(rows) for rows in histories])
    read = np.cumsum(lengths) - 1 - rng.integers(np.maximum(lengths - 1, 1))
    panel = panel.isel(obs=np.concatenate(histories))
    if not reach.others:
        panel = panel.assign_coords(household=("obs", np.arange(len(lengths)).repeat(lengths).astype(str)))
    typical = with_values(panel, marketing=average_shelf(run), traits=design.w_mean, available=True)
    return typical.assign_attrs({ANEW: 1}), read


def _utility(graph: ChoiceGraph) -> Callable[[Point], np.ndarray]:
    """Of a responsive trip, where there are two states. Any other distribution's log probabilities stand for it."""
    kind = family_of(graph.choice)
    if not kind.endswith("Choice"):
        return lambda point: np.log(graph.probabilities(point))
    evaluate = graph.function([parameters_of(graph.choice)[-2].copy()])
    return lambda point: np.broadcast_to(evaluate(point)[0], graph.panel["available"].shape)


def _populations(
    graph: ChoiceGraph, draws: int, rng: np.random.Generator
) -> Iterator[list[tuple[float, Point]]]:
    """For each posterior draw, versions of the households with their weights."""
    model = graph.model
    mirrored = [v for v in graph.unit_variables if family_of(v) in _SYMMETRIC and graph.tilt is None]
    centres = {v: graph.function([centre_of(graph.alignment.population[v])]) for v in mirrored}
    summed = {LABELS, "segment_share"} <= model.named_vars.keys()
    segments = graph.function([model["segment_share"].copy()]) if summed else None
    for point in graph.draws(draws, rng):
        twin = point | {name: -values for name, values in point.items() if name.endswith(EFFECT_ENDING)}
        for variable, centre in centres.items():
            twin[variable.name] = centre(twin)[0] + centre(point)[0] - point[variable.name]
        versions = [(0.5, point), (0.5, twin)]
        if segments:
            pairs = product(versions, enumerate(segments(point)[0]))
            versions = [(w * s, own | {LABELS: np.full_like(point[LABELS], k)}) for (w, own), (k, s) in pairs]
        yield versions


class ShelfEffects:
    """On the rows `read` of a panel of average shelves: the brands' levels, and the effects of columns and lags.

    Intercepts and lags are left out where the graph reads earlier choices in a way that cannot be switched off.
    The rows take turns in which brand changes, and `turn` moves that on.
    """

    def __init__(
        self, run: Run, panel: xr.Dataset, read: np.ndarray, step: float = STEP, turn: int = 0
    ) -> None:
        self.design, reads, self.read = run.specification.design, ChoiceGraph.reads(run), read
        self.brands, self.outside = names(panel, "brand"), no_purchase_position(panel)
        self.with_levels = not (reads.lag_from_panel or reads.choices_from_panel)
        lags = {name: lag for name, lag in _LAGS.items() if lag in panel and self.with_levels}
        panel = panel.assign({lag: xr.full_like(panel[lag], UNKNOWN) for lag in lags.values()})
        count = len(self.brands)
        sold_brands = np.arange(self.outside or count)

        def changing(brands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The brand that changes on each row that is read, and the weights that set it against the others."""
            own = np.resize(np.roll(brands, turn), len(read))
            against = np.eye(count)[own] - np.eye(count)[-1]
            return own, (np.eye(count)[own] * count - 1) / (count - 1) if self.outside is None else against

        def with_change(name: str, index: Any, value: object) -> Callable[[Point], np.ndarray]:
            changed = panel[name].copy()
            changed.values[index] = value
            return _utility(ChoiceGraph.probing(run, panel.assign({name: changed})))

        self.graph, self.contrasts, self.means = ChoiceGraph.probing(run, panel), {}, {}
        self.level, everyone = _utility(self.graph), np.ones(len(read), bool)
        for k, x, mean, scale in _columns(run):
            own, against = changing(acted_on(self.design.terms_of(panel), panel, x))
            up, down = (with_change("marketing", (read, own, k), mean + s * step * scale) for s in (1, -1))
            self.contrasts[f"beta[{x}]"] = (up, down, against / (2 * step * scale), everyone)
            self.means[f"beta[{x}]"] = mean
        members, (own, against) = self.graph.data.member_of_row, changing(sold_brands)
        for name, lag in lags.items() if reads.lag else ():
            rows = everyone if lag == "previous" else ~everyone if members is None else members[read] >= 0
            if np.any(rows):
                self.contrasts[name] = with_change(lag, (read,), own), self.level, against, rows

    def at(self, point: Point) -> dict[str, np.ndarray]:
        """Under names such as `intercept[b]`, `beta[price]` and `state_dependence`; NaN on rows without that lag."""
        effects = {
            name: np.where(rows, ((up(point) - down(point))[self.read] * against).sum(axis=1), np.nan)
            for name, (up, down, against, rows) in self.contrasts.items()
        }
        if not (self.with_levels and self.design.intercepts):
            return effects
        levels = self.level(point)[self.read].T
        levels = levels - levels[self.brands.index(self.design.base)]
        if self.outside is not None:  # against no purchase, an intercept is the utility at zero marketing
            levels -= sum(mean * effects[name] for name, mean in self.means.items())
        intercepts = zip(self.brands, levels, strict=True)
        return {f"intercept[{name}]": own for name, own in intercepts if name != self.design.base} | effects


@once_per_run
def _jumping_term(run: Run) -> str | None:
    if has_built_in_likelihood(run):
        return None
    shelves = _shelves(run, np.random.default_rng(0))
    near, far = (ShelfEffects(run, *shelves, step) for step in (STEP, 4 * STEP))
    lay_out = near.graph.laying_out()

    def smooth(point: Point) -> bool:
        point = lay_out(point)
        slopes, others = near.at(point), far.at(point)
        scales = {f"beta[{x}]": scale for _, x, _, scale in _columns(run)}
        return all(np.allclose(slopes[name], others[name], 0.02, 0.01 / own) for name, own in scales.items())

    return blame(run, smooth)


def require_derivatives(run: Run) -> None:
    if term := _jumping_term(run):
        raise Refused(
            f"{term} jumps where all brands have the mean marketing, so it has no slope there. Use what_if."
        )


@once_per_run
def acting_otherwise(run: Run) -> list[str] | None:
    """The columns with which an edit's addition to the mean utilities moves. None if it is no mere addition."""
    if (original := as_built_in(run)) is None:
        return None
    panel = run.fitted_panel
    panel = panel if ChoiceGraph.reach(run).others else at_most(panel, _MOST_ROWS)
    marketing, scales = panel["marketing"].values, np.diag(run.specification.design.column_moments[1])
    rises = np.random.default_rng(0).random((*marketing.shape[:2], 1)) * sold(panel)[:, :, None]

    def added(marketing: np.ndarray, anew: bool) -> np.ndarray:
        shelves = with_values(panel, marketing=marketing).assign_attrs({ANEW: anew})
        graph, rng = ChoiceGraph.probing(run, shelves), np.random.default_rng(0)
        versions = next(_populations(graph, 1, rng)) if anew else [(1.0, next(graph.draws(1, rng)))]
        ours, theirs = _utility(graph), _utility(ChoiceGraph.probing(original, shelves))
        difference = np.where(panel["available"], sum(w * (ours(p) - theirs(p)) for w, p in versions), np.nan)
        return np.nan_to_num(difference - np.nanmean(difference, axis=1, keepdims=True))

    def moving(anew: bool) -> list[str]:
        before, after = added(marketing, anew), [added(marketing + rises * own, anew) for own in scales]
        return panel["x"].values[[not np.allclose(own, before, atol=1e-7) for own in after]].tolist()

    found = None
    with suppress(KeyError, ValueError, IndexError, AssertionError):  # it lacks variables, or a population
        if found := moving(anew=False):
            found = moving(anew=True)  # what only spreads the households cancels between mirrored ones
    return found


def mean_effects(run: Run, draws: int) -> pd.DataFrame:
    """A row per draw, with the columns of `ShelfEffects.at`."""
    require_derivatives(run)
    rng = np.random.default_rng(0)
    shelves, table = ShelfEffects(run, *_shelves(run, rng)), []
    for versions in _populations(shelves.graph, draws, rng):
        weights, points = zip(*versions, strict=True)
        means = [{name: np.nanmean(own) for name, own in shelves.at(point).items()} for point in points]
        table.append({name: np.dot(weights, [own[name] for own in means]) for name in means[0]})
    result = pd.DataFrame(table)
    result = result.loc[:, [name not in _LAGS or result[name].any() for name in result]]
    if "member_state_dependence" in result and "state_dependence" not in result:  # a model of members alone
        result = result.rename(columns={"member_state_dependence": "state_dependence"})
    return result


def _of_columns(run: Run, recorded: pd.DataFrame) -> pd.DataFrame:
    """From the terms' coefficients to the columns' effects on an average shelf, by the chain rule."""
    panel, design, shelf = run.panel, run.specification.design, average_shelf(run)
    terms = design.terms_of(panel)
    of_terms = [f"beta[{term.label}]" for term in terms]
    beta, effects = recorded[of_terms].to_numpy(), {}
    at_zero = np.zeros(len(beta))
    for k, x, mean, scale in _columns(run):
        step = STEP * scale * np.eye(shelf.shape[1])[k]
        moved = terms_on(run, np.array([shelf + step, shelf - step]))
        up, down = moved[:, acted_on(terms, panel, x)].mean(axis=1)
        effects[f"beta[{x}]"] = slope = beta @ (up - down) / (2 * STEP * scale)
        at_zero += slope * mean * panel.attrs["outside_good"]
    levels = dict(zip(names(panel, "brand"), terms_on(run, shelf[None])[0] @ beta.T, strict=True))
    rest = recorded.drop(columns=of_terms)
    for brand in (brand for brand in levels if f"intercept[{brand}]" in rest):
        rest[f"intercept[{brand}]"] += levels[brand] - levels[design.base] - at_zero
    return pd.concat(
        [rest.filter(like="intercept["), pd.DataFrame(effects), rest.filter(like="dependence")], axis=1
    )


def _as_recorded(run: Run) -> pd.DataFrame:
    """The built-in models' variables for the mean effects, with a row per draw. In WTP space, they are in money."""
    posterior, design = responsive(run.posterior), run.specification.design
    if not (valued := [name for name in _VALUED if name in posterior]):
        return pd.DataFrame()
    labels, draws = scalar_draws(posterior, valued)
    recorded = pd.DataFrame(draws.reshape(-1, len(labels)), columns=labels)
    if "wtp" in posterior:
        worth = posterior["wtp"].values.reshape(len(recorded), -1)
        recorded = recorded.div(-recorded[price := f"beta[{design.price}]"], axis=0)  # for a habit in utility
        recorded.iloc[:, : worth.shape[1] + 1] = np.insert(worth, labels.index(price), -1.0, axis=1)
    has_terms = design.terms and all(f"beta[{term['label']}]" in recorded for term in design.terms)
    return _of_columns(run, recorded) if has_terms else recorded


def _records_as_built_in(run: Run) -> bool:
    """Those means are exact, also with a sign or a mixture, where the graph's derivatives are only simulated."""
    if (original := built_in_graph(run)) is None or not has_built_in_likelihood(run):
        return False
    draw = run.posterior.isel(chain=0, draw=-1)
    own = [n for n in (*_VALUED, "wtp") if n in original.named_vars]
    values = interpreted(original.free_RVs, [original[name].copy() for name in own])(dict(draw.items()))
    return all(
        name in draw and agree(draw[name].values, each) for name, each in zip(own, values, strict=True)
    )


@once_per_run
def unlike_the_graph(run: Run) -> list[str]:
    """The mean effects that those variables do not give, or give otherwise than the graph's derivatives."""
    if _records_as_built_in(run):
        return []
    recorded, derived = _as_recorded(run), mean_effects(run, _CHECKED)
    rows = np.arange(len(derived)) * len(recorded) // len(derived)
    shared = [name for name in derived if name in recorded]
    alike = [name for name in shared if np.allclose(derived[name], recorded[name].iloc[rows], 1e-4, 1e-5)]
    return [name for name in dict.fromkeys([*derived, *recorded]) if name not in alike]


def require_mean_effects(run: Run) -> None:
    ChoiceGraph.reach(run).require_new_marketing()
    ChoiceGraph.require_unseen(run)
    require_derivatives(run)


def willingness_to_pay(run: Run, price: str | None = None) -> pd.DataFrame:
    """The price rise that offsets one unit of each term, for a household with the mean coefficients.

    A ratio of normals has no mean, so this gives the median and the central 95% interval.
    """
    price = price or run.specification.reading.price
    if price in levels_in(run.panel):
        raise InputError(
            f"{price!r} holds levels, so it has no effect per unit. Read the part-worths instead."
        )
    position_in(amounts_of(run.panel), price, "price covariate")
    effects = mean_effects(run, _DRAWS) if unlike_the_graph(run) else _as_recorded(run)
    slope = effects.pop(f"beta[{price}]").to_numpy()
    table = medians_of(-effects.to_numpy() / slope[:, None], pd.Index(effects.columns, name="term"))
    wrong, reads = float((slope >= 0).mean()), ChoiceGraph.reads(run)
    doubt = f"The effect of {price} is not negative in {wrong:.0%} of draws: these ratios mean little."
    notes = [doubt] * (wrong > 0.01)
    if unlike_the_graph(run) or (not has_built_in_likelihood(run) and acting_otherwise(run)):
        notes.append(
            "From the graph's derivatives on one occasion, averaged over households. All brands have the mean "
            "marketing, then and before, and none was bought last. Elsewhere the values may differ."
        )
    elif run.specification.design.terms:
        notes.append(
            "For small changes from the mean of every column, averaged over the brands that have it."
        )
    if term := reads.lag_from_panel or reads.choices_from_panel:
        notes.append(
            f"{term} reads earlier choices from `data.panel`, so the brands and the last brand are not valued."
        )
    return noted(table, *notes)
