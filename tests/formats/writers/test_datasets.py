"""Each format is read back by its own library."""

import meshio
import numpy as np
import pytest
import xarray as xr

from dask_rom.formats.writers.datasets import write_dataset
from dask_rom.store.location import Location
from tests.support import waves


@pytest.mark.parametrize("tiles", [{}, {"x": 2, "y": 9}, {"time": 1, "x": 5, "y": 4}])
@pytest.mark.parametrize("name", ["p.zarr", "p.nc", "p.npz"])
def test_values_and_coordinates_survive(tmp_path, monkeypatch, name, tiles):
    monkeypatch.setattr("dask_rom.formats.writers.blocks.LARGEST_BLOCK_BYTES", 4000)
    dataset = waves((1, 2)).where(lambda ds: ds.x > 0.1)
    dataset["total"] = dataset.u.sum()
    dataset.u.encoding = {"preferred_chunks": tiles} if tiles else {}
    write_dataset(dataset, Location.of(tmp_path / name), overwrite=False)
    written = np.load(tmp_path / name) if "npz" in name else xr.load_dataset(tmp_path / name)
    for variable in dataset.variables:
        np.testing.assert_array_equal(written[variable], dataset[variable])


def test_vtk_has_each_value_at_its_own_point_and_time(tmp_path, monkeypatch):
    monkeypatch.setattr("dask_rom.formats.writers.blocks._SLAB_BYTES", 2000)
    dataset = waves((1, 2), shape=(5, 12, 9))
    write_dataset(dataset, Location.of(tmp_path / "p.pvd"), overwrite=False)
    for run, time in np.ndindex(2, 5):
        mesh = meshio.read(tmp_path / f"p_run{run:04d}_time{time:04d}.vtu")
        x, y, _ = (xr.DataArray(column) for column in mesh.points.T)
        assert np.array_equal(mesh.point_data["u"], dataset.u[run, time].sel(x=x, y=y))
