"""Sources and coordinates behind signed URLs and in archives, on a web server of our own."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv

from dask_rom import DaskRomError, ingest
from tests.clouds.servers import WebServer

X = np.array([0.0, 0.5, 2.0])
QUERIES = ["token=SECRET", "se=2030-01-01T00:00:00Z&sig=SECRET"]


@pytest.fixture(autouse=True)
def files(workdir):
    np.save("u.npy", X + 1)
    np.save("x.npy", X)
    np.save("rows.npy", [-X, X])
    np.savez("grid.npz", a=-X, b=X)


def with_x(x):
    return ingest("u.npy", "s.zarr", dims="x", coords={"x": x})


@pytest.mark.parametrize("query", QUERIES)
@pytest.mark.parametrize(("name", "part"), [("x.npy", ""), ("rows.npy", "[1]"), ("grid.npz", ":b")])
def test_a_coordinate_from_a_signed_url(query, name, part):
    with WebServer(Path.cwd(), query=query) as server:
        np.testing.assert_array_equal(with_x(server.url(name) + part).x, X)


def test_a_coordinate_from_a_remote_archive():
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write("grid.npz")
    with WebServer(Path.cwd(), query=QUERIES[0]) as server:
        np.testing.assert_array_equal(with_x(f"zip://grid.npz::{server.url('all.zip')}:b").x, X)


@pytest.mark.parametrize("query", QUERIES)
@pytest.mark.parametrize("name", ["absent.npy", "grid.npz", "grid.unknown"])
def test_a_refused_coordinate_does_not_show_its_signature(query, name):
    with WebServer(Path.cwd(), query=query) as server, pytest.raises(DaskRomError) as error:
        with_x(server.url(name))
    assert name in str(error.value)
    assert "SECRET" not in str(error.value)


def test_a_series_in_a_remote_archive():
    plate, listed = pv.Plane(i_resolution=2, j_resolution=1), ""
    plate.clear_data()
    with zipfile.ZipFile("all.zip", "w") as archive:
        for time in (1, 3):
            plate["T"] = time * plate.points[:, 0]
            plate.save("step.vtp")
            archive.write("step.vtp", f"steps/{time}.vtp")
            listed += f'<DataSet timestep="{time}" file="../steps/{time}.vtp"/>'
        index = f'<VTKFile type="Collection"><Collection>{listed}</Collection></VTKFile>'
        archive.writestr("index/run.pvd", index)
    with WebServer(Path.cwd()) as server:
        snapshots = ingest(f"zip://index/run.pvd::{server.url('all.zip')}", "s.zarr")
    np.testing.assert_array_equal(snapshots["T"][0], np.outer([1, 3], plate.points[:, 0]))


def test_a_server_that_refuses_absent_files_does_not_hide_the_question():
    with WebServer(Path.cwd(), absent=403) as server:
        sources = [server.url("u.npy"), server.url("x.npy")]
        with pytest.raises(DaskRomError, match="runs or time steps"):
            ingest(sources, "s.zarr", dims="x")
