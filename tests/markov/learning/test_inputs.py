"""Data and options as people bring them to the fits."""

import numpy as np
import pytest
from scipy.signal import lfilter

from treenet import markov
from treenet.errors import AccuracyWarning

SMALL = {"degree": 6, "max_rank": 6}
RUN = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(4000, 2)), axis=0) * [1, 10]


def test_integer_column_names_in_any_order():
    frame = pytest.importorskip("pandas").DataFrame(RUN, columns=[5, 2])
    for op in (markov.fit_trajectories(frame, **SMALL), markov.fit_operator(frame[:-1], frame[1:], **SMALL)):
        assert op.tree.variables == (2, 5)
        np.testing.assert_allclose(op.mean([10, -1]), [5, -0.5], rtol=0.25)


def test_empty_trajectories_are_skipped_and_an_object_array_is_a_list():
    runs = [RUN[:2500], RUN[2500:]]
    expected = markov.fit_trajectories(runs, **SMALL).mean(RUN[0])
    with pytest.warns(AccuracyWarning, match="skipped 2 of 4"):
        np.testing.assert_array_equal(markov.fit_trajectories([[], *runs, []], **SMALL).mean(RUN[0]), expected)
    np.testing.assert_array_equal(markov.fit_trajectories(np.array(runs, object), **SMALL).mean(RUN[0]), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sde: markov.fit_operator(RUN, RUN, rank=3), "no option 'rank'.*max_rank"),
        (lambda sde: markov.learn_evolution(sde, rank=3), "no option 'rank'.*max_rank"),
        (lambda sde: markov.learn_operator(sde, t=[0.5, 1]), "t must be one time.*learn_evolution"),
        (lambda sde: markov.learn_operator(sde, t0=None), "t0 must be a number"),
        (lambda sde: markov.fit_trajectories("run.npy"), "must be an array"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(TypeError, match=message):
        call(markov.OrnsteinUhlenbeck(np.eye(2), 1))
