"""XDMF as meshio writes it, as DOLFINx does, and as its description allows."""

import re
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from dask_rom import DaskRomError, DaskRomWarning
from tests.formats.readers.mesh_samples import ingested

pytestmark = pytest.mark.usefixtures("workdir")
RNG = np.random.default_rng(0)
NODES, CELLS = 1000 + RNG.random((6, 3)), np.array([[0, 1, 2], [3, 4, 5], [1, 3, 5]])
U, V, TIMES = 101325 + RNG.random((3, 6)), RNG.random((3, 3, 3)), [0.1, 0.2, 0.7]


def item(values, more=""):
    shape, text = (
        " ".join(map(str, np.shape(values))),
        " ".join(map(repr, np.ravel(values).tolist())),
    )
    return f'<DataItem Dimensions="{shape}" {more}>{text}</DataItem>'


def mesh(nodes=NODES, cells=CELLS):
    rows = item(cells, 'NumberType="Int"')
    return (
        f'<Topology TopologyType="Triangle" NumberOfElements="{len(cells)}">{rows}</Topology>'
        f'<Geometry GeometryType="XYZ">{item(nodes)}</Geometry>'
    )


def grid(content, time=None, name="g", kind=None):
    collection = f'GridType="Collection" CollectionType="{kind}"' if kind else 'GridType="Uniform"'
    stamp = "" if time is None else f'<Time Value="{time}"/>'
    return f'<Grid Name="{name}" {collection}>{stamp}{content}</Grid>'


def field(name, content, centre="Node", kind="Scalar"):
    return (
        f'<Attribute Name="{name}" Center="{centre}" AttributeType="{kind}">{content}</Attribute>'
    )


def read(content, **options):
    space = 'xmlns:xi="https://www.w3.org/2001/XInclude"'
    Path("a.xdmf").write_text(f'<Xdmf Version="3.0" {space}><Domain>{content}</Domain></Xdmf>')
    return ingested("a.xdmf", **options)


def check(run):
    assert run.time.values.tolist() == TIMES
    assert np.array_equal(np.transpose([run.x, run.y, run.z]), NODES)
    assert np.array_equal(run.cells_triangle, CELLS)
    assert np.array_equal(run.u, U)


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
def test_a_series_as_meshio_writes_it(storage):
    with meshio.xdmf.TimeSeriesWriter("a.xdmf", storage) as writer:
        writer.write_points_cells(NODES, [("triangle", CELLS)])
        for time, u, v in zip(TIMES, U, V, strict=True):
            writer.write_data(time, {"u": u}, {"v": [v]})
    check(run := ingested("a.xdmf"))
    assert np.array_equal(run.v, V)
    assert run.component_name.values.tolist() == ["x", "y", "z"]


def test_series_and_tags_as_dolfinx_writes_them():
    with h5py.File("a.h5", "w") as file:
        file.update({f"{name}/{i}": v for name, a in (("u", U), ("v", V)) for i, v in enumerate(a)})
    pointer = "/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry]"
    content = grid(mesh(), name="mesh")
    for name, shape, *form in (("u", "6 1"), ("v", "3 3", "Cell", "Vector")):
        heavy = f'<DataItem Dimensions="{shape}" Format="HDF">a.h5:/{name}/%d</DataItem>'
        step = f'<xi:include xpointer="xpointer({pointer})"/>' + field(name, heavy, *form)
        content += grid(
            "".join(grid(step % i, t, name) for i, t in enumerate(TIMES)), None, name, "Temporal"
        )
    content += grid(mesh(cells=CELLS[:1]) + field("tags", item([7]), "Cell"), name="tags")
    with pytest.warns(DaskRomWarning, match="tags is on the grid 'tags'"):
        check(run := read(content))
    assert np.array_equal(run.v, V)
    assert read(content, block="tags").tags[0].values.tolist() == [7]


def test_times_in_a_list_and_values_in_parts_of_one_dataset():
    with h5py.File("a.h5", "w") as file:
        file["u"] = U
    whole = '<DataItem Dimensions="3 6" Format="HDF">a.h5:/u</DataItem>'
    slabs = [f"{item([[i, 0], [1, 1], [1, 6]])}{whole}" for i in range(3)]
    slabs = [f'<DataItem ItemType="HyperSlab" Dimensions="1 6">{one}</DataItem>' for one in slabs]
    steps = "".join(grid(mesh() + field("u", slab)) for slab in slabs)
    check(read(grid(f'<Time TimeType="List">{item(TIMES)}</Time>{steps}', kind="Temporal")))


def test_steps_in_files_of_their_own():
    Path("steps").mkdir()
    for i, time in enumerate(TIMES):
        with h5py.File(f"steps/{i}.h5", "w") as file:
            file["u"] = U[i]
        heavy = f'<DataItem Dimensions="6" Format="HDF">{i}.h5:/u</DataItem>'
        own = grid(mesh() + field("u", heavy), time)
        head = '<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>'
        Path(f"steps/{i}.xmf").write_text(f"{head}<Xdmf><Domain>{own}</Domain></Xdmf>")
    link = '<xi:include href="steps/%d.xmf" xpointer="xpointer(//Xdmf/Domain/Grid)"/>'
    check(read(grid("".join(link % i for i in range(3)), kind="Temporal")))


def test_each_piece_has_its_own_steps_values():
    def pieces(u, time):
        both = (grid(mesh(NODES + k) + field("u", item(u + k)), time, f"p{k}") for k in (0, 1))
        return grid("".join(both), kind="Spatial")

    run = read(grid("".join(map(pieces, U, TIMES)), kind="Temporal"))
    assert np.array_equal(run.u, np.hstack([U, U + 1]))


def test_a_restart_and_what_is_not_read_are_named():
    edges = field("flux", item([1, 2]), "Edge")
    steps = zip([U[0], 0 * U[0], *U[1:]], [0.1, 0.2, 0.2, 0.7], strict=True)
    series = "".join(grid(mesh() + field("u", item(u)) + edges, time) for u, time in steps)
    with pytest.warns(DaskRomWarning, match="as at a restart|flux is centred on 'edge'") as caught:
        check(read(grid(series, kind="Temporal")))
    assert len(caught) == 2


def test_a_list_that_is_too_short_is_refused():
    with pytest.raises(DaskRomError, match="has 2 values, where its Dimensions say 6"):
        read(grid(mesh() + field("u", '<DataItem Dimensions="6">1 2</DataItem>')))


@pytest.mark.parametrize("shape", [(6, 4), (6, 2, 2)])
def test_a_tensor_in_a_plane(shape):
    values = RNG.random(shape)
    with h5py.File("a.h5", "w") as file:
        file["s"] = values
    heavy = re.sub(">.*<", ">a.h5:/s<", item(values, 'Format="HDF"'))
    for content in (item(values), heavy):
        run = read(grid(mesh() + field("s", content, kind="Tensor")))
        assert np.array_equal(run.s, values.reshape(6, 4))


def test_the_axes_of_a_plane_grid_are_explained():
    plane = '<Topology TopologyType="2DCoRectMesh" Dimensions="2 3"/>'
    plane += f'<Geometry GeometryType="ORIGIN_DXDY">{item([0, 0])}{item([1, 1])}</Geometry>'
    with pytest.warns(DaskRomWarning, match="x and y .* are called y and z"):
        run = read(grid(plane + field("u", item(U[0].reshape(2, 3)))))
    assert np.array_equal(run.u.squeeze().transpose("z", "y"), U[0].reshape(2, 3))
