"""Random fields through another library's writer, or a format's description, and back."""

import re
from pathlib import Path

import h5py
import meshio
import netCDF4
import numpy as np
import pandas as pd
import pytest
import pyvista as pv
import scipy.io
import xarray as xr
import zarr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.formats.readers.text.tables import read_table
from dask_rom.store.location import Location
from tests.formats.readers.mesh_samples import box, ingested, write_pvd, written_back
from tests.formats.readers.test_meshes import FLUENT

pytestmark = pytest.mark.usefixtures("workdir")
RNG = np.random.default_rng(0)
TIMES, X = np.cumsum(RNG.random(3)), np.cumsum(RNG.random(4))
U = 101325 + RNG.random((3, 4))
NODES, VECTORS = RNG.random((4, 3)), RNG.random((3, 4, 3))
ARRAYS = {"u": U, "t": TIMES, "x": X}


def as_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(ARRAYS)


def as_netcdf(path, form):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, values in (("time", TIMES), ("x", X)):
            file.createDimension(dim, None if dim == "time" else len(values))
            file.createVariable(dim, "f8", [dim])[:] = values
        file.createVariable("u", "f8", ["time", "x"])[:] = U


def as_zarr(path):
    group = zarr.open_group(path)
    for name, values in ARRAYS.items():
        group.create_array(name, data=values)


def as_table(path):
    pd.DataFrame({"t": TIMES.repeat(4), "x": np.tile(X, 3), "u": U.ravel()}).to_csv(
        path, index=False
    )


WRITERS = {
    "a.npz": lambda path: np.savez(path, **ARRAYS),
    "a.mat": lambda path: scipy.io.savemat(path, ARRAYS),
    "a.h5": as_hdf5,
    "3.nc": lambda path: as_netcdf(path, "NETCDF3_CLASSIC"),
    "4.nc": lambda path: as_netcdf(path, "NETCDF4"),
    "a.zarr": as_zarr,
    "a.csv": as_table,
}


@pytest.mark.parametrize("name", WRITERS)
def test_arrays(name):
    WRITERS[name](name)
    run = ingested(name)
    assert list(run.data_vars) == ["u"]
    assert all(map(np.array_equal, (run.u, run.time, run.x), (U, TIMES, X)))


def check_mesh(run, exact=np.asarray):
    assert set(run.data_vars) == {"u", "v"}
    assert np.array_equal(run.time, exact(TIMES))
    assert np.array_equal(np.transpose([run.x, run.y, run.z]), exact(NODES))
    assert np.array_equal(run.u, exact(U))
    assert np.array_equal(run.v, exact(VECTORS))
    assert run.cells_tetra.values.tolist() == [[0, 1, 2, 3]]


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_vtk_as_meshio_writes_it(workdir, suffix):
    for step, (u, v) in enumerate(zip(U, VECTORS, strict=True)):
        meshio.Mesh(NODES, {"tetra": [[0, 1, 2, 3]]}, {"u": u, "v": v}).write(f"{step}.{suffix}")
    entries = [(time, 0, f"{step}.{suffix}") for step, time in enumerate(TIMES)]
    check_mesh(ingested(write_pvd(workdir / "a.pvd", entries)))
    assert np.array_equal(ingested(f"?.{suffix}", each_file="time").u, U)


def test_vtkhdf_from_its_description():
    with h5py.File("a.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=[2, 0], Type=np.bytes_("UnstructuredGrid"))
        root.update(
            NumberOfPoints=[4], NumberOfCells=[1], NumberOfConnectivityIds=[4], Points=NODES
        )
        root.update(Types=np.uint8([10]), Offsets=[0, 4], Connectivity=range(4))
        root.update({"PointData/u": U.ravel(), "PointData/v": VECTORS.reshape(-1, 3)})
        (steps := root.create_group("Steps")).attrs["NSteps"] = 3
        steps.update({f"PointDataOffsets/{name}": [0, 4, 8] for name in "uv"}, Values=TIMES)
        steps.update(
            {f"{kind}Offsets": [0] * 3 for kind in ("Part", "Point", "Cell", "ConnectivityId")}
        )
        steps["NumberOfParts"] = [1] * 3
    check_mesh(ingested("a.vtkhdf"))


def write_ensight(write_number=lambda x: f"{x:.9e}", u=U):
    def column(values):
        return "".join(f"{write_number(x)}\n" for x in np.ravel(values, "F"))

    times = " ".join(repr(float(np.float32(time))) for time in TIMES)
    Path("a.case").write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: a.geo\nVARIABLE\n"
        "scalar per node: 1 u u.*\nvector per node: 1 v v.*\n"
        "TIME\ntime set: 1\nnumber of steps: 3\n"
        f"filename start number: 0\nfilename increment: 1\ntime values: {times}\n"
    )
    head = "a\nb\nnode id off\nelement id off\npart\n1\nsolid\ncoordinates\n4\n"
    Path("a.geo").write_text(f"{head}{column(NODES)}tetra4\n1\n1 2 3 4\n")
    for name, steps in (("u", u), ("v", VECTORS)):
        for step, values in enumerate(steps):
            Path(f"{name}.{step}").write_text(f"{name}\npart\n1\ncoordinates\n{column(values)}")


