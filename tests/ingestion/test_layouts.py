"""Every format and arrangement of files gives the same runs."""

from pathlib import Path

import meshio
import numpy as np
import pytest

import dask_rom
from dask_rom import DaskRomError, ingest
from tests.ingestion.samples import (
    WRITERS,
    A,
    U,
    only_field,
    write_hdf5,
)

pytestmark = pytest.mark.usefixtures("workdir", "small_blocks")


@pytest.mark.parametrize("name", WRITERS)
def test_all_runs_in_one_file_of_any_format_and_axis_order(name, monkeypatch):
    monkeypatch.setattr("dask_rom.formats.readers.arrays.numpy_files._WINDOW_BYTES", 20_000)
    WRITERS[name](name, np.ascontiguousarray(U.transpose(2, 0, 3, 1)))
    snapshots = ingest(name, "s.zarr", dims="x,run,y,time", parameters={"a": A})
    assert np.array_equal(only_field(snapshots), U)
    assert np.array_equal(snapshots.a, A)


@pytest.mark.parametrize("how", ["order", "file column", "run column", "attribute", "pattern"])
def test_a_file_per_run_gets_its_own_parameters(client, how):
    for run in range(11):
        write_hdf5(f"run{run}_a{A[run]:g}.h5", U[run], a=A[run])
    shuffled = np.random.default_rng(0).permutation(11)
    tables = {
        "order": ["a", *map(str, A)],
        "file column": [
            "a;File",
            *(rf"{A[run]};C:\data\RUN{run}_a{A[run]:g}.h5" for run in shuffled),
        ],
        "run column": ["run,a", *(f"{run},{A[run]}" for run in shuffled)],
    }
    Path("a.csv").write_text("\n".join(tables.get(how, [])))
    source = {"pattern": "run{run}_a{a}.h5", "run column": "run{run}_a*.h5"}.get(how, "run*.h5")
    options = (
        {"parameters": "a.csv"} if how in tables else {"attributes": ["a"] * (how == "attribute")}
    )
    snapshots = ingest(source, "s.zarr", dims="time,x,y", **options)
    assert np.array_equal(only_field(snapshots), U)
    assert list(snapshots.coords) == ["a"]
    np.testing.assert_allclose(snapshots.a, A)


def test_a_file_per_time_step():
    for run, step in np.ndindex(3, 12):
        Path(f"a{A[run]:g}").mkdir(exist_ok=True)
        np.save(f"a{A[run]:g}/t{step / 4:g}.npy", U[run, step])
    snapshots = ingest("a{a}/t{time}.npy", "s.zarr", dims="x,y").sortby("a")
    assert np.array_equal(only_field(snapshots), U[:3, :12])
    assert np.array_equal(snapshots.time, np.arange(12) / 4)
    for step in range(12):
        np.save(f"step{step}.npy", U[0, step])
    with pytest.raises(DaskRomError, match="runs or time steps"):
        ingest("step*.npy", "one.zarr", dims="x,y")
    assert np.array_equal(
        only_field(ingest("step*.npy", "one.zarr", dims="x,y", each_file="time")), U[:1, :12]
    )


def test_vtk_series_keep_their_mesh_components_and_times():
    points, triangles = np.random.default_rng(0).random((9, 3)), [[0, 1, 2], [2, 3, 8]]
    for run in range(2):
        for step in range(3):
            data = {"velocity": U[run, step, :, :3]}, {"p": [U[run, step, 0, :2]]}
            meshio.Mesh(points, {"triangle": triangles}, *data).write(f"r{run}_{step}.vtu")
        items = "".join(
            f'<DataSet timestep="{step / 2}" file="r{run}_{step}.vtu"/>' for step in (2, 0, 1)
        )
        Path(f"r{run}.pvd").write_text(f"<VTKFile><Collection>{items}</Collection></VTKFile>")
    snapshots = ingest("r*.pvd", "s.zarr", parameters=[{"a": 1}, {"a": 2}])
    assert snapshots.velocity.dims == ("run", "time", "node", "component")
    assert np.array_equal(snapshots.velocity, U[:2, :3, :, :3])
    assert np.array_equal(snapshots.p, U[:2, :3, 0, :2])
    assert snapshots.time.values.tolist() == [0, 0.5, 1]
    assert np.array_equal(snapshots.z, points[:, 2])
    assert np.array_equal(snapshots.cells_triangle, triangles)


def test_complex_fields_are_split_and_fields_may_have_their_own_dims():
    np.savez(
        "f.npz",
        psi=U[..., 0] * (1 + 2j),
        drag=U[:, :, 0, 0],
        area=np.arange(1, 10),
        t=np.arange(18) / 2,
    )
    dims = {"psi": "run,time,node", "drag": "run,time"}
    snapshots = ingest(
        "f.npz",
        "s.zarr",
        variables=["psi", "drag"],
        dims=dims,
        parameters={"a": A},
        coords={"time": "t", "area": "area"},
    )
    assert np.array_equal(snapshots.psi_real + 1j * snapshots.psi_imag, U[..., 0] * (1 + 2j))
    assert dask_rom.fit(snapshots, weights="area").predict({"a": 1.5}).drag.time[-1] == 8.5


def test_an_unquoted_glob_is_put_in_natural_order(cli):
    for run in range(11):
        np.save(f"data{run}", U[run, 0, 0])
        Path(f"run{run}_x.npy").symlink_to(f"data{run}.npy")
    np.save("a", A)
    as_a_shell_sorts = sorted(f"run{run}_x.npy" for run in range(11))
    result = cli("ingest", *as_a_shell_sorts, "s.zarr", "--dims", "y", "--parameters", "a.npy")
    assert "run9_x.npy before run10_x.npy" in result.err
    assert np.array_equal(dask_rom.open_snapshots("s.zarr").data, U[:, 0, 0])
