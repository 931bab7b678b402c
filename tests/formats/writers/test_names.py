"""Any name, and stacked dims, in every output."""

from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista as pv
import xarray as xr

from dask_rom import DaskRomWarning
from dask_rom.formats.writers.datasets import write_dataset
from dask_rom.store.location import Location

NAMES = ["[OH]", "<uv>", "dx/dt", "dx_dt", "wall shear", "a&b \"c\" 'd'", "50%41", "ρ", "end "]


def named():
    fields = {name: ("s/L", np.arange(3.0) + i) for i, name in enumerate(NAMES)}
    coords = {"s/L": [0, 0.5, 1], "inlet speed": 2.0, "[Re]": 5.0}
    return xr.Dataset(fields, coords, {"dx/dt": 1, "NAME": "case"})


def write(dataset, path):
    write_dataset(dataset, Location.of(path), overwrite=False)
    return path


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "npz"])
def test_names_are_kept_exactly(tmp_path, suffix):
    path = write(named(), tmp_path / f"p.{suffix}")
    written = np.load(path) if suffix == "npz" else pv.read(path).point_data
    assert [written[name][0] for name in NAMES] == list(range(len(NAMES)))
    if suffix == "vtu":
        assert len(ElementTree.parse(path).findall(".//PointData/*")) == len(NAMES)


def test_zarr_escapes_only_slashes(tmp_path):
    written = xr.open_zarr(write(named(), tmp_path / "p.zarr"))
    assert [written[name.replace("/", "%2F")][0] for name in NAMES] == list(range(len(NAMES)))


def test_netcdf_renames_what_it_must_and_says_so(tmp_path):
    dataset = named()
    with pytest.warns(DaskRomWarning, match="'dx/dt' as 'dx_dt_'"):
        written = xr.load_dataset(write(dataset, tmp_path / "p.nc"))
    found = {v.attrs.get("original_name", name): v for name, v in written.variables.items()}
    assert [found[name][0] for name in NAMES] == list(range(len(NAMES)))
    assert (found["inlet speed"], found["[Re]"]) == (2, 5)
    assert (written.attrs["dx_dt"], written.attrs["NAME_"]) == (1, "case")
    assert dataset.identical(named())


def test_a_name_cannot_lead_out_of_an_archive(tmp_path):
    with pytest.warns(DaskRomWarning, match="path out"):
        path = write(xr.Dataset({"../u": ("x", [1.0])}), tmp_path / "p.npz")
    assert list(np.load(path)) == ["..%2Fu"]


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "npz", "nc", "zarr"])
def test_stacked_dims_keep_their_levels(tmp_path, suffix):
    grid = xr.Dataset(coords={"lon": [0.0, 1, 2], "lat": [10.0, 20]})
    grid["u"] = grid.lon + grid.lat
    path = write(grid.stack(cell=("lon", "lat")), tmp_path / f"p.{suffix}")
    if suffix.startswith("vt"):
        mesh = pv.read(path)
        written = {"u": mesh["u"], "lon": mesh.points[:, 0], "lat": mesh.points[:, 1]}
    else:
        written = np.load(path) if suffix == "npz" else xr.load_dataset(path)
    assert np.array_equal(written["u"], [10, 20, 11, 21, 12, 22])
    assert np.array_equal(written["u"], written["lon"] + written["lat"])
