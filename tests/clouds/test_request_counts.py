"""Latency is paid per request in sequence, and traffic per byte, so both are counted."""

import h5py
import numpy as np
import pytest
import xarray as xr

import dask_rom
from tests.support import waves

pytestmark = pytest.mark.xdist_group("s3")


def test_a_small_model_is_loaded_in_few_round_trips(folder, proxy, model):
    model.save(folder)
    proxy.count_rounds()
    loaded = dask_rom.load(folder)
    xr.testing.assert_identical(loaded.predict({"a": 1.3}), model.predict({"a": 1.3}))
    assert proxy.rounds <= 6
    assert len({request.target for request in proxy.seen}) == len(proxy.seen)


@pytest.mark.parametrize("cloud", ["gcs"], indirect=True)
def test_a_small_model_is_saved_in_few_round_trips(folder, proxy, model):
    proxy.count_rounds()
    model.save(folder)
    assert proxy.rounds <= 16  # half a second at 30 ms each


def test_a_chunk_takes_one_request(folder, proxy, tmp_path):
    (snapshots := waves((1.0, 2.0))).to_netcdf(tmp_path / "runs.nc")
    stored = dask_rom.ingest(tmp_path / "runs.nc", folder.url, storage_options=folder.options)
    proxy.seen.clear()
    assert np.array_equal(stored.u, snapshots.u)
    assert len(proxy.seen) == stored.u.data.npartitions


def test_ingest_lists_the_folder_once(folder, proxy, tmp_path):
    for run in range(6):
        np.save(tmp_path / "run.npy", np.full(4, run + 1.0))
        (folder / f"a{run}.npy").write((tmp_path / "run.npy").read_bytes())
    proxy.seen.clear()
    stored = dask_rom.ingest(
        f"{folder.url}/a{{a}}.npy",
        tmp_path / "runs.zarr",
        dims=["x"],
        storage_options=folder.options,
    )
    assert np.array_equal(stored.data[:, 0], np.arange(6) + 1)
    assert sum(request.is_listing for request in proxy.seen) == 1


@pytest.mark.parametrize("cloud", ["gcs"], indirect=True)
@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"chunks": (1, 64, 64)},
        {"chunks": (1, 16, 16)},
        {"chunks": (4, 64, 64), "compression": 1},
    ],
    ids=["contiguous", "chunked", "small chunks", "compressed"],
)
def test_ingest_fetches_little_more_than_an_hdf5_file(folder, proxy, tmp_path, layout):
    values = np.random.default_rng(0).random((64, 128, 128))
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.create_dataset("u", data=values, **layout)
    (folder / "run.h5").write(content := (tmp_path / "run.h5").read_bytes())
    proxy.seen.clear()
    stored = dask_rom.ingest(
        f"{folder.url}/run.h5",
        tmp_path / "runs.zarr",
        dims=["time", "x", "y"],
        storage_options=folder.options,
    )
    assert np.array_equal(stored.u[0], values)
    assert sum(request.size for request in proxy.seen) <= 1.3 * len(content)
    assert len(proxy.seen) < 250  # there are up to 4,096 chunks
