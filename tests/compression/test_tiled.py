"""Fields whose long basis is kept in tiles."""

import gc
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dask_rom
from dask_rom import DaskRomError, fit
from dask_rom.cluster.memory import Memory
from dask_rom.compression import routes
from dask_rom.compression.plan import Form
from dask_rom.compression.tiles import shared_rows
from dask_rom.compression.tiles.scratch import Scratch
from dask_rom.model.model import fitted_of
from dask_rom.store.arrays import StoredArray
from tests.support import (
    ingested,
    relative_error,
    small_study,
    training_errors,
    travelling_waves,
    waves,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning"),
    pytest.mark.usefixtures("scratch"),
]


@pytest.mark.parametrize("chunks", [None, {"run": 1, "time": 17}, {"run": 3, "time": 16, "x": 5}])
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-12])
def test_every_run_keeps_tol_and_its_stated_bound(form, client, chunks, tol):
    snapshots = waves()
    model = fit(snapshots.chunk(chunks) if chunks else snapshots, tol=tol)
    errors, bounds = training_errors(model, snapshots), model.validate().compression_error[:, 0]
    assert model.ranks["u"]["x"] == model.ranks["u"]["y"]
    assert (errors <= bounds + 1e-14).all()
    assert (bounds <= tol).all()


@settings(max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    runs=st.sampled_from([2, 5, 30]),
    shape=st.lists(st.integers(1, 9), min_size=0, max_size=3),
    tol=st.sampled_from([0.3, 1e-2, 1e-6]),
    seed=st.integers(0, 99),
)
def test_tol_holds_for_rough_runs_of_any_size(form, monkeypatch, runs, shape, tol, seed):
    monkeypatch.setattr(shared_rows, "_ONE_STEP_ROWS", 20)
    monkeypatch.setattr(shared_rows, "_GROUP_ROWS", 10)
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((runs, *shape)) ** 5
    values = (values.T * 10.0 ** rng.choice([-290, -8, 0, 8], runs).cumsum().clip(-8, 8)).T
    dims = ["run", "time", "x", "y"][: 1 + len(shape)]
    values *= 10.0 ** rng.choice([-280, 0, 280])
    snapshots = xr.Dataset({"u": (dims, values)}, {"a": ("run", rng.permutation(runs))})
    chunks = {dim: rng.integers((n + 1) // 2, n + 1) for dim, n in snapshots.sizes.items()}
    with dask.config.set(scheduler="sync"):
        model = fit(snapshots.chunk(chunks), tol=tol, interpolation="linear")
    assert (training_errors(model, snapshots) <= tol).all()


@pytest.mark.parametrize("stored", [False, True], ids=["read once", "read twice"])
@pytest.mark.parametrize("tol", [1e-1, 1e-3])
def test_the_rank_of_a_mesh_is_near_the_pods(tmp_path, monkeypatch, stored, tol):
    monkeypatch.setattr("dask_rom.compression.plan.SMALL_BYTES", 0)
    monkeypatch.setattr(Memory, "block_bytes", 2**19)
    snapshots = travelling_waves(runs=4, times=300, node=9000)
    model = fit(
        ingested(snapshots, tmp_path) if stored else snapshots.chunk(run=1, node=4000), tol=tol
    )
    matrix = snapshots.u.values.reshape(-1, 9000)
    tails = np.cumsum(np.linalg.eigvalsh(matrix @ matrix.T))
    assert model.ranks["u"]["node"] <= 1.3 * np.count_nonzero(tails > tol**2 * tails[-1])
    assert (training_errors(model, snapshots) <= tol).all()


@pytest.mark.parametrize("block_bytes", [2**25, 2**21], ids=["one chunk", "cut in space"])
def test_a_feature_at_one_node_is_not_missed_by_sampling(tmp_path, monkeypatch, block_bytes):
    monkeypatch.setattr("dask_rom.compression.plan.SMALL_BYTES", 0)
    monkeypatch.setattr(Memory, "block_bytes", block_bytes)
    snapshots = waves((1, 2), shape=(16, 40_000, 1)).squeeze("y")
    snapshots.u.values[:, 7, 12] += 100
    model = fit(ingested(snapshots, tmp_path), tol=1e-2)
    assert fitted_of(model).fields["u"].compressed.long_factor
    assert (training_errors(model, snapshots) <= 1e-2).all()


def test_masks_weights_and_errors_agree_with_a_basis_per_axis(form, never_loaded, monkeypatch):
    snapshots = waves().assign_coords(area=lambda ds: 1 + 9 * ds.x)
    snapshots["u"] = snapshots.u.where(snapshots.x + snapshots.y > 0.7)
    snapshots["last"], snapshots["zero"] = snapshots.u[:, -1].drop_vars("time"), 0 * snapshots.u
    options = {"tol": 1e-10, "weights": "area", "interpolation": "linear"}
    tiled = fit(snapshots.chunk(time=16, x=7), **options)
    monkeypatch.setattr(routes, "forms_for", lambda *_: [Form.AXES])
    plain = fit(snapshots, **options)
    xr.testing.assert_allclose(tiled.predict({"a": 1.1}), plain.predict({"a": 1.1}), atol=1e-8)
    truth = snapshots.assign_coords(a=snapshots.a + 0.01).chunk(time=16, y=4)
    for given_runs in (None, truth):
        ours, theirs = (model.validate(given_runs) for model in (tiled, plain))
        sizes = ["compression_factor", "memory_saved"]
        xr.testing.assert_allclose(ours.drop_vars(sizes), theirs.drop_vars(sizes), atol=1e-8)


@pytest.mark.parametrize(
    ("index", "value", "message"),
    [
        (
            (2, 17, 6, 1),
            np.nan,
            r"run 2 \(a=1.5\) is (nan|NaN) at time index 17, x index 6, y index 1",
        ),
        ((2, 0, 6, 1), -np.inf, r"run 2 \(a=1.5\) is -inf at time index 0, x index 6"),
        ((3, slice(None), 6, 1), np.nan, r"run 3 .* NaN at time index 0, x index 6, y index 1"),
        ((slice(None), slice(16, None), 6, 1), np.nan, "NaN at time index 16, x index 6"),
        ((slice(None), slice(3), 6, 1), np.nan, "has a value in time index"),
        (..., np.nan, "NaN everywhere"),
    ],
)
def test_a_bad_value_is_named_with_its_run_and_place(form, index, value, message):
    snapshots = waves()
    snapshots.u.values[index] = value
    with pytest.raises(DaskRomError, match=message):
        fit(snapshots.chunk(run=1, time=16, x=5))


def test_a_slice_of_a_large_model_reads_only_its_tiles(form, never_loaded, tmp_path, monkeypatch):
    model = fit(waves().chunk(x=5), tol=1e-8)
    whole = model.predict({"a": [1.1, 2.2]}).u.values
    model.save(tmp_path / "m.zarr")
    reads, read_chunk = [], StoredArray.read_chunk
    monkeypatch.setattr(
        StoredArray,
        "read_chunk",
        lambda a, i, **how: reads.append(a.location.name) or read_chunk(a, i, **how),
    )
    loaded = dask_rom.load(tmp_path / "m.zarr")
    assert "field_0.long_factor" not in reads
    probes = loaded.predict({"a": [1.1, 2.2]}).u.isel(time=3, x=[11, 0], y=4)
    np.testing.assert_allclose(probes, whole[:, 3, [11, 0], 4], rtol=1e-12)
    assert reads.count("field_0.long_factor") == 2
    for key in [(slice(None), slice(None, None, -3), slice(3, 9), [8, 1, 1]), (1, -1, slice(0, 0))]:
        expected = xr.DataArray(whole)[key]
        np.testing.assert_allclose(loaded.predict({"a": [1.1, 2.2]}).u[key], expected, rtol=1e-12)


def test_a_large_model_can_be_saved_over_its_own_store(form, never_loaded, tmp_path):
    fit(waves()).save(tmp_path / "m.zarr")
    model, other = dask_rom.load(tmp_path / "m.zarr"), dask_rom.load(tmp_path / "m.zarr")
    model.save(tmp_path / "m.zarr", overwrite=True)
    assert relative_error(model.predict({"a": 1.5}).u, waves().u[2]) <= 1e-4
    with pytest.raises(DaskRomError, match="replaced or deleted after it was loaded"):
        other.predict({"a": 1.5}).load()


def test_tiles_go_with_the_last_user_of_their_model(form, never_loaded, scratch):
    model = fit(waves())
    copy, prediction = pickle.loads(pickle.dumps(model)), model.predict({"a": 1.5})
    del model
    gc.collect()
    assert relative_error(prediction.u, waves().u[2]) <= 1e-4
    del prediction
    gc.collect()
    assert not list(scratch.iterdir())
    with pytest.raises(DaskRomError, match="save it and load it"):
        copy.predict({"a": 1.5}).load()


def test_the_scratch_of_a_killed_process_is_cleared_and_a_live_ones_is_not(scratch):
    script = (
        "import os, sys; from dask_rom.compression.tiles.scratch import *;"
        "kept = Scratch.create(Location(sys.argv[1]), is_local=True); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, scratch], check=True)
    [dead] = scratch.iterdir()
    live = [Scratch.create(None, is_local=True) for _ in range(2)]
    assert set(scratch.iterdir()) == {Path(one.location.url) for one in live} - {dead}


@pytest.mark.parametrize("form", [Form.SPACE], indirect=True, ids=["SPACE"])
def test_only_new_runs_are_read_and_damaged_tiles_are_remade(form, workdir, monkeypatch):
    fit(dask_rom.simulate(small_study(), "runs.zarr"), checkpoint="saved")
    snapshots = dask_rom.simulate(small_study(), "runs.zarr", points=[{"d_uv": 0.69}])
    snapshots, runs, read_chunk = (
        dask_rom.open_snapshots("runs.zarr"),
        set(),
        StoredArray.read_chunk,
    )
    monkeypatch.setattr(
        StoredArray, "read_chunk", lambda a, i, *rest: runs.add(i[0]) or read_chunk(a, i, *rest)
    )
    resumed = fit(snapshots, checkpoint="saved")
    assert runs == {5}
    assert np.array_equal(*(model.predict({"d_uv": 0.71}).u for model in (resumed, fit(snapshots))))

    one, other = sorted(workdir.glob("saved/_dask_rom/tiles/*/0"))[:2]
    one.write_bytes(other.read_bytes())
    with pytest.raises(DaskRomError, match=f"{one.parent.name} was damaged"):
        fit(snapshots, checkpoint="saved")
    assert (fit(snapshots, checkpoint="saved").validate(snapshots).error <= 1e-4).all()


def test_a_study_is_tiled_as_it_is_solved(form, never_loaded, small_blocks, cli):
    cli("run", "study.toml", "--out", "out", "--no-snapshots", "--tol", 1e-5)
    truth, model = dask_rom.simulate(small_study(), "s.zarr"), dask_rom.load("out/model.zarr")
    assert "x × y" in repr(model)
    assert model.validate(truth).error.max() <= 1e-5


@pytest.mark.parametrize("file", ["p.zarr", "p.nc", "p.npz"])
def test_a_large_model_writes_what_it_predicts(form, never_loaded, cli, monkeypatch, file):
    monkeypatch.setattr("dask_rom.formats.writers.blocks.LARGEST_BLOCK_BYTES", 4000)
    (model := fit(waves())).save("m.zarr")
    cli("predict", "m.zarr", "a=1.1", "--out", file)
    written = np.load(file) if file.endswith("npz") else xr.load_dataset(file)
    np.testing.assert_allclose(written["u"], model.predict({"a": 1.1}).u, rtol=1e-12)


def test_the_cluster_writes_a_prediction(form, never_loaded, cli, shared_client):
    (model := fit(waves())).save("m.zarr")
    address = shared_client.scheduler.address
    assert (
        "Writing"
        in cli("predict", "m.zarr", "a=1.1", "--out", "p.zarr", "--scheduler", address).err
    )
    np.testing.assert_allclose(xr.open_zarr("p.zarr").u, model.predict({"a": 1.1}).u, rtol=1e-12)


def test_a_rough_grid_takes_space_as_one_mode_and_a_smooth_one_does_not(monkeypatch):
    monkeypatch.setattr("dask_rom.compression.plan.SMALL_BYTES", 1e5)
    rough = travelling_waves(runs=3, times=40, x=70, y=70)
    model = fit(rough, tol=1e-2)
    assert "x × y" in repr(model)
    assert (training_errors(model, rough) <= 1e-2).all()
    assert "×" not in repr(fit(waves(shape=(40, 70, 70)), tol=1e-2))


def test_noise_is_finished_in_bounded_memory(monkeypatch, never_loaded):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 3e8)
    monkeypatch.setattr("dask.system.CPU_COUNT", 1)
    noise = da.random.default_rng(0).random((30, 40, 100, 100), chunks=(1, -1, -1, -1))
    snapshots = xr.Dataset({"u": (("run", "time", "x", "y"), noise)}, {"a": ("run", range(30))})
    tracemalloc.start()
    with dask.config.set(scheduler="sync"):
        model = fit(snapshots)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "time × x × y" in repr(model)
    assert peak < Memory.of_client().per_task < noise.nbytes / 2
    assert (model.validate(snapshots).error <= 1e-4).all()


def test_too_many_noisy_runs_are_refused_at_once_with_a_tol_that_works(monkeypatch):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2.8e8)
    monkeypatch.setattr("dask_rom.compression.plan.SMALL_BYTES", 0)
    rng, a = np.random.default_rng(0), np.linspace(1, 2, 450)
    values = np.sin(np.outer(a, np.linspace(0, 9, 9000))) + rng.normal(0, 0.01, (450, 9000))
    snapshots = xr.Dataset({"u": (("run", "node"), values)}, {"a": ("run", a)})
    with pytest.raises(DaskRomError, match="does not compress at this tol") as refusal:
        fit(snapshots, interpolation="linear")
    tol = float(str(refusal.value).split("tol=")[1].split(",")[0])
    assert tol < 0.05
    assert (
        training_errors(fit(snapshots, tol=tol, interpolation="linear"), snapshots) <= tol
    ).all()


def test_without_a_shared_folder_each_axis_gets_its_basis_or_the_remedy_is_named(monkeypatch):
    monkeypatch.setattr(Scratch, "create", lambda *_, **__: None)
    monkeypatch.setattr("dask_rom.compression.plan.SMALL_BYTES", 0)
    snapshots = travelling_waves(runs=3, times=40, node=9000)
    assert (training_errors(fit(snapshots, tol=1e-2), snapshots) <= 1e-2).all()
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2.7e8)
    with pytest.raises(DaskRomError, match="needs a folder or URL that every worker can reach"):
        fit(snapshots, tol=1e-2)


def test_a_basis_of_whole_runs_gives_times_between_snapshots(monkeypatch):
    runs, asked = waves(), {"points": {"a": 1.3}, "times": [0.123, 0.77]}
    expected = fit(runs, tol=1e-9, predictor="interpolation").predict(**asked).u
    monkeypatch.setattr("dask_rom.compression.routes.forms_for", lambda *_: [Form.RUN])
    model = fit(runs, tol=1e-9, predictor="interpolation")
    assert not fitted_of(model).fields["u"].compressed.factors
    np.testing.assert_allclose(model.predict(**asked).u, expected, rtol=1e-5)
