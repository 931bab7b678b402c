"""What makes meshes fast: runs read in place, tasks of any size, and bases in float32."""

import dask
import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, fit
from dask_rom.cluster.memory import Memory
from dask_rom.compression.plan import Form
from dask_rom.compression.tiles import in_place, long_factor, shared_rows, spans
from dask_rom.compression.tiles.checked_once import CheckedOnce
from dask_rom.compression.tiles.tile_files import TileFile
from dask_rom.model.model import fitted_of
from dask_rom.snapshots import source
from dask_rom.store.arrays import StoredArray
from tests.support import ingested, relative_error, training_errors, travelling_waves, waves

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning"),
    pytest.mark.usefixtures("scratch"),
]
whole_runs = pytest.mark.parametrize("form", [Form.RUN], indirect=True, ids=["RUN"])


def spots(runs=20, nodes=1500):
    """Return steady runs of a positive spot that moves over scattered nodes."""
    x, a = np.random.default_rng(0).random(nodes), np.linspace(0.2, 0.8, runs)
    u = 0.01 + np.exp(-40 * (x - a[:, None]) ** 2)
    return xr.Dataset({"u": (("run", "node"), u)}, {"a": ("run", a), "area": ("node", 0.1 + x)})


def basis_of(model):
    return fitted_of(model).fields["u"].compressed.long_factor


@whole_runs
@pytest.mark.parametrize("case", range(16))
def test_runs_in_place_keep_tol_and_only_their_basis_is_written(form, tmp_path, monkeypatch, case):
    rng = np.random.default_rng(case)
    is_stored, is_steady, is_masked, is_weighted = (case >> bit & 1 for bit in range(4))
    runs = spots() if is_steady else waves().assign_coords(area=lambda ds: 1 + 9 * ds.x)
    runs["u"] = (abs(runs.u) + 0.01).where(runs.area < runs.area.max() if is_masked else True)
    transform, dtype, unit = [
        (None, "f4", 1.0),
        ("log", "f4", 1.0),
        (None, "f8", 1e-200),
        ("sqrt", "f8", 1e250),
    ][rng.integers(4)]
    runs["u"] = (unit * runs.u).astype(dtype)
    monkeypatch.setattr(Memory, "block_bytes", int(rng.choice([700, 5000, 2**20])))
    written, write = set(), TileFile.write
    monkeypatch.setattr(
        TileFile, "write", lambda f, *rest: written.add(f.location.parent.name) or write(f, *rest)
    )
    options = {"transform": {"u": transform}, "weights": "area" if is_weighted else None}
    options["checkpoint"] = tmp_path / "saved" if rng.random() < 0.5 else None
    model = fit(ingested(runs, tmp_path) if is_stored else runs, tol=1e-3, **options)
    assert [name.partition("-")[0] for name in written] == ["basis"]

    encode = {None: np.positive, "log": np.log, "sqrt": np.sqrt}[transform]
    truth, predicted = (
        encode(u.astype(float).clip(0 if transform else None) / unit)
        * (np.sqrt(runs.area) if is_weighted else 1)
        for u in (runs.u, model.predict(model.points).u.transpose(*runs.u.dims))
    )
    errors = np.array([relative_error(*pair) for pair in zip(predicted, truth, strict=True)])
    bounds = fitted_of(model).fields["u"].compressed.errors
    assert (errors <= bounds).all()
    assert (bounds <= 1e-3).all()


@whole_runs
@pytest.mark.parametrize(("value", "message"), [(np.inf, "inf"), (np.nan, "NaN")])
def test_a_bad_value_in_place_is_named(form, value, message):
    runs = spots()
    runs.u.values[7, 1234] = value
    with pytest.raises(DaskRomError, match=rf"run 7 .* is {message} at node index 1234"):
        fit(runs)


@whole_runs
def test_a_chunk_that_changes_between_the_passes_is_refused(form, tmp_path, monkeypatch):
    stored, survey = ingested(spots(), tmp_path), in_place.survey

    def survey_then_swap(*args, **how):
        found, chunks = survey(*args, **how), sorted(tmp_path.glob("runs.zarr/u/c/*/*"))
        chunks[3].write_bytes(chunks[4].read_bytes())
        return found

    monkeypatch.setattr(in_place, "survey", survey_then_swap)
    with pytest.raises(DaskRomError, match="has changed since it was first read"):
        fit(stored)


@pytest.mark.parametrize("tol", [1e-3, 1e-10], ids=["Gram", "QR"])
def test_tasks_of_any_size_give_the_same_bits(form, monkeypatch, tol):
    monkeypatch.setattr(shared_rows, "_ONE_STEP_ROWS", 10)
    monkeypatch.setattr(shared_rows, "_GROUP_ROWS", 5)
    runs, predictions = travelling_waves(runs=5, times=4, node=1700), []
    for step in (1, 4, 32):
        monkeypatch.setattr(spans, "tiles_per_task", lambda *_, step=step: step)
        predictions.append(fit(runs, tol=tol).predict({"a": 1.13}).u.values)
    assert all(np.array_equal(predictions[0], other) for other in predictions[1:])


