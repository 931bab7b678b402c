"""Each mesh format against VTK's own reading, and back again."""

import h5py
import meshio
import numpy as np
import pytest
import pyvista as pv
from vtkmodules import vtkIOParallelXML
from vtkmodules.vtkIOParallel import vtkEnSightWriter

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.report.views import view_of
from dask_rom.snapshots.layout import FieldLayout
from tests.formats.readers.mesh_samples import (
    assert_same_shape,
    assert_same_values,
    box,
    filled,
    image,
    ingested,
    mixed,
    write_pvd,
    written_back,
)

pytestmark = pytest.mark.usefixtures("workdir")


def turned_image():
    mesh = image()
    mesh.direction_matrix = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    return mesh


def curved():
    return filled(pv.examples.cells.LagrangeHexahedron())


SAMPLES = {
    "image.vti": image,
    "turned.vti": turned_image,
    "flat.vti": lambda: filled(pv.ImageData(dimensions=(4, 1, 3), origin=(0, 5, 0))),
    "image.vtk": image,
    "lines.vtr": lambda: filled(pv.RectilinearGrid([0, 1, 3.0], [0, 2.0], [1, 2, 5.0])),
    "curvilinear.vts": lambda: image().cast_to_structured_grid(),
    "surface.vtp": lambda: filled(pv.Cylinder(resolution=5).clean()),
    "mixed.vtu": mixed,
    "sorted.vtu": lambda: mixed(["hexahedron", "tetra", "wedge"]),
    "any.vtu": lambda: mixed(["tetra", "polyhedron", "polygon", "polyhedron", "wedge"]),
    "any.vtk": lambda: mixed(["polyhedron", "hexahedron"]),
    "curved.vtu": curved,
    "box.vtkhdf": box,
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_mesh_is_read_as_vtk_reads_it_and_written_back(name):
    SAMPLES[name]().save(name)
    truth, snapshot = pv.read(name), ingested(name)
    assert_same_values(snapshot, truth)
    for out in ["p.vtu"] if name == "curved.vtu" else ["p.vtu", "p.vtk"]:
        written = written_back(snapshot, out)
        assert_same_values(snapshot, written)
        assert_same_shape(written, truth)
        if isinstance(truth, pv.UnstructuredGrid):
            assert np.array_equal(written.celltypes, truth.celltypes)
            for ours, theirs in zip(written.cell, truth.cell, strict=True):
                assert [f.point_ids for f in ours.faces] == [f.point_ids for f in theirs.faces]


def test_sorted_cells_are_held_as_meshio_gives_them():
    source = meshio.Mesh(mixed().points, {"tetra": [[8, 9, 11, 12]], "wedge": [[0, 1, 3, 4, 5, 7]]})
    source.point_data["T"] = np.arange(32.0)
    source.write("a.vtu")
    snapshot = ingested("a.vtu")
    written_back(snapshot, "p.vtu")
    for kind, rows in source.cells_dict.items():
        assert np.array_equal(snapshot[f"cells_{kind}"], rows)
        assert np.array_equal(meshio.read("p.vtu").cells_dict[kind], rows)


def test_a_store_with_cells_sorted_by_type_is_continued_in_that_order():
    mesh = mixed()
    order = [2, 1, 3, 0]  # hexahedron, tetra, tetra, wedge
    rows = [[mesh.get_cell(i).n_points, *mesh.get_cell(i).point_ids] for i in order]
    as_released = filled(
        pv.UnstructuredGrid(np.concatenate(rows), mesh.celltypes[order], mesh.points)
    )
    as_released["U"] = mesh["U"][order]
    as_released.save("old1.vtu")
    filled(mesh, 5).save("new2.vtu")
    dask_rom.ingest("old{a}.vtu", "s.zarr")
    dask_rom.ingest("new{a}.vtu", "s.zarr")
    runs = dask_rom.open_snapshots("s.zarr")
    assert np.array_equal(runs.U[1], runs.U[0] - 5)


def test_all_pieces_of_a_parallel_file_are_read_and_needed(workdir):
    writer = vtkIOParallelXML.vtkXMLPUnstructuredGridWriter()
    writer.SetInputData(box())
    writer.SetFileName("a.pvtu")
    writer.SetNumberOfPieces(2)
    writer.SetEndPiece(1)
    writer.Write()
    assert_same_values(ingested("a.pvtu"), pv.read("a.pvtu"))
    box(1).save("a_1.vtu")
    with pytest.raises(DaskRomError, match="has changed since"):
        dask_rom.ingest("a.pvtu", "s.zarr")
    (workdir / "a_1.vtu").unlink()
    with pytest.raises(DaskRomError, match="a_1.vtu, which is missing"):
        ingested("a.pvtu")


def test_the_parts_of_each_time_in_an_index_are_joined(workdir):
    entries = [(time, part, f"{time}_{part}.vtu") for time in (1, 3) for part in (0, 1)]
    for time, part, name in entries:
        box(10 * time + part).save(name)
    run = ingested(write_pvd(workdir / "a.pvd", entries))
    assert run.time.values.tolist() == [1, 3]
    assert run["T"][:, ::24].values.tolist() == [[10, 11], [30, 31]]
    assert ingested("a.pvd", block="1")["T"][:, 0].values.tolist() == [11, 31]


def test_blocks_are_chosen_by_name_or_else_the_volumes():
    solid = box(2)
    solid["stress"] = np.ones(solid.n_points)
    walls = pv.MultiBlock({"inlet": filled(pv.Plane(i_resolution=1, j_resolution=1))})
    pv.MultiBlock({"fluid": box(1), "solid": solid, "walls": walls}).save("a.vtm")
    with pytest.warns(DaskRomWarning) as caught:
        assert ingested("a.vtm")["T"][::24].values.tolist() == [1, 2]
    assert ["walls/inlet" in str(caught[0].message), "stress" in str(caught[1].message)] == [1, 1]
    assert_same_values(ingested("a.vtm", block="solid"), solid)
    assert ingested("a.vtm", block="inlet").sizes["node"] == 4
    with pytest.raises(DaskRomError, match="no block 'air'.*'fluid', 'solid', 'walls/inlet'"):
        ingested("a.vtm", block="air")


def test_no_field_is_lost_to_its_name():
    mesh = box()
    names = ["p (N/m2)", "s (N/m2)", "x", "time", "T_cell"]
    for number, name in enumerate(names):
        mesh.point_data[name] = np.full(mesh.n_points, float(number))
    mesh.cell_data["T"] = np.full(mesh.n_cells, 9.0)
    mesh.save("a.vtu")
    with pytest.warns(DaskRomWarning, match="named like a coordinate"):
        run = ingested("a.vtu")
    stored = ["p (N/m2)", "s (N/m2)", "field_x", "field_time", "T_cell", "T_cell_"]
    assert [run[name].values[0] for name in stored] == [0, 1, 2, 3, 4, 9]
    assert np.array_equal(run.x, mesh.points[:, 0])


def test_ensight(workdir):
    mesh = box()
    mesh.cell_data["BlockId"] = np.ones(mesh.n_cells, np.int32)
    writer = vtkEnSightWriter()
    writer.SetInputData(mesh)
    writer.SetFileName(str(workdir / "a.case"))
    writer.Write()
    writer.WriteCaseFile(0)
    [case] = workdir.glob("*.case")
    assert_same_values(ingested(case), pv.read(case)[0])
    next(workdir.glob("*T*")).unlink()
    with pytest.raises(DaskRomError, match="missing"):
        ingested(case)


def write_xdmf(path):
    """Write two fields as FEniCSx does: each is a series of its own, on the one mesh."""
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file["nodes"], file["cells"] = np.eye(3), [[0, 1, 2]]
        for name, time in [(name, time) for name in "uv" for time in (1, 2)]:
            file[f"{name}{time}"] = np.arange(3.0) * time + (name == "v")

    def item(shape, name, kind="Float"):
        attributes = f'Dimensions="{shape}" NumberType="{kind}" Precision="8" Format="HDF"'
        return f"<DataItem {attributes}>{path.stem}.h5:/{name}</DataItem>"

    mesh = (
        f'<Topology TopologyType="Triangle" NumberOfElements="1">{item("1 3", "cells", "Int")}'
        f'</Topology><Geometry GeometryType="XYZ">{item("3 3", "nodes")}</Geometry>'
    )
    grids = f'<Grid Name="mesh">{mesh}</Grid>'
    for name in "uv":
        steps = "".join(
            f'<Grid Name="{name}">{mesh}<Time Value="{time / 4}"/>'
            f'<Attribute Name="{name}" Center="Node">{item("3", name + str(time))}</Attribute>'
            "</Grid>"
            for time in (1, 2)
        )
        grids += (
            f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">{steps}</Grid>'
        )
    path.write_text(f'<Xdmf Version="3.0"><Domain>{grids}</Domain></Xdmf>')


def test_xdmf_with_a_series_for_each_field(workdir):
    write_xdmf(workdir / "a.xdmf")
    run = ingested("a.xdmf")
    assert run.time.values.tolist() == [0.25, 0.5]
    assert run.u.values.tolist() == (run.v.values - 1).tolist() == [[0, 1, 2], [0, 2, 4]]
    with h5py.File("a.h5", "a") as file:
        del file["v2"]
    with pytest.raises(DaskRomError, match="Cannot read .*a.xdmf"):
        ingested("a.xdmf")


TECPLOT = """TITLE = "plate"
VARIABLES = "X", "Y", "T"
ZONE I=2, J=2, F=POINT
0 0 1
1 0 2
0 1 3
1 1 4
"""


def test_tecplot_is_told_by_its_content(workdir):
    (workdir / "a.dat").write_text(TECPLOT)
    assert ingested("a.dat")["T"].values.tolist() == [1, 2, 3, 4]


FLUENT = """(2 2)
(10 (0 1 6 0 2))
(12 (0 1 2 0))
(13 (0 1 7 0))
(10 (1 1 6 1 2)(
0 0
1 0
2 0
0 1
1 1
2 1
))
(13 (3 1 1 2 2)(
2 5 1 2
))
(13 (4 2 7 3 2)(
1 2 1 0
2 3 2 0
3 6 2 0
6 5 2 0
5 4 1 0
4 1 1 0
))
(12 (2 1 2 1 3))
(39 (2 fluid air)())
(39 (3 interior inside)())
(39 (4 wall sides)())
"""


def test_a_fluent_case_gives_each_cell_once(workdir):
    (workdir / "a.cas").write_text(FLUENT)
    values = "(300 (1 2 1 0 0 1 2)(\n5\n7\n))\n(300 (1 4 1 0 0 2 7)(\n1\n1\n1\n1\n1\n1\n))\n"
    (workdir / "a.dat").write_text(values)
    assert ingested("a.cas")["PRESSURE"].values.tolist() == [5, 7]
    (workdir / "a.dat").write_text(values[:24])
    with pytest.raises(DaskRomError, match="a.dat is cut short"):
        ingested("a.cas")


@pytest.mark.parametrize("share", [0, 0.3, 0.7, 0.9])
@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "text.vtk", "a.vtkhdf", "a.tec"])
def test_a_file_that_is_cut_short_is_refused(workdir, name, share):
    if name == "a.tec":
        (workdir / name).write_text(TECPLOT)
    else:
        box().save(name, binary=name != "text.vtk")
    content = (workdir / name).read_bytes()
    (workdir / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(DaskRomError, match=name):
        ingested(name)


def test_cells_that_refer_to_no_node_are_refused(workdir):
    meshio.Mesh(np.eye(3), {"triangle": [[0, 1, 7]]}, {"T": np.ones(3)}).write("a.vtu")
    with pytest.raises(DaskRomError, match="nodes that it does not have"):
        ingested("a.vtu")


def test_a_crash_of_vtk_is_an_error_and_the_next_file_is_read(workdir):
    with h5py.File("a.cas.h5", "w"), h5py.File("a.dat.h5", "w"):
        pass
    with pytest.raises(DaskRomError, match="Cannot read .*a.cas.h5: VTK"):
        ingested("a.cas.h5")
    box().save("a.vtu")
    assert_same_values(ingested("a.vtu"), box())


def test_the_report_draws_cell_data_in_its_place():
    mesh = pv.ImageData(dimensions=(9, 9, 2), spacing=(1, 1, 0.1)).cast_to_unstructured_grid()
    mesh.cell_data["q"] = mesh.cell_centers().points @ [1, 10, 0]
    mesh.save("a.vtu")
    run = ingested("a.vtu")
    view = view_of(FieldLayout("q", ("cell",), (64,), {}), run, 32)
    [picture] = view.draw(run.q.values[None, view.indices["cell"]])
    x, y = (axis.positions for axis in view.axes)
    assert np.allclose(picture, x[:, None] + 10 * y, atol=1e-3)
