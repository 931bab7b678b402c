"""HDF5 as solvers and data sets arrange it."""

import json
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning, ingest

pytestmark = pytest.mark.usefixtures("workdir")

V = np.random.default_rng(0).random((3, 12, 5, 4))
T, X, Y = np.arange(12) / 8, np.linspace(0, 1, 5), np.linspace(2, 3, 4)


def write(path, arrays, attrs=None):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values
        for owner, own in (attrs or {}).items():
            file.require_group(owner) if owner not in file else None
            file[owner].attrs.update(own)


def check(snapshots, name, values, **coords):
    np.testing.assert_array_equal(snapshots[name], values)
    for coordinate, expected in coords.items():
        np.testing.assert_allclose(snapshots[coordinate], expected)


def test_arrays_named_like_the_dims_are_their_coordinates():
    for a in (1, 2):
        write(f"a{a}.h5", {"out/u": np.outer(T / a, X + 1), "time": T / a, "grid/x": X})
    options = {"variables": ["out/u"], "dims": "time,x"}
    with pytest.raises(DaskRomError, match="time stamps differ"):
        ingest("a{a}.h5", "s.zarr", **options)
    with pytest.warns(DaskRomWarning, match="left out"):
        snapshots = ingest("a{a}.h5", "s.zarr", resample=True, **options)
    np.testing.assert_allclose(snapshots.u, [np.outer(T[:6], X + 1)] * 2)
    with pytest.raises(DaskRomError, match="time stamps differ"):
        ingest("a{a}.h5", "t.zarr", variables=["out/u[2:]"], dims="time,x")
    check(ingest("a1.h5", "t.zarr"), "u", [np.outer(T, X + 1)], time=T, x=X)
    part = ingest("a1.h5", "u.zarr", variables=["out/u[2:, :3]"], dims="time,x")
    check(part, "time", T[2:], x=X[:3])


def test_a_coordinate_that_does_not_fit_is_named():
    write("a.h5", {"u": V[0, :, :, 0], "x": np.arange(6)})
    with pytest.warns(DaskRomWarning, match=r"x has shape \(6,\), and x has length 5"):
        assert "x" not in ingest("a.h5", "s.zarr", variables=["u"], dims="time,x").coords
    write("b.h5", {"u": V[..., 0], "time": T * np.arange(1, 4)[:, None]})
    with pytest.raises(DaskRomError, match="must share their time"):
        ingest("b.h5", "t.zarr", dims="run,time,x", variables=["u"], parameters={"a": [1, 2, 3]})


def test_a_store_that_was_begun_without_the_coordinates_is_continued():
    options = {"variables": ["u"], "dims": "time,x,y"}
    write("a0.h5", {"u": V[0]})
    ingest("a{a}.h5", "s.zarr", **options)
    for a in range(3):
        write(f"a{a}.h5", {"u": V[a], "time": T, "x": X})
    check(ingest("a{a}.h5", "s.zarr", **options), "u", V)
    write("a3.h5", {"u": V[0], "time": 2 * T, "x": X})
    with pytest.raises(DaskRomError, match="time stamps differ .* begun without"):
        ingest("a{a}.h5", "s.zarr", **options)


@pytest.mark.parametrize(
    ("path", "time"),
    [
        (lambda k: f"step_{k}/u", "attribute"),
        (lambda k: f"step-{k:04}/u", "dataset"),
        (lambda k: f"u/vector_{k}", "timestamp"),
        (lambda k: f"Step#{10 * k}/u", "vector"),
        (lambda k: f"u_{k:04}", "vector"),
        (lambda k: f"t={T[k]}/u", None),
        (lambda k: f"Function/u/{T[k]:g}".replace(".", "_"), None),
    ],
)
def test_a_group_or_dataset_per_step(path, time):
    arrays, attrs = {path(k): V[0, k, :, 0] for k in range(12)}, {}
    for k in range(12):
        group = path(k).rpartition("/")[0]
        arrays |= {f"{group}/time": T[k]} if time == "dataset" else {}
        attrs |= {"attribute": {group: {"t": T[k]}}, "timestamp": {path(k): {time: T[k]}}}.get(
            time, {}
        )
    write("a.h5", arrays | ({"time": T} if time == "vector" else {}), attrs)
    check(ingest("a.h5", "s.zarr"), "u", V[:1, ..., 0], time=T)


