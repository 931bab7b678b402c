import json
import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import meshio
import numpy as np
import pytest
import xarray as xr

import dask_rom
from tests.support import COMMAND, SMALL_STUDY, free_port, relative_error, waves


@pytest.fixture
def model(workdir):
    model = dask_rom.fit(waves())
    model.save("m.zarr")
    return model


@pytest.mark.slow
def test_the_steps_one_by_one_give_what_run_gives(cli):
    whole = json.loads(cli("run", "study.toml", "--out", "out", "--json").out)
    cli("simulate", "study.toml", "s.zarr")
    cli("simulate", "study.toml", "t.zarr", "--test")
    cli("fit", "s.zarr", "m.zarr")
    assert (
        json.loads(cli("validate", "m.zarr", "t.zarr", "--json").out)["validation"]
        == whole["validation"]
    )
    assert whole["validation"]["fields"]["u"]["mean_error"] < 1e-3
    assert all(Path(path).exists() for path in whole["files"].values())
    assert "leave-one-out" in cli("validate", "m.zarr").out
    assert "5 runs done" in cli("info", "s.zarr").out
    assert len(json.loads(cli("info", "m.zarr", "--suggest", 3, "--json").out)["suggested"]) == 3


def test_info_describes_a_study_before_it_is_simulated(cli):
    study = json.loads(cli("info", "schnakenberg", "--json").out)["study"]
    assert study["bytes"] == 5 * 2 * 5001 * 101**2 * 8
    assert [point["stability"] for point in study["points"]] == ["stable"] * 3 + [
        "Turing-unstable"
    ] * 2


@pytest.mark.slow
def test_no_snapshots_stores_no_field_and_keeps_tol(cli, workdir, small_blocks):
    cli("run", "study.toml", "--out", "out", "--no-snapshots", "--tol", 1e-5)
    assert {path.name for path in Path("out").iterdir()} == {
        "model.zarr",
        "model.checkpoint",
        "report.html",
        "comparison.png",
    }
    truth = dask_rom.simulate(dask_rom.Study.load("study.toml"), "s.zarr")
    assert dask_rom.load("out/model.zarr").validate(truth).error.max() <= 1e-5
    saved = {path: path.stat().st_mtime_ns for path in Path("out").rglob("compressed/*")}
    Path("study.toml").write_text(SMALL_STUDY.replace("0.76]", "0.76, 0.77]"))
    cli("run", "study.toml", "--out", "out", "--no-snapshots", "--tol", 1e-5)
    assert (
        saved.items()
        < {path: path.stat().st_mtime_ns for path in Path("out").rglob("compressed/*")}.items()
    )
    Path("study.toml").write_text(
        SMALL_STUDY.replace("0.76]", "0.76, 0.77]").replace("0.9917", "1")
    )
    assert (
        "initial.v.value was"
        in cli("run", "study.toml", "--out", "out", "--no-snapshots", "--tol", 1e-5, status=1).err
    )


@pytest.mark.parametrize("mode", [[], ["--no-snapshots"]])
@pytest.mark.slow
def test_a_fit_goes_on_without_a_diverged_run_only_when_asked(cli, mode):
    Path("study.toml").write_text(
        SMALL_STUDY.split("[sweep]")[0] + "[sweep]\ngamma = [190, 1e6, 200, 210]"
    )
    assert (
        "gamma=1000000 blew up by t ="
        in cli("run", "study.toml", "--out", "out", *mode, status=1).err
    )
    assert "It is left out" in cli("run", "study.toml", "--out", "out", "--skip-failed", *mode).err
    assert len(dask_rom.load("out/model.zarr").points) == 3


@pytest.mark.slow
def test_run_replaces_neither_another_model_nor_a_users_file(cli):
    cli("run", "study.toml", "--out", "out")
    assert (
        "--overwrite" in cli("run", "study.toml", "--out", "out", "--method", "paper", status=1).err
    )
    cli("refine", "study.toml", "--out", "out", "--max-runs", 7)
    assert "--overwrite" in cli("run", "study.toml", "--out", "out", status=1).err
    cli("run", "study.toml", "--out", "out", "--method", "paper", "--overwrite")
    assert dask_rom.load("out/model.zarr").tol is None
    Path("report.html").write_text("mine")
    assert "report.html exists" in cli("run", "study.toml", "--out", ".", status=1).err


