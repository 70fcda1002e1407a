"""A tape against PyTensor's own evaluation, at other points than the one it was recorded and checked at."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import disconnected_grad as fixed  # where the gradient has an Op that no tape plays

import panelzoo
from panelzoo.inference.density import Density, threadsafe_function
from panelzoo.inference.graphs import interpreted
from panelzoo.inference.progress import Reporter
from panelzoo.inference.tape.function import data_changed
from panelzoo.inference.tape.player import Function
from panelzoo.workflows.fitting import prepare
from tests.models.test_every_model import EXAMPLES

RNG = np.random.default_rng(0)
ROWS, STACK = np.array([3, 0, 0, 2, 3, 3]), RNG.normal(size=(3, 5, 2))
EDGES = np.r_[np.nan, np.inf, -np.inf, 0, 1, -1, 1e-300, -1e-12, 699, -699, 720, -760, 37, -37, 0.5, -0.693]


def _square(x):
    return x.T @ x + np.eye(5)


GRAPHS = {
    "broadcasts": lambda x: (x[:, :1] - x[0]) * x[1, 2] / (2 + x**2) + x.T[::-1, None, :].sum() - 3 / x,
    "sums": lambda x: pt.concatenate(
        [x.sum(0), x.sum(1), x[:, :2].sum(1), x[:, 1:].sum(1), fixed(x)[:, 2:].prod(1), x.max(0)]
    ),
    "picks": lambda x: pt.stack([x[ROWS, 1], x.ravel()[2:14:2], x[ROWS, ROWS + 1]])[::-1].reshape((2, 9)),
    "increments": lambda x: x[ROWS].inc(x[ROWS[::-1]] ** 2)[1:3, ::2].set(x[0, 0])[:, -1].inc(1.0),
    "products": lambda x: (x @ STACK).sum(0).T @ (x @ x[0]) + pt.diagonal(x)[:2],
    "triangles": lambda x: pt.linalg.solve_triangular(pt.linalg.cholesky(_square(x)).T, x.T, lower=False),
    "stacked triangles": lambda x: pt.linalg.solve_triangular(
        fixed(pt.linalg.cholesky(pt.stack([_square(x), _square(x[1:])]))), x[:2], lower=True, b_ndim=1
    ),
    "logic": lambda x: pt.where(
        (x > 0.3) & ~(x[0] >= 1) | (x < -1).any(0), pt.clip(x, -1.5, 0.8), pt.special.softmax(x, axis=1)
    ),
    "powers": lambda x: pt.tile(x, (30, 1)) ** 4 + pt.tile(x + 9, (30, 1)) ** -3,  # too long to be called
    "called": lambda x: pt.arctan(x) + pt.linalg.solve(_square(x), x[0]) + pt.gammaln(1 + x**2),
    "nothing": lambda x: x[:0].sum(0) + x[:, :0] @ x[:0],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_are_pytensors(name):
    x = pt.matrix("x", shape=(4, 5))
    outputs = [value := GRAPHS[name](x), pt.grad(pt.sin(value).sum(), x)]
    taped, reference = threadsafe_function([x], outputs, False), interpreted([x], outputs)
    for point in np.random.default_rng(1).normal(size=(4, 4, 5)):
        for ours, theirs in zip(taped(point), reference({"x": point}), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)
    assert not taped.reason


def test_every_function_keeps_its_meaning_at_the_edges():
    x, y = pt.vector("x"), pt.vector("y")
    names = [
        *Function.__members__,
        "Maximum",
        "Minimum",
        "EQ",
        "NEQ",
        "LT",
        "LE",
        "GT",
        "GE",
        "IsNan",
        "IsInf",
    ]
    ops = [
        pt.elemwise.Elemwise(
            next(own for own in vars(pytensor.scalar).values() if type(own).__name__ == name)
        )
        for name in names
    ]
    outputs = [
        op(x, y) if op.scalar_op.nin in (2, -1) else op(abs(x) + 1e-3 if "Psi" in str(op) else x)
        for op in ops
    ]
    taped, reference = threadsafe_function([x, y], outputs, False), interpreted([x, y], outputs)
    ordinary = np.random.default_rng(0).normal(0, [[0.5], [5], [200]], (3, 16)).ravel()
    # A whole sixteen that are positive, or hold what is off the shelf, take the short way.
    whole = np.r_[np.geomspace(1e-200, 600, 16), np.linspace(-699.5, 3, 15), -1e10 - 0.5]
    taped(*np.full((2, 97), 0.4))
    point = {"x": np.r_[EDGES, ordinary, whole, 2.5], "y": np.r_[ordinary.round(), EDGES, whole.round(), 2.5]}
    point["x"][2] = -1e3 - 0.5  # the log of the gamma function has no limit below
    for op, ours, theirs in zip(ops, taped(*point.values()), reference(point), strict=True):
        np.testing.assert_allclose(1.0 * ours, 1.0 * theirs, rtol=1e-11, atol=1e-300, err_msg=str(op))
    assert not taped.reason


@pytest.mark.slow
@pytest.mark.parametrize("model", sorted(EXAMPLES.keys() - {"learning"}))
def test_every_models_gradient_is_played_from_a_tape(model):
    simulator, simulation, options = EXAMPLES[model]
    specification, panel, _ = prepare(model, panelzoo.simulate(simulator, **simulation)[0], **options)
    data, graph = specification.graph(specification.model.family.fitted(panel, specification.options))
    density = Density(graph, data.unit_of_row)
    outputs = [density.logp, *pt.grad(density.logp, density.values)]
    taped, reference = (
        threadsafe_function(density.values, outputs, False),
        interpreted(density.values, outputs),
    )
    taped(*(density.start[value.name] for value in density.values))
    point = density.unflatten(
        density.flatten(density.start) + np.random.default_rng(0).normal(0, 0.4, density.size)
    )
    for ours, theirs in zip(taped(*point.values()), reference(point), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)
    assert not taped.reason


def test_a_graph_that_no_tape_can_play_is_run_as_before():
    x = pt.vector("x")
    taped = threadsafe_function([x], [x[x.argmax()], x[x > 0].sum()], False)
    assert [taped(np.array(own)) for own in ([1.0, -2.0, 3.0], [5.0, 2.0, -3.0])] == [
        [3, 4],
        [5, 7],
    ] and taped.reason


def test_threads_have_their_own_memory_and_all_see_changed_data():
    x, data = pt.vector("x"), pytensor.shared(np.ones(5000))
    taped = threadsafe_function([x], [(x * pt.exp(data - 1)).sum()], False)
    for level in (1.0, 2.0):
        data.get_value(borrow=True)[:] = level
        data_changed()
        with ThreadPoolExecutor(3) as pool:
            totals = list(pool.map(lambda k: taped(np.full(5000, k))[0], np.arange(300.0)))
        np.testing.assert_allclose(totals, 5000 * np.exp(level - 1) * np.arange(300))


def test_compiling_is_reported_as_it_goes(capsys, monkeypatch):
    monkeypatch.setattr("panelzoo.inference.progress._SECONDS_PER_LINE", 0)
    with Reporter().compiling("Preparing"):
        assert numba.njit(lambda x: x + 1)(1) == 2
    assert capsys.readouterr().err.startswith("Preparing.\nCompiling for the first time: 1 function")