def test_ensight_from_its_description():
    write_ensight(lambda x: f"{np.float32(x):.9e}")
    check_mesh(run := ingested("a.case"), np.float32)
    assert run.component_name.values.tolist() == ["x", "y", "z"]
    with Path("a.case").open("a") as case:
        case.write("time set: 2\nnumber of steps: 2\nfilename numbers: 0 1\ntime values: 7 8\n")
    with pytest.raises(DaskRomError, match="time sets differ"):
        ingested("a.case")


def cgns_node(parent, name, label, values=None):
    node = parent.create_group(name, track_order=True)
    if isinstance(values, str):
        values = np.frombuffer(values.encode(), "i1")
    kind = (
        "MT"
        if values is None
        else {"i1": "C1", "i4": "I4", "f4": "R4", "f8": "R8"}[values.dtype.str[1:]]
    )
    for key, text, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
        node.attrs[key] = np.array(text, f"S{size}")
    node.attrs["flags"] = np.int32([1])
    if values is not None:
        node[" data"] = values
    return node


def test_cgns_from_its_description():
    with h5py.File("a.cgns", "w", track_order=True) as file:
        for key, text, size in (
            ("name", "HDF5 MotherNode", 33),
            ("label", "Root Node of HDF5 File", 33),
            ("type", "MT", 3),
        ):
            file.attrs[key] = np.array(text, f"S{size}")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        cgns_node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.3]))
        base = cgns_node(file, "Base", "CGNSBase_t", np.int32([3, 3]))
        zone = cgns_node(base, "Zone", "Zone_t", np.int32([[4], [1], [0]]))
        cgns_node(zone, "ZoneType", "ZoneType_t", "Unstructured")
        cells = cgns_node(zone, "Cells", "Elements_t", np.int32([10, 0]))
        cgns_node(cells, "ElementRange", "IndexRange_t", np.int32([1, 1]))
        cgns_node(cells, "ElementConnectivity", "DataArray_t", np.int32([1, 2, 3, 4]))
        grid = cgns_node(zone, "GridCoordinates", "GridCoordinates_t")
        solution = cgns_node(zone, "Flow", "FlowSolution_t")
        cgns_node(solution, "Pressure", "DataArray_t", U[0])
        for axis, x, v in zip("XYZ", NODES.T, VECTORS[0].T, strict=True):
            cgns_node(grid, f"Coordinate{axis}", "DataArray_t", x)
            cgns_node(solution, f"Velocity{axis}", "DataArray_t", v)
        cgns_node(cgns_node(zone, "Later", "FlowSolution_t"), "Pressure", "DataArray_t", U[1])
        cgns_node(cgns_node(base, "Sums", "IntegralData_t"), "Drag", "DataArray_t", U[2, :1])
    with pytest.warns(DaskRomWarning, match="left out: Later/Pressure, Sums/Drag"):
        run = ingested("a.cgns")
    assert np.array_equal(np.transpose([run.x, run.y, run.z]), NODES)
    assert np.array_equal(run.Pressure, U[0])
    assert np.array_equal(run.Velocity, VECTORS[0])

    with h5py.File("a.cgns", "a") as file:
        steps = cgns_node(file["Base"], "Steps", "BaseIterativeData_t", np.int32([2]))
        cgns_node(steps, "TimeValues", "DataArray_t", TIMES[:2])
    with pytest.raises(DaskRomError, match="lacks the FlowSolutionPointers"):
        ingested("a.cgns")
    with h5py.File("a.cgns", "a") as file:
        names = np.frombuffer(b"Flow".ljust(32) + b"Later".ljust(32), "i1").reshape(2, 32)
        steps = cgns_node(file["Base/Zone"], "Steps", "ZoneIterativeData_t")
        cgns_node(steps, "FlowSolutionPointers", "DataArray_t", names)
    run = ingested("a.cgns", variables=["Pressure"])
    assert np.array_equal(run.time, TIMES[:2])
    assert np.array_equal(run.Pressure, U[:2])


#: Each spelling of Fortran's, with its value.
SPELLINGS = {"1.5D+02": 150, "0.25-100": 0.25e-100, "-.5d-1": -0.05, "0.1+101": 1e100}