@pytest.mark.parametrize("name", ["d.nc", "d.zarr"])
def test_fit_takes_a_dataset_directly_and_notices_when_it_changes(cli, name):
    for scale in (1, 2):
        source = scale * waves()
        source.to_netcdf(name) if name.endswith("nc") else source.to_zarr(
            name, zarr_format=2, mode="w"
        )
        cli(
            "fit",
            name,
            "m.zarr",
            "--overwrite",
            "--interpolation",
            "cubic",
            "--interpolation",
            "ridge=0",
        )
        model = dask_rom.load("m.zarr")
        assert relative_error(model.predict({"a": 1.5}).u, source.u[2]) <= 1e-4
        xr.backends.file_manager.FILE_CACHE.clear()
    assert (model.interpolation["u"].kind, model.interpolation["u"].ridge) == ("cubic", 0)


@pytest.mark.parametrize("out", ["p.zarr", "p.nc", "p.npz"])
def test_a_table_of_points_at_chosen_times(cli, model, monkeypatch, out):
    monkeypatch.setattr("dask_rom.formats.writers.blocks.LARGEST_BLOCK_BYTES", 400)
    Path("points.csv").write_text("case;A\n1;1,1\n2;2,25\n")
    command = [
        "predict",
        "m.zarr",
        "--points",
        "points.csv",
        "--time",
        0.52,
        "--time",
        "last",
        "--out",
        out,
    ]
    cli(*command)
    written = np.load(out) if out.endswith("npz") else xr.load_dataset(out)
    expected = model.predict({"a": [1.1, 2.25]}, times=[0.52, 1])
    for name in ("u", "a", "time", "estimated_error_u"):
        np.testing.assert_allclose(written[name], expected[name], rtol=1e-12)
    assert "--overwrite" in cli(*command, status=1).err
    cli(*command, "--overwrite")


def test_a_grid_is_written_as_a_vtk_series(cli, model):
    assert "p.pvd" in cli("predict", "m.zarr", "a=1.1", "--out", "p.vtu").out
    mesh, expected = meshio.read("p_time0019.vtu"), model.predict({"a": 1.1}).u[-1]
    at_points = expected.sel(x=xr.DataArray(mesh.points[:, 0]), y=xr.DataArray(mesh.points[:, 1]))
    np.testing.assert_allclose(mesh.point_data["u"], at_points)
    assert len(mesh.cells_dict["quad"]) == 11 * 8
    assert 'timestep="1.0" part="0" file="p_time0019.vtu"' in Path("p.pvd").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run shnakenberg --out o", "Did you mean 'schnakenberg'"),
        ("run study.toml --out o --tol 2", "tol must be"),
        ("run study.toml --out o --workers 1 --memory-limit lots", "a size such as"),
        ("run study.toml --out o --scheduler nowhere", "neither a file nor an address"),
        ("run study.toml --out o --interpolation rigde=0", "Did you mean 'ridge'"),
        ("run study.toml --out study.toml", "study.toml"),
        ("fit absent.zarr n.zarr", "There is no snapshot store"),
        ("fit m.zarr n.zarr", "is a model, not a snapshot store"),
        ("predict m.zarr a=1,5", "decimals with a point"),
        ("predict m.zarr 1.5", "KEY=VALUE"),
        ("predict m.zarr a=1.5 --time 7", "outside the model's times"),
        ("predict m.zarr a=1.5 --out p.xlsx", "Use .zarr, .nc"),
        ("predict study.toml a=1.5", "not a dask_rom model"),
        ("info nothing.zarr", "There is no"),
    ],
)
def test_a_users_error_is_one_short_message(cli, model, words, message):
    result = cli(*words.split(), status=1)
    assert message in result.err.splitlines()[-1]
    assert result.err.splitlines()[-1].startswith("error: ")
    assert not result.out


