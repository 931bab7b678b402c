"""Data that other people made, through the command line."""

import shutil

import meshio
import numpy as np
import pytest
import pyvista as pv
import scipy.io
import xarray as xr

import dask_rom
from tests.formats.readers.mesh_samples import assert_same_shape, assert_same_values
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
@pytest.mark.slow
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


def read_by_vtk(path, block):
    """Return the times of a source, and its last step."""
    reader = pv.TecplotReader(path) if path.suffix == ".tec" else pv.get_reader(path)
    times = getattr(reader, "time_values", [])
    if times:
        reader.set_active_time_value(times[-1])
    mesh = reader.read()
    for key in block:
        mesh = mesh[key]
    if path.suffix == ".e":
        mesh = mesh.combine(merge_points=False)
        mesh.cell_data.remove("ObjectId")  # made up by the reader
    return times, mesh


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "block"),
    [
        ("cgns_plaid/sample_000000001/meshes/mesh_000000000.cgns", [0, 0]),
        ("exodus/mug.e", ["Element Blocks"]),
        ("fluent/room.cas.h5", [0]),
        ("openfoam/nu0.02/VTK/nu0.02.vtm.series", ["internal"]),
        ("openfoam/poly/VTK/poly.vtm.series", ["internal"]),
        ("pvd_vtp/singleSphereAnimation.pvd", [0]),
        ("pvd_vts/wavy.pvd", [0]),
        ("pvtu/blood_vessels/T0000000500.pvtu", []),
        ("tecplot/flow.tec", [0]),
        ("vtkhdf/can-vtu.hdf", []),
        ("vtu_series/mesh.vtu.series", []),
        ("xdmf/no_checkpoint.xdmf", []),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_solver_output_is_read_as_vtk_reads_it_and_predicted(cli, data, workdir, file, block):
    folder, _, inside = file.partition("/")
    path = data / "solver_output" / file
    for archive in (data / "solver_output" / folder).glob("*.zip"):
        shutil.unpack_archive(archive, workdir / folder)
        path = workdir / folder / inside
    moves = folder in ("pvd_vtp", "pvd_vts", "vtu_series")
    cli("ingest", path, "s.zarr", *["--moving-mesh"] * moves)
    times, truth = read_by_vtk(path, block)
    run = dask_rom.open_snapshots("s.zarr").isel(run=0)
    if times:
        assert run.time.values.tolist() == times
    assert_same_values(run.isel(time=-1, missing_dims="ignore"), truth)
    cli("fit", "s.zarr", "m.zarr", "--tol", "1e-6")
    cli("predict", "m.zarr", *["--time", "last"] * bool(times), "--out", "p.vtu")
    written = pv.read("p.vtu")
    if moves:
        assert relative_error(written.points, truth.points) <= 1e-4
        written.points = truth.points
    assert_same_shape(written, truth)
    for name, values in truth.cell_data.items():
        predicted = written.cell_data[f"{name}_cell" if name in truth.point_data else name]
        assert np.allclose(predicted, values, atol=1e-4 * np.abs(values).max())


def test_an_exodus_file_that_ends_within_its_last_step_is_refused(cli, data, workdir):
    (workdir / "a.e").write_bytes((data / "solver_output/exodus/mug.e").read_bytes()[:-5000])
    assert "cut short" in cli("ingest", "a.e", "s.zarr", status=1).err