def test_a_group_per_run_with_its_parameters_and_grid():
    arrays = {f"run{10 - 4 * i}/{n}": v for i in range(3) for n, v in {"u": V[i], "t": T}.items()}
    attrs = {f"run{10 - 4 * i}": {"Re": 100.0 * i, "order": 2} for i in range(3)}
    write("a.h5", arrays | {"x": X, "y": Y}, attrs)
    check(ingest("a.h5", "s.zarr"), "u", V[::-1], Re=[200, 100, 0], time=T, y=Y)
    Path("p.csv").write_text("run,b\n10,1\n2,3\n6,2\n")
    check(ingest("a.h5", "t.zarr", parameters="p.csv"), "b", [3, 2, 1])
    write("b.h5", arrays | {"x": X, "y": Y, "run6/t": 2 * T}, attrs)
    with pytest.raises(DaskRomError, match="run6/t differ"):
        ingest("b.h5", "u.zarr")


def test_placeholders_in_a_selector_stack_runs_and_steps():
    arrays = {f"Re_{i + 1}/out{k}/u": V[i, k] for i in range(3) for k in range(12)}
    write("a.h5", arrays)
    options = {"variables": ["Re_{Re}/out{time}/u"], "dims": "x,y"}
    check(ingest("a.h5", "s.zarr", **options), "u", V, Re=[1, 2, 3], time=range(12))
    write("b.h5", arrays | {"Re_2/out3/u": V[0, 0, 1:]})
    with pytest.raises(DaskRomError, match=r"Re_2/out3/u of shape \(4, 4\)"):
        ingest("b.h5", "t.zarr", **options)
    write("c.h5", dict(list(arrays.items())[:-1]))
    with pytest.raises(DaskRomError, match="Re_3 has other times"):
        ingest("c.h5", "t.zarr", **options)


def test_dedalus_sets_are_joined_by_their_scales():
    for part, steps in enumerate((slice(0, 7), slice(7, 12)), 1):
        with h5py.File(f"snapshots_s{part}.h5", "w") as file:
            scales = {"iteration": np.arange(12)[steps], "sim_time": T[steps], "constant": [0.0]}
            for name, values in (scales | {"x_hash_1f": X, "z_hash_2e": Y}).items():
                file.create_dataset(f"scales/{name}", data=values).make_scale(name.split("_h")[0])
            tasks = {
                "b": (V[0, steps], ["t", "x", "z"]),
                "u": (V[1:, steps].swapaxes(0, 1), ["t", "", "x", "z"]),
                "Nu": (V[0, steps, :1, :1], ["t", "constant", "constant"]),
            }
            for name, (values, labels) in tasks.items():
                task = file.create_dataset(f"tasks/{name}", data=values)
                for axis, label in zip(task.dims, labels, strict=True):
                    axis.label = label
                    for scale in file["scales"]:
                        if scale.split("_")[0] in {"t": ("iteration", "sim")}.get(label, (label,)):
                            axis.attach_scale(file["scales"][scale])
    snapshots = ingest("snapshots_s{time}.h5", "s.zarr")
    check(snapshots, "b", V[:1], time=T, x=X, z=Y, Nu=V[:1, :, 0, 0])
    check(snapshots.transpose("run", "component", ...), "u", V[None, 1:])


def test_scales_on_some_axes_are_kept_under_the_users_names():
    with h5py.File("a.h5", "w") as file:
        file["u"], file["seconds"] = V[0, :, :, 0], T
        file["seconds"].make_scale()
        file["u"].dims[0].attach_scale(file["seconds"])
    check(ingest("a.h5", "s.zarr", dims="time,x"), "u", V[:1, ..., 0], time=T)


def test_py_pde_storage_without_its_unused_steps():
    import pde

    grid = pde.CartesianGrid([[0, 1], [2, 4]], [5, 4])
    storage = pde.FileStorage("a.h5", max_length=20)
    for k in range(12):
        fields = [pde.ScalarField(grid, V[0, k], label="c"), pde.VectorField(grid, V[1:, k])]
        state = pde.FieldCollection(fields)
        storage.start_writing(state) if k == 0 else None
        storage.append(state, T[k])
    storage.end_writing()
    snapshots = ingest("a.h5", "s.zarr")
    check(snapshots, "c", V[:1], time=T, x=grid.axes_coords[0], y=grid.axes_coords[1])
    check(snapshots.transpose("run", "component", ...), "field_1", V[None, 1:])


