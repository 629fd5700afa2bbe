import tracemalloc

import numpy as np
import pytest

import treenet as tn
from treenet.data import keeping
from treenet.sketching import Samples, sketch_density

ROWS = np.tanh(np.random.default_rng(0).normal(size=(40_000, 3)).cumsum(axis=1))


def fitted(source):
    return sketch_density(source, tn.Tree.chain(3), tn.Legendre(3), sketch=tn.ClusterSketch(size=16)).tensor.to_dense()


def refilled():
    buffer = np.empty((1000, 3))
    for chunk in np.split(ROWS, 40):
        buffer[:] = chunk
        yield buffer


def test_every_kind_of_source_gives_the_same_fit(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    expected = fitted(ROWS)
    uneven = np.split(ROWS, [1, 1, 777, 30_000])
    for source in (
        np.load(tmp_path / "rows.npy", mmap_mode="r"),
        np.asfortranarray(ROWS),
        ROWS.tolist(),
        uneven,
        refilled,
    ):
        np.testing.assert_array_equal(fitted(source), expected)


def test_memory_does_not_grow_with_the_number_of_rows():
    def peak(chunks):
        tracemalloc.start()
        fitted(lambda: (ROWS for _ in range(chunks)))
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    assert peak(40) < peak(4) + 10 * ROWS.nbytes


def test_a_source_that_cannot_be_read_twice_is_refused():
    with pytest.raises(TypeError, match="iterator"):
        fitted(iter([ROWS]))
    lengths = iter(range(9000, 0, -1))
    with pytest.raises(ValueError, match="the same every time"):
        fitted(lambda: iter([ROWS[: next(lengths)]]))


def test_a_bad_value_is_located_in_the_whole_source():
    rows = ROWS.copy()
    rows[33_333, 2] = np.inf
    with pytest.raises(ValueError, match="inf at row 33333, column 2"):
        fitted(np.split(rows, 8))


def test_a_split_parts_the_rows_and_leaves_a_gap():
    rest, held = Samples(np.arange(40_000.0)[:, None]).split(4000, run=500, gap=50)
    kept, out = rest.head(10**6).rows[:, 0], held.rows[:, 0]
    assert (len(kept), len(out)) == (36_000, 3200)
    assert np.abs(kept[np.searchsorted(kept, out)] - out).min() == 51
    assert np.abs(kept[np.searchsorted(kept, out) - 1] - out).min() == 51


def test_a_subsample_spans_sorted_data():
    head = Samples(np.arange(200_000.0)[:, None]).head(2000).rows
    assert 1900 < len(head) <= 2000
    assert np.histogram(head, 4, (0, 200_000))[0].min() > 250


@pytest.mark.parametrize("kept_bytes", [0, 2**30])
def test_generated_rows_are_made_once_and_leave_no_files(kept_bytes, monkeypatch, tmp_path):
    monkeypatch.setattr(keeping, "_KEPT_BYTES", kept_bytes)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    calls = []

    def make(start, stop):
        calls.append(start)
        return ROWS[start:stop]

    with Samples.generated(make, len(ROWS), range(3)) as samples:
        np.testing.assert_array_equal(fitted(samples), fitted(ROWS))
        assert len(list(tmp_path.rglob("*.rows"))) == (0 if kept_bytes else 3)
    assert sorted(calls) == [0, 16384, 32768]
    assert not list(tmp_path.iterdir())


def test_a_survey_counts_the_weighted_rows_in_a_box():
    rows = np.column_stack([ROWS[:, 0], np.arange(40_000), np.r_[np.zeros(39_990), np.full(10, 0.5)]])
    weights, box = np.arange(40_000) % 3, np.array([[0, 1], [-np.inf, np.inf], [0, 1]])
    survey, keep = Samples(rows, weights=weights).survey(box), (weights > 0) & (rows[:, 0] >= 0)
    assert (survey.rows, survey.count, survey.outside) == (40_000, keep.sum(), (weights > 0).sum() - keep.sum())
    assert survey.effective_count == pytest.approx(weights[keep].sum() ** 2 / (weights[keep] ** 2).sum())
    np.testing.assert_array_equal(survey.ranges.T, [rows[keep].min(axis=0), rows[keep].max(axis=0)])
    assert survey.fractional.tolist() == [True, False, True]


def test_a_weighted_subsample_is_ordered_and_unbiased():
    rows = np.arange(100_000.0)
    block = Samples(rows, weights=rows**2).subsample(5000, np.random.SeedSequence(0))
    assert 4700 < len(block.rows) < 5300 and np.all(np.diff(block.rows[:, 0]) > 0)
    assert np.average(block.rows[:, 0], weights=block.weights) == pytest.approx(75_000, rel=0.01)


def test_a_block_splits_as_samples_do():
    rest, held = Samples(ROWS).head(10**6).split(4000, run=500, gap=50)
    samples, expected = Samples(ROWS).split(4000, run=500, gap=50)
    np.testing.assert_array_equal(held.rows, expected.rows)
    np.testing.assert_array_equal(rest.rows, samples.head(10**6).rows)
