"""`simulate` against closed forms and the plain Euler recursion, with the compiled kernels and without."""

import multiprocessing
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats

from treenet.errors import AccuracyWarning, SimulationError
from treenet.markov import SDE, GinzburgLandau, Langevin, OrnsteinUhlenbeck, simulate
from treenet.markov.sde import noise, stepping
from treenet.markov.sde.simulation import simulate_mirrored
from treenet.runtime import thread_map

MIXING = np.array([[1.0, 0.0, 0.5], [0.6, 0.8, 0.0], [0.0, -1.0, 2.0]])
SCALES = np.array([0.5, 1.0, 2.0])
LATTICE = GinzburgLandau((40,), lam=0.02, beta=0.5)
LINEAR = OrnsteinUhlenbeck(np.tri(40), np.tri(40).T / 5)


@pytest.fixture(params=["compiled", "numpy"])
def backend(request, monkeypatch):
    if request.param == "compiled":
        pytest.importorskip("numba")
    else:
        monkeypatch.setattr(noise, "load_kernels", lambda module: None)


both = pytest.mark.usefixtures("backend")


def still(x, t):
    return np.zeros_like(x)


def starts(n, d):
    return np.random.default_rng(0).uniform(-1.5, 1.5, (n, d))


def assert_gaussian(y, mean, covariance):
    """Mean and covariance within 4.5 standard errors."""
    variance = np.diag(covariance)
    assert np.all(np.abs(y.mean(axis=0) - mean) <= 4.5 * np.sqrt(variance / len(y)))
    assert np.all(np.abs(np.cov(y.T) - covariance) <= 4.5 * np.sqrt(2 * np.outer(variance, variance) / len(y)))


@both
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(1,), (2,), (19,), (3, 5), (2, 3, 4)])
def test_a_cold_lattice_follows_the_euler_recursion_in_float64(shape, periodic):
    sde = GinzburgLandau(shape, lam=0.1, beta=1e40, periodic=periodic)
    x = x0 = starts(70, sde.dim)
    for dt in [2e-3] * 11 + [1e-3]:
        x = x + dt * sde.drift(x, 0.0)
    np.testing.assert_allclose(simulate(sde, x0, t=0.023, dt=2e-3), x, atol=1e-13)


def test_float32_paths_stay_beside_float64_ones(monkeypatch):
    pytest.importorskip("numba")
    single = simulate(LATTICE, starts(64, 40), t=0.2)
    monkeypatch.setattr(stepping, "FLOAT32_NOISE", np.inf)
    double = simulate(LATTICE, starts(64, 40), t=0.2)
    assert single.dtype == np.float64
    assert 0 < np.abs(single - double).mean() < 1e-6


def test_the_numpy_path_has_the_law_of_the_compiled_one(monkeypatch):
    pytest.importorskip("numba")
    sde, x0 = GinzburgLandau((2, 3), lam=0.1, beta=0.5), np.tile([1.0, 0.5, 0.0, -0.2, 0.3, -1.0], (8000, 1))
    compiled = simulate(sde, x0, t=0.3, dt=0.01)
    monkeypatch.setattr(noise, "load_kernels", lambda module: None)
    plain = simulate(sde, x0, t=0.3, dt=0.01)
    for statistic in (lambda y: y[:, 0], lambda y: y[:, 1] * y[:, 4], lambda y: (y**2).sum(axis=1)):
        assert stats.ks_2samp(statistic(compiled), statistic(plain)).pvalue > 1e-3


