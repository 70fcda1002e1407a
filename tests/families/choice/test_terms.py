"""The ways to state a utility, against shares computed by hand from the coefficients in the data's units."""

import numpy as np
import pandas as pd
import pytest
from checks import FEW, POOLED_LOGIT, run_at, z_limit
from click.testing import CliRunner
from scipy.special import logsumexp, softmax

import panelzoo
from panelzoo import InputError
from panelzoo.cli import main
from panelzoo.data_loaders.panels import warnings_in
from panelzoo.diagnostics.criteria import psis_loo
from panelzoo.inference.graphs import interpreted, observed_density
from panelzoo.workflows.fitting import prepare

H, T, BRANDS = 12, 8, ["a", "b", "c"]
TERMS = {"x": "price,size", "log": "price", "categorical": "pack=2", "by_brand": "size,income"}
TERMS |= {"interact": "price:income"}
ALIKE = {"kernel": "logit", "preferences": "homogeneous", "responses": "homogeneous"}


def survey(seed=0):
    rng, rows = np.random.default_rng(seed), H * T * 3
    return pd.DataFrame(
        {
            "household": np.repeat(np.arange(H), T * 3),
            "occasion": np.tile(np.repeat(np.arange(T), 3), H),
            "brand": BRANDS * (H * T),
            "chosen": np.eye(3, dtype=int)[rng.integers(3, size=H * T)].ravel(),
            "price": rng.uniform(1, 3, rows),
            "size": rng.normal(10, 1, rows),
            "pack": rng.integers(1, 4, rows),
            "income": np.repeat(rng.uniform(20, 60, H), T * 3),
            "count": np.repeat(rng.integers(4, size=H * T), 3),
        }
    )


def with_none(table):
    """Every third occasion buys nothing."""
    return table.assign(chosen=table["chosen"] * (table["occasion"] % 3 > 0))


def at_random(model, table, **settings):
    rng, start = np.random.default_rng(1), run_at(model, table, {}, **settings).posterior
    means = [name for name in ("beta_standardised", "intercept_standardised") if name in start]
    return run_at(
        model, table, {name: rng.normal(0, 0.4, start[name].shape[2:]) for name in means}, **settings
    )


def utilities(run, table):
    draw = run.posterior.isel(chain=0, draw=0)
    columns = {"log(price)": np.log(table["price"]), "price:income": table["price"] * table["income"]}
    columns |= {f"pack[{level}]": table["pack"] == level for level in (1, 2, 3)}
    columns |= {
        f"{name}:{b}": table[name] * (table["brand"] == b) for name in ("size", "income") for b in BRANDS
    }
    total = sum(value * columns[term] for term, value in draw["beta"].to_series().items())
    if "intercept" in draw:
        total += table["brand"].map(draw["intercept"].to_series()).fillna(0.0)
    return total.to_numpy(float).reshape(-1, 3)


