"""The timing models' household effects: traits, signs, fixed terms and correlations."""

import numpy as np
import pytest
from checks import run_at

import panelzoo
from tests.edits.table import close
from tests.families.choice.test_tastes import mean_and_error, newcomers, scattered

SPELLS = panelzoo.simulate("duration", households=10, spells=50)[0]
PURCHASES = panelzoo.simulate("purchase-timing", households=10, weeks=15)[0]
NORMAL = {"heterogeneity": "normal", "varying": ["intercept", "short_run"]}


def free_values(run):
    return {v.name: run.posterior[v.name].values[0, 0] for v in run.model.free_RVs}


def test_a_trait_shifts_a_households_effects_as_a_deviation_of_that_size_would():
    settings = NORMAL | {"w": "income", "correlation": "none"}
    run = scattered("duration", SPELLS, trait_effects=True, **settings)
    draw, values = run.posterior.isel(chain=0, draw=0), free_values(run)
    assert "household_correlation" not in draw and "intercept" not in draw["shifted_term"]
    income = SPELLS[0].groupby("household")["income"].first()[draw["household"].values].to_numpy()
    shift = np.outer(income - run.specification.design.mean[-1], np.r_[0, draw["trait_effect"][0]])
    close(draw["household_deviation"], shift + values["household_raw"] * draw["household_sd"].values)
    values["household_raw"] = (draw["household_deviation"] / draw["household_sd"]).values
    close(run.log_likelihood(), run_at("duration", SPELLS, values, **settings).log_likelihood().values)

    # A typical household has the mean traits, as the centring has.
    plain = run_at("duration", SPELLS, values, **settings)
    close(run.curves(draws=2)["survival"], plain.curves(draws=2)["survival"].values)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"correlation": "none"}, marks=pytest.mark.slow),
        {"negative": "price", "fixed": "feature"},
    ],
)
def test_each_household_chooses_by_its_own_responses_whose_moments_are_reported(options):
    run = scattered("purchase-timing", PURCHASES, responses="normal", **options)
    draw, values = run.posterior.isel(chain=0, draw=0), free_values(run)
    (own,) = newcomers(run, ["household_beta"])
    close(draw["beta"], *mean_and_error(own))
    close(draw["beta_sd"] ** 2, *mean_and_error((own - draw["beta"].values) ** 2))
    assert "negative" not in options or ((own[:, 0] < 0).all() and not draw["beta_sd"].sel(x="feature"))

    household = draw["household"].values[3]
    values["beta_standardised"] = (
        draw["household_beta"].values[3] * run.specification.design.scale[: own.shape[1]]
    )
    rows = run.fitted_panel["household"].values == household
    alike = run_at("purchase-timing", PURCHASES, values)
    close(run.log_likelihood().values[0, 0, rows], alike.log_likelihood().values[0, 0, rows])


def test_a_common_effect_can_keep_its_sign():
    run = run_at("purchase-timing", PURCHASES, {"beta_standardised": 0.5}, negative="price")
    close(run.posterior["beta"][0, 0, 0], -np.exp(0.5) / run.specification.design.scale[0])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("duration", {"segments": 2, "correlation": "none"}, "need --heterogeneity normal"),
        ("duration", NORMAL | {"trait_effects": True}, "needs a trait"),
        (
            "duration",
            NORMAL | {"trait_effects": True, "w": "income", "varying": ["intercept"]},
            "besides the intercept",
        ),
        ("purchase-timing", {"fixed": "price"}, "need --responses normal"),
    ],
)
def test_options_without_an_effect_are_refused(model, options, message):
    with pytest.raises(panelzoo.InputError, match=message):
        panelzoo.build_model(model, SPELLS if model == "duration" else PURCHASES, **options)


@pytest.mark.parametrize(
    ("settings", "segments"),
    [({}, 0), ({"segments": 3}, 3), ({"heterogeneity": "segments"}, 2), ({"paper": True}, 2)],
)
def test_households_have_normal_effects_unless_segments_are_asked_for(settings, segments):
    model = panelzoo.build_model("duration", SPELLS, **settings)
    assert len(model.coords.get("segment", ())) == segments
    assert ("household_sd" in model.named_vars) == (not segments)