@both
@pytest.mark.parametrize(
    ("diffusion", "matrix"),
    [
        (0.7, 0.7 * np.eye(3)),
        (SCALES, np.diag(SCALES)),
        (MIXING, MIXING),
        (MIXING[:, :2], MIXING[:, :2]),
        (lambda x, t: 0.7, 0.7 * np.eye(3)),
        (lambda x, t: SCALES, np.diag(SCALES)),
        (lambda x, t: MIXING, MIXING),
        (lambda x, t: np.full(len(x), 0.7), 0.7 * np.eye(3)),
        (lambda x, t: np.full((len(x), 1), 0.7), 0.7 * np.eye(3)),
        (lambda x, t: np.broadcast_to(SCALES, x.shape), np.diag(SCALES)),
        (lambda x, t: np.broadcast_to(MIXING, (len(x), 3, 3)), MIXING),
        (lambda x, t: np.broadcast_to(MIXING[:, 1:], (len(x), 3, 2)), MIXING[:, 1:]),
    ],
)
def test_every_kind_of_diffusion_gives_its_covariance(diffusion, matrix):
    y = simulate(SDE(still, diffusion, 3), np.zeros((20_000, 3)), t=0.5, dt=0.2)
    assert_gaussian(y, 0, 0.5 * matrix @ matrix.T)


@both
@pytest.mark.parametrize("d", [2, 3, 128, 192])
def test_as_many_paths_as_coordinates_is_not_ambiguous(d):
    x0, first = np.zeros((d, d)), np.eye(d)[0]
    x0[0] = 1

    def moved(diffusion):
        return simulate(SDE(still, diffusion, d), x0, t=0.1, dt=0.1) != x0

    first_coordinate, first_path = np.tile(first, (d, 1)) == 1, x0 == 1
    assert np.array_equal(moved(first), first_coordinate)
    assert np.array_equal(moved(lambda x, t: first), first_coordinate)
    assert np.array_equal(moved(lambda x, t: np.diag(first)), first_coordinate)
    assert np.array_equal(moved(lambda x, t: x[:, 0]), first_path)
    assert np.array_equal(moved(lambda x, t: x), first_path)
    with pytest.raises(ValueError, match="drift returned shape"):
        simulate(SDE(lambda x, t: x.T, 1.0, d), x0)


@both
def test_ornstein_uhlenbeck_has_the_moments_of_its_recursion():
    matrix, mean, covariance = np.array([[1.0, 2.0, 0.0], [0.0, 1.5, 0.0], [-1.0, 0.0, 0.5]]), SCALES, np.zeros((3, 3))
    step = np.eye(3) - 0.05 * matrix
    for _ in range(20):
        mean, covariance = step @ mean, step @ covariance @ step.T + 0.05 * MIXING @ MIXING.T
    y = simulate(OrnsteinUhlenbeck(matrix, MIXING), np.tile(SCALES, (20_000, 1)), dt=0.05)
    assert_gaussian(y, mean, covariance)


@both
def test_langevin_reaches_the_gibbs_distribution():
    y = simulate(Langevin(lambda x: x * (x * x - 1), beta=2.0, dim=1), np.zeros((5000, 1)), t=4.0, dt=0.01)
    grid = np.linspace(-4, 4, 2001)
    mass = np.cumsum(np.exp(-2.0 * (grid**4 / 4 - grid**2 / 2)))
    assert stats.kstest(y[:, 0], lambda v: np.interp(v, grid + 0.002, mass / mass[-1])).pvalue > 1e-3