def by_hand(run, table):
    return softmax(np.pad(utilities(run, table), [(0, 0), (0, run.panel.attrs["outside_good"])]), axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("logit", {}),
        ("logit", {"outside_good": True}),
        ("logit", {"outside_good": True, "intercepts": False}),
        ("probit", ALIKE | {"intercepts": False}),
        ("probit", {"kernel": "logit", "outside_good": True, "fixed": "pack", "correlation": "none"}),
        ("hierarchical-logit", {"fixed": "size"}),
    ],
)
def test_terms_follow_the_columns_in_scenarios_and_predictions(model, options, tmp_path):
    table = with_none(survey()) if options.get("outside_good") else survey()
    run = at_random(model, table, state_dependence=False, **TERMS | options)
    run = panelzoo.load_run(run.save(tmp_path / "run"))
    changed = table.assign(
        price=table["price"] * np.where(table["brand"] == "b", 0.8, 1), income=table["income"] + 5
    )
    changed.loc[changed["brand"] == "c", "pack"] = 2
    shares = run.what_if(scale={"price": {"b": 0.8}}, set={"pack": {"c": 2}}, add={"income": 5}, draws=2)
    np.testing.assert_allclose(shares["baseline"], by_hand(run, table).mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(shares["scenario"], by_hand(run, changed).mean(axis=0), rtol=1e-5)
    predicted = run.predict(changed.drop(columns=["chosen", "count"]), draws=2)
    np.testing.assert_allclose(predicted["probability"], by_hand(run, changed).ravel(), rtol=1e-5)

    nudged = table.assign(price=table["price"] * np.where(table["brand"] == "a", 1.0001, 1))
    slopes = np.log(by_hand(run, nudged).mean(axis=0) / by_hand(run, table).mean(axis=0)) / np.log(1.0001)
    elasticities = run.elasticities(draws=2)
    assert elasticities["x"].values.tolist() == ["price", "size"]
    np.testing.assert_allclose(elasticities[0, 0, :, 0], slopes, atol=1e-4)


def test_the_terms_are_listed_and_traits_are_measured_against_the_base():
    def terms(table, **settings):
        return list(panelzoo.build_model("logit", table, **settings).coords["x"])

    assert terms(survey(), base="a", **TERMS) == [
        *(
            "log(price)",
            "size:a",
            "size:b",
            "size:c",
            "pack[1]",
            "pack[3]",
            "income:b",
            "income:c",
            "price:income",
        )
    ]
    assert terms(survey(), x="price", interact="income:b,log(size):pack", categorical="pack") == [
        *("price", "pack[2]", "pack[3]", "income:b", "log(size):pack[2]", "log(size):pack[3]")
    ]
    none = {"outside_good": True, "intercepts": False, "categorical": {"pack": 3}}
    assert terms(with_none(survey()), x="price", **none) == ["price", "pack[3]", "pack[1]", "pack[2]"]


def test_money_and_part_worths_follow_the_terms():
    table = survey()
    run = at_random("logit", table, base="a", **TERMS)
    beta, mean = run.posterior["beta"][0, 0].to_series(), table.mean(numeric_only=True)
    price = beta["log(price)"] / mean["price"] + beta["price:income"] * mean["income"]
    worth = run.willingness_to_pay()["median"]
    assert worth["beta[pack[3]]"] == pytest.approx(-beta["pack[3]"] / price, rel=1e-5)
    shelf = table.head(3).assign(**mean[["price", "size", "income"]])
    first, _, last = utilities(run, shelf.assign(pack=2))[0]
    assert worth["intercept[c]"] == pytest.approx((first - last) / price, rel=1e-5)

    worths, ends = run.part_worths()["mean"], table["price"].agg(["min", "max"]).to_numpy()
    assert worths["pack"].to_dict() == pytest.approx({"2": 0, "1": beta["pack[1]"], "3": beta["pack[3]"]})
    gain = beta["log(price)"] * np.log(ends[1] / ends[0]) + beta["price:income"] * mean["income"] * np.ptp(
        ends
    )
    assert worths["price"].iloc[-1] == pytest.approx(gain)
    ranges = worths.groupby("attribute", sort=False).agg(np.ptp)
    pd.testing.assert_series_equal(run.importances()["mean"], ranges / ranges.sum())


def test_a_coupon_keeps_each_households_own_trait():
    table = survey()
    run = at_random("logit", table, x="price", log="price", interact="price:income")
    shelf = table.groupby(["household", "brand"], as_index=False).last()
    shelf["price"] = shelf["brand"].map(table.groupby("brand")["price"].mean())
    cut = shelf.assign(price=shelf["price"] * np.where(shelf["brand"] == "b", 0.9, 1))
    revenue = shelf["price"][1] * (0.9 * by_hand(run, cut) - by_hand(run, shelf))[:, 1]
    assert run.policies("b", margin=0.0, discounts=[0.1], draws=2).iloc[0, 0] == pytest.approx(
        revenue.mean(), 1e-4
    )


@pytest.mark.slow
def test_flags_toml_keys_and_a_table_of_traits_give_the_same_terms(tmp_path):
    table, traits = survey(), tmp_path / "traits.csv"
    expected = prepare("logit", table, **TERMS)[0].design
    table.drop(columns="income").to_csv(data := tmp_path / "data.csv", index=False)
    table[["household", "income"]].drop_duplicates().to_csv(traits, index=False)
    (tmp_path / "terms.toml").write_text(
        'x = ["price", "size"]\nlog = ["price"]\ncategorical = {pack = 2}\nby-brand = ["size", "income"]\n'
        'interact = ["price:income"]'
    )
    specification, panel, _ = prepare("logit", data, config=tmp_path / "terms.toml", traits=str(traits))
    assert specification.design.terms == expected.terms and not panel.sizes["w"]
    flags = "--x price,size --log price --categorical pack=2 --by-brand size --by-brand income"
    flags += f" --interact price:income --traits {traits} --out {tmp_path / 'run'} --draws 20 --tune 20 --no-report"
    CliRunner().invoke(main, ["fit", "logit", str(data), *flags.split()])
    run = panelzoo.load_run(tmp_path / "run")
    assert run.specification.design.terms == expected.terms and run.record["sampler"] == "gibbs"
    assert run.predict(data, draws=2)["probability"].equals(run.predict(table, draws=2)["probability"])
    shown = CliRunner().invoke(main, ["what-if", str(tmp_path / "run"), "--set", "pack:a=3", "--draws", "5"])
    assert f"{run.what_if(set={'pack': {'a': '3'}}, draws=5)['scenario']['a']:.3f}" in shown.output


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"log": "count"}, r"column 'count', rows? \d.*has no log"),
        ({"log": "prize"}, "Did you mean 'price'"),
        ({"categorical": "pack=9"}, "Unknown base level '9'"),
        ({"categorical": "pack", "log": "pack"}, "levels, which have no log"),
        ({"interact": "price"}, "two names with a colon"),
        ({"interact": "price:a", "by_brand": "price"}, "'price:a' is asked for twice"),
        ({"interact": "price:a,price:b,price:c"}, "'price:c'.* collinear with price"),
        ({"x": "price,income"}, "'income'.*never differs.*--by-brand"),
        ({"weights": "size"}, "column 'size', row.*differs from the other rows"),
        ({"weights_are": "counts"}, "needs --weights"),
        ({"log": "price", "wtp_space": True}, "one plain term"),
        ({"negative": "price", "positive": "price"}, "both negative and positive"),
        ({"negative": "prize"}, "Did you mean 'price'"),
    ],
)
def test_a_term_that_cannot_be_fitted_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        panelzoo.build_model("logit", survey(), **{"x": "price"} | settings)


