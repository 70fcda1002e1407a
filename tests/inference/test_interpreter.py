"""A graph first runs as it is written. No answer may be the worse for that."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from panelzoo.inference.graphs import interpreted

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
    ],
)
@pytest.mark.parametrize("shift", [-800, 800])
def test_formulas_that_overflow_as_written_are_right_at_any_call(tensor, reference, shift):
    function, near = interpreted([X], [tensor]), np.array([0.5, 2.0, -1.0])
    for x in (near, near + shift, near):
        np.testing.assert_allclose(function({"x": x})[0], reference(x), rtol=1e-10)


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