def test_fortrans_numbers_in_vtk_text():
    mesh = pv.UnstructuredGrid([4, 0, 1, 2, 3], [10], NODES)
    mesh["u"] = [11.5, 12.5, 13.5, 14.5]
    for name in ("a.vtk", "a.vtu"):
        mesh.save(name, binary=False)
        text = Path(name).read_text()
        for value, spelling in zip(mesh["u"], SPELLINGS, strict=True):
            text = re.sub(rf"(?<=\s){value}\b", spelling, text)
        Path(name).write_text(text)
        assert ingested(name).u.values.tolist() == list(SPELLINGS.values())
    index = f'<DataSet file="{Path("a.vtu").absolute()}" index="0"/>'
    kind = "vtkMultiBlockDataSet"
    Path("a.vtm").write_text(
        f'<VTKFile type="{kind}" version="1.0"><{kind}>{index}</{kind}></VTKFile>'
    )
    assert ingested("a.vtm").u.values.tolist() == list(SPELLINGS.values())


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "x,u\n0,{}\n1,{}\n2,{}\n3,{}\n"),
        (
            "a.dat",
            "x u\n0 {}\n1 {}\n2.0E+00-0.5D-01\n3 {3}\n".replace("{}", "{0}", 1).replace(
                "{}", "{1}"
            ),
        ),
        ("a.tec", 'VARIABLES="x" "u"\nZONE I=4, F=BLOCK\n2*0.0 2*1.0\n{} {}{} {}\n'),
    ],
)
def test_fortrans_numbers_in_other_text(name, text):
    Path(name).write_text(text.format(*SPELLINGS))
    assert ingested(name).u.values.tolist() == list(SPELLINGS.values())


def test_fortrans_numbers_in_ensight_fluent_and_parameters():
    write_ensight(lambda x: f"{np.float32(x):.9e}".replace("e", "D"))
    check_mesh(ingested("a.case"), np.float32)
    Path("a.cas").write_text(FLUENT)
    Path("a.dat").write_text("(300 (1 2 1 0 0 1 2)(\n1.5D+02\n0.25-100\n))\n")
    assert ingested("a.cas")["PRESSURE"].values.tolist() == [150, 0.25e-100]
    Path("p.txt").write_text("a\n" + "\n".join(SPELLINGS))
    assert read_table(Location.of("p.txt")).columns["a"].tolist() == list(SPELLINGS.values())


def test_the_names_of_components_are_kept_and_must_agree():
    for step, order in enumerate(("rθz", "rθz", "θrz")):
        mesh = box(step)
        mesh.point_data["n"] = mesh.points
        for number, name in enumerate(order):
            mesh.GetCellData().GetArray("U").SetComponentName(number, name)
        mesh.save(f"{step}.vtu")
    run = ingested("[01].vtu", each_file="time")
    assert run.U_component_name.values.tolist() == list("rθz")
    assert np.array_equal(run.U.sel(component=1), run.U[..., 1])
    written = written_back(run.isel(time=0), "p.vtu").GetCellData().GetArray("U")
    assert [written.GetComponentName(i) for i in range(3)] == list("rθz")
    assert "U_component_name" not in ingested("0.vtu", variables=["T"]).coords
    with pytest.raises(DaskRomError, match="U_component_name"):
        ingested("?.vtu", each_file="time")


def test_numbers_beside_a_mesh_are_named_and_can_be_fields():
    for step in range(2):
        mesh = box(step)
        mesh.field_data.update({"drag": [step / 2], "Re": [100], "spectrum": [step, 1.0]})
        mesh.save(f"{step}.vtu")
    with pytest.warns(DaskRomWarning, match="left out: spectrum|numbers drag may differ") as caught:
        assert ingested("{time}.vtu").attrs == {"Re": 100}
    assert len(caught) == 2
    run = ingested("{time}.vtu", variables=["drag", "spectrum"])
    assert (run.drag.values.tolist(), run.spectrum.values.tolist()) == ([0, 0.5], [[0, 1], [1, 1]])


def test_curved_cells_keep_their_weights_and_degrees():
    arc = pv.UnstructuredGrid([3, 0, 1, 2], [75], np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0.0]]))
    arc.point_data["w"], arc.cell_data["p"] = [1, 1, 0.5**0.5], [[2, 0, 0]]
    arc.GetPointData().SetRationalWeights(arc.GetPointData().GetArray("w"))
    arc.GetCellData().SetHigherOrderDegrees(arc.GetCellData().GetArray("p"))
    for a in (1, 2, 3):
        arc.point_data["u"] = a * np.arange(3.0)
        arc.save(f"a{a}.vtu")
    predicted = dask_rom.fit(dask_rom.ingest("a{a}.vtu", "s.zarr")).predict({"a": 2.5})
    written = written_back(predicted, "p.vtu")
    assert written.GetPointData().GetRationalWeights().GetName() == "w"
    assert written.GetCellData().GetHigherOrderDegrees().GetTuple(0) == (2, 0, 0)
    with pytest.warns(DaskRomWarning, match="'w' is not written"):
        written_back(predicted.drop_vars("w"), "p.vtu")
    with pytest.warns(DaskRomWarning, match="'w' shapes the curved cells"):
        ingested("a1.vtu", variables=["u", "p"])


def test_a_users_wedge_has_a_positive_volume():
    nodes = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1.0]])
    coords = {x: ("node", values) for x, values in zip("xyz", nodes.T, strict=True)}
    run = xr.Dataset({"u": ("node", range(6))}, coords | {"cells_wedge": (("a", "b"), [range(6)])})
    assert written_back(run, "p.vtu").compute_cell_sizes()["Volume"] == pytest.approx(0.5)
