import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from cluster_drifts import Logged

import treenet as tn
from treenet import markov
from treenet.sketching import Samples

POINTS = np.random.default_rng(0).uniform(-1, 1, (20, 4))
SKETCH = tn.ClusterSketch(size=24, kinds="xxxxyyyy")


def means(drift, executor=None, **options):
    options = {"degree": 4, "max_rank": 4, "n_paths": 70_000, "sketch": SKETCH} | options
    return markov.learn_operator(markov.SDE(drift, 1.0, 4), (-1, 1), 0.5, 0.25, executor=executor, **options).mean(
        POINTS
    )


@pytest.fixture(scope="module")
def local():
    return means(lambda x, t: -x)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def simulated_elsewhere(folder):
    processes = {int(path.stem) for path in folder.glob("*.pid")}
    return bool(processes) and os.getpid() not in processes


@pytest.mark.parametrize("threads", ["1", "3"])
def test_the_number_of_threads_does_not_matter(local, threads, monkeypatch):
    monkeypatch.setenv("TREENET_NUM_THREADS", threads)
    np.testing.assert_allclose(means(lambda x, t: -x), local, atol=1e-10)


def test_executors_give_the_local_result(local, tmp_path):
    with ThreadPoolExecutor(3) as threads:
        np.testing.assert_allclose(means(lambda x, t: -x, threads), local, atol=1e-10)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        np.testing.assert_allclose(means(Logged(tmp_path), processes), local, atol=1e-10)
    assert simulated_elsewhere(tmp_path)


def test_a_cluster_gives_the_local_result(local, client, tmp_path):
    np.testing.assert_allclose(means(Logged(tmp_path), client), local, atol=1e-10)
    assert simulated_elsewhere(tmp_path)


def test_a_cluster_trains_the_same_latent_kernel(client, tmp_path):
    options = {"method": "latent", "n_paths": 3000}
    np.testing.assert_allclose(means(Logged(tmp_path), client, **options), means(lambda x, t: -x, **options), atol=1e-5)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_dask_arrays_are_samples(client, on_cluster):
    import dask.array

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (20_000, 4))
    y = x / 2 + rng.normal(size=x.shape)
    options = {"domain": (-1, 1), "degree": 4, "max_rank": 4, "sketch": SKETCH}
    lazy = dask.array.from_array(x, chunks=(3000, 2)), dask.array.from_array(y, chunks=7000)
    op = markov.fit_operator(*lazy, executor=client if on_cluster else None, **options)
    np.testing.assert_allclose(op.mean(POINTS), markov.fit_operator(x, y, **options).mean(POINTS), atol=1e-10)


def test_a_worker_that_dies_while_simulating_changes_nothing(local, client, tmp_path):
    np.testing.assert_allclose(means(Logged(tmp_path, fatal=True), client), local, atol=1e-10)
    assert (tmp_path / "died").exists()


def test_shards_lost_between_passes_are_made_again(client):
    def make(start, stop):
        return np.arange(start, stop, dtype=float)[:, None]

    with Samples.generated(make, 200_000, [0], executor=client) as samples:
        assert samples.total(lambda block: block.rows.sum()) == 199_999 * 100_000
        held = client.has_what()
        client.restart_workers([max(held, key=lambda worker: len(held[worker]))])
        assert samples.total(lambda block: block.rows.sum()) == 199_999 * 100_000


def test_workers_add_up_their_own_shards_before_anything_travels(client):
    def sent():
        return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())

    client.wait_for_workers(2)
    with Samples.generated(lambda a, b: np.ones((b - a, 1)), 60 * 16384, [0], executor=client) as samples:
        count, before = samples.summary().count, sent()
        assert (samples.total(lambda block: np.full(10**6, block.rows.sum())) == count).all()
        assert sent() - before < 10 * 8e6  # of the 60 results


def test_rows_gathered_from_a_cluster_keep_their_order(client):
    def slow_start(block):
        time.sleep(0.3 * (block.start == 0))
        return block

    rows = np.arange(100_000.0)[:, None]
    held = [Samples(rows, executor=executor).map(slow_start).split(100)[1].rows for executor in (None, client)]
    np.testing.assert_array_equal(*held)


def test_neighbouring_shards_are_made_on_different_workers(client):
    def make(start, stop):
        time.sleep(0.2)
        return np.full((stop - start, 1024), float(os.getpid()))

    with Samples.generated(make, 8 * 1024, range(1024), executor=client) as samples:
        makers = dict(samples.total(lambda block: [(block.start, block.rows[0, 0])]))
    assert len(makers) == 8
    assert makers[0] != makers[1024]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_large_model_travels_without_a_warning(client):
    table, samples = np.ones(2**21), Samples(np.ones((50, 2)), executor=client)
    assert samples.total(lambda block: block.rows.sum() * table.mean()) == 100
    assert samples.inspect(lambda block: block.rows.sum() * table.mean(), 50) == 100