@both
def test_the_weak_order_is_one():
    """Ito's geometric Brownian motion has E[X_1^2] = exp(2 mu + sigma^2); Stratonovich's has exp(2 mu + 2 sigma^2)."""
    sde, steps = SDE(lambda x, t: 0.5 * x, lambda x, t: 0.3 * x, 1), np.array([1 / 4, 1 / 8, 1 / 16])
    errors = [np.exp(1.09) - np.mean(simulate(sde, np.ones((400_000, 1)), dt=dt) ** 2) for dt in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(1, abs=0.15)


@both
def test_time_dependent_coefficients_see_absolute_time():
    sde = SDE(lambda x, t: np.full_like(x, np.cos(t)), lambda x, t: t / 4, 2, time_dependent=True)
    left_ends = np.arange(2, 3, 0.125)
    y = simulate(sde, np.zeros((20_000, 2)), t=3.0, t0=2.0, dt=0.125)
    assert_gaussian(y, np.cos(left_ends).mean(), np.mean(left_ends**2 / 16) * np.eye(2))


@both
@pytest.mark.parametrize(
    ("t0", "t", "dt", "steps"),
    [
        (0, 0.25, 0.1, 3),
        (0, 0.3, 0.1, 3),
        (0, 0.1 + 0.2, 0.1, 3),
        (0, 0.07, 0.01, 7),
        (0, 0.5, np.float32(0.01), 50),
        (1e6, 1e6 + 0.3, 0.1, 3),
        (-1, 0, 0.5, 2),
        (0, 1e-12, 0.1, 1),
        (0, 0, 0.1, 0),
    ],
)
def test_steps_end_at_t_and_rounding_adds_none(t0, t, dt, steps):
    seen = []

    def drift(x, time):
        seen.append(time)
        return np.ones_like(x)

    assert simulate(SDE(drift, 0.0, 1), [0.0], t, dt, t0=t0) == pytest.approx([t - t0], rel=1e-9, abs=0)
    np.testing.assert_allclose(seen[len(seen) - steps :], t0 + float(dt) * np.arange(steps), rtol=1e-7)


@both
@pytest.mark.parametrize("sde", [LATTICE, LINEAR], ids=repr)
def test_times_record_one_path(sde):
    x0 = starts(5, 40)
    paths = simulate(sde, x0, times=[0, 0.01, 0.01, 0.03], seed=4)
    assert paths.shape == (4, 5, 40)
    assert np.array_equal(paths[0], x0)
    for recorded, t in zip(paths[1:], [0.01, 0.01, 0.03], strict=True):
        assert np.array_equal(recorded, simulate(sde, x0, t, seed=4))


@both
@pytest.mark.parametrize("sde", [LATTICE, LINEAR, SDE(lambda x, t: -x, lambda x, t: np.cos(x), 40)], ids=repr)
def test_mirrored_paths_of_an_odd_equation_are_opposite(sde):
    x0, times = np.zeros((70, 40)), [0.01, 0.02]
    pairs = simulate_mirrored(sde, x0, times, dt=1e-3, seed=3)
    assert np.array_equal(pairs[:, 0], simulate(sde, x0, times=times, seed=3))
    assert np.array_equal(pairs[:, 1], -pairs[:, 0])


def test_one_point_and_no_points():
    assert np.array_equal(simulate(LATTICE, np.ones(40), 0.01), simulate(LATTICE, np.ones((1, 40)), 0.01)[0])
    assert simulate(LATTICE, np.ones(40), times=[0.01, 0.02]).shape == (2, 40)
    assert simulate(LATTICE, np.ones((0, 40))).shape == (0, 40)


@both
@pytest.mark.parametrize("sde", [LATTICE, LINEAR], ids=repr)
def test_one_seed_gives_one_result(sde, monkeypatch):
    x0, results = starts(8000, 40), []  # several blocks
    for threads in "13":
        monkeypatch.setenv("TREENET_NUM_THREADS", threads)
        results.append(simulate(sde, x0, 0.02, seed=7))
    with ThreadPoolExecutor(2) as pool:
        results.append(simulate(sde, x0, 0.02, seed=np.random.SeedSequence(7), executor=pool))
    assert all(np.array_equal(result, results[0]) for result in results[1:])
    assert np.mean(simulate(sde, x0, 0.02, seed=8) == results[0]) < 1e-4


def test_chained_calls_at_the_default_seed_share_no_noise():
    x = np.zeros((5000, 1))
    for _ in range(10):
        x = simulate(SDE(still, 1.0, 1), x, 0.1, 0.05)
    assert x.var() == pytest.approx(1, abs=0.08)


def test_the_default_seed_repeats_a_call_and_tells_different_ones_apart():
    def ends(drift=still, sigma=1.0, shift=0.0, **options):
        return simulate(SDE(drift, sigma, 1), np.full((2000, 1), shift), **{"dt": 0.5, **options}).ravel()

    np.testing.assert_array_equal(ends(), ends(lambda x, t: 0 * x))
    changes = [{}, {"drift": lambda x, t: -0.1 * x}, {"sigma": 2.0}, {"shift": 1.0}, {"t": 1.5}, {"scheme": "weak2"}]
    correlations = np.corrcoef([ends(**change) for change in [*changes, {"seed": 0}]])
    assert np.abs(correlations - np.eye(7)).max() < 0.1


@both
def test_an_explicit_seed_gives_the_paths_of_the_first_release():
    expected = [0.420684546, -0.041749145] if noise.Noise.kernels() is None else [1.264191861, 0.225564497]
    ends = simulate(SDE(lambda x, t: -x, 1.0, 1), np.ones((140_000, 1)), 0.25, 0.1, seed=7)
    np.testing.assert_allclose(ends[[0, -1], 0], expected, rtol=1e-6)


def test_other_processes_give_the_same_result():
    x0 = starts(1000, 40)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert np.array_equal(simulate(LATTICE, x0, 0.02, executor=pool), simulate(LATTICE, x0, 0.02))


def test_a_dask_client_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    sde, x0 = SDE(lambda x, t: -x, 1.0, 40), starts(8000, 40)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None, protocol="inproc://") as client:
        assert np.array_equal(simulate(sde, x0, 0.02, executor=client), simulate(sde, x0, 0.02))


