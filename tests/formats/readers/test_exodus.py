"""Exodus II, written from the format's description and by meshio."""

import meshio
import netCDF4
import numpy as np
import pytest

from dask_rom import DaskRomError, DaskRomWarning
from tests.formats.readers.mesh_samples import ingested

pytestmark = pytest.mark.usefixtures("workdir")
RNG = np.random.default_rng(0)
NODES, QUADS = 1000 + RNG.random((2, 6)), np.array([[3, 4, 1, 0], [4, 5, 2, 1]])
#: The order in which the cells name the nodes.
ORDER = [3, 4, 1, 0, 5, 2]


def write(path, times, on_nodes, on_cells=None, totals=None, first=0):
    """Write one block of quadrilaterals. Each field has a row for each time."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts(dict.fromkeys(("api_version", "version"), np.float32(8)) | {"title": "t"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"len_string": 33, "len_name": 33, "time_step": None, "num_dim": 2, "num_nodes": 6}
        sizes |= {"num_elem": 2, "num_el_blk": 1, "num_el_in_blk1": 2, "num_nod_per_el1": 4}
        groups = {"nod": on_nodes, "elem": on_cells or {}, "glo": totals or {}}
        for dim, size in (sizes | {f"num_{k}_var": len(v) for k, v in groups.items() if v}).items():
            file.createDimension(dim, size)

        def add(name, kind, dims, values):
            (variable := file.createVariable(name, kind, dims.split()))[: len(values)] = values
            return variable

        add("time_whole", "f8", "time_step", times)
        add("eb_status", "i4", "num_el_blk", [1])
        add("eb_prop1", "i4", "num_el_blk", [1]).setncattr("name", "ID")
        add("node_num_map", "i4", "num_nodes", 1 + 6 * first + np.arange(6))
        add("elem_num_map", "i4", "num_elem", 1 + 2 * first + np.arange(2))
        for axis, values in zip("xy", NODES + first, strict=True):
            add(f"coord{axis}", "f8", "num_nodes", values)
        add("connect1", "i4", "num_el_in_blk1 num_nod_per_el1", QUADS + 1).elem_type = "QUAD4"
        for key, fields in groups.items():
            if fields:
                names = np.array([list(name.ljust(33, "\0")) for name in fields], "S1")
                add(f"name_{key}_var", "S1", f"num_{key}_var len_name", names)
        for number, values in enumerate(on_nodes.values(), 1):
            add(f"vals_nod_var{number}", "f8", "time_step num_nodes", values)
        for number, values in enumerate(groups["elem"].values(), 1):
            add(f"vals_elem_var{number}eb1", "f8", "time_step num_el_in_blk1", values)
        if totals:
            add("vals_glo_var", "f8", "time_step num_glo_var", np.transpose(list(totals.values())))


def test_every_value_name_and_time():
    ux, uy, u = RNG.random((3, 2, 6))
    stress, drag = RNG.random((2, 2)), RNG.random(2)
    write("a.e", [0.1, 0.3], {"ux": ux, "uy": uy, "u": u}, {"stress": stress}, {"drag": drag})
    with pytest.warns(DaskRomWarning, match="left out: drag. drag belongs to no node or cell"):
        run = ingested("a.e")
    assert run.time.values.tolist() == [0.1, 0.3]
    assert np.array_equal([run.x, run.y], NODES[:, ORDER])
    assert np.array_equal(run.u, u[:, ORDER])
    assert np.array_equal(run.u_, np.stack([ux, uy, 0 * u], axis=2)[:, ORDER])
    assert run.component_name.values.tolist() == ["x", "y", "z"]
    assert np.array_equal(run.stress, stress)
    assert np.array_equal(ingested("a.e", variables=["drag", "u"]).drag, drag)


def test_a_file_as_meshio_writes_it():
    mesh = meshio.Mesh(RNG.random((4, 3)), {"tetra": [[0, 1, 2, 3]]}, {"T": RNG.random(4)})
    mesh.write("a.e")
    run = ingested("a.e")
    assert np.array_equal(np.transpose([run.x, run.y, run.z]), mesh.points)
    assert np.array_equal(run["T"], mesh.point_data["T"])


def test_pieces_are_joined():
    fields = RNG.random((2, 2, 2, 6))
    for piece, (x, y) in enumerate(fields):
        write(f"a.e.2.{piece}", [1, 2], {"v_x": x, "v_y": y}, totals={"drag": [5, 6]}, first=piece)
    run = ingested("a.e.2.0", variables=["v", "drag"])
    assert np.array_equal(np.sort(run.x), np.sort(np.append(NODES[0], NODES[0] + 1)))
    at = np.argsort(np.append(NODES[0], NODES[0] + 1))
    assert np.array_equal(
        run.v.isel(node=np.argsort(run.x.values))[..., 1], np.hstack(fields[:, 1])[:, at]
    )
    assert run.drag.values.tolist() == [5, 6]
    write("a.e.2.1", [1, 3], {"v_x": x, "v_y": y}, totals={"drag": [5, 6]}, first=1)
    with pytest.raises(DaskRomError, match="pieces have different times"):
        ingested("a.e.2.0")


def test_a_restart_is_named_and_can_be_joined():
    u = RNG.random((5, 6))
    write("out.e", [0, 1, 2], {"u": u[:3]})
    write("out.e-s002", [3, 4], {"u": u[3:]})
    with pytest.warns(DaskRomWarning, match=r"out.e-s002.*'out.e\*' with --each-file time"):
        assert ingested("out.e").sizes["time"] == 3
    assert np.array_equal(ingested("out.e*", each_file="time").u, u[:, ORDER])


def test_a_step_that_was_never_written_is_refused():
    write("a.e", [0, 1, 2], {"u": RNG.random((2, 6))})
    with pytest.raises(DaskRomError, match="is nan at time index 2"):
        ingested("a.e")
    write("a.e", [0, 1], {"u": RNG.random((3, 6))})
    with pytest.raises(DaskRomError, match="never written"):
        ingested("a.e")


def test_a_tensors_components_that_become_a_vector_are_named():
    stresses = dict(zip(("s_xx", "s_xy", "s_yy"), RNG.random((3, 2, 2)), strict=True))
    write("a.e", [0, 1], {"u": RNG.random((2, 6))}, stresses)
    with pytest.warns(DaskRomWarning, match="s_xx and s_xy are .* first components of s_x"):
        assert np.array_equal(ingested("a.e").s_x[..., 1], stresses["s_xy"])