def test_pdebench_in_both_its_forms():
    table = {"a": [1, 2, 3]}
    write("a.hdf5", {"tensor": V[..., 0], "x-coordinate": X, "t-coordinate": [*T, 9]})
    check(ingest("a.hdf5", "s.zarr", parameters=table), "tensor", V[..., 0], time=T, x=X)
    own = {"grid/t": T, "grid/x": X, "grid/y": Y}
    arrays = {
        f"{i:04}/{n}": v for i in range(3) for n, v in (own | {"data": V[i, ..., None]}).items()
    }
    write("b.h5", arrays)
    check(ingest("b.h5", "t.zarr", parameters=table), "data", V, time=T, x=X, y=Y)


def test_the_well():
    varying = {"sample_varying": True, "time_varying": True, "dim_varying": [True, True]}
    for i in range(3):
        arrays = {
            **{"dimensions/time": T, "dimensions/x": X, "dimensions/y": Y, "scalars/Re": 10.0 * i},
            "t0_fields/p": V[i : i + 1],
            "t0_fields/depth": V[0, 0, :, :1],
            "t1_fields/v": np.stack([V[i], -V[i]], -1)[None],
            "boundary_conditions/x_wall/mask": X > 0,
        }
        attrs = {
            "/": {"simulation_parameters": ["Re"], "n_trajectories": 1},
            "dimensions": {"spatial_dims": ["x", "y"]},
            "t0_fields/p": varying,
            "t1_fields/v": varying,
            "t0_fields/depth": dict(zip(varying, (False, False, [True, False]), strict=True)),
        }
        write(f"w{i}.hdf5", arrays, attrs)
    snapshots = ingest("w*.hdf5", "s.zarr")
    check(snapshots, "p", V, Re=[0, 10, 20], time=T, y=Y, depth=[V[0, 0, :, 0]] * 3)
    check(snapshots.isel(component=1), "v", -V)


def test_fenics_without_its_index(data):
    path = data / "solver_output/xdmf/no_checkpoint.h5"
    with pytest.warns(DaskRomWarning, match="xdmf"), h5py.File(path) as file:
        expected = [[file[f"VisualisationVector/{k}"][:, 0] for k in range(5)]]
        nodes = file["Mesh/0/mesh/geometry"]
        check(ingest(path, "s.zarr"), "VisualisationVector", expected, z=nodes[:, 2])


def write_virtual(covered=12):
    layout = h5py.VirtualLayout((12, 5, 4), float)
    for start in range(0, covered, 6):
        write(f"part{start}.h5", {"u": V[0, start : start + 6]})
        layout[start : start + 6] = h5py.VirtualSource(f"part{start}.h5", "u", (6, 5, 4))
    with h5py.File("v.h5", "w") as file:
        file.create_virtual_dataset("u", layout)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda: Path("part6.h5").unlink(), "source part6.h5 is missing"),
        (lambda: write("part6.h5", {"w": V[0]}), "cannot be read"),
        (lambda: write("part6.h5", {"u": V[0, :3]}), "too short"),
        (lambda: write_virtual(covered=6), "do not cover it"),
        (lambda: write("part6.h5", {"u": V[1, :6]}), "has changed"),
    ],
)
def test_a_virtual_dataset_is_read_only_with_all_its_sources(harm, message):
    write_virtual()
    check(ingest("v.h5", "s.zarr", dims="time,x,y"), "u", V[:1])
    harm()
    with pytest.raises(DaskRomError, match=message):
        ingest("v.h5", "s.zarr", dims="time,x,y")


