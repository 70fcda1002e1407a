import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arviz_stats.base import array_stats

from panelzoo.diagnostics.convergence import judge, summarise
from panelzoo.diagnostics.criteria import psis_loo
from panelzoo.diagnostics.mixing import ess_and_rhat
from panelzoo.diagnostics.scores import clustered_total
from panelzoo.inference.progress import Reporter
from panelzoo.inference.sampling import Sampling, sample
from panelzoo.inference.segments import relabel
from panelzoo.inference.whitening import Whitening
from panelzoo.reports.tables import estimates, to_csv, to_latex

DIMS = ("chain", "draw")


def tree_of(draws, divergences=0):
    diverging = (np.arange(draws.size) < divergences).reshape(draws.shape)
    posterior = xr.Dataset({"beta": (DIMS, draws), "fixed": (DIMS, np.ones(draws.shape))})
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": xr.Dataset({"diverging": (DIMS, diverging)})}
    )


def test_the_verdict_says_what_to_do_next():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    assert judge(tree_of(draws)).converged and judge(tree_of(draws * 1e-20)).converged
    for tree, advice in [
        (tree_of(draws, divergences=1), "--target-accept"),
        (tree_of(draws[:, :50]), "--draws"),
        (tree_of(draws[:1]), "--chains"),
        (tree_of(draws + np.c_[[0, 0, 0, 5]]), "different modes"),
        (tree_of(draws * np.nan), "NOT CONVERGED"),
        (tree_of(draws * 0), "NOT CONVERGED"),
    ]:
        assert not judge(tree).converged and advice in str(judge(tree))
    assert "no R-hat" in str(judge(tree_of(draws[:1])))


def test_a_run_that_diverged_is_not_advised_to_resume():
    draws = np.random.default_rng(0).normal(size=(4, 50))
    for divergences in (0, 1):
        short, unfinished = tree_of(draws, divergences), tree_of(draws, divergences)
        unfinished["posterior"].attrs["unfinished"] = 1
        assert [("--resume" in str(judge(tree))) for tree in (short, unfinished)] == [not divergences] * 2


