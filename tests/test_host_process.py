"""The process that calls treenet is left as it was found, and its limits cost time but never the result."""

import io
import multiprocessing
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import worker_tasks as tasks
from threadpoolctl import threadpool_info, threadpool_limits

from treenet.data import Samples, executor_map, keeping
from treenet.errors import AccuracyWarning, warn
from treenet.runtime import progress_bar, raise_if_cancelled, single_threaded, stages, thread_map


def python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def blas_threads():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def test_the_blas_limit_is_lifted_by_whichever_thread_leaves_last():
    import scipy.linalg  # noqa: F401

    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        outer = threadpool_limits(2, "blas")
        with threadpool_limits(limits=None):  # gives up this thread's hold on the limit, but undoes nothing
            pass
        try:
            before, a, b = blas_threads(), single_threaded(), single_threaded()
            first.submit(a.__enter__).result()
            second.submit(b.__enter__).result()
            first.submit(a.__exit__, None, None, None).result()
            assert second.submit(blas_threads).result() <= {1}
            second.submit(b.__exit__, None, None, None).result()
            assert blas_threads() == before
            with threadpool_limits(1, "blas"):
                assert blas_threads() <= {1}
        finally:
            with outer:
                pass


def test_bars_start_no_thread_and_fix_no_start_method():
    python("""
import multiprocessing, threading
from treenet.runtime import progress_bar
for progress in (False, True):
    with progress_bar(3, "work", progress) as bar:
        bar.update()
assert threading.active_count() == 1 and multiprocessing.get_start_method(allow_none=True) is None
""")


class Writer:
    def write(self, text):
        pass

    def flush(self):
        pass


@pytest.mark.parametrize("progress", [None, False, True])
def test_any_stderr_will_do(progress, monkeypatch):
    closed = io.StringIO()
    closed.close()
    for stream in (None, Writer(), closed):
        monkeypatch.setattr(sys, "stderr", stream)
        with stages(progress):
            assert Samples(np.ones((5, 1))).survey(progress=progress).count == 5
        assert Samples(np.ones((5, 1))).survey(progress=progress).count == 5


def test_stages_share_one_bar(capsys):
    with stages(True), progress_bar(4, "outer", None) as outer:
        outer.update(3)
        with progress_bar(9, "inner", None) as inner, progress_bar(9, "hidden", False) as hidden:
            hidden.update(5)
            assert inner is outer and (inner.n, inner.total) == (0, 9)
            inner.refresh()
        assert (outer.n, outer.total) == (3, 4)
    shown = capsys.readouterr().err
    assert "inner" in shown and "hidden" not in shown and "\n" not in shown


def test_a_numba_cache_that_vanishes_costs_only_time(tmp_path):
    pytest.importorskip("numba")
    (tmp_path / "kernel.py").write_text(
        "from treenet.runtime import kernel_decorator\n@kernel_decorator()\ndef twice(x):\n    return 2 * x\n"
    )
    code = f"""
import os, shutil, sys
sys.path.insert(0, {str(tmp_path)!r})
from kernel import twice
shutil.rmtree(os.environ["NUMBA_CACHE_DIR"], ignore_errors=True)
open(os.environ["NUMBA_CACHE_DIR"], "w").close()
assert twice(2) == 4
"""
    python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache"))


@pytest.fixture(scope="module", params=["local", "threads", "processes", "dask"])
def executor(request):
    if request.param == "local":
        yield None
    elif request.param == "dask":
        distributed = pytest.importorskip("distributed")
        options = {"processes": False, "n_workers": 1, "dashboard_address": None, "protocol": "inproc://"}
        with distributed.Client(set_as_default=False, **options) as client:
            yield client
    else:
        spawning = partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn"))
        with (ThreadPoolExecutor if request.param == "threads" else spawning)(1) as pool:
            yield pool


def test_the_executor_loop_keeps_order_and_relays_warnings(executor):
    with pytest.warns(Warning) as seen:
        assert list(executor_map(tasks.doubled_with_warnings, range(7), executor)) == list(range(0, 14, 2))
    assert [(str(w.message), w.filename) for w in seen if w.category is AccuracyWarning] == [("item 0", __file__)]
    assert any(w.category is RuntimeWarning for w in seen)


def test_warnings_of_generated_rows_are_given_once(executor):
    with (
        pytest.warns(AccuracyWarning) as seen,
        Samples.generated(tasks.rows, 40_000, [0], executor=executor) as samples,
    ):
        assert samples.survey().high == 39_999
        assert len(samples.head(100).rows) > 90
        assert sum(part.survey().count for part in samples.rounds(2)) == 40_000
    assert len(seen) == 1


