"""The findings of real fits, on simulated data with a known truth. Each family has an effect that is zero."""

import numpy as np
import pandas as pd
import pytest
from checks import z_limit
from scipy.special import ndtr, softmax

import panelzoo
from bias.learning import choices as learning_choices
from bias.offers import decisions
from bias.timing import spells

pytestmark = pytest.mark.validation
BRANDS, CUT = np.array(["a", "b", "c"]), np.array([0.9, 1, 1])


def assert_states(run, truths, absent):
    """`truths` are claimed with the right value, and the effects that are `absent` are called uncertain."""
    found = run.findings()
    print(run, *found["sentence"], truths, sep="\n")
    assert 3 <= len(found) <= 6 and run.verdict.converged
    for topic, truth in truths.items():
        own = found.loc[topic]
        sd = (own["upper_95"] - own["lower_95"]) / 3.92
        assert not own["uncertain"] and abs(own["estimate"] - truth) < z_limit(len(truths)) * sd, topic
    assert found["uncertain"][absent].all()


def shelves(shape, rng):
    return rng.uniform(1, 2, (*shape, 3)), 1.0 * (rng.random((*shape, 3)) < 0.3)


def long_table(**columns):
    unit, time, brand = np.indices(columns["price"].shape).reshape(3, -1)
    ids = {"household": unit, "occasion": time + 1, "brand": BRANDS[brand]}
    return pd.DataFrame(ids | {name: own.ravel() for name, own in columns.items()})


@pytest.mark.parametrize(("model", "responsive"), [("hierarchical-logit", 1.0), ("responsiveness", 0.6)])
def test_choices(model, responsive):
    """Tastes differ. There is no habit, display does nothing, and all react alike to price."""
    rng = np.random.default_rng(0)
    (price, display), tastes = (
        shelves((250, 16), rng),
        np.array([0.8, 0, -0.5]) + rng.normal(0, 0.7, (250, 1, 3)),
    )

    def chances(price):
        return responsive * softmax(tastes - 5 * price, axis=2) + (1 - responsive) * softmax(tastes, axis=2)

    table = long_table(chosen=rng.multinomial(1, chances(price)), price=price, display=display)
    change = 100 * (chances(price * CUT) - chances(price)).mean(axis=(0, 1))
    truths = {"main effect": change[0], "who bears it": change[1]}
    settings = {"kernel": "logit", "target_accept": 0.9} if responsive < 1 else {}
    truths |= {"responsive trips": 100 * responsive} if responsive < 1 else {}
    run = panelzoo.fit(model, table, progress=False, **settings)
    assert_states(run, truths, ["effect of display", "loyalty", "differences"])


def test_shares():
    rng = np.random.default_rng(0)
    (price, display), log_shares = shelves((200,), rng), [np.zeros(3)]
    for week in np.log(price):
        log_shares.append([0.3, 0, -0.3] + 0.5 * log_shares[-1] - 1.5 * week + rng.normal(0, 0.1, 3))
    shares = softmax(log_shares[1:], axis=1)
    table = long_table(sales=1000 * shares[None], price=price[None], display=display[None])
    run = panelzoo.fit(
        "attraction", table.drop(columns="household").rename(columns={"occasion": "week"}), progress=False
    )
    usual = shares.mean(axis=0)
    short, long = (100 * (softmax(np.log(usual * CUT**effect)) - usual) for effect in (-1.5, -3.0))
    truths = {"main effect": short[0], "who bears it": short[1], "long run": long[0], "carry-over": 50}
    assert_states(run, truths, ["effect of display"])


def test_timing():
    """A price cut brings purchases forward, and has no lasting effect."""
    rng = np.random.default_rng(0)
    purchases, calendar = spells(rng, 1.5, 0.0, 0.0, 0.0, households=600, weeks=52)[0]
    run = panelzoo.fit(
        "duration",
        (purchases, calendar.assign(display=rng.random(len(calendar)))),
        segments=1,
        progress=False,
    )
    weeks = int(run.findings()["sentence"].iloc[0].partition("within ")[2].split()[0])
    cut = 0.1 * calendar.groupby("brand")["price"].mean() @ (np.array([0.8, 0.5, 0.3]) / 1.6)
    usual, changed = (100 / (1 + (np.exp(level) / weeks) ** 2.5) for level in (1.5, 1.5 - 1.5 * cut))
    truths = {"main effect": changed - usual, f"buying within {weeks} weeks": usual}
    assert_states(run, truths, ["effect of display", "long run", "carry-over"])


def test_learning():
    rng = np.random.default_rng(0)
    table = learning_choices(rng, 0.7, 0.2, 0.0, households=80, lengths=(24, 24))[0]
    run = panelzoo.fit(
        "learning", table.assign(display=rng.random(len(table))), intercepts=True, progress=False
    )
    assert_states(run, {"carry-over": 70}, ["other marketing"])
    assert (run.findings().loc[["main effect", "after a promotion"], "lower_95"] > 0).all()


def test_offers():
    table = decisions(np.random.default_rng(0), households=800)[0]
    settings = {"x": ["fee"], "rules": ["held", "rival"], "w": ["balance"], "progress": False}
    run, by_rival = (
        panelzoo.fit("observation-heterogeneity", table, **settings),
        -np.random.default_rng(1).gamma(4, 0.25, (300, 1)),
    )

    def accepted(fee):
        held, rival = (fee - table[f"fee_{rule}"].values for rule in ("held", "rival"))
        return 100 * (ndtr(0.5) * ndtr(-1.5 * held).mean() + ndtr(-0.5) * ndtr(by_rival * rival).mean())

    fee = table["fee"].values
    truths = {
        "rules": 100 * ndtr(0.5),
        "effect of fee": accepted(fee + 1) - accepted(fee),
        "acceptance": accepted(fee),
    }
    assert_states(run, truths, ["context"])
