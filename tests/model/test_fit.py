import collections

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_rom
from dask_rom import DaskRomError, fit
from dask_rom.cluster.memory import Memory
from dask_rom.compression import by_axes
from dask_rom.store.arrays import StoredArray
from tests.support import relative_error, small_study, training_errors, wave, waves

ignore_trust = pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")


@pytest.mark.parametrize(
    "chunks", [None, {"run": 1, "time": 7}, {"run": 3, "time": 16, "x": 5, "y": 4}]
)
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-12])
def test_every_training_run_keeps_tol_and_its_stated_bound(client, chunks, tol):
    snapshots = waves()
    model = fit(snapshots.chunk(chunks) if chunks else snapshots, tol=tol)
    errors, bounds = training_errors(model, snapshots), model.validate().compression_error[:, 0]
    assert (errors <= bounds + 1e-14).all()
    assert (bounds <= tol).all()


@ignore_trust
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    runs=st.sampled_from([2, 5, 20, 70]),
    shape=st.lists(st.integers(1, 8), min_size=0, max_size=3),
    tol=st.sampled_from([0.3, 1e-2, 1e-6]),
    seed=st.integers(0, 99),
)
def test_tol_holds_for_rough_runs_of_very_different_size(runs, shape, tol, seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((runs, *shape)) ** 5
    values = (values.T * 10.0 ** rng.integers(-8, 8, runs)).T
    dims = ["run", "time", "x", "y"][: 1 + len(shape)]
    snapshots = xr.Dataset({"u": (dims, values)}, {"a": ("run", rng.permutation(runs))})
    chunks = {dim: rng.integers((n + 1) // 2, n + 1) for dim, n in snapshots.sizes.items()} | {
        "run": rng.choice([1, 9])
    }
    with dask.config.set(scheduler="sync"):
        model = fit(snapshots.chunk(chunks), tol=tol, interpolation="linear")
    assert (training_errors(model, snapshots) <= tol).all()


@pytest.mark.parametrize("many_blocks", [0, 10**9], ids=["bundled", "a task each"])
def test_each_stored_chunk_is_read_once(tmp_path, small_blocks, monkeypatch, many_blocks):
    monkeypatch.setattr(by_axes, "_MANY_BLOCKS", many_blocks)
    snapshots = dask_rom.simulate(small_study(), tmp_path / "runs.zarr")
    reads, read_chunk = collections.Counter(), StoredArray.read_chunk

    def counted(array, index, *rest):
        reads[array.location.name, index] += 1
        return read_chunk(array, index, *rest)

    monkeypatch.setattr(StoredArray, "read_chunk", counted)
    fit(snapshots)
    assert len(reads) == len(list(tmp_path.glob("runs.zarr/[uv]/c/*/*/*/*"))) > 50
    assert set(reads.values()) == {1}


@pytest.mark.parametrize("block_bytes", [600, 4000, 10**6])
@pytest.mark.slow
def test_bundling_blocks_changes_nothing_and_never_ignores_an_edit(
    tmp_path, monkeypatch, block_bytes
):
    monkeypatch.setattr(Memory, "block_bytes", block_bytes)
    snapshots = dask_rom.simulate(small_study(time={"end": 0.08}), tmp_path / "runs.zarr")
    edited = snapshots.copy()
    edited["u"] = 2 * snapshots.v
    for data in (snapshots, edited, snapshots.isel(run=[4, 3, 2, 1, 0])):
        predictions = []
        for many_blocks in (0, 10**9):
            monkeypatch.setattr(by_axes, "_MANY_BLOCKS", many_blocks)
            predictions.append(fit(data).predict({"d_uv": 0.71}).u)
        assert np.array_equal(*predictions)


def test_each_block_of_any_dask_dataset_is_computed_once():
    snapshots, reads = waves().chunk(run=2, time=3, x=6), []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    snapshots.u.data = snapshots.u.data.map_blocks(read, meta=np.empty((0,) * 4))
    fit(snapshots)
    assert len(reads) == len(set(reads)) == snapshots.u.data.npartitions


def test_predicts_between_runs():
    snapshots = waves()
    predicted = fit(snapshots, tol=1e-8).predict({"a": 1.6})
    assert (
        relative_error(
            predicted.u,
            wave(1.6, snapshots.time, snapshots.x, snapshots.y).transpose(*predicted.u.dims),
        )
        < 1e-5
    )


def test_dims_are_found_by_name_and_a_grid_sweep_needs_no_run_dim():
    grid = xr.Dataset(
        coords={
            "x": np.linspace(0, 1, 9),
            "b": np.linspace(1, 2, 4),
            "time": [0.0, 1, 2],
            "a": np.linspace(0, 1, 5),
        }
    )
    grid["u"] = grid.x * grid.b + grid.time * grid.a + 1
    predicted = fit(grid, parameters=["a", "b"], tol=1e-10).predict({"a": 0.3, "b": 1.1}).u
    assert predicted.dims == ("time", "x")
    assert relative_error(predicted, grid.time * 0.3 + grid.x * 1.1 + 1) < 1e-9


def test_fields_may_differ_in_shape_type_and_size():
    snapshots = waves()
    snapshots["tiny"] = (snapshots.u.isel(time=-1, drop=True) * 1e-300).transpose("y", "x", "run")
    snapshots["huge"] = snapshots.u * 4e307
    snapshots["series"] = snapshots.u.mean(["x", "y"]).astype(">f4")
    snapshots["scalar"] = (100 * snapshots.a).astype("int16")
    snapshots["zero"] = 0 * snapshots.u
    snapshots["depth"] = snapshots.x**2
    model = fit(snapshots)
    for field in ("u", "tiny", "huge", "series", "scalar"):
        assert (training_errors(model, snapshots, field) <= 1e-4).all()
    predicted = model.predict({"a": 1.1})
    assert not predicted.zero.values.any()
    xr.testing.assert_equal(predicted.depth.reset_coords(drop=True), snapshots.x**2)
    assert (model.validate(snapshots).error <= 1e-4).all()
    assert (model.validate().error < 1e-2).all()


@pytest.mark.parametrize("method", ["one-pass", "paper"])
@ignore_trust
def test_a_fixed_mask_comes_back(method):
    snapshots = waves()
    snapshots["u"] = snapshots.u.where(snapshots.x + snapshots.y > 0.7)
    model = fit(snapshots.chunk(run=2, time=16, x=3, y=3), method=method)
    assert (training_errors(model, snapshots) <= (model.tol or 0.03)).all()
    np.testing.assert_allclose(
        model.validate(snapshots).error[:, 0], training_errors(model, snapshots), rtol=1e-6
    )


def test_weights_may_be_missing_under_the_mask():
    snapshots = waves().where(lambda data: data.x > 0.2)
    area = 1 + snapshots.x * snapshots.y
    model = fit(snapshots, weights=area.where(area.x > 0.2))
    assert relative_error(model.predict({"a": 1.5}).u, snapshots.u[2]) < 2e-4
    with pytest.raises(dask_rom.DaskRomError, match="positive wherever 'u' is not NaN"):
        fit(snapshots, weights=area.where(area.x > 0.5))


def test_weights_define_the_norm():
    snapshots = waves().assign_coords(area=lambda ds: 10 ** (-8 * ds.x))
    model = fit(snapshots.chunk(x=5), tol=1e-3, weights="area")
    misses = ((model.predict(model.points).u - snapshots.u) ** 2 * snapshots.area).sum(
        ["time", "x", "y"]
    )
    weighted = np.sqrt(misses / (snapshots.u**2 * snapshots.area).sum(["time", "x", "y"]))
    assert (weighted <= 1e-3).all()
    assert training_errors(model, snapshots).max() > 1e-3
    np.testing.assert_allclose(model.validate(snapshots).error[:, 0], weighted, rtol=1e-6)


def test_noise_below_tol_does_not_stop_the_compression():
    snapshots = waves(shape=(64, 40, 40))
    snapshots["u"] += 8e-4 * np.random.default_rng(0).standard_normal(snapshots.u.shape)
    model = fit(snapshots.chunk(run=1, time=32), tol=1e-3)
    assert max(model.ranks["u"].values()) <= 6
    assert (training_errors(model, snapshots) <= 1e-3).all()


@ignore_trust
def test_the_papers_method_matches_a_plain_numpy_version(client):
    snapshots = waves((1.0, 1.5, 2.0, 2.5))
    runs, per_mode = snapshots.u.values, [[], [], []]
    for core in runs:
        for mode in (1, 2, 0):
            vectors, values, _ = np.linalg.svd(
                np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1)
            )
            rank = next(
                r for r in range(1, 99) if (values[r:] ** 2).sum() < 1e-4 * (values**2).sum()
            )
            per_mode[mode].append(vectors[:, :rank])
            core = np.moveaxis(np.tensordot(vectors[:, :rank].T, core, (1, mode)), 0, mode)
    projectors = []
    for factors in per_mode:
        vectors, values, _ = np.linalg.svd(np.hstack(factors))
        basis = vectors[:, : np.argmax(np.cumsum(values) / values.sum() >= 1 - 1e-8) + 1]
        projectors.append(basis @ basis.T)
    a = snapshots.a.values
    weights = np.linalg.solve(
        np.exp(-((a[:, None] - a) ** 2) / 0.75), np.exp(-((a - 1.7) ** 2) / 0.75)
    )
    expected = np.einsum("r,rtxy,st,ax,by->sab", weights, runs, *projectors, optimize=True)

    model = fit(snapshots.chunk(run=1, time=7), method="paper")
    assert relative_error(model.predict({"a": 1.7}).u, expected) < 1e-9


def spoiled(index, value):
    snapshots = waves()
    snapshots.u.values[index] = value
    return snapshots.chunk(run=1, time=16, x=5)


@pytest.mark.parametrize("method", ["one-pass", "paper"])
@pytest.mark.parametrize(
    ("snapshots", "message"),
    [
        (
            spoiled((2, 17, 6, 1), np.nan),
            r"run 2 \(a=1.5\) is nan at time index 17, x index 6, y index 1",
        ),
        (spoiled((2, 0, 6, 1), -np.inf), r"run 2 \(a=1.5\) is -inf at time index 0, x index 6"),
        (
            spoiled((3, slice(None), 6, 1), np.nan),
            r"run 3 .* NaN at time index 0, x index 6, y index 1.* run 0",
        ),
        (spoiled((slice(None), slice(16, None), 6, 1), np.nan), "NaN at time index 16, x index 6"),
        (spoiled((slice(None), slice(3), 6, 1), np.nan), "has a value in time index (3|16)"),
        (spoiled(..., np.nan), "NaN everywhere"),
    ],
)
def test_a_bad_value_is_named_with_its_run_and_place(snapshots, message, method):
    with pytest.raises(DaskRomError, match=message):
        fit(snapshots, method=method)


@pytest.mark.parametrize(
    ("snapshots", "options", "message"),
    [
        ("runs.zarr", {}, "open_snapshots"),
        (waves((1, 2, 1)), {}, r"Run 0 and run 2 \(a=1\) have equal"),
        (waves((1, np.nan)), {}, "run 1 .* not all finite"),
        (waves().drop_vars("a"), {}, "no parameters"),
        (waves().isel(run=0), {}, "no 'run' dim"),
        (waves().isel(time=[]), {}, "empty"),
        (waves() * 1j, {}, "complex"),
        (waves(), {"parameters": ["A"]}, "Did you mean 'a'"),
        (waves(), {"tol": 0}, "tol must be"),
        (waves(), {"method": "papre"}, "Did you mean 'paper'"),
        (waves(), {"method": "paper", "tol": 0.1}, "cannot promise"),
        (waves(), {"weights": "x"}, "positive"),
        (waves(), {"weights": "time"}, "space dims"),
        (waves(), {"interpolation": "cubik"}, "Did you mean 'cubic'"),
        (waves().assign_coords(z=lambda ds: ds.a * ds.x), {}, "differs by run"),
    ],
)
def test_bad_input_is_refused(snapshots, options, message):
    with pytest.raises(DaskRomError, match=message):
        fit(snapshots, **options)


def test_chunks_too_large_for_a_worker_are_refused_before_any_is_made(client):
    never = da.zeros((2, 1000, 100_000), chunks=(1, -1, -1)).map_blocks(
        lambda _: 1 / 0, meta=np.empty((0, 0, 0))
    )
    snapshots = xr.Dataset({"u": (("run", "time", "x"), never)}, {"a": ("run", [1, 2])})
    with pytest.raises(DaskRomError, match=r"needs 4.25 GB, and a worker has 1 GB\. Try chunks of"):
        fit(snapshots)


def test_fields_that_are_tuned_on_the_cluster_get_their_own_predictors(client, monkeypatch, caplog):
    runs = waves().assign(v=lambda runs: np.sqrt(runs.a) * runs.u**2)
    expected = fit(runs, predictor="interpolation").predict({"a": 1.3})
    monkeypatch.setattr("dask_rom.predictors.interpolation.training._SLOW_TO_TUNE", 1)
    with caplog.at_level("INFO", "dask_rom"):
        predicted = fit(runs, predictor="interpolation").predict({"a": 1.3})
    assert "Tuning (" in caplog.text
    xr.testing.assert_allclose(predicted, expected)


def test_weights_may_be_missing_only_under_the_mask():
    runs = waves()
    area = (1 + runs.x + 0 * runs.y).where(runs.x > 0.2)
    masked = runs.where(area.notnull())
    xr.testing.assert_allclose(
        *(fit(masked, weights=w).predict({"a": 1.3}).u for w in (area, area.fillna(1)))
    )
    with pytest.raises(DaskRomError, match="positive wherever 'u' is not NaN"):
        fit(runs, weights=area)
