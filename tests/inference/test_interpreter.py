"""A graph first runs as it is written. No answer may be the worse for that."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from checks import POOLED_LOGIT, run_at
from scipy import special, stats

from panelzoo.inference.graphs import interpreted, log_density
from panelzoo.runs.run import FIRST_DENSITY

X = pt.vector("x")


@pytest.mark.parametrize(
    ("tensor", "reference"),
    [
        (pt.log(pt.exp(X).sum()), special.logsumexp),
        (pt.logsumexp(X), special.logsumexp),
        (pt.logaddexp(X, X[0]), lambda x: np.logaddexp(x, x[0])),
        (pt.exp(X) / pt.exp(X).sum(), special.softmax),
        (pt.special.log_softmax(X, axis=0), special.log_softmax),
        (pt.log(pt.exp(X)), lambda x: x),
        (pt.argmax(pt.log(pt.exp(X))), np.argmax),
        (pt.log(1 + pt.exp(X)), lambda x: np.logaddexp(0, x)),
        (pt.log1p(pt.exp(X)), lambda x: np.logaddexp(0, x)),
        (pt.log(pt.sigmoid(X)), special.log_expit),
        (pt.log(1 - pt.sigmoid(X)), lambda x: special.log_expit(-x)),
        (pt.exp(X) / (1 + pt.exp(X)), special.expit),
        (pt.clip(pt.log(pt.exp(X) + pt.exp(-X)), -900, 900), lambda x: np.logaddexp(x, -x)),
    ],
)
@pytest.mark.parametrize("shift", [-800, 800])
def test_formulas_that_overflow_as_written_are_right_at_any_call(tensor, reference, shift):
    function, near = interpreted([X], [tensor]), np.array([0.5, 2.0, -1.0])
    for x in (near, near + shift, near):
        np.testing.assert_allclose(function({"x": x})[0], reference(x), rtol=1e-10)


@pytest.mark.parametrize(
    ("tensor", "at", "expected"),
    [
        (pt.log(0.5 * (1 + pt.erf(X))), -5.7, stats.norm.logcdf(-5.7 * 2**0.5)),
        (pt.log(1 - pt.sigmoid(X)), 35.0, special.log_expit(-35.0)),
        (pt.log(1 - pt.exp(X)), -3e-16, np.log(3e-16)),
    ],
)
@pytest.mark.parametrize("drawn", [[], [pm.Normal.dist()]])
def test_formulas_that_cancel_as_written_keep_their_digits(tensor, at, expected, drawn):
    assert interpreted([X], [tensor, *drawn])({"x": [at]})[0] == pytest.approx(expected, rel=1e-10)


def test_a_run_scores_by_the_stable_formula_even_if_it_saved_an_overflown_density(small_table, tmp_path):
    def run_with(softplus):
        term = f"pm.math.minimum({softplus}(3000 * data.marketing[:, :, 0]) / 1000, 5) + "
        (file := tmp_path / "mine.py").write_text(
            "import pytensor.tensor as pt\n" + POOLED_LOGIT.replace("utility = ", f"utility = {term}")
        )
        return run_at(file, small_table, {"beta": -1.0}, x="price")

    stable, naive = run_with("pt.softplus"), run_with("(lambda x: pt.log(1 + pt.exp(x)))")
    model = naive.specification.fitted_graph(naive.fitted_panel)[1]
    first = naive.posterior.isel(chain=0, draw=0)
    overflown = naive.tree["posterior"].attrs[FIRST_DENSITY] = log_density(model, first, stabilised=False)
    assert overflown != pytest.approx(log_density(model, first), abs=1)
    np.testing.assert_allclose(naive.log_likelihood(), stable.log_likelihood())


def test_a_parameter_out_of_range_has_no_density():
    function = interpreted([X], [pm.logp(pm.Normal.dist(0, X[0]), 1.0)])
    assert function({"x": [2.0]})[0] == pytest.approx(stats.norm.logpdf(1, scale=2))
    assert function({"x": [-2.0]})[0] == -np.inf


def test_a_fault_in_the_graph_is_raised():
    with pytest.raises(IndexError):
        interpreted([X], [pt.exp(X[5])])({"x": np.ones(2)})


def test_a_long_loop_follows_its_data_and_leaves_the_graph_alone():
    data = pytensor.shared(np.zeros(2))
    total = (pt.exp(X) * data).sum()
    before, function = pytensor.dprint(total, file="str"), interpreted([X], [total])
    for k in range(250):
        data.set_value(np.array([k, 1.0]))
        assert function({"x": [0.0, 1.0]})[0] == pytest.approx(k + np.e)
    assert pytensor.dprint(total, file="str") == before