def test_new_data_and_scenarios_are_refused_where_a_term_has_no_value():
    run = at_random("logit", survey(), **TERMS)
    for ask, message in (
        (lambda: run.predict(survey().assign(pack=4)), "column 'pack', rows.*not a fitted level"),
        (lambda: run.predict(survey().assign(price=0)), "column 'price', rows.*no log"),
        (lambda: run.what_if(set={"pack": 4}), "Unknown level of pack '4'"),
        (lambda: run.what_if(scale={"pack": 2}), "can only set it"),
        (lambda: run.what_if(add={"price": -2}), "'price', household 0.*no log"),
        (lambda: run.what_if(scale={"log(price)": 2}), "Choose from: price, size, pack, income"),
        (lambda: run.what_if(set={"income": {"a": 2}}), "same for all brands"),
    ):
        with pytest.raises(InputError, match=message):
            ask()


def test_perfect_prediction_is_named_before_sampling():
    table = survey()

    def doubts(**columns):
        return " ".join(warnings_in(prepare("logit", table.assign(**columns), x=["price", *columns])[1]))

    assert not doubts(size=table["size"])
    assert "perfectly by rare," in doubts(rare=table["chosen"] * (table.index < 9))
    assert "perfectly by rare," in doubts(rare=(1 - table["chosen"]) * (table.index < 9))
    assert "perfectly by other, size," in doubts(
        size=table["size"], other=table["size"] + 0.1 * table["chosen"]
    )


