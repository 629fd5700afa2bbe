"""Maps against the NumPy code that they were traced from, and their pullbacks against differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import treenet as tn
from treenet.data import Samples
from treenet.training.maps import (
    Affine,
    Circuit,
    Flow,
    Lookup,
    Perceptron,
    Products,
    Stack,
    circuit,
    moments_of,
    perceptron,
    products,
    stencil,
    trace,
)

A = np.random.default_rng(0).normal(size=(4, 4))


def in_place(x):
    out = np.zeros_like(x)
    out[:, 1:] += np.diff(x, axis=1) ** 3
    out[:, 0] = x[:, 3] / (2 + x[:, 1] ** 2)
    out *= 2
    return out


FORMULAS = {
    "roll": lambda x: (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8,
    "matrix": lambda x: np.tanh(x @ A.T) - np.dot(x, A) + np.einsum("ij,nj->ni", A, x),
    "mean": lambda x: x.mean(axis=1, keepdims=True) - np.square(x) / np.linalg.norm(x, axis=1)[:, None],
    "columns": lambda x: np.column_stack([np.sin(x[:, 0]), np.exp(x.T[1]) * np.cos(x[:, 2]), np.arctan(x[:, 3])]),
    "branches": lambda x: np.where(x > 0, np.sqrt(abs(x)), -x) + np.maximum(x, 0.2) + x.clip(-0.5, 0.5) * (x < 0.1),
    "powers": lambda x: np.abs(x) ** 1.3 + (2 + x) ** -2 + 2.0**x + (x + 2) ** 0.5 + np.log1p(x * x) + np.sinh(x),
    "scipy": lambda x: expit(3 * x) + np.sign(x) * (x % 0.7) + np.arctan2(x, 2 + x[:, ::-1]),
    "pairs": lambda x: np.sin(x[:, :, None] - x[:, None, :]).sum(axis=2) + np.pad(x, ((0, 0), (1, 1)))[:, 2:],
    "in place": in_place,
    "constant": lambda x: 0 * x + 1,
}


def points(d, n=70):
    return np.random.default_rng(1).uniform(-1, 1, (d, n))


def check_pullback(mapping, x):
    rng = np.random.default_rng(2)
    values, pullback = mapping.linearise(x)
    above, step = rng.normal(size=values.shape), 1e-6 * rng.normal(size=x.shape)
    np.testing.assert_allclose(values, mapping(x), atol=1e-12)
    change = (above * (mapping(x + step) - mapping(x - step))).sum(axis=0) / 2
    np.testing.assert_allclose((pullback(above) * step).sum(axis=0), change, rtol=1e-5, atol=1e-11)


@pytest.fixture(params=[0, np.inf], ids=["compiled", "numpy"])
def backend(request, monkeypatch):
    monkeypatch.setattr(circuit, "_COMPILE_FROM", request.param)


@pytest.mark.parametrize("name", FORMULAS)
def test_a_circuit_gives_what_its_code_gives(name, backend):
    x, traced = points(4), trace(lambda x: FORMULAS[name](x[None]), 4)
    np.testing.assert_allclose(traced(x), FORMULAS[name](x.T).T, rtol=1e-10, atol=1e-12)
    check_pullback(traced, x)


@pytest.mark.parametrize("function", [np.exp, np.tanh])
def test_exponentials_are_exact_to_rounding_at_every_size(function, backend):
    sizes = np.r_[0, np.geomspace(1e-12, 700, 3000), 709.7, 710, 746, 1e308, np.inf, np.nan]
    x = np.r_[sizes, -sizes][None]
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(trace(function, 1)(x), function(x), rtol=2e-15, atol=1e-320)


def test_code_that_branches_on_a_value_is_not_traced():
    with pytest.raises(TypeError, match="branches"):
        trace(lambda x: x if x[0] > 0 else -x, 2)


def test_a_circuit_that_reads_ahead_is_refused():
    with pytest.raises(ValueError, match="earlier node"):
        Circuit(1, [1], [0, 2], [1, 2], [1, 1], [2])


def test_a_flow_solves_its_equation(backend):
    def field(x, t):
        return np.array([x[1], np.cos(3 * t) - np.sin(x[0])])

    stages = [row for t in np.arange(100) / 100 for row in ((t, 0, 0), (t + 0.005, 0.005, 0.01))]
    flow, x = Flow(trace(lambda z: field(z[:2], z[2]), 3), stages, [(-9, 9)] * 2), points(2, 5)
    exact = [solve_ivp(lambda t, y: field(y, t), (0, 1), start, rtol=1e-9).y[:, -1] for start in x.T]
    np.testing.assert_allclose(flow(x).T, exact, atol=1e-4)
    check_pullback(flow, x)
    assert np.abs(replace(flow, box=[(-0.1, 0.1)] * 2)(x)).max() == 0.1


@pytest.mark.parametrize(("shape", "periodic"), [((), False), ((5,), True), ((3, 4), False)])
def test_a_perceptron_has_the_derivatives_of_its_values(shape, periodic, tmp_path):
    rng = np.random.default_rng(0)
    tables = [stencil(shape, periodic, reach) if shape else np.zeros((1, 1), int) for reach in (1, 1, 2)]
    sites = tables[0].shape[1]
    net = Perceptron.random((2, 4, 3), tables, np.tile([-2.0, 2.0], (2 * sites, 1)), rng)
    net, x = replace(net, parameters=0.3 * rng.normal(size=net.parameters.shape)), points(2 * sites, 7)
    step, above = 1e-6 * rng.normal(size=net.parameters.shape), rng.normal(size=(3 * sites, 7))
    change = (above * (net.values(net.parameters + step, x) - net.values(net.parameters - step, x))).sum() / 2
    assert net.run(net.parameters, x)[1](above)[0] @ step == pytest.approx(change, rel=1e-6)
    stack = Stack(len(x), (), (), []).then(Affine(A, A[0]), [0, 1, 1, 0]).then(net, np.arange(len(x)))
    stack = stack.then(trace(lambda v: v[0] * v[1:], 3), [0, stack.height - 1, stack.height - 2])
    tn.save(stack.giving(stack.outputs), tmp_path / "stack.npz")
    pruned = tn.load(tmp_path / "stack.npz")
    assert len(pruned.maps) == 2
    np.testing.assert_allclose(pruned(x), x[0] * net(x)[:-3:-1])
    check_pullback(pruned, x)


@pytest.mark.parametrize("kind", ["dense", "alike", "grid", "distant"])
def test_the_compiled_perceptron_is_the_plain_one(kind, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(perceptron, "_COMPILE_FROM", 0)
    rng, shape = np.random.default_rng(0), (3, 4) if kind == "grid" else (12,)
    table = {"dense": np.zeros((1, 1), int), "alike": np.arange(12)[None]}.get(kind, stencil(shape, False, 1))
    ladder = [stencil(shape, False, reach)[1:] for reach in (1, 2)], [[0, 0, 0], [0, 1, 2], [0, 0, 0]]
    sites, averages = table.shape[1], ladder if kind == "distant" else None
    net = Perceptron.random((2, 4, 3), [table] * 3, np.tile([-2.0, 2.0], (2 * sites, 1)), rng, averages)
    flat, x, above = 0.3 * rng.normal(size=net.parameters.shape), points(2 * sites, 7), rng.normal(size=(3 * sites, 7))
    (values, pullback), (own, back) = net.run(flat, x), net.runner(np.float32, 7)(np.float32(flat), np.float32(x))
    np.testing.assert_allclose(own, values, atol=1e-4)
    np.testing.assert_allclose(back(above)[0], pullback(above)[0], atol=1e-3)


def test_each_line_of_a_lookup_may_have_its_own_values():
    lookup, x = Lookup([[-9, 0, 9], [-9, 0, 9]], [[-9, 0, 18], [9, 0, 9]]), points(2, 7)
    np.testing.assert_allclose(lookup(x), [np.maximum(x[0], 2 * x[0]), np.abs(x[1])])
    check_pullback(lookup, x)


def test_a_variance_that_rounding_made_negative_selects_no_term():
    assert not len(products.select(np.array([[-1e-20]]), np.zeros(1), -1e-18, 1000, 10, 1e-5)[0])


def test_products_recover_a_sparse_polynomial_among_many_features():
    def truth(x):
        return np.array([x[3] * x[17] - 2 * x[5] ** 3, x[0] + x[8] * x[9] * (1 + x[0])])

    rng, x = np.random.default_rng(0), points(24, 6000)
    samples = Samples(np.vstack([x, truth(x) + 0.05 * rng.normal(size=(2, 6000))]).T)
    model = Products.linear(moments_of(samples), 24)
    for _ in range(4):
        model = model.grown(samples, np.subtract, 6000, np.zeros((2, 0), int)) or model
    new = 0.9 * points(24, 200)
    assert np.abs(model.circuit()(new[model.used]) - truth(new)).max() < 0.02
    assert model.used.tolist() == [0, 3, 5, 8, 9, 17]


def test_the_moments_of_a_wide_weighted_table_are_numpys():
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(1500, 1100)).cumsum(axis=1) / 30 + 1, rng.random(1500)
    moments = moments_of(Samples(rows, weights=weights))
    np.testing.assert_allclose(moments.covariance, np.cov(rows.T, aweights=weights, bias=True), atol=1e-12)