@pytest.mark.parametrize("kept_bytes", [0, 2**30])
@pytest.mark.parametrize("kind", ["array", "stream", "dask"])
def test_stored_rows_are_mapped_once_and_rounds_cover_them(executor, kind, kept_bytes, monkeypatch, tmp_path):
    monkeypatch.setattr(keeping, "_KEPT_BYTES", kept_bytes)
    rows, reads = np.arange(40_000.0)[:, None], []
    source = {"array": rows, "stream": lambda: reads.append(1) or np.split(rows, 5)}.get(kind)
    source = pytest.importorskip("dask.array").from_array(rows, 15_000) if source is None else source
    samples = Samples(source, weights=1 + rows[:, 0], executor=executor).map(partial(tasks.negated, tmp_path))
    with samples.stored(len(rows)) as stored:
        assert stored.survey().low == -39_999
        reads.clear()
        blocks = [part.head(10**6) for part in stored.rounds(2)]
    assert [len(block.rows) for block in blocks] == [32_768, 7232]
    np.testing.assert_array_equal(np.concatenate([block.rows for block in blocks]), -rows)
    np.testing.assert_array_equal(np.concatenate([block.weights for block in blocks]), (1 + rows[:, 0]) / 40_000)
    if kept_bytes or kind == "dask" or not hasattr(executor, "scheduler"):
        assert len(list(tmp_path.iterdir())) == 3 and not reads


@pytest.mark.parametrize("window", [1, 2**28])
def test_a_dask_chunk_is_computed_once_a_pass(executor, window, monkeypatch, tmp_path):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    monkeypatch.setattr("treenet.data.dask_arrays._WINDOW_BYTES", window)
    chunks = [dask.delayed(tasks.ones)(tmp_path, 50_000, i) for i in range(3)]
    samples = Samples(da.concatenate([da.from_delayed(c, (50_000, 1), float) for c in chunks]), executor=executor)
    before = dask.config.get("scheduler", None)
    assert sum(part.survey().count for part in samples.rounds(2)) == 150_000
    assert len(list(tmp_path.iterdir())) == 3 and dask.config.get("scheduler", None) == before


def test_persisted_chunks_are_read_with_any_executor(executor):
    if not hasattr(executor, "scheduler"):
        pytest.skip("only a cluster holds chunks")
    x = executor.persist(pytest.importorskip("dask.array").arange(1000.0, chunks=300))
    with ThreadPoolExecutor(1) as pool:
        assert [Samples(x, executor=other).survey().high for other in (None, pool, executor)] == [999] * 3


@pytest.mark.filterwarnings("ignore::treenet.errors.AccuracyWarning")
def test_rows_outlive_their_temporary_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(keeping, "_KEPT_BYTES", 0)
    for folder in (tmp_path / "missing", tmp_path):
        monkeypatch.setattr("tempfile.tempdir", str(folder))
        with Samples(np.arange(40_000.0)).stored(40_000) as samples:
            first = samples.head(10**6).rows
            for file in tmp_path.rglob("1.rows"):
                file.unlink()
            np.testing.assert_array_equal(samples.head(10**6).rows, first)


def test_an_interrupt_stops_the_other_threads(monkeypatch):
    monkeypatch.setenv("TREENET_NUM_THREADS", "2")
    started, before = [], set(threading.enumerate())

    def work(item):
        started.append(item)
        if not item:
            raise KeyboardInterrupt
        while True:
            raise_if_cancelled()
            time.sleep(0.001)

    with pytest.raises(KeyboardInterrupt):
        list(thread_map(work, range(1000)))
    assert len(started) <= 3 and set(threading.enumerate()) <= before


def test_different_warnings_of_threads_all_arrive(monkeypatch):
    monkeypatch.setenv("TREENET_NUM_THREADS", "2")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        list(thread_map(warn, ["one", "other", "one"]))
    assert [str(w.message) for w in seen] == ["one", "other"]


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_tasks_that_run_on_an_executor_end_when_the_caller_stops(kind, tmp_path):
    def items():
        yield tmp_path
        while not (tmp_path / "began").exists():
            time.sleep(0.01)
        raise KeyboardInterrupt

    pool = ThreadPoolExecutor(1) if kind == "threads" else ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(KeyboardInterrupt):
        list(executor_map(tasks.wait_to_be_cancelled, items(), pool))
    assert not (tmp_path / "finished").exists()
