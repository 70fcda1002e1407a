"""Edits of a logit, against the edited equations in NumPy. Every draw of a run is the same known point."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
import pytest
from checks import run_at
from scipy.special import log_softmax, logsumexp, softmax
from scipy.stats import norm

import panelzoo
from panelzoo.families import choice as family
from panelzoo.families.choice.reading import scored_rows
from panelzoo.families.choice.recorded import log_density_at_zero, savage_dickey
from panelzoo.families.choice.scores import held_out_rows, holdout_scores, predictive_checks
from tests.edits.table import Row, above, assert_complete, check_cells, close, rows_of

H, T, J, SAMPLES, DRAWS = 8, 5, 3, 20_000, 200
RNG = np.random.default_rng(0)
X = np.stack([2 + 0.4 * RNG.normal(size=(H, T + 2, J)), 1.0 * (RNG.random((H, T + 2, J)) < 0.4)], axis=-1)
CHOICES = RNG.integers(J, size=(H, T))
OWN, OWN_BY_BRAND = RNG.normal(size=H), RNG.normal(size=(H, J))
BETA, INTERCEPT, C = np.array([-0.8, 0.3]), np.array([0.0, 0.4, -0.5]), np.eye(J)[2]
SETTINGS = {"kernel": "logit", "base": "a", "responses": "homogeneous", "preferences": "homogeneous"}
SETTINGS |= {"state_dependence": False, "x": ["price", "display"]}


def frame(households, occasions, chosen=True, names=None):
    rows = [
        (names or f"h{h}", t + 1, "abc"[j], int(t < T and CHOICES[h, t] == j), *X[h, t, j])
        for h, t, j in product(households, occasions, range(J))
    ]
    table = pd.DataFrame(rows, columns=["household", "occasion", "brand", "chosen", "price", "display"])
    return table if chosen else table.drop(columns="chosen")


@dataclass(frozen=True)
class Truth:
    # From a household's effect (sample, 1, ...), standardised prices (t, brand) and last brands (t, brand).
    term: Callable = lambda own, price, last: 0.0
    fitted: np.ndarray = None  # each household's effect
    population: Callable = None  # draws it for new ones
    prior_at_zero: float = norm.pdf(0, 0, 5)  # of the effect of display
    values_brands: bool = True


def _smoothed(last, carry):
    rows = np.maximum(np.arange(len(last))[:, None] - np.arange(20), 0)
    return np.average(last[rows], axis=1, weights=carry ** np.arange(20))


def _edit(*lines):
    return above('Choice("choice"', *lines)


_ON_C = "utility += taste[data.household][:, None] * np.array([0, 0, 1.0])"
_NEW_ROWS = ("hold-out scores", "held-out households", "predict", "predict, several occasions ahead")
_NEW_ROWS += ("predict, new households", "predict, update", "target, policies")
_PRIOR = "prior predictive checks"
_PRICES = "best_prices, equilibrium, implied_costs, diversion_ratios"


def _on_c(population):
    return Truth(lambda own, price, last: own * C, OWN[:, None], lambda rng: population(rng)[:, None])


ROWS = {
    "shape without dims": Row(
        _edit('taste = pm.Normal("taste", 0, 2, shape=len(data.coords["household"]))', _ON_C),
        {"taste": OWN},
        truth=_on_c(lambda rng: rng.normal(0, 2, SAMPLES)),
    ),
    "centred, households second": Row(
        _edit(
            'taste = pm.StudentT("taste", nu=4, mu=pm.Normal("mu"), dims=("brand", "household"))',
            "utility += taste.T[data.household] * np.array([0, 0, 1.0])",
        ),
        {"taste": OWN_BY_BRAND.T, "mu": 1.5},
        truth=Truth(
            lambda own, price, last: own * C, OWN_BY_BRAND, lambda rng: 1.5 + rng.standard_t(4, (SAMPLES, J))
        ),
    ),
    "potential on households": Row(
        _edit(
            'taste = pm.Normal("taste", 0, 2, dims="household")',
            'pm.Potential("pull", -0.5 * ((taste + 2) ** 2).sum())',
            _ON_C,
        ),
        {"taste": OWN},
        (_PRIOR,),
        "pull",
        _on_c(lambda rng: rng.normal(-1.6, 0.8**0.5, SAMPLES)),
    ),
    "potential across households": Row(
        _edit(
            'taste = pm.Normal("taste", dims="household")', 'pm.Potential("tie", -taste.sum() ** 2)', _ON_C
        ),
        {"taste": OWN},
        (_PRIOR, "held-out households", "predict, new households", "predict, update", "willingness_to_pay"),
        "tie",
        _on_c(None),
    ),
    "potential on beta": Row(
        _edit('pm.Potential("ridge", -0.5 * (1 - 1 / 25) * beta[1] ** 2)'),
        refused=(_PRIOR,),
        naming="ridge",
        truth=Truth(prior_at_zero=norm.pdf(0)),
    ),
    "zero sum over brands": Row(
        _edit('utility += pm.ZeroSumNormal("taste", 1.0, dims=("household", "brand"))[data.household]'),
        {"taste": OWN_BY_BRAND - OWN_BY_BRAND.mean(axis=1, keepdims=True)},
        truth=Truth(lambda own, price, last: own, OWN_BY_BRAND, lambda rng: rng.normal(size=(SAMPLES, J))),
    ),
    "zero sum over households": Row(
        _edit('taste = pm.ZeroSumNormal("taste", 1.5, dims="household")', _ON_C),
        {"taste": OWN},
        truth=_on_c(lambda rng: rng.normal(0, 1.5, SAMPLES)),
    ),
    "extra price terms": Row(
        _edit(
            'slope = pm.LogNormal("slope", -1, 0.7, dims="household")[data.household, None]',
            'utility += (pm.Laplace("bend", 0, 1) * data.instrument("price") - slope) * data.instrument("price")',
        ),
        {"slope": np.exp(OWN), "bend": 0.3},
        truth=Truth(
            lambda own, price, last: (0.3 * price - own) * price,
            np.exp(OWN)[:, None],
            lambda rng: rng.lognormal(-1, 0.7, (SAMPLES, 1)),
        ),
    ),
    "lag without an option": Row(
        _edit('utility += pm.Normal("habit") * data.bought_last'),
        {"habit": 2.0},
        truth=Truth(lambda own, price, last: 2.0 * last),
    ),
    "smoothed loyalty": Row(
        _edit('utility += pm.Normal("habit") * data.smoothed(data.bought_last, pm.Beta("memory", 2, 2))'),
        {"habit": 3.0, "memory": 0.6},
        truth=Truth(lambda own, price, last: 3.0 * _smoothed(last, 0.6)),
    ),
    "reference price from the panel": Row(
        _edit(
            'price = (data.panel["marketing"].values[:, :, 0] - data.design.x_mean[0]) / data.x_scale[0]',
            "before = np.arange(len(price)) - (np.diff(data.unit_of_row, prepend=-1) == 0)",
            'utility += pm.Normal("loss") * np.maximum(price - price[before], 0)',
        ),
        {"loss": -1.0},
        truth=Truth(lambda own, price, last: -np.maximum(np.diff(price, axis=0, prepend=price[:1]), 0)),
    ),
    "purchases counted in the panel": Row(
        _edit(
            'bought = data.dummies(data.panel["choice"].values)',
            "total = bought.cumsum(axis=0) - bought",
            "first = np.unique(data.unit_of_row, return_index=True)[1][data.unit_of_row]",
            'utility += pm.Normal("count") * (total - total[first])',
        ),
        {"count": 0.7},
        ("predict, several occasions ahead", "long_run"),
        "count",
        Truth(lambda own, price, last: 0.7 * last.cumsum(axis=0), values_brands=False),
    ),
    "centred on the panel's mean": Row(
        _edit(
            'price = data.panel["marketing"].values[:, :, 0]',
            'utility += pm.Normal("bend") * ((price - price.mean()) / data.x_scale[0]) ** 2',
        ),
        {"bend": 0.3},
        (*_NEW_ROWS, "what_if", "long_run", _PRICES, "elasticities", "willingness_to_pay"),
        "bend",
        Truth(lambda own, price, last: 0.3 * price**2),
    ),
}


class Cells:
    def __init__(self, row, folder):
        self.row, self.truth, self.file = row, row.truth, row.file("probit", folder)
        self.run = self.fit("last")

    def fit(self, holdout, households=slice(None)):
        values = {"beta_standardised": BETA, "intercept_standardised": INTERCEPT[1:]}
        for name, value in self.row.values.items():
            axis = [k for k, length in enumerate(np.shape(value)) if length == H]
            values[name] = np.take(value, np.arange(H)[households], axis[0]) if axis else value
        return run_at(self.file, frame(range(H), range(T)), values, DRAWS // 2, holdout=holdout, **SETTINGS)

    @cached_property
    def newcomers(self):
        return self.truth.population(np.random.default_rng(1)) if self.truth.population else np.zeros((1, 1))

    def own(self, h):
        return np.zeros((1, 1)) if self.truth.fitted is None else self.truth.fitted[[h]]

    def utility(self, own, x, choices, run=None):
        """(sample, t, brand), for a household's occasions from its first."""
        design = (run or self.run).specification.design
        z = (x - design.x_mean) / design.x_scale
        last = np.vstack([np.zeros(J), np.eye(J + 1)[list(choices), :J]])[: len(x)]
        return (
            INTERCEPT + z @ BETA + self.truth.term(own[:, None], z[..., 0], last) + np.zeros((len(own), 1, 1))
        )

    def log_likelihoods(self, own, h, run=None):
        return log_softmax(self.utility(own, X[h, :T], CHOICES[h], run), axis=2)[:, np.arange(T), CHOICES[h]]

    def shares(self, factor):
        x = X[:, : T - 1] * np.c_[[1, factor, 1], np.ones(J)]
        return np.mean(
            [softmax(self.utility(self.own(h), x[h], CHOICES[h]), axis=2) for h in range(H)], axis=(0, 1, 2)
        )

    def next_trip(self, h, x, choices):
        return softmax(self.utility(self.own(h), x, choices)[0, -1])

    def held_out(self, run):
        rows = held_out_rows(run, scored_rows(run.panel), np.ones(H * T, bool))
        return holdout_scores(run, rows, np.random.default_rng(0))

    def in_sample(self):
        expected = [self.log_likelihoods(self.own(h), h)[0, :-1] for h in range(H)]
        close(self.run.log_likelihood()[0, 0], np.ravel(expected))

    def last_occasions(self):
        close(
            self.held_out(self.run)["log_score"],
            [self.log_likelihoods(self.own(h), h)[0, -1] for h in range(H)],
        )

    def whole_households(self):
        panel = panelzoo.workflows.fitting.prepare(
            "probit", frame(range(H), range(T)), holdout="households:0.25"
        )[1]
        held = panel["held_out"].values[::T]
        run = self.fit("households:0.25", ~held)
        scores, expected = self.held_out(run), 0.0
        for h in np.flatnonzero(held):  # given the first purchase
            own = self.log_likelihoods(self.newcomers, h, run)
            expected += logsumexp(own.sum(axis=1)) - logsumexp(own[:, 0])
        simulation = 0.02 * bool(self.truth.population)
        close(
            scores["log_score"].sum(),
            expected,
            np.hypot(np.linalg.norm(scores["log_score_mcse"]), simulation),
        )

    def prior_checks(self):
        checks = predictive_checks(self.run, self.run.fitted_panel, np.random.default_rng(0))
        shares = checks["posterior"][:, :J]
        close(shares.mean("replicate"), self.shares(1.0), shares.std("replicate") / np.sqrt(len(shares)))
        if "refused" in checks.attrs:
            raise panelzoo.Refused(checks.attrs["refused"])
        assert checks["prior"].notnull().all()

    def what_if(self):
        close(self.run.what_if(scale={"price": {"b": 0.8}}, draws=2)["scenario"], self.shares(0.8))

    def long_run(self):
        """A price cut on one occasion, seen on the next."""
        change, expected, each = np.c_[[1, 0.6, 1], np.ones(J)], [], []
        for h, t in product(range(H), range(T - 1)):
            x = np.r_[X[h, :t], [X[h, t] * change], [X[h, (t + 1) % (T - 1)]]]
            first = self.next_trip(h, x[:-1], CHOICES[h, :t])
            each.append([self.next_trip(h, x, [*CHOICES[h, :t], j]) for j in range(J)])
            expected.append(first @ each[-1])
        table = self.run.long_run(scale={"price": {"b": 0.6}}, periods=2, draws=40).loc["temporary", 2]
        # With four repeats, a household's paths start once from each of its four occasions.
        noise = np.std(each, axis=1).max() / np.sqrt(40 * len(each)) * ("simulated" in str(table.attrs))
        close(table["scenario"], np.mean(expected, axis=0), noise)

    def prices(self):
        def shares(price):
            x = X[:, : T - 1].copy()
            x[..., 0] = np.where([0, 1, 0], price, x[..., 0].mean(axis=(0, 1)))
            utilities = [self.utility(self.own(h), x[h], CHOICES[h]) for h in range(H)]
            return softmax(utilities, axis=3).mean(axis=(0, 1, 2))

        table = self.run.best_prices("b", {"b": 1.5}, bounds=(1.5, 3), draws=1).loc["b"]
        best = max((price - 1.5) * shares(price)[1] for price in np.linspace(1.5, 3, 151))
        close(table["share_after"], shares(table["price"])[1])
        assert table["profit_after"] >= best * (1 - 1e-5)
        slopes = shares(table["price_before"] + 1e-5) - shares(table["price_before"] - 1e-5)
        close(self.run.diversion_ratios(draws=1).loc["b", "diversion"], -slopes[[0, 2]] / slopes[1])

    def elasticities(self):
        expected = np.log(self.shares(1.0001) / self.shares(1.0)) / np.log(1.0001)
        close(self.run.elasticities("price", draws=2)[0, 0, :, 1], expected)

    def predict(self):
        expected = [self.next_trip(h, X[h, : T + 1], CHOICES[h]) for h in (5, 6)]
        close(self.run.predict(frame([5, 6], [T], chosen=False), draws=2)["probability"], np.ravel(expected))

    def predict_ahead(self):
        first = self.next_trip(5, X[5, : T + 1], CHOICES[5])
        expected = sum(p * self.next_trip(5, X[5], [*CHOICES[5], j]) for j, p in enumerate(first))
        table = self.run.predict(frame([5], [T, T + 1], chosen=False), draws=DRAWS)[J:]
        simulated = panelzoo.families.choice.graph.ChoiceGraph.reach(self.run).earlier
        close(table["probability"], expected, bool(simulated) * table["probability_sd"] / np.sqrt(DRAWS))

    def predict_strangers(self):
        copies = pd.concat([frame([5], [0], chosen=False, names=f"new{k}") for k in range(10)])
        table = (
            self.run.predict(copies, draws=DRAWS).groupby("brand")[["probability", "probability_sd"]].mean()
        )
        expected = softmax(self.utility(self.newcomers, X[5, :1], [])[:, 0], axis=1).mean(axis=0)
        close(table["probability"], expected, table["probability_sd"] * np.sqrt(0.1 / DRAWS + 1 / SAMPLES))

    def update(self):
        history = frame([5], range(3), names="new")
        table = self.run.predict(history, update=True)[2 * J :]
        each = softmax(self.utility(self.newcomers, X[5, :3], CHOICES[5]), axis=2)
        weights = each[:, 0, CHOICES[5, 0]] * each[:, 1, CHOICES[5, 1]]
        error = table["probability_sd"] * np.sqrt(1 / table["effective_samples"] + 4 / SAMPLES)
        close(table["probability"], weights @ each[:, 2] / weights.sum(), error)

    def households(self):
        if self.truth.fitted is None:
            with pytest.raises(panelzoo.InputError, match="same coefficients"):
                self.run.households()
            return
        table = self.run.households(draws=2).set_index(["term", "household"])["mean"]
        shelf = np.tile(self.run.specification.design.x_mean, (1, J, 1))
        at, up, down = (
            self.utility(self.truth.fitted, shelf + np.r_[step, 0], [])[:, 0] for step in (0, 1e-4, -1e-4)
        )
        close(table["c"], at[:, 2] - at[:, 0])
        close(table["price"], (up - down)[:, 0] / 2e-4)

    def distribution(self):
        with (
            pytest.raises(panelzoo.InputError, match="same coefficients")
            if self.truth.fitted is None
            else nullcontext()
        ):
            self.run.distribution()

    def part_worths(self):
        scale = self.run.specification.design.x_scale
        close(self.run.part_worths()["mean"]["display"], [0, BETA[1] / scale[1]])
        ranges = np.r_[np.ptp(INTERCEPT), np.abs(BETA) / scale * np.ptp(X[:, : T - 1], axis=(0, 1, 2))]
        close(self.run.importances()["mean"], ranges / ranges.sum())

    def willingness_to_pay(self):
        table = self.run.willingness_to_pay()["median"]
        shelf = np.tile(self.run.specification.design.x_mean, (2, J, 1))

        def at(k=0, step=0.0):
            x = shelf.copy()
            x[1, 0, k] += step
            return self.utility(self.newcomers, x, [J])[:, 1]

        price, display = ((at(k, 1e-4) - at(k, -1e-4))[:, 0] / 2e-4 for k in (0, 1))
        brand = (at()[:, 2] - at()[:, 0]) / -price.mean()
        relative = price.std() / abs(price.mean()) * 2 / np.sqrt(SAMPLES)  # theirs and ours
        close(table["beta[display]"], -display.mean() / price.mean(), relative * abs(table["beta[display]"]))
        assert ("intercept[c]" in table) == self.truth.values_brands
        if self.truth.values_brands:
            error = 2 * brand.std() / np.sqrt(SAMPLES) + relative * abs(brand.mean())
            close(table["intercept[c]"], brand.mean(), error)

    def bayes_factors(self):
        run = self.fit("last")
        _ = run.model
        draws = run.tree["posterior"]["beta_standardised"].values
        draws += np.random.default_rng(0).normal(0, 0.5, draws.shape)
        expected = log_density_at_zero(draws[:, :, 1].ravel())[0] - np.log(self.truth.prior_at_zero)
        estimated = "ridge" in run.model.named_vars  # from at least 1,000 effective draws
        close(savage_dickey(run)["log10"]["display"] * np.log(10), expected, estimated / np.sqrt(1000))

    def target(self):
        shelf = np.c_[X[:, :T, :, 0].mean(axis=(0, 1)), np.zeros(J)]
        cut = shelf * np.c_[[1, 0.9, 1], np.ones(J)]
        chances = np.array(
            [
                [self.next_trip(h, np.r_[X[h, :T], [own]], CHOICES[h])[1] for own in (shelf, cut)]
                for h in range(H)
            ]
        )
        revenue = shelf[1, 0] * chances @ [-1.0, 0.9]
        table = self.run.target("b", margin=0.0, discounts=[0.1], draws=2).set_index("household")
        close(
            table["incremental_revenue"].reindex([f"h{h}" for h in range(H)], fill_value=0.0), revenue.clip(0)
        )
        close(self.run.policies("b", margin=0.0, discounts=[0.1], draws=2).iloc[0, 0], revenue.mean())


