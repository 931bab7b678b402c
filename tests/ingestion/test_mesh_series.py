"""Large series of meshes, whose files are not inspected before they are copied."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.formats.readers.meshes import source
from dask_rom.formats.readers.meshes.stamps import stamp_in_head
from dask_rom.store.location import Location
from tests.formats.readers.foam_case import temperature, write_case
from tests.formats.readers.mesh_samples import box, ingested, write_pvd


@pytest.fixture(autouse=True)
def as_if_large(workdir, monkeypatch):
    monkeypatch.setattr("dask_rom.ingestion.pipeline.meshes._SMALL_BYTES", 0)


def write_runs(count=2, steps=4):
    for a, step in np.ndindex(count, steps):
        mesh = box(100 * a + step)
        mesh.field_data["TimeValue"] = np.float32([step / 10])
        mesh.save(f"a{a}_{step * (a + 1)}.vtu")
    return "a{a}_{time}.vtu"


@pytest.mark.parametrize("steps_held", [1, 3, 100])
def test_each_step_is_read_once(monkeypatch, steps_held):
    reads, ask = Counter(), source.ask_vtk

    def counted(question):
        reads[Path(question.parts[0].path).name] += 1
        return ask(question)

    monkeypatch.setattr(source, "ask_vtk", counted)
    monkeypatch.setattr("dask_rom.cluster.memory.LARGEST_BLOCK_BYTES", 170 * steps_held)
    runs = dask_rom.ingest(write_runs(steps=6), "s.zarr")
    assert runs.time.values.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    shifts = 100 * np.arange(2)[:, None] + np.arange(6)
    assert np.array_equal(runs["T"], box()["T"] + shifts[..., None])
    assert np.array_equal(runs.U, box()["U"] - shifts[..., None, None])
    assert [name for name, count in reads.items() if count > 1] == ["a0_0.vtu", "a1_10.vtu"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda mesh: mesh.translate((1, 0, 0), inplace=True), "--moving-mesh"),
        (lambda mesh: mesh.point_data.remove("T"), "fields or grids differ"),
        (lambda mesh: np.copyto(mesh.cell_connectivity[:2], [1, 0]), "cells_hexahedron"),
    ],
)
def test_a_file_that_differs_is_found_as_it_is_copied(workdir, change, message):
    for step in range(3):
        mesh = box(step)
        if step == 1:
            change(mesh)
        mesh.save(f"{step}.vtu")
    with pytest.raises(DaskRomError, match=message):
        ingested(write_pvd(workdir / "a.pvd", [(i, 0, f"{i}.vtu") for i in range(3)]))


def test_a_broken_step_costs_only_its_run(workdir):
    pattern = write_runs(3)
    (workdir / "a1_2.vtu").write_bytes((workdir / "a1_2.vtu").read_bytes()[:-200])
    with pytest.warns(DaskRomWarning, match="a1_2.vtu"):
        assert dask_rom.ingest(pattern, "s.zarr", skip_failed=True).a.values.tolist() == [0, 2]


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended", "Raw"])
@pytest.mark.parametrize("compressor", ["None", "ZLib"])
@pytest.mark.parametrize("header", [32, 64])
def test_the_time_is_found_in_the_head_of_a_file(mode, compressor, header):
    mesh, writer = box(), vtkXMLUnstructuredGridWriter()
    mesh.field_data["other"], mesh.field_data["TimeValue"] = [1, 2], [1 / 3]
    writer.SetInputData(mesh)
    writer.SetFileName("a.vtu")
    writer.SetHeaderType(header)
    writer.SetEncodeAppendedData(mode != "Raw")
    getattr(writer, f"SetDataModeTo{mode.replace('Raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.Write()
    assert stamp_in_head(Location.of("a.vtu")) == 1 / 3


@pytest.mark.slow
def test_sources_on_s3_are_read_with_all_their_files(s3, workdir):
    folder = workdir / "files"
    write_case(folder / "case")
    for step in range(2):
        pv.MultiBlock({"fluid": box(step)}).save(folder / f"{step}.vtm")
    write_pvd(folder / "case/a.pvd", [(step, 0, f"../{step}.vtm") for step in range(2)])
    s3.filesystem().put(f"{folder}/", "runs/meshes/", recursive=True)
    run = ingested("s3://runs/meshes/case/a.pvd", storage_options=s3.options)
    assert run["T"][:, 0].values.tolist() == [0, 1]
    run = ingested("s3://runs/meshes/case/case.foam", storage_options=s3.options)
    assert np.array_equal(run["T"][-1], temperature(range(4), 2))


@pytest.mark.slow
def test_a_cluster_reads_meshes(client):
    runs = dask_rom.ingest(write_runs(), "s.zarr")
    assert runs["T"][:, :, 0].values.tolist() == [[0, 1, 2, 3], [100, 101, 102, 103]]


def test_runs_whose_index_is_broken_are_skipped():
    plate = pv.Plane(i_resolution=2, j_resolution=1)
    plate.clear_data()
    for run in range(5):
        listed = ""
        for time in range(2):
            plate["T"] = np.full(plate.n_points, 10.0 * run + time)
            plate.save(f"r{run}_{time}.vtp")
            listed += f'<DataSet timestep="{time}" file="r{run}_{time}.vtp"/>'
        index = f'<VTKFile type="Collection"><Collection>{listed}</Collection></VTKFile>'
        Path(f"r{run}.pvd").write_text({0: index[:-30], 2: ""}.get(run, index))
    table = {"a": [0, 1, 2, 3, 4]}
    with pytest.raises(DaskRomError, match=r"r0\.pvd"):
        dask_rom.ingest("r*.pvd", "s.zarr", parameters=table)
    with pytest.warns(DaskRomWarning, match=r"r[02]\.pvd.*left out") as caught:
        snapshots = dask_rom.ingest("r*.pvd", "s.zarr", parameters=table, skip_failed=True)
    assert sum(item.category is DaskRomWarning for item in caught) == 2
    assert snapshots.a.values.tolist() == [1, 3, 4]
    assert snapshots["T"].values[..., 0].tolist() == [[10, 11], [30, 31], [40, 41]]
