"""In the timing, learning and offer families, nothing knows later or held-out rows, and names are only labels."""

import numpy as np
import pandas as pd
import pytest
from checks import run_at

import panelzoo
from panelzoo.data_loaders.panels import held_out_households
from panelzoo.families.timing.prediction import SpellGraph
from panelzoo.inference.graphs import interpreted
from panelzoo.workflows.fitting import prepare

ORIGIN, WEEKS = pd.Timestamp("2020-01-06"), 12
CUT = ORIGIN + pd.Timedelta(weeks=8)
BY_DATE, BY_HOUSEHOLD = f"date:{CUT:%Y-%m-%d}", "households:0.3"
MODELS = {
    "duration": ("duration", {"segments": 1}),
    "choice-shares": ("purchase-timing", {"mix": "choice-shares", "tastes": "history"}),
    "normal tastes": ("purchase-timing", {"tastes": "normal", "time": "discrete"}),
    "learning": ("learning", {}),
}


def shop(seed):
    """Simulated purchases in two stores, some of them ties between brands, and their calendar."""
    rng, count = np.random.default_rng(seed), 90
    purchases = pd.DataFrame(
        {
            "household": [f"h{n % 10}" for n in range(count)],
            "date": ORIGIN + pd.to_timedelta(rng.integers(7 * WEEKS, size=count), "D"),
            "brand": rng.choice(list("abc"), count),
            "store": rng.choice(["north", "south"], count),
            "volume": rng.choice([1.0, 2.0], count),
        }
    )
    purchases.loc[:9, "date"] = ORIGIN + pd.Timedelta(days=2)
    for column, own in {"brand": list("abc"), "store": ["north", "south"]}.items():  # some loyalty
        purchases[column] = purchases[column].where(
            rng.random(count) < 0.5, np.resize(np.resize(own, 10), count)
        )
    ties = purchases.iloc[::6].assign(brand=lambda rows: rows["brand"].map({"a": "b", "b": "c", "c": "a"}))
    dates = pd.date_range(ORIGIN, periods=WEEKS, freq="7D")
    calendar = pd.MultiIndex.from_product([dates, list("abc"), ["north", "south"]]).to_frame(
        index=False, name=["date", "brand", "store"]
    )
    calendar["price"] = rng.uniform(1, 2, len(calendar))
    return pd.concat([purchases, ties], ignore_index=True), calendar


def is_held_out(table, holdout):
    if holdout == BY_DATE:
        return (table["date"] >= CUT).to_numpy()
    return held_out_households(table["household"].to_numpy(), 0.3)


def with_another_future(data, holdout):
    """Other held-out purchases, and under a hold-out by date other prices from then on."""
    (purchases, calendar), (others, prices) = data, shop(99)
    others = others[is_held_out(others, holdout)].assign(
        store="south", volume=lambda rows: 5 * rows["volume"]
    )
    if holdout == BY_DATE:
        calendar = calendar.assign(price=calendar["price"].where(calendar["date"] < CUT, 3 * prices["price"]))
    return pd.concat([purchases[~is_held_out(purchases, holdout)], others], ignore_index=True), calendar


def as_fitted(model, data, **settings):
    """The design, and the log density of the fitted sample at a fixed random point."""
    specification, panel, _ = prepare(model, data, **settings)
    graph = specification.graph(specification.model.family.fitted(panel, specification.options))[1]
    rng = np.random.default_rng(0)
    point = {name: v + rng.normal(0, 0.3, v.shape) for name, v in graph.initial_point(0).items()}
    density = float(interpreted(graph.value_vars, [graph.logp()])(point)[0])
    assert np.isfinite(density)
    return specification.design, density


@pytest.mark.slow
@pytest.mark.parametrize("holdout", [BY_DATE, BY_HOUSEHOLD])
@pytest.mark.parametrize("case", MODELS)
def test_held_out_rows_change_no_design_value_and_no_fitted_density(case, holdout):
    (model, options), data = MODELS[case], shop(0)
    one, other = (
        as_fitted(model, own, holdout=holdout, **options)
        for own in (data, with_another_future(data, holdout))
    )
    assert one[0] == other[0] and one[1] == pytest.approx(other[1], rel=1e-12)


def test_held_out_volumes_do_not_decide_whether_volume_is_a_covariate():
    purchases, calendar = shop(0)
    purchases = purchases.drop_duplicates(["household", "date"])
    purchases["volume"] = 1.0 + is_held_out(purchases, BY_DATE)
    assert not prepare("duration", (purchases, calendar), holdout=BY_DATE)[1].sizes["w"]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["duration", "choice-shares"])
def test_later_purchases_change_no_earlier_spells_likelihood(case):
    """Of fitted and held-out households alike, as the population's constants come from neither's later rows."""
    (model, options), (purchases, calendar) = MODELS[case], shop(1)
    later = is_held_out(purchases, BY_HOUSEHOLD) & is_held_out(purchases, BY_DATE)
    changed = purchases.copy()
    changed.loc[later, ["brand", "store", "volume"]] = ["c", "south", 9.0]
    values = {"short_run_standardised": 0.4, "long_run_standardised": -0.3, "history_effect": 0.7}
    logs = []
    for own in (purchases, changed):
        run = run_at(model, (own, calendar), values, holdout=BY_HOUSEHOLD, **options)
        logs.append(SpellGraph(run, run.panel).log_likelihoods(1, np.random.default_rng(0))[0])
    earlier = run.panel["stop"].values < 8
    np.testing.assert_allclose(logs[0][earlier], logs[1][earlier], rtol=1e-12)
    assert not np.allclose(logs[0][~earlier], logs[1][~earlier])


