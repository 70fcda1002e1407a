"""Leave-one-out with household effects, against quadrature over a model small enough for it."""

import numpy as np
import pandas as pd
import pytest
from checks import POOLED_LOGIT, run_at, z_limit
from scipy.special import log_expit, logsumexp, softmax

import panelzoo
from panelzoo.diagnostics.criteria import psis_loo
from panelzoo.diagnostics.scores import clustered_total
from panelzoo.families.choice.scores import loo_scores

HOUSEHOLDS, OCCASIONS, DRAWS, SPREAD = 150, 4, 125, 4.0
MEANS, RAW = np.linspace(-2.5, 2.5, 51), np.linspace(-5, 5, 201)
SLOPES = f"""raw = pm.Normal("raw", dims="household")
        slope = beta + {SPREAD} * raw
        utility = data.panel["marketing"].values[:, :, 0] * slope[data.household, None]"""
MODEL = POOLED_LOGIT.replace("utility = (data.marketing * beta).sum(axis=2)", SLOPES)


def with_line(line):
    return MODEL.replace("slope = ", f"{line}\n        slope = ")


def panel():
    rng, size = np.random.default_rng(0), HOUSEHOLDS * OCCASIONS
    household, price = np.repeat(np.arange(HOUSEHOLDS), OCCASIONS), rng.normal(0, 2, (size, 2))
    utility = price * rng.normal(-1, SPREAD, HOUSEHOLDS)[household, None] + rng.gumbel(size=(size, 2))
    columns = {
        "household": household.repeat(2),
        "occasion": np.arange(size).repeat(2),
        "brand": ["a", "b"] * size,
        "price": price.ravel(),
        "chosen": np.eye(2, dtype=int)[utility.argmax(axis=1)].ravel(),
        "count": (1 + household % 2).repeat(2),
    }
    return pd.DataFrame(columns)


def exact(folder, text, tilt=0.0, **settings):
    """A run of independent posterior draws, their (draw, row) log likelihoods, and the true scores."""
    (file := folder / "slopes.py").write_text(text)
    run, rng = run_at(file, panel(), {}, draws=DRAWS, x="price", **settings), np.random.default_rng(1)
    fitted = run.fitted_panel
    household, price = pd.factorize(fitted["household"].values)[0], fitted["marketing"].values[:, :, 0]
    gap = (price[:, 1] - price[:, 0]) * (2 * fitted["choice"].values - 1)
    weights = fitted["weight"].values if "weight" in fitted else np.ones(len(gap))
    rows = log_expit(gap[:, None, None] * np.add.outer(MEANS, SPREAD * RAW))
    joint = np.tile(tilt * RAW - RAW**2 / 2, (HOUSEHOLDS, len(MEANS), 1))
    np.add.at(joint, household, rows * weights[:, None, None])
    marginal = logsumexp(joint, axis=2)
    population = marginal.sum(axis=0) - MEANS**2 / 2
    without = (
        (population - marginal[household])[:, :, None] + joint[household] - rows * weights[:, None, None]
    )
    truth = logsumexp(without + rows, axis=(1, 2)) - logsumexp(without, axis=(1, 2))

    mean = rng.choice(len(MEANS), 2 * DRAWS, p=softmax(population))
    raw = RAW[(joint[:, mean] + rng.gumbel(size=(HOUSEHOLDS, 2 * DRAWS, len(RAW)))).argmax(axis=2)].T
    run.tree["posterior"]["beta"].values[...] = MEANS[mean].reshape(2, DRAWS, 1)
    run.tree["posterior"]["raw"].values[...] = raw.reshape(2, DRAWS, -1)
    return run, log_expit(gap * (MEANS[mean, None] + SPREAD * raw[:, household])), truth


def scores_of(run):
    return loo_scores(run, run.fitted_panel, np.random.default_rng(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (MODEL, {}),
        (with_line('pm.Potential("tilt", 0.8 * raw.sum())'), {"tilt": 0.8}),
        (MODEL, {"weights": "count", "accept": "support"}),
    ],
    ids=["plain", "potential", "weights"],
)
def test_short_histories_get_their_true_score_where_the_usual_estimate_is_too_high(tmp_path, text, settings):
    run, log_likelihood, truth = exact(tmp_path, text, **settings)
    fitted = run.fitted_panel
    ours, usual = (
        scores_of(run),
        psis_loo(log_likelihood, fitted["weight"].values if "weight" in fitted else None),
    )
    (error, standard_error), (usual_error, _) = (
        clustered_total(np.asarray(own["elpd_loo"]) - truth, ours["cluster"].values, True)
        for own in (ours, usual)
    )
    print(error, usual_error, (ours["pareto_k"] > 0.7).sum().item(), (usual["pareto_k"] > 0.7).sum())
    assert abs(error) < z_limit(3) * standard_error
    assert usual_error > z_limit(3) * standard_error
    np.testing.assert_allclose(
        ours["elpd_loo"] + ours["p_loo"], usual["elpd_loo"] + usual["p_loo"], atol=1e-9
    )


FURTHER = {
    "others' effects": with_line("raw = raw + 0.01 * raw.mean()"),
    "a second likelihood": with_line(f'pm.Normal("survey", raw, 1.0, observed=[0.0] * {HOUSEHOLDS})'),
    "a joint potential": with_line('pm.Potential("tied", -(raw.sum() ** 2))'),
    "a transform's bound": MODEL.replace(
        '"raw", ', '"raw", transform=pm.distributions.transforms.Interval(-6, 1), '
    ),
}


@pytest.mark.parametrize("edit", FURTHER)
def test_other_effects_keep_the_usual_estimate_and_its_warning(tmp_path, edit):
    run = exact(tmp_path, FURTHER[edit])[0]
    usual = psis_loo(run.log_likelihood().values.reshape(2 * DRAWS, -1))
    np.testing.assert_allclose(scores_of(run)["elpd_loo"], usual["elpd_loo"], atol=1e-9)
    assert (usual["pareto_k"] > 0.7).any()


@pytest.mark.slow
def test_a_lead_that_unreliable_points_could_explain_is_doubted(tmp_path):
    best, other = (exact(tmp_path, MODEL)[0] for _ in range(2))
    scores = best.scores
    scores["loo"]["pareto_k"].values[:] = 0.0
    vars(other)["scores"] = scores.copy(deep=True)
    other.scores["loo"]["elpd_loo"].values[:] -= 0.01 * (1 + np.arange(scores["loo"].sizes["point"]) % 2)
    assert panelzoo.compare(best, other).attrs["notes"][0].endswith("more than noise.")
    scores["loo"]["pareto_k"].values[:40] = 1.0
    assert "unreliable for 40 observation(s), which could" in panelzoo.compare(best, other).attrs["notes"][0]