@pytest.mark.parametrize("form", [Form.SPACE], indirect=True, ids=["SPACE"])
def test_a_larger_cluster_gets_more_tasks_and_takes_the_same_checkpoint(
    form, tmp_path, monkeypatch
):
    monkeypatch.setattr(spans, "_SHORTEST_SECONDS", 0)
    stored = ingested(travelling_waves(runs=3, times=4, node=1500), tmp_path)
    counts, predictions, gram = [], [], shared_rows._gram
    for threads in (1, 16):
        calls = []
        monkeypatch.setattr(shared_rows, "parallel_tasks", lambda threads=threads, **_: threads)
        monkeypatch.setattr(shared_rows, "_gram", lambda *a, c=calls: c.append(1) or gram(*a))
        model = fit(stored, checkpoint=tmp_path / "saved")
        counts.append(len(calls))
        predictions.append(model.predict({"a": 1.13}).u.values)
        monkeypatch.setattr(StoredArray, "read_chunk", None)  # so the next fit may read no run
    assert counts[0] < 32 <= counts[1]
    assert np.array_equal(*predictions)


def test_a_bucket_gives_the_model_of_a_disk(form, tmp_path, s3, client, monkeypatch):
    monkeypatch.setattr(source, "parallel_tasks", lambda: 64)  # so that panels are read apart
    monkeypatch.setattr(Memory, "block_bytes", 2**15)
    runs = travelling_waves(runs=3, times=40, node=200)
    on_disk, url = ingested(runs, tmp_path), f"s3://runs/mesh-{form.name}.zarr"
    in_bucket = dask_rom.ingest(tmp_path / "source-runs.zarr", url, storage_options=s3.options)
    assert in_bucket.u.data.numblocks[1] > 1
    ours, theirs = (fit(one).predict({"a": 1.13}).u.values for one in (on_disk, in_bucket))
    assert np.array_equal(ours, theirs)


@pytest.mark.parametrize(("tol", "dtype"), [(1e-2, "f4"), (1e-4, "f4"), (2e-6, "f8")])
@pytest.mark.parametrize("is_streamed", [False, True], ids=["loaded", "streamed"])
def test_a_basis_is_float32_where_tol_allows(form, tmp_path, monkeypatch, tol, dtype, is_streamed):
    if is_streamed:
        monkeypatch.setattr(long_factor, "_RESIDENT_BYTES", 0)
        monkeypatch.setattr(long_factor, "_STREAMED_VALUES", 0)
    runs = waves()
    runs["u"] = runs.u * 1e100
    (model := fit(runs, tol=tol)).save(tmp_path / "m.zarr")
    [document] = tmp_path.glob("m.zarr/*/field_0.long_factor/zarr.json")
    assert f'"{np.dtype(dtype).name}"' in document.read_text()
    bounds = model.validate().compression_error[:, 0]
    assert (bounds <= tol).all()
    for one in (model, dask_rom.load(tmp_path / "m.zarr")):
        assert (training_errors(one, runs) <= bounds).all()
        alone = [one.predict({"a": 1.5}).u[step].values for step in range(runs.sizes["time"])]
        assert relative_error(alone, runs.u[2]) <= bounds[2]


@pytest.mark.parametrize("is_saved", [False, True], ids=["in scratch", "saved"])
@pytest.mark.parametrize("is_cut", [False, True], ids=["a bit flipped", "cut short"])
@pytest.mark.parametrize("is_streamed", [False, True], ids=["in turn", "streamed"])
def test_a_basis_damaged_after_it_was_checked_is_refused(
    form, never_loaded, tmp_path, monkeypatch, is_saved, is_cut, is_streamed
):
    monkeypatch.setattr(long_factor, "_STREAMED_VALUES", 0 if is_streamed else np.inf)
    model, pattern = fit(waves()), "scratch/*/basis-*/0"
    if is_saved:
        model.save(tmp_path / "m.zarr")
        model, pattern = dask_rom.load(tmp_path / "m.zarr"), "m.zarr/*/field_0.long_factor/c/**/*"
    first, again = (model.predict({"a": 1.1}).u[0].values for _ in range(2))
    assert np.array_equal(first, again)
    file = min(path for path in tmp_path.glob(pattern) if path.is_file())
    data = bytearray(file.read_bytes())
    data[20] ^= 1
    file.write_bytes(b"" if is_cut else data)
    with pytest.raises(DaskRomError, match="damaged"):
        model.predict({"a": 1.1}).u[0].load()


@whole_runs
def test_the_client_finds_negative_values_in_a_few_tiles(form, never_loaded, monkeypatch):
    x, levels = np.linspace(0, 1, 4800), np.linspace(0.1, 0.9, 6)
    runs = xr.Dataset({"u": (("run", "x"), (levels[:, None] - x).clip(0))}, {"a": ("run", levels)})
    tiles, read = set(), CheckedOnce.__call__
    monkeypatch.setattr(CheckedOnce, "__call__", lambda c, tile: tiles.add(tile) or read(c, tile))
    with pytest.warns(dask_rom.DaskRomWarning, match="No training value of u is negative"):
        model = fit(runs, interpolation="cubic")
    assert 0 < len(tiles) <= 32 < len(basis_of(model).tiling.places)


@pytest.mark.parametrize("value", [1e3, 1e30, 1e200, np.inf])
def test_a_value_that_no_sample_sees_is_kept_or_named(monkeypatch, value):
    monkeypatch.setattr("dask_rom.compression.plan.SMALL_BYTES", 0)
    runs = waves((1, 2), shape=(16, 20_000, 1)).squeeze("y")
    runs.u.values[:, 7, 12] = value
    with dask.config.set(scheduler="sync"):
        if np.isfinite(value):
            model = fit(runs, tol=1e-2)
            assert basis_of(model)
            assert (training_errors(model, runs) <= 1e-2).all()
        else:
            with pytest.raises(DaskRomError, match="inf at time index 7, x index 12"):
                fit(runs, tol=1e-2)
