"""Orders of convergence against closed forms, stiff drifts, users' own schemes, and the estimate of a step's bias."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm

from treenet.errors import SimulationError
from treenet.markov import SDE, GinzburgLandau, Langevin, simulate, step_bias
from treenet.markov.sde.coefficients import Coefficients
from treenet.markov.sde.schemes import as_scheme
from treenet.markov.sde.simulation import simulate_mirrored

SCHEMES = ["euler", "weak2", "tamed"]
A = np.array([[-1.0, 0.7], [-0.4, 0.3]])
NOISES = {  # dY = A Y dt + sum over k of B_k Y o dW_k
    "diagonal": np.array([[[0.6, 0], [0, 0]], [[0, 0], [0, 0.8]]]),
    "diagonal, coupled": np.array([[[0.3, 0.7], [0, 0]], [[0, 0], [0.8, -0.2]]]),
    "general": np.array([[[0.2, 0.8], [0.1, -0.3]], [[0.5, 0.0], [0.9, 0.4]]]),
}
GROWTH = SDE(lambda x, t: x, lambda x, t: 0.4 * x, 1)


def after_one_step(sde, scheme, x0, dt):
    """The ends of a step from time 0.5 and their weights, by Gauss-Hermite quadrature over all its noise."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    index = np.array(list(itertools.product(range(7), repeat=4)))
    equation = Coefficients(sde, dt, SimpleNamespace(normals=lambda rows, columns: nodes[index[:, 2:]]))
    ends = as_scheme(scheme).step(equation, np.tile(x0, (len(index), 1)), 0.5, dt, np.sqrt(dt) * nodes[index[:, :2]])
    return ends, weights[index].prod(axis=1) / weights.sum() ** 4


def weak_order(error):
    """A step's error is of one order more than the scheme."""
    return np.log2(np.linalg.norm(error(0.01)) / np.linalg.norm(error(0.005))) - 1


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize(("scheme", "order"), list(zip(SCHEMES, [1, 2, 1], strict=True)))
def test_the_weak_order_for_a_nonlinear_stratonovich_equation(scheme, order, kind):
    """X = arcsinh(Y) for a linear Y, on a clock that runs at the speed 2 t."""
    mixing, x0 = NOISES[kind], np.array([0.8, -0.5])

    def diffusion(x, t):
        sigma = np.sqrt(2 * t) * np.einsum("kij,nj->nik", mixing, np.sinh(x)) / np.cosh(x)[:, :, None]
        return sigma if kind == "general" else sigma.sum(axis=2)

    sde = SDE(lambda x, t: 2 * t * np.sinh(x) @ A.T / np.cosh(x), diffusion, 2, True, stratonovich=True)
    ito = A + sum(b @ b for b in mixing) / 2
    generator = np.kron(ito, np.eye(2)) + np.kron(np.eye(2), ito) + sum(np.kron(b, b) for b in mixing)

    def error(dt):
        ends, weights = after_one_step(sde, scheme, x0, dt)
        exact = expm(generator * (dt + dt**2)) @ np.kron(np.sinh(x0), np.sinh(x0))
        return (np.sinh(ends).T * weights @ np.sinh(ends)).ravel() - exact

    assert weak_order(error) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), list(zip(SCHEMES, [1, 2, 1], strict=True)))
def test_the_weak_order_for_additive_noise(scheme, order):
    """With the drift tanh x, exp(t / 2) / cosh(X_t) is a martingale."""
    x0 = np.array([0.8, -0.3])

    def error(dt):
        ends, weights = after_one_step(SDE(lambda x, t: np.tanh(x), 1.0, 2), scheme, x0, dt)
        return weights @ (1 / np.cosh(ends)) - np.exp(-dt / 2) / np.cosh(x0)

    assert weak_order(error) == pytest.approx(order, abs=0.1)