def total_log_likelihood(run):
    return float(
        interpreted(run.model.free_RVs, [observed_density(run.model)])(run.posterior.isel(chain=0, draw=0))[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", ["logit", "probit", "responsiveness", "hierarchical-logit"])
def test_weights_multiply_the_log_likelihood_and_the_shares(model):
    table, settings = survey(), {"x": "price", "state_dependence": False}
    plain, counted, relative = (
        at_random(model, table, **settings | own)
        for own in (
            {},
            {"weights": "count", "weights_are": "counts"},
            {"weights": "count", "accept": "support"},
        )
    )
    weights = table["count"].to_numpy()[::3]
    expected = weights @ plain.log_likelihood()[0, 0].values
    assert total_log_likelihood(counted) == pytest.approx(expected)
    assert total_log_likelihood(relative) == pytest.approx(expected / weights.mean())
    each = plain.predict(table.drop(columns="chosen"), draws=2)["probability"].to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(relative.what_if(draws=2)["baseline"], weights @ each / weights.sum(), 1e-5)
    assert any("not the household" in doubt for doubt in relative.family.doubts(relative)) == (
        model != "logit"
    )


@pytest.mark.slow
def test_the_logit_with_counts_is_the_logit_on_repeated_rows():
    table = survey()
    copies = pd.concat([table[table["count"] > k].eval(f"household = household + {k * H}") for k in range(3)])
    settings = {"x": "price,size", "base": "a", "chains": 2, "draws": 400, "tune": 100, "progress": False}
    counted = panelzoo.fit("logit", table, weights="count", weights_are="counts", **settings).summary()
    repeated = panelzoo.fit("logit", copies, **settings).summary()
    gaps = (counted["mean"] - repeated["mean"]) / np.hypot(counted["mcse_mean"], repeated["mcse_mean"])
    assert gaps.abs().max() < z_limit(4)
    np.testing.assert_allclose(
        counted["sd"], repeated["sd"], rtol=z_limit(4) / np.sqrt(counted["ess_tail"].min())
    )


def test_leaving_a_point_out_takes_away_its_whole_weight():
    values = np.random.default_rng(0).normal(-1, 0.3, (4000, 1))
    for weight in (0.0, 2.0):
        expected = logsumexp((1 - weight) * values) - logsumexp(-weight * values)
        assert psis_loo(values, np.array([weight]))["elpd_loo"] == pytest.approx(
            expected, abs=0.3 / np.sqrt(4000)
        )


def test_a_model_file_keeps_an_option_of_its_own_and_cannot_drop_the_weights(tmp_path):
    (file := tmp_path / "mine.py").write_text(POOLED_LOGIT.replace("    pass", "    intercepts: bool = True"))
    specification = prepare(file, survey(), x="price", intercepts=False)[0]
    assert specification.design.intercepts and not specification.options.intercepts
    file.write_text(POOLED_LOGIT.replace("observed=data.choice", "observed=data.choice.get_value()"))
    with pytest.raises(panelzoo.Refused, match="does not use --weights"):
        panelzoo.fit(file, survey(), x="price", weights="count", **FEW)


@pytest.mark.slow
def test_no_term_looks_at_held_out_rows():
    table, settings = survey(), TERMS | {"holdout": "last:2", "weights": "count", "accept": "support"}
    other = table.where(table["occasion"] < T - 2, survey(1).assign(income=table["income"]))
    one, two = (at_random("hierarchical-logit", own, **settings) for own in (table, other))
    assert one.specification.design == two.specification.design
    assert total_log_likelihood(one) == total_log_likelihood(two)


def test_people_who_chose_once_can_be_held_out():
    table = survey().eval("household = 100 * household + occasion")
    run = at_random("logit", table, x="price", log="price", holdout="households:0.25")
    held = run.panel["held_out"].values
    expected = np.log(by_hand(run, table)[np.arange(H * T), run.panel["choice"].values])[held]
    np.testing.assert_allclose(run.scores["holdout"]["log_score"], expected, rtol=1e-6)


def test_the_column_of_brands_in_an_interaction_stands_for_each_brand():
    run = at_random("logit", survey(), x="price", interact="price:brand", base="a")
    draw = run.posterior.isel(chain=0, draw=0)
    assert draw["x"].values.tolist() == ["price", "price:b", "price:c"]
    expected = draw["intercept"].values + draw["beta"].values[1:] * survey()["price"].mean()
    np.testing.assert_allclose(run.part_worths()["mean"]["brand"][["b", "c"]], expected)


def test_an_attribute_is_valued_and_changed_for_the_brands_that_have_it():
    table = survey().assign(size=lambda own: own["size"].where(own["brand"] == "b"))
    for settings in ({"x": "price,size"}, {"x": "price", "by_brand": "size"}):
        run = at_random("logit", table, **settings)
        price, size = run.posterior["beta"].values[0, 0]
        assert run.willingness_to_pay()["median"]["beta[size]"] == pytest.approx(-size / price)
        assert run.part_worths()["mean"]["size"].iloc[-1] == pytest.approx(
            size * np.ptp(table["size"].dropna())
        )
        assert run.what_if(add={"size": 1}, draws=2).equals(run.what_if(add={"size": {"b": 1}}, draws=2))
