"""Every container gives the rows that the plain array gives."""

import numpy as np
import pytest

from treenet.bases import Fourier, Legendre, Mapped
from treenet.data import Samples, as_samples, warn_if_degrees
from treenet.errors import AccuracyWarning
from treenet.inputs import aligned, as_floats, as_points
from treenet.markov.learning.trajectories import read_trajectories

pd, xr, da = (pytest.importorskip(name) for name in ("pandas", "xarray", "dask.array"))

ROWS = np.random.default_rng(0).normal(size=(600, 2))
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])
DATASET = xr.Dataset({"a": ("n", ROWS[:, 0]), "b": ("n", ROWS[:, 1])})
LAZY = da.from_array(ROWS, chunks=(70, 1))


def dask_frame():
    return pytest.importorskip("dask.dataframe", exc_type=ImportError).from_pandas(FRAME.astype({"b": "Float64"}), 3)


NAMED = {
    "frame": lambda: FRAME,
    "dict": lambda: {"a": ROWS[:, 0], "b": ROWS[:, 1].tolist()},
    "dict of series": lambda: {"a": FRAME["a"], "b": FRAME["b"][::-1]},
    "records": lambda: FRAME.to_records(index=False),
    "dataset": lambda: DATASET,
    "lazy dataset": lambda: DATASET.chunk(100),
    "chains": lambda: xr.Dataset(
        {"a": (("chain", "draw"), ROWS[:, 0].reshape(2, -1)), "b": (("draw", "chain"), ROWS[:, 1].reshape(2, -1).T)}
    ),
    "data array": lambda: xr.DataArray(ROWS, dims=("n", "v"), coords={"v": ["a", "b"]}),
    "dask frame": dask_frame,
}
UNNAMED = {
    "data array": lambda: xr.DataArray(ROWS, dims=("time", "index")),
    "lazy data array": lambda: xr.DataArray(LAZY),
    "dask": lambda: LAZY,
    "unknown lengths": lambda: LAZY[LAZY[:, 0] < 99],
    "unmasked": lambda: np.ma.masked_array(ROWS),
    "groups": lambda: FRAME.assign(run=np.arange(600) // 250).groupby("run"),
}


@pytest.mark.parametrize("make", [*NAMED.values(), *UNNAMED.values()], ids=[*NAMED, *UNNAMED])
def test_rows_and_fingerprint_do_not_depend_on_the_container(make):
    samples = as_samples(make())
    np.testing.assert_array_equal(samples.head(600).rows, ROWS)
    assert samples.fingerprint() == Samples(ROWS).fingerprint() != Samples(ROWS[::-1]).fingerprint()


@pytest.mark.parametrize("make", NAMED.values(), ids=NAMED)
def test_columns_are_matched_by_name(make):
    np.testing.assert_array_equal(as_points(make(), ["b", "a"])[0], ROWS[:, ::-1])
    np.testing.assert_array_equal(Samples(make(), ["b", "a"]).head(600).rows, ROWS[:, ::-1])


def test_flat_sources_are_one_column():
    for source in (FRAME["a"], DATASET["a"], LAZY[:, 0], FRAME.groupby(np.arange(600) // 250)["a"]):
        np.testing.assert_array_equal(as_samples(source).head(600).rows, ROWS[:, :1])


def test_a_dict_of_numbers_is_a_point_and_ragged_columns_are_refused():
    points, single = as_points({"b": 2, "a": 1}, ["a", "b"])
    assert single and points.tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="of one length"):
        Samples({"a": [1, 2], "b": [1, 2, 3]})


def test_only_a_fit_sorts_integer_labels():
    frame = pd.DataFrame(ROWS, columns=[5, 2])
    assert (Samples(frame).variables, as_samples(frame).variables) == ((5, 2), (2, 5))


def test_masked_values_are_refused_in_any_nesting():
    masked = np.ma.masked_greater(ROWS, 2)
    boxed = np.empty(2, object)
    boxed[:] = 1.0, np.ma.masked
    for values in (masked, list(masked), [[1.0, np.ma.masked]], (masked, masked), boxed, da.from_array(masked)):
        with pytest.raises(ValueError, match="masked"):
            as_floats(values, "x")
    for source in ({"a": masked[:, 0]}, [masked], da.from_array(masked, chunks=100)):
        with pytest.raises(ValueError, match="masked"):
            Samples(source).survey()


def test_weights_follow_the_index():
    weights = np.exp(FRAME["a"])
    part = FRAME.sort_values("b")[:400]
    for source in (part, [part[:100], part[100:]], part.groupby(part["b"].to_numpy() > 0), dict(part.items())):
        block = Samples(source, weights=weights).head(600)
        np.testing.assert_allclose(block.weights, np.exp(block.rows[:, 0] - block.rows[:, 0].max()))
    dated = FRAME.set_index(pd.date_range("2020", periods=600))
    assert aligned(weights, dated, "weights") is weights
    with pytest.raises(ValueError, match="index of weights lacks labels"):
        Samples(dated, weights=dated["a"].abs().shift(1, freq="D"))


def test_swapped_axes_are_named():
    with pytest.raises(ValueError, match="axes look swapped"):
        as_samples(ROWS.T)
    with pytest.raises(ValueError, match="axes look swapped"):
        as_points(ROWS.T, range(2))
    with pytest.warns(AccuracyWarning, match="axes look swapped"):
        as_samples(ROWS.reshape(12, 100))


@pytest.mark.filterwarnings("error")
def test_degrees_are_told_from_radians_that_wind():
    rng = np.random.default_rng(1)
    noise, walk = rng.normal(size=4000), rng.normal(size=4000).cumsum()
    wells = 2 * np.pi * rng.integers(-9, 9, 4000) + noise / 2
    for radians in (noise, 0.3 * walk, walk, 0.3 * walk + 2 * np.arange(4000), wells, rng.uniform(0, 6.3, 4000)):
        warn_if_degrees(radians[:, None], [Fourier(3)], ["phi"])
    for degrees in (40 * noise, 60 + 5 * noise, (10 * walk) % 360, 20 * walk, (walk - walk.mean()) % 360):
        warn_if_degrees(degrees[:, None], [Fourier(3, (0, 360))], ["phi"])
        with pytest.warns(AccuracyWarning, match="'phi'.*degrees"):
            warn_if_degrees(degrees[:, None], [Fourier(3)], ["phi"])


def test_groups_in_any_form_lose_their_key_and_keep_their_weights():
    table = FRAME.assign(run=np.tile([7, 8], 300))
    dated = FRAME.set_index(pd.date_range("2020", periods=600, freq="h"))
    for source in (table.groupby("run"), list(table.groupby(["run"])), dated.resample("5D")):
        samples = as_samples(source)
        assert samples.variables == ("a", "b")
        np.testing.assert_array_equal(np.sort(samples.head(600).rows, axis=0), np.sort(ROWS, axis=0))
    block = as_samples(table.groupby("run"), weights=FRAME["a"] > 0).head(600)
    np.testing.assert_array_equal(block.weights, block.rows[:, 0] > 0)
    with pytest.raises(ValueError, match="groupby reorders"):
        as_samples(table.groupby("run"), weights=ROWS[:, 0] > 0)


def test_bags_and_delayed_tables_are_read_as_rows():
    import dask.bag

    with dask.config.set(scheduler="synchronous"):
        for source in (dask.bag.from_sequence(ROWS.tolist(), npartitions=3), dask.delayed(FRAME)):
            np.testing.assert_array_equal(as_samples(source).head(600).rows, ROWS)


def test_a_transposed_frame_and_a_column_of_run_labels_are_named():
    with pytest.raises(ValueError, match="axes look swapped"):
        read_trajectories(FRAME.T, None)
    with pytest.warns(AccuracyWarning, match=r"groupby\('run_id'\)"):
        read_trajectories(FRAME.assign(run_id=np.repeat([1, 2], 300)), None)


def test_rows_with_names_are_matched_by_them():
    turned = FRAME[["b", "a"]][:3]
    for rows in (turned.to_dict("records"), list(turned.itertuples()), [row for _, row in turned.iterrows()]):
        np.testing.assert_array_equal(as_points(rows, "ab")[0], ROWS[:3])
    for row in (xr.DataArray(turned)[0], next(turned.itertuples(index=False))):
        point, single = as_points(row, "ab")
        assert single and (point == ROWS[:1]).all()


def test_groups_are_not_paired_with_a_whole_table():
    with pytest.raises(ValueError, match="x0 and xt cannot be paired"):
        Samples.side_by_side({"x0": FRAME.groupby(np.arange(600) % 2), "xt": FRAME}).head(600)


def test_the_weights_of_a_marginal_follow_the_index():
    weights = np.exp(FRAME["a"])
    plain, turned = (Mapped.from_samples(Legendre(2), FRAME["a"], weights=w) for w in (weights.values, weights[::-1]))
    assert plain == turned
