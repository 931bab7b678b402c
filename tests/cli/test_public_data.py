"""Data that other people made, through the command line."""

import meshio
import numpy as np
import pytest
import scipy.io
import xarray as xr

import dask_rom
from tests.support import relative_error


@pytest.mark.parametrize(
    ("name", "options", "row"),
    [
        (
            "unsteady_heat",
            "--dims run,time,node --variable u=data "
            "--coord x={}/coords.npy[:,0] --coord y={}/coords.npy[:,1]",
            ...,
        ),
        (
            "thermal_block",
            "--dims run,node --variable u=data "
            "--coord x={}/coords.npy[0] --coord y={}/coords.npy[1]",
            ...,
        ),
        (
            "navier_stokes",
            "--dims run,node --variable vx=data[:,:1639] --variable u=data[:,1639:3278] "
            "--variable p=data[:,3278:] "
            "--coord x={}/coords.npy[0] --coord y={}/coords.npy[1]",
            slice(1639, 3278),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and " " not in value else "",
)
def test_parametric_sets_reach_a_prediction_on_their_mesh(cli, data, name, options, row):
    folder = data / name
    mesh = [
        word.format(folder) for word in [*options.split(), "--coord", "triangles={}/triangles.npy"]
    ]
    cli("ingest", folder / "snapshots.npy", "s.zarr", "--parameters", folder / "params.npy", *mesh)
    cli("fit", "s.zarr", "m.zarr")
    point = [f"mu{i}={value}" for i, value in enumerate(np.load(folder / "params.npy")[3])]
    for out in ("p.npz", "p.pvd"):
        cli("predict", "m.zarr", *point, "--out", out)
    assert relative_error(np.load("p.npz")["u"], np.load(folder / "snapshots.npy")[3][row]) <= 1e-4
    written = meshio.read("p_time0099.vtu" if name == "unsteady_heat" else "p.vtu")
    assert np.array_equal(written.cells_dict["triangle"], np.load(folder / "triangles.npy"))


@pytest.mark.parametrize(
    ("suffix", "options"), [("vtk", ["--moving-mesh"]), ("mat", ["--dims", "node"])]
)
def test_vtk_runs(cli, data, workdir, suffix, options):
    (workdir / "mu.csv").write_text("a,b\n-.5,-.5\n.5,-.5\n.5,.5\n-.5,.5\n-0.29334384,-0.2312056\n")
    cli(
        "ingest",
        data / f"vtk_runs/matlab_0*.{suffix}",
        "s.zarr",
        "--parameters",
        "mu.csv",
        *options,
    )
    cli("fit", "s.zarr", "m.zarr")
    cli("predict", "m.zarr", "a=0.5", "b=0.5", "--out", "p.vtk")
    written, source = meshio.read("p.vtk"), data / f"vtk_runs/matlab_02.{suffix}"
    truth = (
        meshio.read(source).point_data
        if suffix == "vtk"
        else {"Pressure": scipy.io.loadmat(source)["Pressure"]}
    )
    if suffix == "vtk":
        assert relative_error(written.points, meshio.read(source).points) <= 1e-4
    for field, values in truth.items():
        assert relative_error(written.point_data[field].ravel(), values.ravel()) <= 1e-4


def from_matlab(name):
    return lambda path: scipy.io.loadmat(path)[name].T


@pytest.mark.parametrize(
    ("file", "options", "read"),
    [
        (
            "sea_temperature/ostia_monthly.nc",
            "",
            lambda path: xr.load_dataset(path).surface_temperature,
        ),
        (
            "air_temperature/A1B_north_america.nc",
            "",
            lambda path: xr.load_dataset(path).air_temperature,
        ),
        (
            "matlab/burgers_shock.mat",
            "--variable usol --dims x,time --coord x=x --coord time=t",
            from_matlab("usol"),
        ),
        (
            "matlab/NLS.mat",
            "--variable uu --dims x,time --coord x=x --coord time=tt",
            from_matlab("uu"),
        ),
        (
            "matlab/test3dmatrix_6.1_SOL2.mat",
            "--dims time,x,y",
            lambda path: scipy.io.loadmat(path)["test3dmatrix"],
        ),
        ("matlab/testhdf5_7.4_GLNX86.mat", "--dims _,x", lambda path: np.linspace(0, 2 * np.pi, 9)),
        (
            "vtk_runs/matlab_field_test_bin.vtk",
            "--variable Velocity",
            lambda path: np.frombuffer(
                path.read_bytes().partition(b"Velocity float\n")[2], ">f4", 7500
            ).reshape(-1, 3),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "/" in value else "",
)
def test_a_model_of_one_run_reproduces_it(cli, data, file, options, read):
    cli("ingest", data / file, "s.zarr", *options.split())
    cli("fit", "s.zarr", "m.zarr")
    for out in ("p.nc", "p.zarr", "p.npz"):
        cli("predict", "m.zarr", "--out", out)
    cli("report", "m.zarr", "--out", "r.html")
    truth, predicted = read(data / file), xr.load_dataset("p.nc")
    parts = [truth.real, truth.imag] if np.iscomplexobj(truth) else [truth]
    for field, part in zip(dask_rom.load("m.zarr").fields, parts, strict=True):
        assert relative_error(predicted[field], part) <= 1e-4
    if isinstance(truth, xr.DataArray):
        assert predicted[field].units == truth.units
        assert np.array_equal(predicted.time, truth.time)


def test_a_moving_mask_gets_a_clear_message(cli, data):
    [store] = (data / "zarr_v2").glob("*.zarr")
    message = cli("ingest", store, "s.zarr", status=1).err
    assert "is NaN at time index" in message or "is nan at time index" in message
    assert "allowed only as a fixed mask" in message
