"""Which frames are paired. A frame's value is its time, so a pair that spans a gap shows."""

import numpy as np
import pytest
from scipy.signal import lfilter

import treenet as tn
from treenet import markov
from treenet.markov.learning.trajectories import lagged_pairs, read_trajectories

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error", "ignore:The `squeeze` kwarg")  # old xarray, of every groupby

N = 200
KEEP = np.random.default_rng(0).random(N) > 0.3
TICKS = np.arange(N, dtype=float)
INDEXES = {
    "rows": pd.RangeIndex(N),
    "rounded": pd.Index(np.float32(0.1) * np.arange(N, dtype="f4"), name="t"),
    "hours": pd.date_range("2021-03-25", periods=N, freq="60min", tz="Europe/Paris"),
    "local days": pd.date_range("2021-03-01", periods=N, freq="D", tz="Europe/Paris"),
    "months": pd.date_range("2001", periods=N, freq="MS"),
    "weekdays": pd.bdate_range("2001", periods=N),
    "periods": pd.period_range("2001", periods=N, freq="Q"),
    "durations": pd.to_timedelta(5 * TICKS, unit="ms"),
    "dates": pd.Index(pd.date_range("2001", periods=N).date),
    "text": pd.date_range("2001", periods=N).strftime("%Y-%m-%d"),
}


def pairs(data, lag=1, **options):
    return np.concatenate(list(lagged_pairs(read_trajectories(data, None, **options).runs, lag)))


def unbroken(keep, lag=1):
    return [[t, t + lag] for t in range(N - lag) if keep[t : t + lag + 1].all()]


@pytest.mark.parametrize("name", INDEXES)
def test_only_gaps_split_a_trajectory(name):
    frame = pd.DataFrame({"u": TICKS}, index=INDEXES[name])
    assert len(pairs(frame)) == len(pairs(frame.iloc[list(range(N))])) == N - 1
    assert pairs(frame[KEEP], 2).tolist() == unbroken(KEEP, 2)
    assert pairs(frame["u"][KEEP]).tolist() == unbroken(KEEP)
    if name != "rows":
        assert pairs(frame[KEEP].sample(frac=1, random_state=0)).tolist() == unbroken(KEEP)


def test_missing_rows_split_if_asked():
    holed = np.where(KEEP, TICKS, np.nan)[:, None]
    with pytest.raises(ValueError, match="missing='split'"):
        pairs(holed)
    for data in (holed, np.ma.masked_invalid(holed), pd.DataFrame(holed).astype("Float64"), {"u": holed[:, 0]}):
        assert pairs(data, missing="split").tolist() == unbroken(KEEP)


def test_several_runs_in_one_container():
    values = np.stack([TICKS, 1000 + TICKS])
    expected = [[1000 * run + t, 1000 * run + t + 1] for run in (0, 1) for t, _ in unbroken(KEEP)]
    array = xr.DataArray(values, dims=("run", "time"), coords={"time": INDEXES["months"]}, name="u")[:, KEEP]
    long = array.to_dataframe()
    runs = [group.droplevel("run") for _, group in long.groupby("run")]
    for data in (
        array,
        array.T,
        array.chunk(),
        array.to_dataset(),
        array.expand_dims("site"),
        array.groupby("run"),
        long,
        long.swaplevel().sort_index(),
        long.reset_index().groupby("run"),
        long.reset_index().sort_values(["time", "run"]).groupby("run"),
        pd.concat(runs),
        dict(enumerate(runs)),
    ):
        assert pairs(data).tolist() == expected


def test_interleaved_groups_of_unequal_lengths_are_whole():
    table = pd.DataFrame({"run": [*[0, 1] * 50, *[0] * 30]})
    table["u"] = table.groupby("run").cumcount()
    assert len(pairs(table.groupby("run"))) == 79 + 49


def test_times_that_cannot_be_trusted_are_named():
    frame = pd.DataFrame({"u": TICKS})
    with pytest.raises(ValueError, match=r"repeat.*groupby"):
        pairs(frame.set_index(pd.Index(TICKS // 2, name="time")))
    for data, message in (
        (frame.set_index(np.random.default_rng(0).exponential(size=N).cumsum()), "unevenly spaced"),
        ([frame.set_index(TICKS), frame[:50].set_index(2 * TICKS[:50])], "unevenly spaced"),
        (frame.sample(frac=1, random_state=0), "out of order"),
        (frame.assign(time=TICKS), "looks like the time"),
    ):
        with pytest.warns(tn.AccuracyWarning, match=message):
            pairs(data)


def test_a_lag_is_whole_up_to_rounding_or_a_duration():
    read = read_trajectories(pd.Series(TICKS, INDEXES["hours"]), None)
    assert [read.frames(lag) for lag in (0.3 / 0.1, pd.Timedelta(hours=3), np.timedelta64(180, "m"))] == [3, 3, 3]
    for lag in (2.5, pd.Timedelta(minutes=90)):
        with pytest.raises(ValueError, match="lag"):
            read.frames(lag)


@pytest.mark.parametrize(("paths", "frames"), [(200, 41), (4, 3000), (3000, 5), (40, 40)])
@pytest.mark.parametrize("memory", [0.0, 0.7, 0.99])
def test_swapped_axes_are_named_and_sorted_starts_are_not(paths, frames, memory):
    noise = np.sqrt(1 - memory**2) * np.random.default_rng(0).normal(size=(paths, frames, 2))
    noise[:, 0] = np.linspace(-2, 2, paths)[:, None]
    x = lfilter([1], [1, -memory], noise, axis=1)
    pairs(x), pairs(x[:, :2])
    if memory:
        x = x[np.random.default_rng(1).permutation(paths)]
        with pytest.warns(tn.AccuracyWarning, match="swapaxes"):
            pairs(x.swapaxes(0, 1))


def test_a_fit_sees_the_true_step_and_names_degrees():
    x = lfilter([0.8], [1, -0.6], np.random.default_rng(0).normal(size=8000))
    series = pd.Series(x, pd.date_range("2000", periods=8000, freq="D")).sample(frac=0.6, random_state=0)
    op = markov.fit_trajectories(series, degree=6, max_rank=6)
    np.testing.assert_allclose(op.mean([[-1.0], [1.0]])[:, 0], [-0.6, 0.6], atol=0.08)
    with pytest.raises(tn.AccuracyWarning, match="degrees"):
        markov.fit_trajectories(40 * x, basis=tn.Fourier(4))
