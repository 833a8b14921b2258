"""Data on disk, in batches, on a cluster, and with many channels."""

import os
import signal

import dask.array as da
import h5py
import joblib
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

from linocs_ssm import LinearLinocs, bootstrap, load, synthetic
from linocs_ssm.data import diagnostics, pieces
from linocs_ssm.linear import reading, stream

FIXED = {"horizon": 6, "anchor": "denoised", "ridge": 0.01, "lags": 2, "input_lags": 4}
Y = synthetic.sparse_network(3000, n_channels=3, random_state=0).y * [1, 20, 0.1] + 100
U = np.random.default_rng(0).normal(5, 2, (3000, 1))


def assert_same(model, expected):
    for name in ("A_", "b_", "B_", "noise_variance_"):
        np.testing.assert_allclose(getattr(model, name), getattr(expected, name), rtol=1e-4, atol=1e-6)


class Watched:
    """An array that can only be sliced, and remembers its longest slice."""

    shape, dtype, longest = Y.shape, Y.dtype, 0

    def __getitem__(self, rows):
        self.longest = max(self.longest, len(Y[rows]))
        return Y[rows]


@pytest.mark.parametrize("options", [FIXED, {"max_horizon": 6}], ids=["fixed", "chosen"])
def test_arrays_on_disk_are_read_in_pieces_and_give_the_same_fit(options, tmp_path, monkeypatch):
    expected = LinearLinocs(**options).fit(Y, inputs=U)
    monkeypatch.setattr(pieces, "PIECE_CELLS", 1000)
    monkeypatch.setattr(reading, "SAMPLE_CELLS", 3000)
    monkeypatch.setattr(diagnostics, "SAMPLE_ROWS", 1000)
    np.save(tmp_path / "y.npy", Y)
    zarr.save(tmp_path / "y.zarr", Y)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        watched, table = Watched(), file.create_dataset("y", data=Y)
        for X in (np.load(tmp_path / "y.npy", mmap_mode="r"), zarr.open(tmp_path / "y.zarr"), table, watched):
            assert_same(LinearLinocs(**options).fit(X, inputs=U), expected)
    assert watched.longest <= len(Y) / 3


@pytest.mark.parametrize("cells", [1000, 10**9], ids=["many batches", "one batch"])
def test_an_iterable_of_trials_gives_the_fit_of_their_list(cells, monkeypatch):
    monkeypatch.setattr(stream, "BATCH_CELLS", cells)
    trials, inputs = np.split(Y, 10), np.split(U, 10)

    def refilled():
        buffer = np.empty((300, 3))
        for trial in trials:
            buffer[:] = trial
            yield buffer

    expected = LinearLinocs(**FIXED).fit(trials, inputs=inputs)
    assert_same(LinearLinocs(**FIXED).fit(refilled(), inputs=iter(inputs)), expected)


@pytest.mark.parametrize("continues", [False, True])
def test_partial_fit_gives_the_fit_of_all_its_batches_even_across_a_save(continues, tmp_path):
    y = Y.copy()
    y[:100, 2], y[700] = 100, np.nan  # a channel that wakes after the first batch
    trials, inputs = (np.split(array, [100, 1500, 1502, 1503]) for array in (y, U))
    with pytest.warns(UserWarning, match="constant"):
        model = LinearLinocs(**FIXED).partial_fit(trials[0], inputs=inputs[0])
    for trial, u in zip(trials[1:], inputs[1:], strict=True):
        model.save(tmp_path / "model.npz")
        model = load(tmp_path / "model.npz").partial_fit(trial, inputs=u, continues=continues)
    X, u = (y, U) if continues else (trials, inputs)
    assert_same(model, LinearLinocs(**FIXED).fit(X, inputs=u))


def test_a_batch_that_is_refused_loses_nothing():
    model = LinearLinocs(**FIXED).partial_fit(Y[:1000])
    with pytest.raises(ValueError, match="has 2 channels"):
        model.partial_fit(Y[:, :2])
    assert_same(model.partial_fit(Y[1000:], continues=True), LinearLinocs(**FIXED).fit(Y))
    with pytest.raises(ValueError, match="keeps no sums"):
        LinearLinocs(**FIXED).fit(Y).partial_fit(Y)


def test_batches_choose_their_settings_and_fill_their_gaps():
    system = synthetic.sparse_network(6000, n_channels=5, noise=0.5, random_state=0)
    model = LinearLinocs()
    for batch in np.split(np.where(np.random.default_rng(0).random((6000, 5)) < 0.1, np.nan, system.y), 3):
        model.partial_fit(batch)
    assert np.linalg.norm(model.A_ - system.A) < 0.5 * np.linalg.norm(
        synthetic.least_squares(system.y)[0] - system.A
    )


@pytest.mark.filterwarnings("ignore:X shows drift")
def test_a_cluster_gives_the_same_result_though_a_worker_is_killed(tmp_path):
    flag, parent = tmp_path / "killed", os.getpid()

    def deadly(block, block_id):
        assert os.getpid() != parent, "chunks must be read on the workers"
        if block_id[0] == 4 and not flag.exists():
            flag.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    expected = LinearLinocs(max_horizon=3).fit(Y)
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path,
        "silence_logs": 50,
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        X = da.from_array(Y, chunks=(500, 2)).map_blocks(deadly, meta=Y[:0])
        with joblib.parallel_config(backend="dask"):
            model = LinearLinocs(max_horizon=3, n_jobs=2).fit(X)
            before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
            errors = bootstrap(expected, Y, n_resamples=40, random_state=0, n_jobs=2).stderr
            assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before
    assert flag.exists()
    assert_same(model, expected)
    np.testing.assert_allclose(
        errors, bootstrap(expected, Y, n_resamples=40, random_state=0).stderr, rtol=1e-6
    )


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.filterwarnings("ignore:X has a strong cycle")
def test_rank_finds_the_dynamics_behind_many_channels(missing):
    rng, system = np.random.default_rng(0), synthetic.rotation(noise=0, random_state=0)
    clean = system.x @ rng.normal(size=(2, 120))
    y = np.where(rng.random(clean.shape) < missing, np.nan, rng.normal(clean, 0.5))
    model = LinearLinocs(rank=2).fit(y)
    assert model.A_.shape == (120, 120) and np.linalg.matrix_rank(model.A_, 1e-8) == 2
    np.testing.assert_allclose(np.sort_complex(model.eigenvalues_), np.exp([-0.2j, 0.2j]), atol=1e-3)
    assert np.std(model.predict(y, steps=20)[25:] - clean[25:]) < 0.2


def test_noise_variance_under_rank_is_that_of_each_channel():
    rng, system = np.random.default_rng(0), synthetic.rotation(1000, noise=0, random_state=0)
    deviations = rng.uniform(0.5, 2, 40)
    y = rng.normal(system.x @ rng.normal(size=(2, 40)), deviations)
    np.testing.assert_allclose(LinearLinocs(10, rank=2).fit(y).noise_variance_, deviations**2, rtol=0.3)


def test_a_job_that_memory_cannot_hold_is_refused_with_its_size_and_a_way_out():
    y = np.random.default_rng(0).permuted(np.tile(np.arange(4.0)[:, None], 30_000), axis=0)
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB.*rank="), pytest.warns(match="transposed"):
        LinearLinocs().fit(y)
