"""The timing models at full size."""

import numpy as np
import pytest
from checks import assert_recovered

import panelzoo
from panelzoo.diagnostics.scores import clustered_total

pytestmark = pytest.mark.validation
TRAITS = ["income", "household_size"]
MIXES = ["inclusive-value", "weighted-mix", "weighted-hazard", "latent-preference"]


def test_duration_is_recovered_at_the_catsup_size():
    data, truth = panelzoo.simulate("duration")
    run = panelzoo.fit("duration", data, w=TRAITS, segments=4, progress=False)
    assert_recovered(run, truth)
    assert run.verdict.converged and not run.verdict.modes
    # Relabelled, every chain puts each household in the same segment, up to sampling error.
    labels = run.posterior["household_segment"].values
    membership = np.stack([(labels == k).mean(axis=1) for k in range(4)])
    assert np.abs(membership - membership.mean(axis=1, keepdims=True)).mean() < 0.02


def test_normal_household_effects_are_recovered_and_calibrated():
    data, truth = panelzoo.simulate(
        "duration",
        households=600,
        spells=6000,
        segment_share=(1.0,),
        household_sd=(0.5, 0.2),
        carryover=(0.2,),
    )
    run = panelzoo.fit(
        "duration", data, w=TRAITS, heterogeneity="normal", holdout="households:0.3", progress=False
    )
    assert_recovered(run, truth)
    assert run.verdict.converged
    spells = run.scores["calibration"].to_dataset()
    for weeks in spells["weeks"]:
        one = spells.sel(weeks=weeks).dropna("spell")
        gap, error = clustered_total(
            (one["observed"] - one["predicted"]).values, one["cluster"].values, False
        )
        assert abs(gap) < 3.5 * error


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("mix", MIXES)
def test_purchase_timing_is_recovered(mix, time):
    segments = {"segment_share": (0.65, 0.35)} if mix == "latent-preference" else {}
    data, truth = panelzoo.simulate(
        "purchase-timing", mix=mix, time=time, households=200, weeks=52, **segments
    )
    settings = {"mix": mix, "time": time, "segments": 1 + bool(segments), "same_day": "keep"}
    run = panelzoo.fit(
        "purchase-timing", data, w=["household_size"], base="brand3", progress=False, **settings
    )
    assert_recovered(run, truth)
    assert run.verdict.converged


@pytest.mark.parametrize("data", ["yogurt-purchases", "soda-purchases"])
def test_duration_converges_on_real_data(data, tmp_path):
    run = panelzoo.fit("duration", data, holdout="households:0.25", out=tmp_path / "run", progress=False)
    print(run, run.summary().round(3).to_string(), run.record["seconds"], sep="\n")
    assert run.verdict.converged
    assert "Held-out spells" in (run.folder / "report.html").read_text()


def test_five_mixes_converge_on_real_data(tmp_path):
    settings = {"draws": 500, "until_converged": True, "tastes": "history"}  # normal tastes take far longer
    table = panelzoo.compare_variants(
        "purchase-timing", "yogurt-purchases", out=tmp_path, progress=False, **settings
    )
    print(table.round(1).to_string(), *table.attrs["notes"], *table.attrs["runs"].values(), sep="\n")
    assert table.attrs["converged"] and len(table.loc["log_score"]) == 5
