"""Edits of the error-correction model, against the edited equations in NumPy at one known point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from checks import run_at
from scipy import stats
from scipy.linalg import helmert
from scipy.special import log_softmax, softmax

import panelzoo
from panelzoo.families import shares as family
from panelzoo.families.shares import scores
from panelzoo.families.shares.forecasts import _errors_given, _weights_given
from panelzoo.families.shares.reading import modelled
from tests.edits.table import Row, above, assert_complete, check_cells, close, rows_of

WEEKS, HELD, J, SD, DRAWS, SAMPLES = 24, 2, 3, 0.1, 500, 40_000
RNG, BASIS = np.random.default_rng(0), helmert(J)
X = RNG.normal(0, 0.15, (WEEKS + 2, J))
LOG_SHARE = log_softmax(RNG.normal(0, 0.3, (WEEKS, J)), axis=1)
VALUES = {"short_run_trait_effect_standardised": -0.3, "long_run_trait_effect_standardised": -0.4}
VALUES |= {"carryover": 0.5, "error_diagonal_raw": SD**-2}
_OBSERVE = (
    "observe_shares(data, last_share + data.by_slot(intercept) + change + correction, errors, data.market)"
)
BY_HAND = {
    _OBSERVE: """attraction = last_share + data.by_slot(intercept) + change + correction + data.typical
        basis = helmert(len(data.coords["slot"]))

        def logp(value, attraction, whitener, log_diagonal):
            white = (whitener * ((value - attraction) @ basis.T)[:, None, :]).sum(axis=2)
            return (log_diagonal + pm.logp(pm.StudentT.dist(nu=3), white)).sum(axis=1)

        def random(attraction, whitener, _, rng, size):
            noise = np.linalg.solve(whitener, rng.standard_t(3, whitener.shape[:-1])[..., None])[..., 0]
            return log_softmax(attraction + noise @ basis, axis=-1)

        pm.CustomDist(
            "log_share", attraction, errors.whitener[data.market], errors.log_diagonal[data.market], logp=logp,
            random=random, signature="(j),(c,c),(c)->(j)", observed=data.log_share, dims=("obs", "slot"),
        )""",
    "import pymc as pm\n": "import pymc as pm\nfrom scipy.linalg import helmert\n"
    "from scipy.special import log_softmax\n",
}


def frame(weeks):
    rows = [
        (t + 1, "abc"[j], 1000 * np.exp(LOG_SHARE[min(t, WEEKS - 1), j]), np.exp(X[t, j]))
        for t in weeks
        for j in range(J)
    ]
    return pd.DataFrame(rows, columns=["week", "brand", "sales", "price"])


class _Independent:
    def logpdf(self, values):
        return stats.t(3, scale=SD).logpdf(values).sum(axis=-1)

    def rvs(self, size, random_state):
        return stats.t(3, scale=SD).rvs((size, J - 1), random_state)


@dataclass(frozen=True)
class Truth:
    term: Callable = lambda x, last, period: 0.0  # from log prices, last week's log shares and the period
    errors: object = stats.multivariate_normal(cov=SD**2 * np.eye(J - 1))  # of the contrasts


_A, _PRICES = np.eye(J)[0], "best_prices, equilibrium, implied_costs, diversion_ratios"
ROWS = {
    "price from the panel": Row(
        above(_OBSERVE, 'change += pm.Normal("extra") * data.panel["marketing"].values[:, :, 0]'),
        {"extra": -3.0},
        truth=Truth(lambda x, last, period: -3 * x),
    ),
    "last share from the panel": Row(
        above(_OBSERVE, 'change += pm.Normal("extra") * data.panel["recent_share"].values[:, 1]'),
        {"extra": 1.0},
        truth=Truth(lambda x, last, period: np.exp(last)),
    ),
    "season by week's label": Row(
        above(
            _OBSERVE,
            'change += pm.Normal("season") * np.cos(data.panel["week"].values.astype(float))[:, None] * [1, 0, 0]',
        ),
        {"season": 0.5},
        truth=Truth(lambda x, last, period: 0.5 * np.cos(period + 1) * _A),
    ),
    "Student-t errors": Row(
        {"errors, data.market)": 'errors, data.market, dof=pm.Gamma("dof", 8, 1))'},
        {"dof": 3.0},
        truth=Truth(errors=stats.multivariate_t(shape=SD**2 * np.eye(J - 1), df=3)),
    ),
    "errors by hand": Row(BY_HAND, truth=Truth(errors=_Independent())),
    "potential": Row(
        above(_OBSERVE, 'pm.Potential("pull", -(carryover**2).sum())'),
        {},
        ("prior predictive checks",),
        "pull",
        Truth(),
    ),
    "trend by row": Row(
        above(
            _OBSERVE,
            'change += pm.Normal("trend") * (np.arange(data.panel.sizes["obs"]) + 1)[:, None] * [1, 0, 0]',
        ),
        {"trend": 0.01},
        ("hold-out scores", "forecast, predict", "elasticities, responses", _PRICES),
        "trend",
        Truth(lambda x, last, period: 0.01 * period * _A),
    ),
}


class Cells:
    def __init__(self, row, folder):
        file, self.truth = row.file("attraction-ecm", folder), row.truth
        settings = {"x": ["price"], "thesis_traits": False, "holdout": f"last:{HELD}"}
        self.run = run_at(file, frame(range(WEEKS)), VALUES | row.values, DRAWS // 2, **settings)
        self.point = {name: own.values for name, own in self.run.posterior.isel(chain=0, draw=0).items()}

    def attraction(self, x, before, last, period):
        short, long = self.point["short_run"][:, 0], self.point["long_run"][:, 0]
        built_in = last + self.point["intercept"] + short * (x - before) - 0.5 * (last - long * before)
        return built_in + self.truth.term(x, last, period)

    def log_likelihoods(self, weeks):
        errors = [LOG_SHARE[t] - self.attraction(X[t], X[t - 1], LOG_SHARE[t - 1], t) for t in weeks]
        return self.truth.errors.logpdf(np.array(errors) @ BASIS.T)

    def assert_forecast(self, table, plans):
        """Of the second week: its mean, and the mass below each limit of its interval."""
        rng, last, before = np.random.default_rng(1), LOG_SHARE[-1], X[WEEKS - 1]
        for ahead, x in enumerate(plans):
            noise = self.truth.errors.rvs(size=SAMPLES, random_state=rng) @ BASIS
            last, before = log_softmax(self.attraction(x, before, last, WEEKS + ahead) + noise, axis=1), x
        shares, table = np.exp(last), table[J:]
        close(table["share"], shares.mean(axis=0), shares.std(axis=0) / np.sqrt(4 * DRAWS))
        outside = (shares < table["lower_95"].values) | (shares > table["upper_95"].values)
        close(outside.mean(axis=0), 0.05, np.sqrt(0.05 * 0.95 / (4 * DRAWS)))

    def in_sample(self):
        close(self.run.log_likelihood()[0, 0], self.log_likelihoods(range(1, WEEKS - HELD)))

    def held_out(self):
        weeks = modelled(self.run.panel, self.run.specification.options)
        ours = scores.holdout_scores(self.run, weeks.isel(obs=weeks["held_out"].values), None)
        close(ours["log_score"], self.log_likelihoods(range(WEEKS - HELD, WEEKS)))

    def prior_checks(self):
        checks = scores.predictive_checks(self.run, self.run.fitted_panel, np.random.default_rng(0))
        if "refused" in checks.attrs:
            raise panelzoo.Refused(checks.attrs["refused"])
        assert checks["prior"].notnull().all()

    def predict(self):
        self.assert_forecast(
            self.run.predict(frame([WEEKS, WEEKS + 1]).drop(columns="sales"), draws=4 * DRAWS), X[WEEKS:]
        )

    def forecast(self):
        start = np.random.default_rng(2).integers(WEEKS, size=SAMPLES)
        self.assert_forecast(self.run.forecast(2, draws=4 * DRAWS), [X[start], X[(start + 1) % WEEKS]])

    def slopes(self):
        """Of the log attractions in this week's log price of a, in an average week; and the shares there."""
        fitted = slice(WEEKS - HELD)
        x, shares = X[fitted].mean(axis=0), np.exp(LOG_SHARE[fitted]).mean(axis=0)
        moved, still = (
            self.attraction(x + step * _A, x, np.log(shares), WEEKS - HELD - 1) for step in (1e-6, 0)
        )
        return log_softmax(np.log(shares) + moved - still) - np.log(shares), softmax(np.log(shares))

    def elasticities(self):
        ours = self.run.elasticities(draws=2)[0].sel(horizon="short run", x="price", changed_brand="a")
        close(ours, self.slopes()[0] / 1e-6)

    def prices(self):
        fitted, week = slice(WEEKS - HELD), WEEKS - HELD - 1
        usual, start = X[fitted].mean(axis=0), np.log(np.exp(LOG_SHARE[fitted]).mean(axis=0))
        still = self.attraction(usual, usual, start, week)
        for horizon, weeks in (("short run", 1), ("long run", 200)):
            table = self.run.best_prices("a", {"a": 0.6}, bounds=(0.7, 2), horizon=horizon, draws=2).loc[
                list("abc")
            ]

            def shares(price, weeks=weeks):
                x, before, last = np.where(_A, np.log(price), usual), usual, start
                for _ in range(weeks):
                    last, before = log_softmax(start + self.attraction(x, before, last, week) - still), x
                return np.exp(last)

            close(table["share_after"], shares(table["price"]["a"]))
            best = max((price - 0.6) * shares(price)[0] for price in np.linspace(0.7, 2, 27))
            assert table["profit_after"]["a"] >= best * (1 - 1e-5)

    def responses(self):
        change, shares = self.slopes()
        ours = self.run.responses(draws=2)["share"][0].sel(change="temporary", week=0, brand="a", x="price")
        close(ours, change[0] / 1e-6 * shares[0])


