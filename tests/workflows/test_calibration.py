"""The uniformity test, and calibration from end to end on a pooled logit."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import POOLED_LOGIT, z_limit
from click.testing import CliRunner

import panelzoo
from panelzoo.cli import main
from panelzoo.diagnostics.calibration import RANKS, uniformity
from panelzoo.workflows.calibration import Replications, _quantities

QUICK = {"compile": False, "tune": 15, "draws": 40, "max_draws": 40, "max_depth": 2, "progress": False}


def test_p_values_are_exact_for_uniform_ranks():
    ranks = pd.DataFrame(np.random.default_rng(0).integers(RANKS, size=(100, 2000)))
    p_values = uniformity(ranks)["p_value"]
    for level in (0.02, 0.1, 0.5):
        attained = p_values[p_values <= level].max()  # the statistic is discrete
        error = np.sqrt(attained * (1 - attained) / len(p_values))
        assert abs((p_values <= level).mean() - attained) < z_limit(3) * error


def test_a_shifted_a_narrow_and_a_wide_posterior_fail():
    rng = np.random.default_rng(0)
    posteriors = {"right": (0, 1), "low": (-0.7, 1), "narrow": (0, 0.4), "wide": (0, 2.5)}
    ranks = {
        name: (rng.normal(*moments, (200, RANKS - 1)) < rng.normal(size=(200, 1))).sum(axis=1)
        for name, moments in posteriors.items()
    }
    table = uniformity(pd.DataFrame(ranks))
    assert list(table.index[table["passed"]]) == ["right"]
    assert table.loc["low", "shift"] > 0 and table.loc["narrow", "spread"] > 0 > table.loc["wide", "spread"]


def test_segments_are_ranked_by_size_and_only_the_first_household_counts():
    draws = xr.Dataset(
        {
            "segment_share": (("chain", "draw", "segment"), [[[0.7, 0.3], [0.4, 0.6]]]),
            "shape": (("chain", "draw", "segment"), [[[1.0, 2.0], [3.0, 4.0]]]),
            "own": (("chain", "draw", "household"), [[[5.0, 0.0], [6.0, 0.0]]]),
            "household_segment": (("chain", "draw", "household"), [[[0, 1], [1, 1]]]),
        },
        {"segment": [1, 2], "household": ["a", "b"]},
    )
    labels, values = _quantities(draws)
    assert dict(zip(labels, values[0].T.tolist(), strict=True)) == {
        "shape[1]": [1, 4],
        "shape[2]": [2, 3],
        "segment_share[1]": [0.7, 0.6],
        "segment_share[2]": [0.3, 0.4],
        "own[first]": [5, 6],
    }


@pytest.fixture
def model(tmp_path):
    (tmp_path / "pooled.py").write_text(POOLED_LOGIT)
    return tmp_path / "pooled.py"


def test_an_interrupted_calibration_resumes_to_the_same_ranks(model, small_table, tmp_path, monkeypatch):
    out, before = tmp_path / "ranks", small_table.copy()
    whole = panelzoo.calibrate(model, small_table, replications=10, out=out, **QUICK)
    assert whole.attrs["calibrated"] and set(whole.index) == {
        "beta[price]",
        "beta[feature]",
        "log likelihood",
    }
    assert "Calibrated" in whole.attrs["report"].read_text() and small_table.equals(before)

    saved = json.loads((out / "calibration.json").read_text())
    (out / "calibration.json").write_text(json.dumps(saved | {"replications": saved["replications"][:8]}))
    ranks, calls = Replications.ranks, []
    monkeypatch.setattr(Replications, "ranks", lambda *given: calls.append(1) or ranks(*given))
    resumed = panelzoo.calibrate(model, small_table, replications=10, out=out, resume=True, **QUICK)
    assert resumed.attrs["ranks"] == whole.attrs["ranks"] and len(calls) == 2

    for settings, message in [
        ({}, "already holds a calibration"),
        ({"resume": True, "priors": {"beta_sd": 2}}, "other priors"),
        ({"resume": True, "seed": 1}, "other sampling"),
    ]:
        with pytest.raises(panelzoo.InputError, match=message):
            panelzoo.calibrate(model, small_table, replications=10, out=out, **QUICK | settings)


def test_a_sampler_that_sees_the_wrong_data_exits_with_3(model, small_table, tmp_path, monkeypatch):
    monkeypatch.setattr(Replications, "_observe", lambda *_: None)
    small_table.to_csv(tmp_path / "table.csv", index=False)
    flags = shlex.split("--replications 10 --no-compile --tune 10 --draws 40 --max-draws 40 --max-depth 1")
    result = CliRunner().invoke(
        main, ["calibrate", str(model), str(tmp_path / "table.csv"), "--out", str(tmp_path / "out"), *flags]
    )
    assert result.exit_code == 3 and "NOT CALIBRATED" in result.output


def test_other_folders_and_useless_settings_are_refused(model, small_table, tmp_path):
    for settings, message in [
        ({"out": tmp_path, "overwrite": True}, "holds no calibration"),
        ({"replications": 3}, "at least 10"),
        ({"draws": 10}, "at least 40"),
        ({"resume": True}, "--out"),
    ]:
        with pytest.raises(panelzoo.InputError, match=message):
            panelzoo.calibrate(model, small_table, **settings)