class Sticky:
    """Repeats each independent draw 20 times."""

    def advance(self, draws, thin, rng):
        tree = tree_of(np.repeat(rng.normal(size=(4, draws // 20)), 20, axis=1))
        return tree["posterior"].to_dataset(), tree["sample_stats"].to_dataset()


def test_sampling_goes_on_until_converged_unless_told_how_long():
    assert judge(sample(Sticky(), Sampling(), Reporter(False))).converged
    for settings, draws in [(Sampling(draws=200), 200), (Sampling(max_draws=1200), 1200)]:
        assert sample(Sticky(), settings, Reporter(False))["posterior"].sizes["draw"] == draws


def test_a_run_that_outgrows_memory_is_thinned_and_keeps_its_divergences():
    class Counting:
        done = 0

        def advance(self, draws, thin, rng):
            iterations = self.done + thin * np.arange(1, draws + 1)
            tree = tree_of(np.tile(iterations * 1.0, (4, 1)), divergences=self.done == 0)
            self.done = iterations[-1]
            return tree["posterior"].to_dataset(), tree["sample_stats"].to_dataset()

    tree = sample(Counting(), Sampling(max_draws=4000), Reporter(False), bytes_per_draw=10**9)
    assert tree["posterior"]["beta"].values[0].tolist() == list(range(8, 4001, 8))
    assert judge(tree).divergences == 1


def test_whitening_makes_a_hierarchical_normal_standard():
    rng = np.random.default_rng(0)
    population, units = np.array([0, 7]), np.arange(1, 7).reshape(2, 3).T
    precision = np.eye(8)
    for unit in units:
        factor = rng.normal(size=(4, 4)) * 3
        precision[np.ix_([*population, *unit], [*population, *unit])] += factor @ factor.T

    def density(x):
        return -x @ precision @ x / 2, -precision @ x

    point = rng.normal(size=8)
    whitening = Whitening.estimate(density, np.array([point, -point]), population, units)
    np.testing.assert_allclose(whitening.apply(density)(point)[1], -point, atol=1e-7)
    np.testing.assert_allclose(whitening.from_model(whitening.to_model(point)), point)

    stretched = whitening.stretched(point)
    np.testing.assert_allclose(stretched.to_model(point), whitening.to_model(point))
    ratio = stretched.apply(density)(point)[1] / -point
    assert (ratio[population] > 1.05).all()
    np.testing.assert_allclose(ratio[units], 1, atol=1e-6)


def test_a_summary_is_the_same_in_parts_and_threads(monkeypatch):
    draws = np.random.default_rng(0).normal(size=(2, 50, 7)) * np.arange(7)
    posterior = xr.Dataset({"beta": ((*DIMS, "x"), draws)})
    whole = summarise(posterior)
    np.testing.assert_allclose(whole["upper_95"], np.quantile(draws, 0.975, axis=(0, 1)))
    np.testing.assert_allclose(whole["sd"], draws.std(axis=(0, 1), ddof=1))
    monkeypatch.setattr("panelzoo.diagnostics.convergence.NUMBERS_AT_ONCE", 300)
    pd.testing.assert_frame_equal(summarise(posterior, threads=2), whole)


def test_relabelling_undoes_label_switching():
    rng = np.random.default_rng(0)
    order = rng.permuted(np.tile(np.arange(3), (2, 50, 1)), axis=2)
    position, share = np.array([2.0, -1.0, 5.0]), np.array([0.45, 0.35, 0.2])
    posterior = xr.Dataset(
        {
            "segment_share": ((*DIMS, "segment"), share[order] + rng.normal(size=order.shape) * 0.08),
            "position": ((*DIMS, "segment"), position[order] + rng.normal(size=order.shape) * 0.1),
            "household_segment": ((*DIMS, "household"), np.argsort(order, axis=2)),
        }
    )
    result = relabel(posterior)
    assert np.abs(result["position"] - position).max() < 0.5
    assert (result["household_segment"] == np.arange(3)).all()


def test_standard_errors_count_clusters_not_points():
    values = np.random.default_rng(0).normal(size=30)
    expected = values.mean(), values.std(ddof=1) / np.sqrt(30)
    assert clustered_total(np.repeat(values, 4), np.repeat(np.arange(30), 4), summed=False) == pytest.approx(
        expected
    )


def test_stars_follow_the_highest_density_intervals():
    draws = np.random.default_rng(0).normal([1.0, 1.8, -2.3, 3.0], size=(1, 40_000, 4))
    assert estimates(xr.Dataset({"b": ((*DIMS, "x"), draws)}), ["b"])["stars"].tolist() == [
        "",
        "*",
        "**",
        "***",
    ]


def test_labels_stay_text_in_csv_and_latex():
    table = pd.DataFrame({"mean": [-1.5, 2.0, 3.0]}, pd.Index(["=1+1", "M&M_50%", "-5"], name="brand"))
    assert to_csv(table) == "brand,mean\n'=1+1,-1.5\nM&M_50%,2.0\n-5,3.0\n"
    assert r"M\&M\_50\% & 2.000 \\" in to_latex(table)


@pytest.mark.parametrize("draws", [40, 1000])
def test_leave_one_out_gives_arvizs_numbers(draws):
    rng = np.random.default_rng(0)
    values = -(rng.normal(size=(draws, 300)) ** 2) * rng.uniform(0.05, 1.5, 300)
    expected = np.array([array_stats.loo(column[None]) for column in values.T], float)
    np.testing.assert_allclose(np.array(list(psis_loo(values).values())).T, expected, atol=1e-9)


@pytest.mark.parametrize("length", [4, 41, 500])
def test_ess_and_rhat_are_arvizs(length):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(3, length))
    stuck = np.repeat(noise, 3, axis=1)[:, :length]
    columns = [noise, noise.cumsum(axis=1), noise * [[1], [1], [5]], noise.round(), stuck]
    ess, rhat = ess_and_rhat(np.stack([*columns, 0 * noise, np.where(noise > 0, np.nan, noise)], axis=2))
    np.testing.assert_allclose(ess[:-2], [array_stats.ess(column) for column in columns])
    np.testing.assert_allclose(rhat[:-2], [array_stats.rhat(column) for column in columns])
    assert np.isnan([ess[-2:], rhat[-2:]]).all()


def test_a_parameter_fixed_at_an_inexact_number_does_not_count_against_convergence():
    draws = {"free": np.random.default_rng(0).normal(size=(4, 1000)), "fixed": np.full((4, 1000), 0.95)}
    posterior = xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.items()})
    assert judge(xr.DataTree.from_dict({"posterior": posterior, "sample_stats": xr.Dataset()})).converged
