"""Each check refuses the simulated data that would mislead, in every family where it can, and no others."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import panelzoo
from panelzoo import InputError
from panelzoo.cli import main
from panelzoo.cli.flags import changes
from panelzoo.data_loaders.panels import names, notes_of, warnings_in
from panelzoo.workflows.fitting import prepare

SHORT = {"chains": 2, "cores": 1, "tune": 150, "draws": 300, "progress": False}


def choices(households=60, trips=10, outside=False, slope=-3.0, seed=0):
    rng, count = np.random.default_rng(seed), households * trips
    price, deal = rng.uniform(1, 2, (count, 3)).round(2), 1 * (rng.random((count, 3)) < 0.3)
    utility = slope * (price - 1.5) + 0.5 * deal + 0.5 * rng.normal(size=(households, 3)).repeat(trips, 0)
    pick = (np.c_[utility, np.full(count, 1.0 if outside else -np.inf)] + rng.gumbel(size=(count, 4))).argmax(
        1
    )
    grid = pd.MultiIndex.from_product([range(1, households + 1), range(1, trips + 1), [*"abc"]])
    table = grid.to_frame(index=False, name=["household", "occasion", "brand"])
    return table.assign(
        chosen=1 * (pick[:, None] == range(3)).ravel(), price=price.ravel(), deal=deal.ravel()
    )


def sales():
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(1, 101), [*"abc"]]).to_frame(
        index=False, name=["week", "brand"]
    )
    price = (2 * np.exp(0.15 * rng.normal(size=300))).round(2)
    return table.assign(sales=(50_000 * price**-3 * np.exp(0.3 * rng.normal(size=300))).round(), price=price)


def purchases():
    rng, start = np.random.default_rng(0), pd.Timestamp("2020-01-06")
    days = np.cumsum(rng.gamma(2, 10, (60, 40)) + 1, axis=1).astype(int)
    who, trip = np.nonzero(days < 7 * 40)
    log = {"household": who + 1, "date": start + pd.to_timedelta(days[who, trip], "D")}
    calendar = {"date": start + pd.to_timedelta(np.arange(120) // 3 * 7, "D"), "brand": [*"abc"] * 40}
    return (
        pd.DataFrame(log).assign(brand=rng.choice([*"abc"], len(who))),
        pd.DataFrame(calendar).assign(price=rng.uniform(1, 2, 120).round(2)),
    )


def offers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"household": np.arange(400) // 8 + 1, "occasion": np.arange(400) % 8 + 1})
    table = table.assign(price=rng.uniform(1, 2, 400).round(2), price_usual=rng.uniform(1, 2, 400).round(2))
    return table.assign(response=1 * (2 * (table["price_usual"] - table["price"]) > rng.normal(size=400)))


LOG, CALENDAR = purchases()
OFFERS = {"structure": "single"}
# By family: the model, the table that has its price, the data made of that table, and settings.
FAMILIES = {
    "choice": ("hierarchical-logit", choices(), lambda table: table, {}),
    "learning": ("learning", choices(outside=True), lambda table: table, {}),
    "shares": ("attraction", sales(), lambda table: table, {"form": "mnl"}),
    "timing": ("purchase-timing", CALENDAR, lambda table: (LOG, table), {}),
    "weekly choices": ("logit", CALENDAR, lambda table: (LOG, table), {}),
    "offers": ("observation-heterogeneity", offers(), lambda table: table, OFFERS),
}
every_family = pytest.mark.parametrize("family", FAMILIES)


def read(family, change=lambda table: table, **settings):
    model, table, data, own = FAMILIES[family]
    return prepare(model, data(change(table.copy())), **own | settings)


def scales(specification):
    return next(
        vars(specification.design)[own]
        for own in ("x_scale", "scale", "sd")
        if own in vars(specification.design)
    )


def refused(check, detail=""):
    return pytest.raises(InputError, match=f"(?s)The check '{check}' failed.*{detail}.*--accept .*{check}")


@every_family
def test_sound_data_pass(family):
    assert "FAILED" not in read(family)[1].attrs["notes"]


@every_family
@pytest.mark.parametrize("value", [150, 15, 9999])
def test_one_stray_price_is_named(family, value):
    with refused("outlier", "column 'price', row 8:"):
        read(family, lambda table: table.assign(price=table["price"].mask(table.index == 7, value)))


@every_family
def test_missing_value_codes_are_named_however_many(family):
    with refused("outlier", "'-9' looks like a code"):
        read(
            family,
            lambda table: table.assign(price=table["price"].mask(table.index % 7 == 3, -9)),
            **({"log": []} if family == "learning" else {}),
        )


@every_family
def test_cents_beside_dollars(family):
    with refused("units", "column 'price'"):
        read(family, lambda t: t.assign(price=t["price"] * np.where(t.index > 0.7 * len(t), 100, 1)))


def test_one_brand_in_cents_but_not_a_dear_brand_or_a_deep_cut():
    def priced(factor, rows):
        return lambda table: table.assign(price=table["price"] * np.where(rows(table), factor, 1))

    with refused("units"):
        read("choice", priced(100, lambda table: table["brand"] == "a"))
    read("choice", priced(8, lambda table: table["brand"] == "a"))
    read(
        "shares", lambda table: table.assign(price=np.where(table.index == 9, 1.0, 2 + table.index % 7 / 100))
    )


def test_a_stray_trait_or_sales_figure():
    def income(table):
        return table.assign(income=np.where(table["household"] == 3, 5200, 30 + table["household"]))

    for family in ("choice", "offers"):
        with refused("outlier", "column 'income'"):
            read(family, income, w="income")
    with refused("outlier", "column 'sales', row 8:"):
        read("shares", lambda table: table.assign(sales=table["sales"].mask(table.index == 7, 9_999_999)))


@pytest.mark.parametrize("family", ["choice", "learning", "shares", "timing", "weekly choices"])
def test_a_price_in_logs_is_refused_until_declared(family):
    own = {"form": "mci"} if family == "shares" else {"log": "price"} if "choice" in family else {}

    def logs(name):
        return lambda t: t.assign(price=np.log(t["price"])).rename(columns={"price": name})

    with refused("units", "--logged lprice"):
        read(family, logs("lprice"))
    if family != "learning":  # which refuses a price without a log
        with refused("units", "--logged price"):
            read(family, logs("price"))
    plain, panel, _ = read(family, **own)
    declared, other, _ = read(family, logs("LPrice"), logged="lprice")
    assert declared.reading.price == "lprice"
    np.testing.assert_allclose(other["marketing"], panel["marketing"])
    assert scales(declared) == pytest.approx(scales(plain))


def test_a_centred_price_has_no_percentage_changes():
    run = panelzoo.fit("logit", choices().eval("price = price - 1.5"), **SHORT)
    scale = {"scale": {"price": 0.9}}
    for ask in (run.elasticities, lambda: run.what_if(**scale), lambda: run.long_run(**scale)):
        with pytest.raises(panelzoo.Refused, match="--logged price"):
            ask()
    assert run.what_if(add={"price": {"a": -0.1}})["change"]["a"] > 0


@pytest.mark.slow
def test_elasticities_and_predictions_of_a_declared_log():
    table = choices(150, slope=-2)
    logs = table.assign(price=np.log(table["price"] / 2))
    run = panelzoo.fit("logit", logs, logged="price", **SHORT)
    plain = panelzoo.fit("logit", table.assign(price=table["price"] / 2), log="price", **SHORT)
    assert run.elasticities("price").sel(brand="a", changed_brand="a").mean() < -1
    np.testing.assert_allclose(
        run.elasticities("price").mean("draw"), plain.elasticities("price").mean("draw"), 0.01
    )
    new = table.head(30).assign(price=table["price"] / 2)
    np.testing.assert_allclose(
        run.predict(logs.head(30))["probability"], plain.predict(new)["probability"], 0.01
    )
    with refused("units", "around 0.00.* in the fitted data"):
        plain.predict(new.assign(price=new["price"] / 100))
    assert len(plain.predict(new.assign(price=new["price"] / 100), accept="units")) == 30


@every_family
@pytest.mark.parametrize("name", ["Price", "Cost"])
def test_the_price_may_have_any_name(family, name):
    def renamed(table):
        return table.rename(columns=lambda own: own.replace("price", name))

    own = {"form": "mci"} if family == "shares" else {}
    x = [name, "deal"] if family in ("choice", "learning") else name
    specification, panel, _ = read(family, renamed, x=x, **own, **{"price": "cost"} if name == "Cost" else {})
    usual, expected, _ = read(family, **own)
    assert specification.reading.price == name
    for part in {"marketing", "offer"} & set(panel):
        np.testing.assert_array_equal(panel[part], expected[part])
    assert scales(specification) == scales(usual)
    with pytest.raises(InputError, match="covariate in --price"):
        read(family, price="prize")


def test_the_relative_price_of_a_price_with_another_name():
    table = panelzoo.simulate("attraction-ecm", markets=12, weeks=20)[0]
    named = prepare("attraction-ecm", table.rename(columns={"price": "cost"}), price="cost")[0]
    assert named.design == prepare("attraction-ecm", table)[0].design


LEAKS = {
    "quantity": lambda t: t["chosen"] * (1 + t.index % 3),
    "quantity or blank": lambda t: (1.0 + t.index % 3).where(t["chosen"] == 1),
    "revenue": lambda t: t["chosen"] * t["price"],
    "coupon redeemed": lambda t: t["chosen"] * (t.index % 7 == 0),
    "purchases so far": lambda t: t.groupby(["household", "brand"])["chosen"].cumsum(),
    "household's share": lambda t: t.groupby(["household", "brand"])["chosen"].transform("mean"),
    "market share": lambda t: 100 * t.groupby(["occasion", "brand"])["chosen"].transform("mean").round(3),
}


@pytest.mark.parametrize("family", ["choice", "learning"])
@pytest.mark.parametrize("kind", LEAKS)
def test_a_column_that_records_the_choice(family, kind):
    def leaking(table):
        return table.assign(extra=LEAKS[kind](table))

    panel = read(family, leaking)[1]
    assert names(panel, "x") == ["price", "deal"] and "Left 'extra' out of x" in panel.attrs["notes"]
    if "blank" not in kind:
        with refused("leak", "column 'extra'"):
            read(family, leaking, x="price,extra")


def test_earlier_purchases_are_no_leak():
    def loyal(table):
        return table.assign(before=table.groupby(["household", "brand"])["chosen"].cumsum() - table["chosen"])

    assert names(read("choice", loyal)[1], "x") == ["price", "deal", "before"]


@pytest.mark.parametrize("filled_by", [["brand"], ["brand", "household"], ["brand", "occasion"], None])
def test_a_price_that_is_known_only_when_paid(filled_by):
    def filled(table):
        paid = table["price"].where(table["chosen"] == 1)
        groups = paid.groupby([table[own] for own in filled_by or ["brand"]])
        return table.assign(
            price=paid.fillna(groups.transform("mean") if filled_by else groups.ffill()).fillna(1.5)
        )

    with refused("leak", "shelf price"):
        read("choice", filled)


def test_a_trait_that_records_a_purchase_or_a_yes():
    with refused("leak", "column 'spend'"):
        read("offers", lambda t: t.assign(spend=t["response"] * t["price"]), w="spend")
    with refused("leak", "column 'spend'"):
        bought = (
            (FAMILIES["learning"][1].eval("chosen * price")).groupby(np.arange(1800) // 3).transform("sum")
        )
        read("learning", lambda t: t.assign(spend=bought), w="spend")


@pytest.mark.parametrize(
    "extra",
    [
        lambda t: (t["sales"] * t["price"]).round(2),
        lambda t: t["sales"] / t.groupby("week")["sales"].transform("sum"),
        lambda t: np.log(t["sales"]),
        lambda t: t.groupby("week")["sales"].rank(ascending=False),
        lambda t: 100 * t.groupby("brand")["sales"].pct_change().fillna(0),
        lambda t: t.groupby("week")["sales"].transform("sum"),
    ],
)
def test_a_column_that_follows_from_the_sales(extra):
    xr.testing.assert_equal(read("shares", lambda t: t.assign(extra=extra(t)))[1], read("shares")[1])
    with refused("leak", "column 'extra'"):
        read("shares", lambda t: t.assign(extra=extra(t)), x="price,extra")


@pytest.mark.parametrize("family", ["timing", "weekly choices"])
def test_a_calendar_that_counts_the_purchases(family):
    counts = LOG.groupby([(LOG["date"] - CALENDAR["date"][0]).dt.days // 7, "brand"]).size()
    counts = counts.reindex(pd.MultiIndex.from_product([range(40), [*"abc"]]), fill_value=0).to_numpy()
    for extra in ({"buyers": counts}, {"unit_sales": np.arange(120) % 11}):
        assert names(read(family, lambda t, own=extra: t.assign(**own))[1], "x") == ["price"]
        with refused("leak"):
            read(family, lambda t, own=extra: t.assign(**own), x=["price", *extra])


def sorted_by(key):
    def change(table):
        if "response" in table:
            order = table["response"]
        else:
            value = (
                table.eval("chosen * price") if key == "price" else table["chosen"] * (table.index % 3 + 1)
            )
            order = value.groupby(table.index // 3).transform("sum")
        rank = (order + table["occasion"] / 1e6).groupby(table["household"]).rank("dense")
        return table.assign(occasion=rank.astype(int))

    return change


@pytest.mark.parametrize(
    ("family", "key", "settings"),
    [
        ("choice", "brand", {}),
        ("choice", "price", {}),
        ("choice", "brand", {"state_dependence": False, "holdout": "last"}),
        ("learning", "brand", {}),
        ("offers", "response", {"holdout": "last"}),
    ],
)
def test_sorted_rows_are_no_history(family, key, settings):
    with refused("order", "sorted by it"):
        read(family, sorted_by(key), **settings)


def test_order_matters_only_to_what_needs_it(tmp_path):
    table = sorted_by("brand")(choices())
    lines = panelzoo.check("logit", table)
    assert any(line.startswith("Checks: order not needed, leak passed") for line in lines)
    with refused("order"):  # a panel keeps its failures for the next model
        prepare("probit", prepare("logit", table)[1])
    for model in ("probit", "logit"):  # edited to read the last brand whatever the options
        source = panelzoo.new(model, file := tmp_path / f"{model}.py").read_text()
        file.write_text(source.replace("options.state_dependence", "True"))
        with refused("order"):
            prepare(file, table, state_dependence=False)
    assert not prepare("hierarchical-logit", "tuna")[0].options.state_dependence
    with refused("order"):
        prepare("hierarchical-logit", "tuna", state_dependence=True)


def test_occasions_against_the_dates_and_trips_sorted_by_member():
    days = pd.Timestamp("2021-01-01") - pd.to_timedelta(choices()["occasion"], "D")
    with refused("order", "the date goes back"):
        read("choice", lambda table: table.assign(date=days))
    table = choices().assign(member=lambda t: 1 * (t["occasion"] > 2 + t["household"] % 6))
    with refused("order", "column 'member'"):
        prepare("shopper", table)
    prepare("intra-household", table)


@pytest.mark.parametrize("form", ["%d/%m", "%d. Mai %Y"])
def test_occasions_that_are_dates_which_cannot_be_read(form):
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(4 * choices()["occasion"], "D")
    with refused("order", "ordered by its day"):
        read("choice", lambda table: table.assign(occasion=days.dt.strftime(form)))


def test_running_totals_stray_weights_and_stray_volumes():
    with refused("units", "running totals"):
        read("shares", lambda table: table.assign(sales=table.groupby("brand")["sales"].cumsum()))
    with refused("outlier", "column 'weight'"):
        read(
            "choice",
            lambda t: t.assign(
                weight=(1 + t["household"] % 7 / 10).replace({1.3: 1.2}).mask(t["household"] == 9, 130)
            ),
            weights="weight",
        )
    with refused("outlier", "column 'volume', row 8:"):
        prepare("duration", (LOG.assign(volume=np.where(LOG.index == 7, 500, 1 + LOG.index % 3)), CALENDAR))


def test_a_late_last_date_and_two_time_zones():
    with refused("blanks", "row 8: nobody buys between"):
        prepare(
            "duration",
            LOG.assign(date=LOG["date"].mask(LOG.index == 7, "2022-03-01")),
            censor_date="2022-03-01",
        )
    zoned = (
        own.assign(date=own["date"].dt.tz_localize(zone))
        for own, zone in ((LOG, "UTC"), (CALENDAR, "Asia/Tokyo"))
    )
    with refused("units", "time zones"):
        prepare("duration", tuple(zoned))


def test_weeks_missing_from_a_log():
    with refused("blanks", "nobody buys between 2020-04-.. and 2020-06-.."):
        prepare("duration", (LOG[~LOG["date"].between("2020-04-20", "2020-06-01")], CALENDAR))


def test_dates_under_another_header_that_contradict_the_order():
    table = choices().assign(
        bought_on=lambda t: pd.Timestamp("2021-01-01") - pd.to_timedelta(t["occasion"], "D")
    )
    with refused("order", "--column date=bought_on"):
        prepare("probit", table)
    prepare("probit", table.drop(columns="occasion"), columns={"date": "bought_on"})
    prepare("probit", table.assign(occasion=-table["occasion"]))


def test_zeros_for_unknown_prices_but_not_for_free_brands():
    table, zero = choices(200), np.arange(6000) % 31 == 0
    with refused("blanks", "no price is known"):
        prepare("logit", table.assign(price=table["price"].mask(zero, 0)))
    free = table.assign(price=table["price"].mask(zero, 0))
    utility = (-3 * free["price"]).to_numpy().reshape(-1, 3) + np.random.default_rng(1).gumbel(size=(2000, 3))
    prepare("logit", free.assign(chosen=1 * (utility == utility.max(axis=1, keepdims=True)).ravel()))


@every_family
def test_a_code_just_above_the_real_values(family):
    with refused("outlier", "'9.99' looks like a code"):
        read(family, lambda table: table.assign(price=table["price"].mask(table.index % 10 == 3, 9.99)))


def test_units_that_overlap():
    def widely(table):
        return np.exp(np.random.default_rng(0).normal(size=len(table)))

    with refused("units", "column 'price'"):
        read("choice", lambda t: t.assign(price=widely(t) * np.where(t["brand"] == "a", 100, 1)))
    for family, time in (("choice", "occasion"), ("shares", "week"), ("timing", "date")):
        with refused("units", "column 'reach'"):
            read(
                family,
                lambda t, own=time: t.assign(reach=widely(t) * np.where(t[own] > t[own].median(), 60, 1)),
            )
        read(family, lambda table: table.assign(reach=widely(table)))


def test_a_rounded_log_price():
    with refused("units", "--logged price"):
        read("choice", lambda table: table.assign(price=np.log(table["price"]).round(3)))
    read("choice", lambda table: table.assign(price=(table["price"] / 3).round(3)))


def test_a_column_that_may_measure_sales_must_be_named():
    def baskets(table):
        return table.assign(
            baskets=table["sales"] ** 0.9 * np.exp(0.1 * np.random.default_rng(1).normal(size=300))
        )

    with refused("leak", "column 'baskets'.*with --x"):
        read("shares", baskets)
    read("shares", baskets, x="price,baskets")


def test_a_leak_is_found_whatever_the_decimals_of_a_file(tmp_path):
    table = sales().assign(price=lambda own: own["price"] + own.index % 3 / 1000)
    table.assign(value=table["sales"] * table["price"]).round(3).to_csv(tmp_path / "sales.csv", index=False)
    assert names(prepare("attraction", tmp_path / "sales.csv")[1], "x") == ["price"]


def test_survey_weights_need_a_model_without_household_effects():
    table = choices().assign(weight=lambda own: 1 + own["household"] % 2)
    with refused("support", "differ between households"):
        prepare("hierarchical-logit", table, weights="weight")
    prepare("hierarchical-logit", table, weights="weight", weights_are="counts")
    prepare("logit", table, weights="weight")


def test_positions_in_a_task_form_no_habit():
    table = choices().drop(columns="brand")
    assert not prepare("hierarchical-logit", table)[0].options.state_dependence
    assert prepare("hierarchical-logit", table, state_dependence=True)[0].options.state_dependence


def test_a_trait_that_records_the_waits():
    dates = LOG.groupby("household")["date"]
    for trait in (-dates.diff(-1).dt.days.fillna(0), dates.transform("size")):
        with refused("leak", "column 'pace'"):
            prepare("duration", (LOG.assign(pace=trait), CALENDAR), w="pace")
    prepare("duration", (LOG.assign(pace=dates.diff().dt.days.fillna(0)), CALENDAR), w="pace")


@pytest.mark.parametrize("family", ["shares", "timing", "offers"])
def test_new_data_in_other_units(family):
    load = {"shares": panelzoo.load_shares, "offers": panelzoo.load_offers}.get(family)
    load = load or (lambda table, **own: panelzoo.load_purchases(LOG, table, **own))
    table = FAMILIES[family][1]
    load(table.assign(price=table["price"] * 3), like=load(table))
    with refused("units", "in the fitted data"):
        load(table.assign(price=table["price"] * 100), like=load(table))


def test_strong_habits_are_in_order():
    rng = np.random.default_rng(0)
    brand = np.cumsum((rng.random((200, 12)) < 0.08) * rng.integers(1, 3, (200, 12)), axis=1) % 3
    prepare("probit", choices(200, 12).assign(chosen=1 * (brand.reshape(-1, 1) == range(3)).ravel()))


@pytest.mark.parametrize("family", ["choice", "timing"])
def test_a_price_of_zero_that_means_not_on_offer(family):
    def zeros(table):
        off = (table.index % 11 == 0) & (table["chosen"] == 0 if "chosen" in table else True)
        return table.assign(price=table["price"].mask(off, 0))

    with refused("blanks", "`available`"):
        read(family, zeros)


def test_a_flag_that_means_availability():
    def stocked(table):
        return table.assign(stocked=1 - (table.index % 5 == 0) * (1 - table["chosen"]))

    with refused("blanks", "--column available=stocked"):
        read("choice", stocked, x="price")
    assert not read("choice", stocked, columns={"available": "stocked"})[1]["available"].all()


@pytest.mark.parametrize("family", ["choice", "learning", "offers", "timing"])
def test_ids_that_split_or_join_households(family):
    def refuse(ids, detail):
        with refused("ids", detail):
            if family == "timing":
                prepare("duration", (LOG.assign(household=ids(LOG)), CALENDAR))
            else:
                read(
                    family,
                    lambda t: t.assign(household=ids(t), occasion=10 * t["household"] + t["occasion"]),
                )

    refuse(
        lambda t: t["household"].astype(str).mask(t.index // 3 % 2 == 0, t["household"].map("{:03}".format)),
        "zeros",
    )
    refuse(lambda t: t["household"].where(t["household"] <= 25, 0), "not identified")


@pytest.mark.parametrize("family", ["choice", "offers"])
def test_a_table_that_was_pasted_twice(family):
    with refused("repeats", "2 times"):
        read(family, lambda table: pd.concat([table, table.assign(occasion=table["occasion"] + 10)]))


def test_one_choice_each_carries_no_household_effects():
    for model in ("hierarchical-logit", "probit", "responsiveness"):
        with refused("support", "one fitted occasion"):
            prepare(model, choices(100, 1), state_dependence=False)
    with refused("support", "one fitted occasion"):
        read("offers", lambda table: table.assign(household=table.index))
    with refused("support", "habit cannot be told from taste"):
        prepare("probit", choices(100, 2))
    prepare("logit", choices(100, 1))
    read("offers", lambda table: table.assign(household=table.index), heterogeneity=False)


@pytest.mark.parametrize("model", ["logit", "hierarchical-logit", "probit"])
def test_a_forced_sign_that_the_data_contradict(model):
    for forced in [{"negative": "price"}, *[{"wtp_space": True}] * ("logit" in model)]:
        with refused("support", "column 'price'.*forced to be negative"):
            prepare(model, choices(slope=2), **forced)
        prepare(model, choices(slope=0), **forced)


def test_an_opt_out_is_the_outside_good_whatever_its_name():
    brands = choices(outside=True).assign(size=lambda table: 1 + table.index % 4)
    nones = brands[::3].assign(brand="z", price=0.0, deal=0, size=0)
    nones["chosen"] = 1 - brands["chosen"].to_numpy().reshape(-1, 3).sum(axis=1)
    table = pd.concat([brands, nones]).assign(opt_out=lambda own: 1 * (own["brand"] == "z"))
    wide = table.pivot(index=["household", "occasion"], columns="brand").drop(columns="chosen")
    wide = wide.set_axis(map("_".join, wide.columns), axis=1).reset_index()
    wide["choice"] = table[table["chosen"] == 1].sort_values(["household", "occasion"])["brand"].to_numpy()
    expected = prepare(
        "logit", brands.assign(opt_out=-1), x="price,deal,size,opt_out", outside_good=True, intercepts=False
    )
    for data in (table, wide):
        xr.testing.assert_equal(prepare("logit", data, intercepts=False)[1], expected[1])
        assert names(prepare("logit", data, x="price,deal", outside_good=False)[1], "brand")[-1] == "z"
    free = table.drop(columns=["opt_out", "deal", "size"])
    assert names(prepare("logit", free)[1], "brand")[-1] == "z"  # a price of zero alone is no proof
    with pytest.raises(InputError, match="--no-outside-good"):
        read("weekly choices", outside_good=False)


@pytest.mark.slow
def test_accept_overrules_one_check_and_the_report_says_so(tmp_path):
    table = sorted_by("brand")(choices())
    table.loc[7, "price"] = 150
    table.to_csv(file := tmp_path / "trips.csv", index=False)

    def check(*flags):
        return CliRunner().invoke(main, ["check", "logit", str(file), "--holdout", "last", *flags])

    assert check().exit_code == 2 and "--accept outlier,order" in check().output
    assert "'order' failed" in check("--accept", "outlier").output
    assert "Did you mean 'outlier'" in check("--accept", "outliers").output
    assert (
        "order OVERRULED, leak passed, outlier OVERRULED"
        in check("--accept", "outlier", "--accept", "order").output
    )
    run = panelzoo.fit("logit", file, accept="outlier", out=tmp_path / "run", **SHORT)
    (warning,) = warnings_in(run.panel)
    assert (
        warning in run.warnings
        and "row 9" in warning
        and not any("FAILED" in own for own in notes_of(run.panel))
    )
    assert "--accept outlier overruled it" in (tmp_path / "run" / "report.html").read_text()


def test_a_brand_may_have_an_equals_sign():
    assert changes(["price:E=mc2=0.9", "deal=1"], "--scale") == {"price": {"E=mc2": 0.9}, "deal": 1.0}