@pytest.mark.parametrize("how", ["virtual", "external"])
def test_values_that_are_kept_in_another_file_count_as_the_files_own(how):
    def write_values(values):
        if how == "virtual":
            write("raw.h5", {"u": values})
        else:
            values.astype("<f8").tofile("raw.bin")

    write_values(V[0])
    with h5py.File("v.h5", "w") as file:
        if how == "virtual":
            layout = h5py.VirtualLayout(V[0].shape, "<f8")
            layout[:] = h5py.VirtualSource("raw.h5", "u", V[0].shape)
            file.create_virtual_dataset("u", layout)
        else:
            file.create_dataset("u", V[0].shape, "<f8", external="raw.bin")
    check(ingest("v.h5", "s.zarr", dims="time,x,y"), "u", V[:1])
    write_values(V[1])
    with pytest.raises(DaskRomError, match="has changed since"):
        ingest("v.h5", "s.zarr", dims="time,x,y")
    Path("s.zarr/_dask_rom/runs/0.done").unlink()
    check(ingest("v.h5", "s.zarr", dims="time,x,y"), "u", V[1:2])


def test_the_sources_of_a_virtual_variable_count_in_a_netcdf_file(cli):
    write("raw.h5", {"u": np.ones((2, 4))})
    labels = xr.Dataset(coords={"a": ("run", [1.0, 2.0]), "run": [0, 1], "x": np.arange(4.0)})
    labels.to_netcdf("v.nc", engine="h5netcdf")
    with h5py.File("v.nc", "a") as file:
        layout = h5py.VirtualLayout((2, 4), "<f8")
        layout[:] = h5py.VirtualSource("raw.h5", "u", (2, 4))
        for axis, name in zip(
            file.create_virtual_dataset("u", layout).dims, ("run", "x"), strict=True
        ):
            axis.attach_scale(file[name])
    ingest("v.nc", "s.zarr")
    cli("fit", "v.nc", "m.zarr")
    write("raw.h5", {"u": np.full((2, 4), 3.0)})
    with pytest.raises(DaskRomError, match="has changed since"):
        ingest("v.nc", "s.zarr")
    shutil.rmtree("m.zarr")
    cli("fit", "v.nc", "m.zarr")
    assert np.allclose(dask_rom.load("m.zarr").predict({"a": 1}).u, 3)


def test_a_virtual_dataset_in_a_bucket_is_refused(s3):
    write_virtual()
    dask_rom.store.location.Location.of("s3://runs/v.h5", s3.options).write(
        Path("v.h5").read_bytes()
    )
    with pytest.raises(DaskRomError, match="virtual dataset, which is read only from a disk"):
        ingest("s3://runs/v.h5", "s.zarr", dims="time,x,y", storage_options=s3.options)


@pytest.mark.parametrize(
    ("arrays", "name", "expected"),
    [
        ({"u": V[0], "p": V[1], "mask": V[0, 0]}, "p", V[1:2]),
        ({"u": V[..., 0], "Re": [1, 2, 3], "t": T}, "u", V[..., 0]),
        ({"u": V[0, :, :4], "t": T, "x": Y, "y": Y}, "u", V[:1, :, :4]),
        ({f"out/{k}": V[0, k] for k in range(12)}, "out", V[:1]),
        ({f"Re_{i}/u": V[i] for i in range(3)}, "u", V),
    ],
)
def test_the_suggested_command_works(cli, arrays, name, expected):
    write("my file.h5", arrays)
    command = json.loads(cli("info", "my file.h5", "--json").out)["command"]
    assert command in cli("ingest", "my file.h5", "snapshots.zarr", status=1).err.replace(
        f"{Path.cwd()}/snapshots", "snapshots"
    )
    cli(*shlex.split(command)[1:])
    check(dask_rom.open_snapshots("snapshots.zarr"), name, expected)


def test_parameters_that_the_files_hold_are_suggested():
    for i in range(2):
        write(f"r{i}.h5", {"u": V[i]}, {"/": {"Re": i, "order": 2}})
    with pytest.raises(DaskRomError, match="Probably add: --attribute Re$"):
        ingest("r*.h5", "s.zarr", dims="time,x,y")


def test_a_field_keeps_its_own_times_beside_another_with_other_times():
    with h5py.File("a.h5", "w") as file:
        for group, times in (("fast", T), ("slow", 5 * T)):
            file.create_dataset(f"{group}/t", data=times).make_scale()
            file.create_dataset(f"{group}/u", data=V[0, :, 0, 0]).dims[0].attach_scale(
                file[group]["t"]
            )
    check(ingest("a.h5", "s.zarr", variables=["slow/u"], dims="time"), "time", 5 * T)
