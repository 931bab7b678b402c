import numpy as np
import pytest

import dask_rom
from dask_rom import DaskRomError, fit
from dask_rom.store.arrays import StoredArray
from tests.support import relative_error, small_study, waves


@pytest.fixture
def runs_read(monkeypatch):
    runs, read_chunk = set(), StoredArray.read_chunk
    monkeypatch.setattr(
        StoredArray,
        "read_chunk",
        lambda array, index, *rest: runs.add(index[0]) or read_chunk(array, index, *rest),
    )
    return runs


def test_only_new_runs_are_compressed(workdir, runs_read):
    fit(dask_rom.simulate(small_study(), "runs.zarr"), checkpoint="saved")
    runs_read.clear()
    wider = small_study(sweep={"d_uv": [0.68, 0.69, 0.70, 0.72, 0.74, 0.76]})
    snapshots = dask_rom.simulate(wider, "runs.zarr")
    resumed = fit(snapshots, checkpoint="saved")
    assert runs_read == {5}
    assert np.array_equal(*(model.predict({"d_uv": 0.71}).u for model in (resumed, fit(snapshots))))


def test_a_checkpoint_is_not_used_for_other_data_or_another_tol(workdir):
    snapshots = dask_rom.simulate(small_study(), "runs.zarr")
    fit(snapshots, tol=1e-2, checkpoint="saved")
    doubled = snapshots.copy()
    doubled["u"] = 2 * snapshots.u
    replaced = dask_rom.simulate(small_study(parameters={"gamma": 150}), "other.zarr")
    cases = [
        (snapshots, 1e-6),
        (doubled, 1e-2),
        (snapshots.isel(run=[4, 3, 2, 1]), 1e-2),
        (replaced, 1e-2),
        (doubled.compute(), 1e-2),
    ]
    for data, tol in cases:
        model = fit(data, tol=tol, checkpoint="saved")
        assert relative_error(model.predict(model.points).u, data.u) <= tol


def test_a_damaged_checkpoint_is_named_and_mended_by_running_again(workdir):
    fit(waves(), checkpoint="saved")
    file = next(workdir.glob("saved/_dask_rom/compressed/*"))
    content = bytearray(file.read_bytes())
    content[300] ^= 1
    file.write_bytes(content)
    with pytest.raises(DaskRomError, match=f"{file.name} was damaged"):
        fit(waves(), checkpoint="saved")
    assert (fit(waves(), checkpoint="saved").validate(waves()).error <= 1e-4).all()
