"""`responsiveness` answers for promotions, and refuses the prices that its unresponsive trips would never notice."""

import pytest
from checks import run_at

import panelzoo
from panelzoo.registry import find_model

VALUES, CUT = {"beta_standardised": [-1.0, 0.4]}, {"scale": {"price": {"brand1": 0.9}}, "draws": 2}


@pytest.mark.parametrize("price", ["price", "cost"])
def test_a_permanent_price_is_refused(small_table, price):
    run = run_at("responsiveness", small_table.rename(columns={"price": price}), VALUES, price=price)
    for question in (
        lambda: run.long_run(scale={price: 0.9}),
        lambda: run.long_run(add={price: {"brand1": 5}}, permanent=False, periods=5, lasting=5),
        lambda: run.best_prices("brand1", {"brand1": 60}, bounds="data"),
        run.equilibrium,
        run.implied_costs,
        run.diversion_ratios,
    ):
        with pytest.raises(panelzoo.Refused, match=f"cannot represent a permanent change of {price}"):
            question()


@pytest.mark.slow
def test_a_promotion_and_other_lasting_changes_are_answered(small_table):
    run = run_at("responsiveness", small_table, VALUES)
    now, later = run.what_if(**CUT), run.long_run(**CUT, periods=3, permanent=False)
    assert later.index.unique("kind").tolist() == ["temporary"] and "promotion" in now.attrs["notes"][-1]
    assert later.loc["temporary", 1]["change"].tolist() == pytest.approx(now["change"].tolist())
    assert (
        run.long_run(set={"feature": {"brand1": 1}}, periods=2, draws=2).loc["permanent", 2, "brand1"][
            "change"
        ]
        > 0
    )


@pytest.mark.slow
def test_an_edit_in_which_every_trip_sees_the_price_may_change_it_for_good(small_table, tmp_path):
    line = "        if options.state_dependence:\n"
    source = find_model("responsiveness").source.replace(
        line, f"        unresponsive -= data.marketing[..., 0]\n{line}"
    )
    (path := tmp_path / "mine.py").write_text(source)
    assert (
        run_at(path, small_table, VALUES).long_run(**CUT, periods=2).loc["permanent", 2, "brand1"]["change"]
        > 0
    )
