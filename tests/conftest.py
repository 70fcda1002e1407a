import gc
import os

import pytest
from hypothesis import settings

import panelzoo
from panelzoo.machine import trim_overheads

os.environ |= {"MPLBACKEND": "agg", "OPENBLAS_NUM_THREADS": "1"}
trim_overheads()  # as the command line does
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Files that compile kernels go first, one family at a time, and the quick ones fill the end.
FIRST = (
    *(
        "logit_steps",
        "learning_sampler",
        "decision_rules",
        "attraction_models",
        "bare_pymc",
        "learning_results",
    ),
    *("households", "attraction_effects", "long_runs", "command_line", "every_model", "runs", "studies"),
    "safe_runs",
    *("calibration", "docs", "timing_results", "choice_effects"),
)


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(FIRST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(scope="session", autouse=True)
def new_user(tmp_path_factory):
    """Which model files count as one's own must not depend on earlier tests, nor outlast these."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="module", autouse=True)
def settled_heap():
    """Compiled kernels leave millions of lasting objects, which every full collection would walk through again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(1_000_000)  # a test's graphs are small, so their garbage can wait


@pytest.fixture(scope="session")
def small_table():
    """A simulated panel of 20 households and 3 brands, in units that are not standard."""
    table, _ = panelzoo.simulate(
        "responsiveness",
        households=20,
        purchases=240,
        gamma=(0.8, 0, 0.5),
        beta=(-1.0, 0.4),
        responsive_intercept=(0.5, -0.3),
        unresponsive_intercept=(0.0, 0.4),
    )
    return table.assign(
        price=100 + 10 * table["price"], feature=(table["feature"] > 0) * 1, income=50 + 20 * table["income"]
    )


@pytest.fixture(scope="session")
def family_table():
    """A simulated panel with members, two brands and an outside good."""
    from checks import SMALL_HOUSEHOLDS

    table, _ = panelzoo.simulate("intra-household", **SMALL_HOUSEHOLDS)
    return table.assign(income=table["household"].str[1:].astype(int) % 7)


@pytest.fixture(scope="session")
def markets_table():
    """Simulated markets of 4, 2 and 3 brands. One brand enters late, and one market lacks a week."""
    table, _ = panelzoo.simulate("attraction-ecm", markets=11, weeks=40)
    table = table[table["market"].isin(["market1", "market7", "market11"])].drop(columns="coupon")
    return table.query(
        "not (market == 'market1' and brand == 'brand2' and week < 15) and not (market == 'market7' and week == 20)"
    )


@pytest.fixture(scope="session")
def saved_run(small_table, tmp_path_factory):
    from checks import QUICK

    out = tmp_path_factory.mktemp("runs") / "responsiveness"
    return panelzoo.fit(
        "responsiveness", small_table, w=["income"], holdout="last", out=out, report=False, **QUICK
    )
