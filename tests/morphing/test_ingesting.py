"""From files with meshes of their own to a store."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.formats.readers.arrays.labelled import _NETCDF_LOCK
from dask_rom.formats.readers.bare_mesh import read_boundaries
from dask_rom.solvers.sinks import StoreSink
from dask_rom.store.location import Location
from tests.formats.readers import foam_case
from tests.morphing.samples import BOX, area, holed, warmth, write_holed
from tests.support import ROOT, relative_error

pytestmark = pytest.mark.usefixtures("workdir")


def assert_sees_the_truth(runs, share=0.01):
    for run in range(runs.sizes["run"]):
        one = runs.isel(run=run)
        truth = warmth(one.node_position.values, one.cx.item())
        assert relative_error(one["T"], truth) < share


def test_runs_are_added_onto_the_same_reference_and_none_is_made_twice(client):
    pattern = write_holed("runs", [0.8, 1.0, 1.2])
    first = dask_rom.ingest(pattern, "s.zarr", morph=True)
    np.testing.assert_array_equal(first.x, pv.read("runs/cx1.000.vtu").points[:, 0])
    assert first.morph_error_T[1] < 1e-9 < first.morph_error_T[0] < 0.01
    stamp = Path("s.zarr/T/c/0/0").stat().st_mtime_ns
    write_holed("runs", [1.4], seed=7)
    Path("runs/cx0.800.vtu").touch()
    runs = dask_rom.ingest(pattern, "s.zarr", morph=True)
    assert Path("s.zarr/T/c/0/0").stat().st_mtime_ns == stamp
    xr.testing.assert_identical(runs.isel(run=slice(3)), first)
    assert_sees_the_truth(runs)
    holed(0.8, gain=2).save("runs/cx0.800.vtu")
    with pytest.raises(DaskRomError, match="cx0.800.vtu is not the file"):
        dask_rom.ingest(pattern, "s.zarr", morph=True)


def test_a_run_that_was_cut_off_is_morphed_again(monkeypatch):
    pattern, take = write_holed("runs", [0.8, 1.0, 1.2]), StoreSink.take

    def dying(sink, item):
        if sink.writer.run == 2 and getattr(item, "name", "") == "cost":
            raise KeyboardInterrupt
        take(sink, item)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(StoreSink, "take", dying)
        dask_rom.ingest(pattern, "s.zarr", morph=True)
    with pytest.raises(DaskRomError, match="incomplete"):
        dask_rom.open_snapshots("s.zarr")
    resumed, whole = (dask_rom.ingest(pattern, s, morph=True) for s in ("s.zarr", "whole.zarr"))
    xr.testing.assert_identical(resumed, whole)


def test_a_run_of_another_topology_is_named_and_refused_or_left_out():
    pattern, whole = write_holed("runs", [0.8, 1.0, 1.2]), area()
    whole["T"], whole.cell_data["q"] = whole.points[:, 0], np.ones((whole.n_cells, 3))
    whole.save("runs/cx0.100.vtu")
    with pytest.raises(
        DaskRomError, match=r"cx0.100.vtu. It has another topology(?s:.*)--skip-failed"
    ):
        dask_rom.ingest(pattern, "s.zarr", morph=True)
    with pytest.warns(DaskRomWarning, match="cx0.100.vtu.*left out"):
        runs = dask_rom.ingest(pattern, "s.zarr", morph=True, skip_failed=True)
    assert runs.cx.values.tolist() == [0.8, 1.0, 1.2]


def test_each_refusal_of_differing_meshes_names_the_remedy():
    pattern = write_holed("runs", [0.8, 1.0])
    with pytest.raises(DaskRomError, match="--morph"):
        dask_rom.ingest(pattern, "s.zarr")
    dask_rom.ingest("runs/cx1.000.vtu", "plain.zarr")
    with pytest.raises(DaskRomError, match="plain.zarr has no reference mesh"):
        dask_rom.ingest(pattern, "s.zarr", morph="plain.zarr")
    dask_rom.ingest("runs/cx1.000.vtu", "one.zarr", morph=True)
    dask_rom.ingest("runs/cx0.800.vtu", "other.zarr", morph=True)
    with pytest.raises(DaskRomError, match="one.zarr has another reference mesh"):
        dask_rom.ingest("runs/cx1.000.vtu", "one.zarr", morph="other.zarr")
    with pytest.raises(DaskRomError, match="morph= is for files"):
        dask_rom.ingest(lambda a: np.ones(3), "s.zarr", parameters={"a": [1]}, morph=True)


def test_runs_without_parameters_are_told_apart_by_their_files():
    write_holed("runs", [0.8, 1.0, 1.2])
    dask_rom.ingest("runs/cx1*.vtu", "s.zarr", morph=True)
    dask_rom.ingest("runs/cx0.800.vtu", "s.zarr", morph=True)
    runs = dask_rom.open_snapshots("s.zarr")
    assert sorted(runs.source_file.values) == [f"../runs/cx{x:.3f}.vtu" for x in (0.8, 1, 1.2)]
    with pytest.raises(DaskRomError, match="--input node_position"):
        dask_rom.fit(runs)


@pytest.mark.parametrize("moves", [False, True])
def test_unsteady_runs_whose_nodes_may_move(moves, small_blocks):
    for cx in (0.9, 1.1):
        for time in range(3):
            mesh = holed(cx, gain=1 + time, seed=int(10 * cx))
            mesh.translate([0, 0.1 * time * moves, 0]).save(f"cx{cx}_t{time}.vtu")
    runs = dask_rom.ingest("cx{cx}_t{time}.vtu", "s.zarr", morph=True, moving_mesh=moves)
    assert ("time" in runs.node_position.dims) == moves
    last = runs.isel(time=-1)
    assert_sees_the_truth(
        last.assign(T=last["T"] / 3, node_position=last.node_position - [0, 0.2 * moves, 0])
    )


def test_grids_of_other_sizes_are_morphed_too():
    for number, length in enumerate((1.0, 1.5)):
        grid = pv.ImageData(dimensions=(7 + number, 5, 1), spacing=(length / (6 + number), 0.25, 1))
        grid["u"], grid.cell_data["c"] = grid.points @ [1, 3, 0], grid.cell_centers().points[:, 1]
        grid.save(f"length{length}.vti")
    runs = dask_rom.ingest("length{length}.vti", "s.zarr", morph=True)
    np.testing.assert_allclose(runs.u, runs.node_position.values @ [1, 3, 0], atol=1e-9)
    np.testing.assert_allclose(runs.node_position[:, :, 0].max("node"), [1, 1.5])
    np.testing.assert_allclose(runs.c[0], runs.c[1], atol=1e-3)


def test_polyhedra_are_morphed_with_their_cell_data():
    from vtkmodules.vtkFiltersCore import vtkConvertToPolyhedra

    for count, length in ((4, 1.0), (5, 1.5)):
        grid = pv.ImageData(dimensions=[count] * 3, spacing=np.array([length, 1, 1]) / (count - 1))
        cubes = grid.cast_to_structured_grid().cast_to_unstructured_grid()
        (converter := vtkConvertToPolyhedra()).SetInputData(cubes)
        converter.OutputAllCellsOn()
        converter.Update()
        mesh = pv.wrap(converter.GetOutput())
        assert set(mesh.celltypes) == {pv.CellType.POLYHEDRON}
        mesh["u"], mesh.cell_data["c"] = mesh.points @ [1, 2, 3], np.full(mesh.n_cells, length)
        mesh.save(f"length{length}.vtu")
    runs = dask_rom.ingest("length{length}.vtu", "s.zarr", morph=True)
    np.testing.assert_allclose(runs.u, runs.node_position.values @ [1, 2, 3], atol=1e-6)
    np.testing.assert_allclose(runs.c.mean("cell"), [1, 1.5])


def test_exoduss_sets_are_named_boundaries(data):
    named = read_boundaries(Location.of(data / "solver_output/exodus/mug.e"), None)
    assert named["top"][:, 2].min() > named["bottom"][:, 2].max()


def write_clouds(places):
    meshes = [holed(cx, seed=i) for i, cx in enumerate(places)]
    count = min(mesh.n_points for mesh in meshes)
    for cx, mesh in zip(places, meshes, strict=True):
        edge = np.minimum(np.hypot(*(mesh.points[:, :2] - [cx, 0.5]).T) - 0.2, 0.01)
        rim = np.abs(mesh.points[:, :2] - [1, 0.5]) > [0.999, 0.499]
        points = mesh.points[np.sort(np.argsort(edge - rim.any(axis=1), kind="stable")[:count])]
        (cloud := pv.PolyData(points))["T"] = warmth(points, cx)
        cloud.save(f"cx{cx}.vtp")


def test_clouds_that_do_not_correspond_are_noticed_and_can_be_morphed():
    write_clouds([0.8, 0.9, 1.0, 1.1, 1.2])
    with pytest.warns(DaskRomWarning, match="do not correspond.*--morph"):
        runs = dask_rom.ingest("cx{cx}.vtp", "moving.zarr", moving_mesh=True)
    with pytest.warns(DaskRomWarning, match="do not correspond.*--morph"):
        dask_rom.fit(runs, bounds=(0, None))
    assert_sees_the_truth(dask_rom.ingest("cx{cx}.vtp", "s.zarr", morph=True))


def test_named_boundaries_come_from_blocks_and_are_held():
    for end in (0.5, 1.2):
        mesh = area([0, end, *BOX[1:]])
        mesh["u"], inlet = (
            mesh.points[:, 0],
            mesh.points[(mesh.points[:, 1] == 0) & (mesh.points[:, 0] <= end)],
        )
        pv.MultiBlock({"fluid": mesh, "inlet": pv.lines_from_points(inlet)}).save(f"end{end}.vtm")
    runs = dask_rom.ingest("end{end}.vtm", "s.zarr", morph=True)
    inlet = runs.node_position.isel(node=runs.boundary_nodes.values, component=0)
    np.testing.assert_allclose(inlet.max("node"), [0.5, 1.2])
    mesh.save("unnamed.vtu")
    with pytest.warns(DaskRomWarning, match="lacks the reference's named boundaries inlet"):
        dask_rom.ingest("unnamed.vtu", "other.zarr", morph="s.zarr")


def test_openfoams_patches_and_gmshs_groups_are_named_boundaries():
    named = read_boundaries(Location.of(foam_case.write_case(Path("case"))), None)
    assert {name: sorted(set(at[:, 0])) for name, at in named.items()} == {
        "ends": [0, 4],
        "walls": [0, 1, 2, 3, 4],
    }
    cells = {pv.CellType.LINE: np.array([[0, 1]]), pv.CellType.TRIANGLE: np.array([[0, 1, 2]])}
    mesh = pv.UnstructuredGrid(cells, np.eye(3))
    mesh.cell_data["gmsh:physical"] = [7, 1]
    mesh.save("groups.vtu")
    assert read_boundaries(Location.of("groups.vtu"), None)["7"].tolist() == np.eye(3)[:2].tolist()


@pytest.mark.slow
def test_a_study_that_meshes_each_run_is_validated_on_its_training_mesh(cli):
    Path("case").mkdir()
    write_holed("made", [0.7, 0.85, 1, 1.15, 1.3, 1.07])
    for file in Path("made").iterdir():
        shutil.copy(file, f"case/{float(file.stem[2:])}.vtu")
    Path("case/run.py").write_text(
        "import shutil\nshutil.copy(f'{float({{cx}})}.vtu', 'out.vtu')\n"
    )
    Path("study.toml").write_text(
        f'[solver]\ntemplate = "case"\ncommand = ["{sys.executable}", "run.py"]\n'
        'output = "out.vtu"\nmorph = true\n'
        "[sweep]\ncx = [0.7, 0.85, 1, 1.15, 1.3]\n[test]\ncx = [1.07]\n"
    )
    assert "there and back" in cli("run", "study.toml", "--out", "out", "--allow-command").out
    runs, model = dask_rom.open_snapshots("out/snapshots.zarr"), dask_rom.load("out/model.zarr")
    np.testing.assert_array_equal(runs.x, pv.read("made/cx1.000.vtu").points[:, 0])
    assert_sees_the_truth(runs)
    cli(
        "simulate",
        "study.toml",
        "t.zarr",
        "--test",
        "--reference",
        "out/model.zarr",
        "--allow-command",
    )
    errors = [model.validate(dask_rom.open_snapshots(s)).error for s in ("t.zarr", "out/test.zarr")]
    assert errors[0].max() < 0.02
    np.testing.assert_allclose(*errors)


@pytest.mark.slow
def test_refining_morphs_each_new_run_onto_the_first_reference():
    Path("case").mkdir()
    Path("case/run.py").write_text(
        f"import sys\nsys.path.append({str(ROOT)!r})\n"
        "from tests.morphing.samples import holed\nholed({{cx}}).save('out.vtu')\n"
    )
    solver = {"template": "case", "command": [sys.executable, "run.py"], "output": "out.vtu"}
    study = dask_rom.Study(solver=solver | {"morph": True}, sweep={"cx": [0.7, 0.9, 1.1, 1.3]})
    model = dask_rom.refine(study, "out", max_runs=6, allow_command=True)
    assert len(model.points) == 6
    assert_sees_the_truth(dask_rom.open_snapshots("out/snapshots.zarr"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*inside out")
def test_public_clouds_in_one_file_give_a_model_of_the_shape_alone(data, client):
    coords = {"x": "points[:, :, 0]", "y": "points[:, :, 1]"}
    options = {"variables": ["p"], "dims": "run,node", "coords": coords, "morph": True}
    runs = dask_rom.ingest(data / "cylinders/runs.npz", "s.zarr", **options)
    is_unseen = np.arange(75) % 5 == 2
    model = dask_rom.fit(runs.isel(run=~is_unseen), inputs=["node_position"])
    errors = model.validate(runs.isel(run=is_unseen)).sel(field="p")
    assert errors.error.mean() < errors.mean_run_error.mean() / 2
    assert (errors.error < 3 * errors.estimated_error).mean() >= 0.9


def test_a_cloud_that_is_drawn_anew_at_each_step_is_noticed():
    rng = np.random.default_rng(0)
    for name in ("a1_t0", "a1_t1", "a2_t0", "a2_t1"):
        x, y = rng.random((2, 200))
        np.savetxt(f"{name}.csv", np.c_[x, y, 3 + x], delimiter=",", header="x,y,u", comments="")
    with pytest.warns(DaskRomWarning) as said:
        dask_rom.ingest("a{a}_t{time}.csv", "s.zarr", morph=True, moving_mesh=True)
    assert any("lie far apart in the next" in str(one.message) for one in said)


def test_a_run_that_fails_half_way_leaves_netcdf_free_for_other_threads():
    run = xr.Dataset(coords={"time": [0.0, 1, 2], "x": np.arange(6.0), "y": np.arange(5.0)})
    run.assign(u=(run.time + run.x + run.y).where(run.x > 0)).to_netcdf("a.nc")
    with pytest.raises(DaskRomError, match="has NaN or infinity"):
        dask_rom.ingest("a.nc", "s.zarr", morph=True)
    assert _NETCDF_LOCK.acquire(timeout=5)
    _NETCDF_LOCK.release()