def test_whole_paths_of_the_second_order_scheme_have_little_bias():
    ends = simulate(GROWTH, np.ones((200_000, 1)), dt=0.1, scheme="weak2")
    assert np.mean(ends**2) == pytest.approx(np.exp(2.16), rel=0.015)  # Euler's is 12% off


def test_stratonovich_noise_follows_the_chain_rule():
    sde = SDE(lambda x, t: 0 * x, lambda x, t: x, 2, stratonovich=True)
    logs = np.log(simulate(sde, np.ones((20_000, 2)), dt=0.01))
    assert logs.mean() == pytest.approx(0, abs=0.025)  # Ito's is -0.5


def test_tamed_steps_come_in_from_where_eulers_blow_up():
    well, x0 = Langevin(lambda x: x * x * x, 1.0, 2), np.tile([30.0, -1e4], (4000, 1))
    with pytest.raises(SimulationError, match="tamed"):
        simulate(well, x0, 3.0, 0.01)
    assert np.mean(simulate(well, x0, 3.0, 0.01, scheme="tamed") ** 4) == pytest.approx(1, abs=0.1)


def test_taming_leaves_stable_steps_alone():
    sde, x0 = GinzburgLandau((4,), 0.3, 1.0), np.zeros((50, 4))
    plain = SDE(sde.drift, sde.diffusion, 4)
    np.testing.assert_allclose(simulate(sde, x0, 0.1, seed=1, scheme="tamed"), simulate(plain, x0, 0.1, seed=1))


def test_a_users_scheme_takes_the_steps():
    class Exponential:
        def step(self, equation, x, t, dt, dw):
            return x * np.exp((equation.drift(x, t) + equation.noise(x, t, dw) / dt) * dt / x - 0.08 * dt)

    logs = np.log(simulate(GROWTH, np.ones((20_000, 1)), dt=1.0, scheme=Exponential()))
    assert (logs.mean(), logs.std()) == pytest.approx((0.92, 0.4), abs=0.01)


@pytest.mark.parametrize(
    ("scheme", "error", "message"),
    [
        ("milstein", ValueError, "'euler', 'weak2', 'tamed'"),
        (len, TypeError, "method step"),
        (SimpleNamespace(step=lambda equation, x, t, dt, dw: x[:, 0]), ValueError, "step returned shape"),
    ],
)
def test_a_bad_scheme_is_named(scheme, error, message):
    with pytest.raises(error, match=message):
        simulate(GROWTH, np.ones((5, 1)), scheme=scheme)


@pytest.mark.parametrize("reflect", [None, (-0.5, 0.5)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_runs_in_mirrored_pairs(scheme, reflect):
    sde, x0 = SDE(lambda x, t: -x * x * x, [1.0, 0.5], 2, reflect=reflect), np.zeros((30, 2))
    pairs = simulate_mirrored(sde, x0, [0.2, 0.5], dt=0.05, seed=3, scheme=scheme)
    np.testing.assert_array_equal(pairs[:, 0], simulate(sde, x0, dt=0.05, seed=3, times=[0.2, 0.5], scheme=scheme))
    np.testing.assert_allclose(pairs[:, 1], -pairs[:, 0], atol=1e-12)


@pytest.mark.parametrize("scheme", ["euler", "weak2"])
def test_the_bias_of_a_step_is_estimated(scheme):
    factor = 1.1 if scheme == "euler" else 1.105  # of the mean in one step
    exact = (factor**10 - np.e) * np.array([1.0, -3.0])
    found = step_bias(GROWTH, [[1.0], [-3.0]], lambda x: x[:, 0], 1.0, 0.1, n_paths=100_000, scheme=scheme)
    assert abs(found.bias - exact.mean()) < 4 * found.stderr + 0.05 * exact.mean()
    assert found.stderr < 0.2 * exact.mean()
    assert found.rms == pytest.approx(np.sqrt(np.mean(exact**2)), rel=0.25)
    assert found.value == pytest.approx(-(factor**10), abs=0.05)