CELLS = {
    "in-sample scores": Cells.in_sample,
    "hold-out scores": Cells.last_occasions,
    "held-out households": Cells.whole_households,
    _PRIOR: Cells.prior_checks,
    "what_if": Cells.what_if,
    "elasticities": Cells.elasticities,
    "long_run": Cells.long_run,
    _PRICES: Cells.prices,
    "predict": Cells.predict,
    "predict, several occasions ahead": Cells.predict_ahead,
    "predict, new households": Cells.predict_strangers,
    "predict, update": Cells.update,
    "households": Cells.households,
    "distribution": Cells.distribution,
    "part_worths, importances": Cells.part_worths,
    "willingness_to_pay": Cells.willingness_to_pay,
    "Bayes factors": Cells.bayes_factors,
    "target, policies": Cells.target,
}


def test_every_answer_has_a_cell():
    assert_complete(panelzoo.ChoiceRun, family, CELLS)


@pytest.mark.parametrize(
    "name",
    rows_of(
        ROWS,
        "shape without dims",
        "potential on households",
        "smoothed loyalty",
        "centred on the panel's mean",
    ),
)
def test_each_answer_follows_the_edit_or_is_refused(name, tmp_path):
    row = ROWS[name]
    cells = Cells(row, tmp_path)
    # These two read the recorded coefficients, so any other utility is refused.
    recorded = ("part_worths, importances", "distribution")[
        : bool(row.values) + (row.truth.fitted is not None)
    ]
    row = replace(
        row, refused=(*row.refused, *recorded), naming="|".join([row.naming, *row.values]).strip("|")
    )
    check_cells(row, cells.run, {answer: [cell.__get__(cells)] for answer, cell in CELLS.items()})


def test_an_edit_sees_the_columns_behind_the_terms(tmp_path):
    row = Row(_edit('utility += pm.Normal("extra") * data.instrument("price")'))
    values = {"beta_standardised": BETA, "intercept_standardised": INTERCEPT[1:], "extra": 0.5}
    run = run_at(row.file("probit", tmp_path), frame(range(H), range(T)), values, log="price", **SETTINGS)
    beta, x = run.posterior["beta"][0, 0].values, X[:, :T] * np.c_[[1, 0.8, 1], np.ones(J)]
    slope = 0.5 / X[:, :T, :, 0].std()
    utility = INTERCEPT + beta[0] * np.log(x[..., 0]) + beta[1] * x[..., 1] + slope * x[..., 0]
    close(
        run.what_if(scale={"price": {"b": 0.8}}, draws=2)["scenario"],
        softmax(utility, axis=2).mean(axis=(0, 1)),
    )
    worth = -beta[1] / (beta[0] / X[:, :T, :, 0].mean() + slope)
    close(run.willingness_to_pay()["median"]["beta[display]"], worth)