@pytest.mark.parametrize(("weights", "same"), [("past", True), ("fitted", False)])
def test_the_order_of_a_households_purchases_decides_its_earlier_weights(weights, same):
    """Two households swap their later purchases, which leaves a loyal population as it was."""
    calendar, days = shop(0)[1], ORIGIN + pd.to_timedelta([3, 20, 60], "D")
    firsts = []
    for last in ("bc", "cb"):
        rows = [(h, day, brand) for h in (0, 1) for day, brand in zip(days, "aa" + last[h], strict=True)]
        purchases = pd.DataFrame(rows, columns=["household", "date", "brand"])
        panel = prepare("duration", (purchases, calendar), mix_weights=weights)[1]
        firsts.append(panel["brand_weight"].values[panel["buyer_of"].values[:2]])
    assert np.allclose(*firsts) == same


def test_weekly_prices_know_neither_that_weeks_store_nor_later_ones():
    purchases, calendar = shop(2)
    moved = purchases.assign(store=purchases["store"].where(purchases["date"] < CUT, "south"))
    one, other = (prepare("learning", (own, calendar))[1] for own in (purchases, moved))
    known = one["date"].values <= CUT
    np.testing.assert_array_equal(one["marketing"][known], other["marketing"][known])
    assert not np.allclose(one["marketing"][~known], other["marketing"][~known])


@pytest.mark.parametrize("case", ["duration", "choice-shares"])
def test_purchases_after_the_censoring_date_change_no_prediction(case):
    (model, options), data = MODELS[case], shop(3)
    run = run_at(
        model, data, {"short_run_standardised": 0.4, "history_effect": 0.7}, holdout=BY_DATE, **options
    )
    day = f"{CUT - pd.Timedelta(days=1):%Y-%m-%d}"
    one, other = (
        run.predict((own, data[1]), censor_date=day, draws=2)["probability"]
        for own in (data[0], with_another_future(data, BY_DATE)[0])
    )
    np.testing.assert_allclose(one, other, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("case", MODELS)
def test_renaming_households_and_brands_changes_only_labels(case):
    (model, options), (purchases, calendar) = MODELS[case], shop(4)
    brands, households = {"a": "z", "b": "y", "c": "x"}, {f"h{n}": f"k{9 - n}" for n in range(10)}
    renamed = (
        purchases.replace({"brand": brands, "household": households}),
        calendar.replace({"brand": brands}),
    )
    frames = []
    for data, flip in (((purchases, calendar), 1), (renamed, -1)):
        if model == "learning":
            panel = prepare(model, data, **options)[1]
            choice, marketing = panel["choice"].values, panel["marketing"].values[:, :3, 0]
            values = np.c_[np.eye(4)[choice][:, :3][:, ::flip], marketing[:, ::flip]]
        else:
            effects = {"short_run_standardised": 0.4, "beta_standardised": -1.0, "state_dependence": 0.8}
            run = run_at(model, data, effects | {"history_effect": 0.7, "first_brand_effect": 0.3}, **options)
            panel, values = run.fitted_panel, run.log_likelihood().values[0, 0]
        frames.append(values[np.argsort(flip * pd.factorize(panel["household"].values)[0], kind="stable")])
    np.testing.assert_allclose(*frames, rtol=1e-10)


def offers(seed):
    rng, shape = np.random.default_rng(seed), (20, 5)
    household, occasion = np.indices(shape).reshape(2, -1)
    table = pd.DataFrame({"household": [f"h{n}" for n in household], "occasion": occasion})
    table[["fee", "fee_old", "fee_best", "balance"]] = rng.normal(5, 1, (len(table), 4))
    table["response"] = 1 * (rng.random(len(table)) < 0.6)
    return table.assign(fee=table["fee"].where(table["response"] == 1))


@pytest.mark.parametrize("holdout", ["last", BY_HOUSEHOLD])
def test_held_out_decisions_change_no_imputed_offer(holdout):
    table, settings = offers(0), {"impute_offers": True, "w": ["balance"], "holdout": holdout}
    held = table["occasion"] == 4 if holdout == "last" else is_held_out(table, holdout)
    changed = pd.concat([table[~held], offers(1)[held]], ignore_index=True)
    model = "observation-heterogeneity"
    assert as_fitted(model, table, **settings) == as_fitted(model, changed, **settings)
    # Not even a held-out offer depends on its own response.
    np.testing.assert_array_equal(*(prepare(model, own, **settings)[1]["offer"] for own in (table, changed)))


def test_later_holdings_do_not_change_which_item_was_best():
    columns = ["household", "occasion", "apr", "fee"]
    first = [("a", 9, 10, 50), ("a", 9, 14, 0), ("b", 9, 12, 0), ("b", 9, 11, 60)]
    best, table = {"apr": "low", "fee": "low"}, pd.DataFrame({"household": "a", "occasion": [9], "apr": 12})
    for later in (("a", 10, 500, 10), ("a", 10, 12, 5000)):
        holdings = pd.DataFrame([later, *first], columns=columns)
        assert panelzoo.holding_references(table, holdings, best)["apr_item"].tolist() == [10]


def test_models_under_comparison_see_the_same_of_held_out_households():
    data, settings = shop(5), {"holdout": BY_HOUSEHOLD}
    panels = [
        prepare(model, data, **settings, **options)[1]
        for model, options in (
            ("duration", {}),
            ("duration", {"dynamics": "static"}),
            ("purchase-timing", {"state_dependence": False, "tastes": "none"}),
            ("purchase-timing", {"mix": "choice-shares"}),
        )
    ]
    for name in ("held_from", "start", "previous", "brand_weight", "store_weight"):
        for panel in panels[1:]:
            np.testing.assert_array_equal(panel[name], panels[0][name])
