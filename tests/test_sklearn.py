"""The estimators, under scikit-learn's own checks and inside its tools."""

import numpy as np
import pytest

import treenet as tn

pytest.importorskip("sklearn")

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from treenet.sklearn import TreeDensity, TreeRegressor


@pytest.mark.parametrize("estimator", [TreeRegressor(effort=0.01), TreeDensity()], ids=repr)
def test_scikit_learn_s_checks_pass(estimator):
    statuses = [result["status"] for result in check_estimator(estimator, on_skip=None)]
    assert statuses.count("passed") > 40 and set(statuses) <= {"passed", "skipped"}


def test_a_search_over_a_pipeline_finds_the_rank():
    x = np.random.default_rng(0).uniform(0, 10, (200, 2))
    pipeline = make_pipeline(StandardScaler(), TreeRegressor())
    search = GridSearchCV(pipeline, {"treeregressor__max_rank": [1, 2]}, cv=2).fit(x, np.sin(x.sum(axis=1) / 3))
    assert search.best_params_ == {"treeregressor__max_rank": 2} and search.best_score_ > 0.999


def test_a_density_scores_and_draws_like_its_data():
    x = np.random.default_rng(0).multivariate_normal([0, 5], [[1, 0.8], [0.8, 1]], 1500)
    with pytest.warns(tn.AccuracyWarning, match="Gaussian"):  # rank 1 cannot hold the correlation
        search = GridSearchCV(TreeDensity(), {"max_rank": [1, 8]}, cv=2).fit(x)
    assert search.best_score_ == pytest.approx(-np.log(2 * np.pi * np.e * 0.6), abs=0.1)
    draws = search.best_estimator_.sample(4000, random_state=0)
    assert np.allclose(draws.mean(axis=0), [0, 5], atol=0.1) and np.corrcoef(draws.T)[0, 1] > 0.7


def test_results_are_in_the_order_of_the_columns_whatever_the_tree_s():
    frame = pytest.importorskip("pandas").DataFrame(np.random.default_rng(0).random((300, 2)) + np.array([0, 5]))
    frame.columns, tree = ["a", "b"], tn.Tree.chain(["b", "a"])
    model = TreeRegressor(tree=tree).fit(frame, 2 * frame.a)
    assert np.allclose(model.predict(frame), 2 * frame.a) and np.allclose(model.feature_importances_, [1, 0])
    assert np.allclose(TreeDensity(tree=tree).fit(frame).sample(500, 0).mean(axis=0), [0.5, 5.5], atol=0.1)