CELLS = {
    "in-sample scores": [Cells.in_sample],
    "hold-out scores": [Cells.held_out],
    "prior predictive checks": [Cells.prior_checks],
    "forecast, predict": [Cells.predict, Cells.forecast],
    "elasticities, responses": [Cells.elasticities, Cells.responses],
    _PRICES: [Cells.prices],
}


def test_every_answer_has_a_cell():
    assert_complete(panelzoo.ShareRun, family, CELLS)


@pytest.mark.slow
@pytest.mark.parametrize("name", rows_of(ROWS, "Student-t errors", "trend by row"))
def test_each_answer_follows_the_edit_or_is_refused(name, tmp_path):
    cells = Cells(ROWS[name], tmp_path)
    check_cells(
        ROWS[name], cells.run, {answer: [c.__get__(cells) for c in own] for answer, own in CELLS.items()}
    )
    partial = any("built-in terms only" in doubt for doubt in family.doubts(cells.run))
    assert partial == name.endswith("from the panel")


def test_an_absent_brands_student_t_error_is_drawn_given_the_others():
    rng, whitener, count = np.random.default_rng(0), np.array([[10.0, 0], [3, 6]]), 20_000
    observed, whiteners = np.tile([0.3, -0.1, np.nan], (count, 1)), np.tile(whitener, (count, 1, 1))
    whiteners *= np.sqrt(_weights_given(observed, whiteners, 4.0, rng))[:, None, None]
    noise = np.linalg.solve(whiteners, rng.normal(size=(count, 2, 1)))[..., 0] @ BASIS
    errors = _errors_given(noise, observed, whiteners)
    gap, grid = errors[:, 2] - errors[:, 0] + 0.3, np.linspace(-30, 30, 60_001)
    contrasts = np.c_[np.tile([0.3, -0.1], (len(grid), 1)), grid] @ BASIS.T
    density = stats.multivariate_t(shape=np.linalg.inv(whitener.T @ whitener), df=4).pdf(contrasts)
    assert stats.kstest(gap, lambda x: np.interp(x, grid, density.cumsum() / density.sum())).pvalue > 0.002
