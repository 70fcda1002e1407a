"""The report in a real browser: its simulator against `what_if`, with hostile labels, at two widths."""

import numpy as np
import pytest
from browser import Reader, chromium
from checks import run_at, scattered

from benchmarks.edited_models import Edit
from panelzoo.errors import Refused
from panelzoo.families.choice.simulator import simulator_section
from panelzoo.reports.page import write_page
from tests.decisions.shelves import logit_at, table

ODD = [
    '</script><img src=x onerror="alert(1)">',
    'O\'Neil & <b>"Sons"</b> $x^$',
    "{{ 7*7 }} <!-- " + "long" * 15,
]
_LINE = 'Choice("choice"'


@pytest.fixture(scope="module")
def browser():
    with chromium() as own:
        yield own


def edited(folder, *lines):
    return Edit("logit", {_LINE: "\n        ".join([*lines, _LINE])}).write(folder / "mine.py")


def assert_agrees(reader, run, brands, **more):
    """Within half a point in any scenario. With one change, the intervals agree within a fifth of their width."""
    a, b, c = brands
    for scenario in (
        {},
        {"scale": {"price": {a: 0.87}}},
        {"without": [b]},
        {"scale": {"price": {a: 1.3, b: 0.7, c: 1.04}}, "set": {"display": {a: 0, c: 1}} | more},
        {"scale": {"price": {b: 1.22}}, "set": {"display": {b: 1}}, "without": [a]},
    ):
        shown, truth = reader.simulate(**scenario), 100 * run.what_if(**scenario)
        gaps = (shown - truth).abs()
        assert list(shown.index) == list(truth.index) and (gaps[["scenario", "change"]] <= 0.5).all(
            axis=None
        ), gaps
        if len(scenario) == 1:
            width = truth["change_upper_95"] - truth["change_lower_95"]
            assert gaps[["change_lower_95", "change_upper_95"]].le(0.1 + width / 5, axis=0).all(axis=None), (
                gaps
            )
        again = eval(reader.page.inner_text("#simulator pre"), {"run": run})
        np.testing.assert_allclose(100 * again, truth)
    assert not reader.problems


def reader_of(browser, run, folder):
    return Reader(browser, write_page(folder / "page.html", "", "", True, [simulator_section(run)]))


@pytest.mark.slow
def test_a_whole_report_keeps_labels_as_text_and_fits_a_phone(browser, tmp_path):
    run = logit_at(sd=0.15, data=table(brands=ODD), x=["price", "display"], habit=1.0)
    path = run.report(tmp_path)
    for width in (360, 1300):
        reader = Reader(browser, path, width)
        page = reader.page
        assert page.evaluate("document.documentElement.scrollWidth") == width
        assert page.locator("b, img:not([src^='data:'])").count() == 0
        assert set(page.locator("#simulator .name").all_text_contents()) == {*ODD, "no purchase"}
        assert page.locator(".findings li").all_text_contents() == run.findings()["sentence"].tolist()
    headings = page.locator("h2").all_text_contents()
    assert page.locator("h1 + p").inner_text().startswith("Do not rely on this fit yet. NOT CONVERGED")
    assert headings[0] == "Findings" and headings[-1] == "Posterior and diagnostics"
    assert_agrees(reader, run, ODD)


@pytest.mark.slow
def test_a_two_state_probit_with_household_effects_and_gaps_on_the_shelf(browser, tmp_path):
    data = table(40, 8, outside=False)
    data = data[(data["chosen"] == 1) | (data["brand"] != "a") | (data["occasion"] % 3 > 0)]
    run = run_at("responsiveness", data, {"beta_standardised": [-1.0, 0.4], "state_dependence": 0.5}, 30)
    raw = {
        name: 1.0
        for name in run.posterior
        if "household" in run.posterior[name].dims and name.endswith("_raw")
    }
    run = scattered(run, raw | {"beta_standardised": 0.2, "gamma_standardised": 0.3})
    assert raw
    assert_agrees(reader := reader_of(browser, run, tmp_path), run, "abc")
    reader.simulate(without=["b", "c"])
    assert reader.page.get_by_text("no brand to choose").is_visible()


@pytest.mark.slow
def test_logs_levels_interactions_and_weights(browser, tmp_path):
    data = table(30)
    data = data.assign(
        pack=np.random.default_rng(1).choice(["can", "box", "<jar>"], len(data)),
        weight=1 + data["household"] % 4,
    )
    terms = {
        "x": ["price", "display", "pack"],
        "log": "price",
        "interact": "log(price):display",
        "weights": "weight",
    }
    run = logit_at(-3.0, sd=0.1, data=data, **terms)
    assert_agrees(reader_of(browser, run, tmp_path), run, "abc", pack={"a": "<jar>", "b": "can"})


@pytest.mark.slow
def test_an_edit_with_a_bend_and_a_reference_price(browser, tmp_path):
    lines = [
        'price = data.instrument("price")',
        'utility += pm.Normal("bend") * price**2 - pt.maximum(price - data.earlier(price), 0)',
    ]
    run = logit_at(sd=0.1, x=["price", "display"], model=edited(tmp_path, *lines), values={"bend": -0.3})
    assert_agrees(reader_of(browser, run, tmp_path), run, "abc")


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        'utility += 1.0 * pt.eq(data.instrument("price"), data.instrument("price")[:, :3].min(axis=1, keepdims=True))',
        'utility += 2.0 * (data.panel["marketing"].values[:, :, 0] < 2)',
        "utility += data.available.sum(axis=1, keepdims=True) * np.array([0.5, 0, 0, 0])",
    ],
    ids=["the cheapest brand", "a threshold", "the size of the shelf"],
)
def test_an_edit_that_the_page_cannot_follow_is_left_out_with_the_reason(term, tmp_path):
    with pytest.raises(Refused, match=r"mine\.py they jump, or depend on other brands.*Use what_if"):
        simulator_section(logit_at(model=edited(tmp_path, term)))
