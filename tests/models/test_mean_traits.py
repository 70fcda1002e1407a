"""The population's means hold at the households' mean traits, however long their histories are."""

import numpy as np
import pytest
from checks import FEW, run_at

import panelzoo
from panelzoo.workflows.fitting import prepare


@pytest.mark.parametrize(
    ("model", "options"), [("hierarchical-logit", {}), ("probit", {"trait_effects": True})]
)
def test_beta_is_the_mean_over_households(model, options):
    table = panelzoo.simulate("hierarchical-logit", households=20, purchases=400)[0]
    table["rich"] = 1.0 * (table.groupby("household").ngroup() % 2)
    table = table[(table["rich"] == 1) | (table.groupby("household")["occasion"].rank(method="dense") <= 3)]
    run = run_at(
        model, table, {"trait_effect_standardised": 1.0}, w="rich", state_dependence=False, **options
    )
    own = run.households().query("term == 'price'")["mean"].mean()
    assert table["rich"].mean() > 0.7 and own == pytest.approx(
        float(run.posterior["beta"].sel(x="price").mean())
    )


def test_a_timing_model_centres_a_steady_trait_over_households():
    purchases, calendar = panelzoo.simulate("duration", households=20, spells=200)[0]
    purchases["often"] = purchases.groupby("household")["household"].transform("size") * 1.0
    design = prepare("duration", (purchases, calendar), w="often", accept="leak")[0].design
    np.testing.assert_allclose(design.mean[-1], purchases.groupby("household")["often"].first().mean())


@pytest.mark.slow
def test_a_run_that_was_centred_over_occasions_resumes_with_its_own_centre(small_table, tmp_path):
    settings = FEW | {"w": "income", "out": tmp_path / "run", "report": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "panelzoo.families.choice.reading.mean_traits", lambda own: own["traits"].values.mean(0)
        )
        old = panelzoo.fit("hierarchical-logit", small_table, **settings).specification.design
    assert old.w_mean != prepare("hierarchical-logit", small_table, w="income")[0].design.w_mean
    longer = panelzoo.fit("hierarchical-logit", small_table, resume=True, **settings | {"draws": 12})
    assert longer.specification.design == old and longer.verdict.draws == 12


@pytest.mark.parametrize(
    ("model", "options"), [("hierarchical-logit", {}), ("probit", {"trait_effects": True})]
)
def test_a_population_of_members_is_centred_over_members(model, options, family_table):
    table = family_table.assign(size=1.0 * family_table.groupby("household")["member"].transform("nunique"))
    design = prepare(model, table, w="size", unit="member", outside_good=True, **options)[0].design
    assert design.w_mean == pytest.approx([table.groupby(["household", "member"])["size"].first().mean()])