@both
def test_any_form_of_x0_gives_the_same_result(tmp_path):
    x0 = np.round(starts(30, 40))
    np.save(tmp_path / "x0.npy", x0)
    expected = simulate(LATTICE, x0, 0.01)
    mapped = np.load(tmp_path / "x0.npy", mmap_mode="r")
    for form in (x0.tolist(), x0.astype(int), x0.astype(np.float32), np.asfortranarray(x0), mapped):
        assert np.array_equal(simulate(LATTICE, form, 0.01), expected)
    assert np.array_equal(x0, mapped)


@both
def test_a_drift_may_overwrite_its_argument():
    x0 = starts(10, 3)
    in_place = SDE(lambda x, t: np.negative(x, out=x), lambda x, t: np.cos(x, out=x), 3)
    pure = SDE(lambda x, t: -x, lambda x, t: np.cos(x), 3)
    np.testing.assert_allclose(simulate(in_place, x0, 0.05), simulate(pure, x0, 0.05), atol=1e-13)


@pytest.mark.parametrize("parallel", [False, True])
def test_a_compiled_drift_gives_the_paths_of_the_numpy_one(parallel, monkeypatch):
    numba = pytest.importorskip("numba")
    monkeypatch.setenv("TREENET_NUM_THREADS", "2")

    def gradient(x):
        return 3 * x

    compiled, x0 = numba.njit(parallel=parallel)(gradient), starts(8000, 40)
    assert np.array_equal(*(simulate(Langevin(g, 1.0, 40), x0, 0.02) for g in (compiled, gradient)))


@both
@pytest.mark.parametrize("sde", [GinzburgLandau((6,), 0.1, 1.0), SDE(lambda x, t: x**3, 0.1, 6)], ids=repr)
@pytest.mark.filterwarnings("error")
def test_a_blow_up_names_its_path_and_its_first_step(sde):
    x0 = np.zeros((24_000, 6))
    x0[23_990] = 150
    with pytest.raises(SimulationError, match=r"path 23990 .*smaller dt than 0\.001") as error:
        simulate(sde, x0, t=0.05)
    when = float(re.search(r"t = ([\d.]+)", str(error.value))[1])
    with pytest.warns(AccuracyWarning, match="blowing up") if isinstance(sde, GinzburgLandau) else nullcontext():
        assert np.abs(simulate(sde, x0, t=when - 0.001)).max() > 1e10


@pytest.mark.filterwarnings("error")
def test_paths_that_overshoot_are_reported_before_they_overflow_but_true_growth_is_not():
    with pytest.warns(AccuracyWarning, match=r"blowing up: path 1 .* t = 1, .* smaller dt"):
        simulate(SDE(lambda x, t: -300 * x, 0, 2), [[0, 1], [-2, 0]], dt=0.01)
    np.testing.assert_allclose(simulate(SDE(lambda x, t: 300 * x, 0, 2), [1, 1], dt=0.01), 4.0**100)