def test_a_scheduler_that_is_not_there_is_named(cli, monkeypatch):
    monkeypatch.setattr("dask_rom.cli.cluster._CONNECT_SECONDS", 0.2)
    address = f"tcp://127.0.0.1:{free_port()}"
    assert (
        f"Cannot join the scheduler {address}"
        in cli("simulate", "study.toml", "s.zarr", "--scheduler", address, status=1).err
    )


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    Path("a1.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    assert 'pip install ".[hdf5]"' in cli("info", "a1.h5", status=1).err


def test_help_imports_no_heavy_library():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert "refine" in imports.stdout
    assert "numpy" not in imports.stderr


@pytest.mark.slow
def test_a_terminal_gets_progress_bars(workdir):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "simulate", "demo", "s.zarr", "--workers", "2"]
    with subprocess.Popen(
        command, stderr=theirs, stdout=subprocess.PIPE, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(ours, 9999):
                shown += chunk
    assert process.returncode == 0
    assert b"Simulating" in shown
    assert b"%" in shown
    assert b"Traceback" not in shown


@pytest.mark.parametrize("names", [("y", "x"), ("lat", "lon")])
def test_vtk_puts_each_dim_on_its_own_axis(cli, names):
    up, across = names
    data = xr.Dataset(coords={"a": ("run", [1, 2]), up: [0, 1], across: [0, 5, 10]})
    dask_rom.fit(data.assign(u=data.a * (100 * data[up] + data[across]))).save("m.zarr")
    cli("predict", "m.zarr", "a=1", "--out", "u.vtu")
    mesh = meshio.read("u.vtu")
    np.testing.assert_allclose(mesh.point_data["u"], mesh.points @ [1, 100, 0], atol=1e-9)


def test_a_table_without_a_header_is_read_in_the_users_order(cli):
    np.save("runs.npy", np.arange(12.0).reshape(3, 4) + 1)
    np.save("points.npy", [[1, 10], [2, 10], [1, 20]])
    options = ["--dims", "run,x", "--parameters", "points.npy", "--names", "k,D"]
    cli("ingest", "runs.npy", "s.zarr", *options)
    cli("fit", "s.zarr", "m.zarr")
    result = cli("predict", "m.zarr", "--points", "points.npy", "--json")
    assert json.loads(result.out)["predictions"][1]["parameters"] == {"k": 2, "D": 10}
    assert "taken as k, D" in result.err


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("out", ["p.nc", "p.zarr"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_time_bounds_share_the_units_of_time(cli, out, calendar):
    edges = xr.date_range("2001-01-01", periods=21, freq="D", calendar=calendar)
    middles = edges[:-1] + (edges[1] - edges[0]) / 2
    data = waves().assign_coords(
        time=("time", middles, {"bounds": "span"}),
        span=(("time", "side"), np.transpose([edges[:-1], edges[1:]])),
    )
    dask_rom.fit(data).save("m.zarr")
    result = cli("predict", "m.zarr", "a=1.1", "--time", "2001-01-03T10:00", "--out", out)
    assert "2001-01-03 12:00" in result.out
    with xr.open_dataset(out, decode_times=False) as raw:
        assert raw.span.mean() == raw.time.item()
    with xr.open_dataset(out) as decoded:
        assert decoded.span.values.tolist() == data.span[2:3].values.tolist()


def test_a_results_folder_stands_for_its_model_or_points_to_it(cli):
    cli("run", "study.toml", "--out", "out")
    assert "ranks" in cli("info", "out").out
    assert "out/model.zarr?" in cli("predict", "out", status=1).err
    changed = cli("run", "study.toml", "--out", "out", "--tol", 1e-5, status=1)
    assert "tol 0.0001, not tol 1e-05" in changed.err


def test_vtk_cells_are_right_side_out_on_a_descending_axis(cli):
    data = xr.Dataset(coords={"a": ("run", [1, 2]), "z": [0, -1], "y": [0, 1], "x": [0, 1]})
    dask_rom.fit(data.assign(u=data.a * (1 + data.z + data.y + data.x))).save("m.zarr")
    cli("predict", "m.zarr", "a=1", "--out", "u.vtu")
    mesh = meshio.read("u.vtu")
    corners = mesh.points[mesh.cells_dict["hexahedron"][0]]
    assert np.linalg.det(corners[[1, 3, 4]] - corners[0]) == 1


@pytest.mark.parametrize("modes", [(["--no-snapshots"], []), ([], ["--no-snapshots"]), ([], [])])
def test_a_changed_study_never_replaces_a_folders_model(cli, modes):
    cli("run", "study.toml", "--out", "out", *modes[0])
    if modes == ([], []):
        shutil.rmtree("out/snapshots.zarr")
    Path("study.toml").write_text(SMALL_STUDY.replace("0.9917", "1"))
    assert (
        "initial.v.value was" in cli("run", "study.toml", "--out", "out", *modes[1], status=1).err
    )


def test_info_refuses_a_grid_that_cannot_be_held(cli):
    Path("study.toml").write_text(SMALL_STUDY.replace("[17, 13]", "[1000000, 1000000]"))
    assert "Try a coarser grid" in cli("info", "study.toml", status=1).err
