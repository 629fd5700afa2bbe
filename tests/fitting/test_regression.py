"""`fit_function`, against the functions that made its data."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from random_trees import dense, random_tensor, random_tree

import treenet as tn
from treenet import defaults

pytestmark = pytest.mark.filterwarnings("error")


def smooth(x):
    return np.sin(x[:, 0] + x[:, 1]) + x[:, 2] ** 2


def uniform(n, d=3, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (n, d))


def noise(n, seed=1):
    return np.random.default_rng(seed).standard_normal(n)


def error(predicted, true):
    return np.sqrt(np.mean((predicted - true) ** 2)) / true.std()


NEW = uniform(1000, seed=9)


@pytest.fixture
def small_subsample(monkeypatch):
    monkeypatch.setattr(defaults.regression, "SAMPLE_ROWS", (4000, 4000))


@pytest.mark.parametrize("seed", range(8))
def test_a_tree_function_is_recovered_on_its_random_tree(seed):
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, list("abcde"[: 2 + seed % 4]))
    tensor, x = random_tensor(rng, tree, [3] * len(tree.variables)), uniform(1500, len(tree.variables), seed)
    f = tn.fit_function(x, tn.TreeFunction(tensor, tn.Legendre(2))(x), tree, tn.Legendre(2))
    assert f.tree == tree and f.report.stop_reason == "exact"
    assert np.linalg.norm(dense(f.tensor) - dense(tensor)) < 1e-9 * np.linalg.norm(dense(tensor))


@pytest.mark.parametrize("seed", [1, 8, 10])
def test_a_tree_function_is_recovered_without_its_tree_or_bases(seed):
    rng = np.random.default_rng(seed)
    d = int(rng.integers(2, 7))
    true = tn.TreeFunction(random_tensor(rng, random_tree(rng, list(range(d))), [3] * d), tn.Legendre(2))
    x, new = rng.uniform(-1, 1, (2000, d)), 0.99 * uniform(300, d)
    assert error(tn.fit_function(x, true(x))(new), true(new)) < 1e-9


def test_missing_entries_of_a_tensor_are_filled_in():
    true = dense(tn.TreeTensor.random(tn.Tree.chain(4), [8] * 4, 2, seed=0))
    known = np.argwhere(np.random.default_rng(0).random(true.shape) < 0.25)
    f = tn.fit_function(known, true[tuple(known.T)], basis=tn.Discrete(8))
    assert error(dense(f.tensor), true) < 1e-9


def test_noise_is_reported_and_idle_variables_are_left_out():
    x, new = uniform(2000, 8), uniform(1000, 8, seed=9)
    f = tn.fit_function(x, smooth(x) + 0.1 * noise(2000))
    assert error(f(new), smooth(new)) < 0.03
    assert f.report.rmse == pytest.approx(0.1, rel=0.1)
    assert set(f.report.left_out) <= set(range(3, 8)) and len(f.report.left_out) >= 4


def test_few_rows_of_a_linear_law_do_as_well_as_least_squares():
    x, new, slopes = uniform(120, 20), uniform(1000, 20, seed=9), np.cos(np.arange(20))
    y = x @ slopes + noise(120)
    plain = np.c_[new, np.ones(1000)] @ np.linalg.lstsq(np.c_[x, np.ones(120)], y, rcond=None)[0]
    assert error(tn.fit_function(x, y)(new), new @ slopes) < 1.1 * error(plain, new @ slopes)


def test_skewed_columns():
    x, new = np.exp(1.5 * noise((1000, 2))), np.exp(1.5 * noise((1000, 2), seed=2))
    y, true = (np.log(z[:, 0]) / (1 + z[:, 1]) for z in (x, new))
    assert error(tn.fit_function(x, y + 0.03 * noise(1000, seed=3))(new), true) < 0.03


def test_weights_decide_between_rows_that_disagree():
    x = uniform(1500)
    shifted = np.arange(1500) % 3 == 0
    f = tn.fit_function(x, smooth(x) + shifted, weights=np.where(shifted, 18.0, 1.0))
    assert np.mean(f(NEW) - smooth(NEW)) == pytest.approx(0.9, abs=0.03)
    f = tn.fit_function(x, smooth(x) + shifted, weights=1.0 - shifted)
    assert error(f(NEW), smooth(NEW)) < 1e-5


def test_gradients_make_a_few_rows_enough():
    x = uniform(40)
    slope = np.cos(x[:, 0] + x[:, 1])
    f = tn.fit_function(x, smooth(x), gradients=np.column_stack([slope, slope, 2 * x[:, 2]]))
    assert error(f(NEW), smooth(NEW)) < 1e-3


def test_copies_of_a_row_do_not_hide_its_noise():
    x, drawn = uniform(400), np.random.default_rng(0).integers(400, size=4000)
    f = tn.fit_function(x[drawn], (smooth(x) + 0.3 * noise(400))[drawn])
    assert f.report.rmse == pytest.approx(0.3, rel=0.25)
    assert error(f(NEW), smooth(NEW)) < 0.2


def test_repeated_trials_at_one_point_all_count():
    x = np.tile(uniform(30, 1), (300, 1))
    chance = 0.5 + 0.4 * x[:, 0]
    f = tn.fit_function(x, np.random.default_rng(1).random(len(x)) < chance)
    assert error(f(x), chance) < 0.06


def test_categories_go_by_their_labels_also_after_saving(tmp_path):
    def table(n, seed):
        rng = np.random.default_rng(seed)
        x = {
            "size": rng.uniform(0, 1, n),
            "kind": rng.choice(["oak", "elm", "ash"], n),
            "count": rng.integers(4, size=n),
        }
        return x, x["size"] * np.where(x["kind"] == "elm", -2, 1) + x["count"] ** 2

    f, (new, true) = tn.fit_function(*table(400, 0)), table(50, 1)
    tn.save(f, tmp_path / "f.npz")
    for copy in (f, tn.load(tmp_path / "f.npz"), pickle.loads(pickle.dumps(f))):
        assert error(copy(new), true) < 1e-6
        assert copy.report == f.report and copy.categories == {"kind": ("ash", "elm", "oak")}
    assert f.fix({"size": 0.5, "kind": "elm", "count": 3}) == pytest.approx(8)
    with pytest.raises(tn.DomainError, match="'yew', which was not in the data"):
        f({"size": [0.5], "kind": ["yew"], "count": [1]})


def test_y_may_name_a_column():
    frame = pytest.importorskip("pandas").DataFrame(uniform(200), columns=["a", "b", "c"])
    f = tn.fit_function(frame.assign(y=frame.a * frame.c), "y")
    assert f.tree.variables == ("a", "b", "c") and error(f(frame[["c", "b", "a"]]), frame.a * frame.c) < 1e-9


def test_a_fit_goes_on_a_little_past_its_data_but_not_past_a_domain():
    x = uniform(500)
    y = smooth(x) + 0.05 * noise(500)
    f = tn.fit_function(x, y)
    assert error(f(1.1 * NEW), smooth(1.1 * NEW)) < 0.08
    assert np.abs(f(5 * NEW)).max() < 5 * np.abs(y).max()
    with pytest.warns(tn.AccuracyWarning, match="so far outside"):
        f([50, 0, 0])
    with pytest.raises(tn.DomainError, match="outside its domain"):
        tn.fit_function(x, y, domain=(-1, 1))([1.01, 0, 0])


def test_max_rank_is_kept_and_named():
    f = tn.fit_function(uniform(300), smooth(uniform(300)), max_rank=1)
    assert set(f.tensor.ranks.values()) == {1} and f.report.stop_reason == "max_rank"


def test_a_stream_finds_terms_that_its_subsample_could_not(small_subsample):
    def law(x):
        return (x**2).sum(axis=1) + 0.03 * x.sum(axis=1)

    x = uniform(200_000)
    f = tn.fit_function(x, law(x) + noise(len(x)))
    assert f.report.rows == len(x)
    assert error(f(NEW), law(NEW)) < 0.025  # the weak terms are 0.058, and noise leaves about 0.012


def test_a_noisy_product_gains_from_all_its_rows(small_subsample):
    x, new = uniform(100_000, 6), uniform(1000, 6, seed=9)
    y, true = (np.prod(1 - z**2, axis=1) for z in (x, new))
    assert error(tn.fit_function(x, y + 0.05 * noise(len(y)))(new), true) < 0.02


def test_chunks_and_an_executor_give_the_fit_of_the_array(small_subsample):
    x = uniform(20_000)
    y = smooth(x) + 0.3 * noise(len(x))
    expected = tn.fit_function(x, y, seed=0)(NEW)
    with ThreadPoolExecutor(2) as pool:
        f = tn.fit_function(np.array_split(x, 7), np.array_split(y, 3), seed=0, executor=pool)
    assert np.allclose(f(NEW), expected, atol=1e-9) and error(expected, smooth(NEW)) < 0.025


def test_a_candidate_that_is_passed_in_can_win():
    true = tn.TreeFunction(tn.TreeTensor.random(tn.Tree.chain(3), [9] * 3, 4, seed=0), tn.Legendre(8))

    class Oracle:
        name = "oracle"

        def fit(self, problem):
            return true

        def losses(self, model, problem):
            return problem.losses(model)

    f = tn.fit_function(uniform(60), true(uniform(60)), candidates=[Oracle()])
    assert f.report.standings[0].name == "oracle" and np.allclose(f(NEW), true(NEW))


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (NEW, np.where(np.arange(1000) == 7, np.nan, 1), "y has nan at row 7"),
        (NEW, np.ones(999), r"same number of rows, not \[1000, 999\]"),
        (NEW[:3], np.ones(3), "too few rows"),
        (NEW, np.ones((1000, 2)), "y has 2 columns"),
        (NEW.T, np.ones(1000), "swapped"),
        (NEW, smooth, "for a black box, use interpolate"),
    ],
)
def test_bad_input_is_named(x, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tn.fit_function(x, y)