def test_an_unstable_step_for_a_linear_model_is_reported():
    with pytest.warns(AccuracyWarning, match="well under 0.02"):
        simulate(OrnsteinUhlenbeck(np.diag([1.0, 100.0]), 1.0), [1.0, 1.0], dt=0.1)


@both
@pytest.mark.parametrize("nested", [False, True], ids=["alone", "inside thread_map"])
def test_ctrl_c_stops_every_thread(nested, monkeypatch, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    monkeypatch.setenv("TREENET_NUM_THREADS", "2")
    started, calls, limit = threading.Lock(), [], 20_000

    def drift(x, t):
        calls.append(t)
        if t > 10 and started.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return -x

    def run(n):
        return simulate(SDE(drift, 1.0, 512), np.zeros((n, 512)), t=limit / 2, dt=0.5)

    with pytest.raises(KeyboardInterrupt):
        list(thread_map(run, [64, 64])) if nested else run(512)
    assert len(calls) < limit / 2


def test_a_progress_bar_counts_paths(capsys):
    simulate(LATTICE, starts(70, 40), 0.01, progress=True)
    assert "/70" in capsys.readouterr().err
    simulate(LATTICE, starts(70, 40), 0.01)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("hide", ["sys.modules['numba'] = None", "os.environ['NUMBA_DISABLE_JIT'] = '1'"])
def test_numba_can_be_missing_or_disabled(hide, monkeypatch):
    call = "simulate(GinzburgLandau((3,), 0.1, 1.0), [0, 0, 0], 0.01)"
    code = f"import os, sys; {hide}; from treenet.markov import GinzburgLandau, simulate; print({call}.tolist())"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    monkeypatch.setattr(noise, "load_kernels", lambda module: None)
    assert output.strip() == str(simulate(GinzburgLandau((3,), 0.1, 1.0), [0, 0, 0], 0.01).tolist())


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"sde": still}, TypeError, "sde must be an SDE"),
        ({"x0": np.ones((4, 2))}, ValueError, "needs 3 columns"),
        ({"x0": np.r_[np.ones((50_000, 3)), [[0, np.nan, 0]]]}, ValueError, "x0 has nan at row 50000, column 1"),
        ({"dt": 0}, ValueError, "dt must be"),
        ({"dt": 1e-300}, ValueError, "larger dt"),
        ({"t": -1}, ValueError, "t asks for time -1, before"),
        ({"t": np.inf}, ValueError, "t must be finite"),
        ({"t": [1, 2]}, TypeError, "times="),
        ({"times": [0.2, 0.1]}, ValueError, "increasing"),
        ({"times": []}, ValueError, "non-empty"),
        ({"times": [0.5], "t0": 1}, ValueError, "before the start"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"executor": 4}, TypeError, "executor"),
        ({"sde": SDE(lambda x, t: x[:, :1], 1.0, 3)}, ValueError, r"drift returned shape \(4, 1\) .* \(4, 3\)"),
        ({"sde": SDE(lambda x, t: x[0], 1.0, 3)}, ValueError, r"drift returned shape \(3,\)"),
        ({"sde": SDE(lambda x, t: None, 1.0, 3)}, TypeError, "drift returned None"),
        ({"sde": SDE(lambda x, t: 1j * x, 1.0, 3)}, TypeError, "drift must hold real"),
        ({"sde": SDE(lambda x, t: np.sqrt(-x), 1.0, 3)}, SimulationError, "t = 0.001.*drift and the diffusion"),
        ({"sde": Langevin(lambda x: x.sum(axis=1), 1.0, 3)}, ValueError, "grad_potential returned shape"),
        ({"sde": SDE(still, lambda x, t: x[:, :2], 3)}, ValueError, r"diffusion returned shape \(4, 2\)"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        simulate(**{"sde": SDE(still, 1.0, 3), "x0": np.ones((4, 3))} | arguments)
