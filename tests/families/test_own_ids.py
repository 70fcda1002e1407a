"""Predictions merge with the table that they are about, in every family."""

import pandas as pd
import pytest
from checks import FEW, SMALL_LEARNING, run_at

import panelzoo


def numbered(table, column):
    return table.assign(**{column: table[column].str.extract(r"(\d+)")[0].astype(int)})


def assert_merges(run, table, keys, **settings):
    predicted = run.predict(table, draws=2, **settings)
    ids = table[0] if isinstance(table, tuple) else table
    assert len(ids.merge(predicted[[*keys, predicted.columns[-1]]], on=keys)) == len(ids)
    return predicted


def test_choices_under_their_own_names_and_types(small_table):
    table = numbered(numbered(small_table, "household"), "brand").rename(columns={"household": "id"})
    table["occasion"] = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(table["occasion"], "D")
    run = run_at("probit", table, {}, columns={"household": "id"}, outside_good=True)
    new = table.head(9).drop(columns="chosen")
    expected = assert_merges(run, new, ["id", "occasion", "brand"])
    floats = assert_merges(run, new.assign(id="1.0"), ["id", "occasion", "brand"])
    assert floats["known_household"].all() and floats["probability"].equals(expected["probability"])

    by_row = run.predict(new.drop(columns="occasion"), draws=2).merge(
        new.reset_index(drop=True), left_on="row", right_index=True
    )
    assert len(by_row) == len(new) and by_row["brand_x"].tolist() == by_row["brand_y"].tolist()

    wide = new.query("brand != 2").pivot(
        index=["id", "occasion"], columns="brand", values=["price", "feature"]
    )
    wide = wide.set_axis([f"{x}_{brand}" for x, brand in wide.columns], axis=1).reset_index()
    subset = run.predict(wide, draws=2)["probability"]
    assert (
        subset.equals(run.predict(new.query("brand != 2"), draws=2)["probability"]) and not subset[1::4].any()
    )
    with pytest.raises(panelzoo.InputError, match="'feature' is missing for '3'"):
        run.predict(wide.drop(columns="feature_3"))


def test_a_run_that_kept_floats_as_ids_still_knows_its_households(family_table, tmp_path):
    table = numbered(family_table, "household")
    panel = panelzoo.load_choices(table, outside_good=True)
    floats = panel.assign_coords(
        {unit: ("obs", panel[unit].values + ".0") for unit in ("household", "member")}
    )
    old = panelzoo.load_run(run_at("intra-household", floats, {}).save(tmp_path / "run"))
    assert old.panel["household"].equals(panel["household"])
    assert old.posterior["member"].equals(run_at("intra-household", panel, {}).posterior["member"])
    assert old.predict(table, draws=2)["known_household"].mean() > 0.5


def test_the_other_families(markets_table):
    shares = markets_table.query("market == 'market11'")
    assert_merges(
        run_at("attraction", shares.query("week < 35"), {}), shares.query("week >= 35"), ["week", "brand"]
    )
    offers = numbered(
        panelzoo.simulate("observation-heterogeneity", households=8, decisions=60)[0], "household"
    )
    assert_merges(run_at("observation-heterogeneity", offers, {}), offers, ["household", "occasion"])
    weeks = numbered(panelzoo.simulate("learning", **SMALL_LEARNING)[0], "household")
    assert_merges(run_at("learning", weeks, {}), weeks.head(6), ["household", "occasion", "brand"])


@pytest.mark.slow
@pytest.mark.parametrize(("model", "columns"), [("duration", []), ("purchase-timing", ["brand"])])
def test_a_log_without_a_calendar_fits_and_predicts(model, columns, tmp_path):
    log = numbered(panelzoo.simulate("duration", households=8, spells=50)[0][0], "household")
    log = log[["household", "date", *columns]]
    run = panelzoo.fit(model, log, out=tmp_path / "run", report=not columns, **FEW)
    assert "x" not in run.posterior.dims
    whole = assert_merges(panelzoo.load_run(run.folder), log, ["household"])
    alone = run.predict(log[log["household"] == whole["household"][whole["weeks_passed"].idxmax()]], draws=2)
    assert alone["weeks_passed"].item() == pytest.approx(whole["weeks_passed"].max())
