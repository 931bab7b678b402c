"""Tecplot's text: random zones written from the format's description, and by meshio."""

import itertools
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista as pv

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from tests.formats.readers.mesh_samples import assert_same_shape, ingested, written_back

pytestmark = pytest.mark.usefixtures("workdir")
ROWS = "0 0 10 20\n1 0 11 21\n0 1 12 22\n1 1 13 23\n"
NAMES = 'VARIABLES = "X" "Y" "u" "v"\n'


def read(text, **options):
    Path("a.dat").write_text(text)
    return ingested("a.dat", **options)


def lines(values, width=5):
    words = list(map(repr, np.ravel(values).tolist()))
    return "".join(" ".join(words[i : i + width]) + "\n" for i in range(0, len(words), width))


@pytest.mark.parametrize(
    ("header", "is_block"),
    [
        ("I=4, J=3, K=2, F=POINT", False),
        ("I=4, J=3, K=2, F=BLOCK", True),
        (
            'T="a, I=9"\n I=4 J=3 K=2 ZONETYPE=Ordered\n DATAPACKING=BLOCK\n DT=(DOUBLE DOUBLE)',
            True,
        ),
        ("i = 4, j = 3, k = 2, datapacking = point", False),
    ],
)
def test_ordered_zones_over_time(header, is_block):
    rng = np.random.default_rng(0)
    nodes, fields, times = rng.random((3, 24)), 101325 + rng.random((3, 2, 24)), [0.1, 0.2, 0.3]
    text = 'TITLE = "Zone of interest"\n# a comment\nVARIABLES = "x" "y"\n"z" "k" "Z-Vorticity"\n'
    for time, own in zip(times, fields, strict=True):
        table = np.vstack([nodes, own])
        text += f"ZONE {header}\nSTRANDID=1, SOLUTIONTIME={time}\n"
        text += lines(table if is_block else table.T)
    run = read(text)
    assert run.time.values.tolist() == times
    assert np.array_equal([run.x, run.y, run.z], nodes)
    assert np.array_equal(np.stack([run.k, run["Z-Vorticity"]], axis=1), fields)
    assert run.cells_hexahedron[0].values.tolist() == [0, 1, 5, 4, 12, 13, 17, 16]


@pytest.mark.parametrize(("kind", "corners"), [("line", 2), ("triangle", 3), ("tetra", 4)])
def test_elements_as_meshio_writes_them(kind, corners):
    rng = np.random.default_rng(1)
    cells = np.array([rng.choice(9, corners, replace=False) for _ in range(5)])
    mesh = meshio.Mesh(
        rng.random((9, 3)), {kind: cells}, {"p": rng.random(9)}, {"q": [rng.random(5)]}
    )
    mesh.write("a.dat", "tecplot")
    run = ingested("a.dat")
    assert np.array_equal(np.transpose([run.x, run.y, run.z]), mesh.points)
    assert np.array_equal(run[f"cells_{kind}"], cells)
    assert np.array_equal(run.p, mesh.point_data["p"])
    assert np.array_equal(run.q, mesh.cell_data["q"][0])


@pytest.mark.parametrize(
    "sharing", ["VARSHARELIST=([1-2]=1), CONNECTIVITYSHAREZONE=1", "D=(1,2,FECONNECT)"]
)
def test_later_zones_share_the_first_ones_mesh(sharing):
    zone = "ZONE N=4, E=1, ET=QUADRILATERAL, F=FEPOINT, SOLUTIONTIME="
    later = "".join(f"{zone}{t}, {sharing}\n" + f"{t} {-t}\n" * 4 for t in (1, 2))
    run = read(f"{NAMES}{zone}0\n{ROWS}1 2 4 3\n{later}")
    assert run.v.values.tolist() == [[20, 21, 22, 23], [-1] * 4, [-2] * 4]
    assert run.cells_quad.values.tolist() == [[0, 1, 3, 2]]


def test_polygons_and_polyhedra_are_vtks():
    nodes = "0 1 0 0 1\n0 0 1 0 1\n0 0 0 1 1\n1 2 3 4 5\n"
    faces = {
        "Nodes=5, Elements=2, Faces=7, ZONETYPE=FEPOLYHEDRON, TotalNumFaceNodes=21": (
            "3 3 3 3 3 3 3\n1 3 2 1 2 4 1 4 3 2 3 4 2 3 5 3 4 5 4 2 5\n"
            "1 1 1 1 2 2 2\n0 0 0 2 0 0 0\n"
        ),
        "N=5, E=2, FACES=5, ZONETYPE=FEPOLYGON": "1 2 3 1 2 3 5 3 2 5\n1 1 1 2 2\n0 0 2 0 0\n",
    }
    rest = "NumConnectedBoundaryFaces=0, TotalNumBoundaryConnections=0, DATAPACKING=BLOCK"
    for header, lists in faces.items():
        run = read(f'VARIABLES = "X" "Y" "Z" "v"\nZONE {header}, {rest}\n{nodes}{lists}')
        assert_same_shape(written_back(run, "p.vtu"), pv.TecplotReader("a.dat").read()[0])


@pytest.mark.parametrize(
    ("names", "fields", "y"),
    [
        ("x, y, u, k", ["U", "K"], [0, 0, 1, 1]),
        ('"x (m)" "y [m]" "u (m/s)" "x-velocity"', ["u [m_s]", "x-velocity"], [0, 0, 1, 1]),
        ('"X-Coordinate" "Y-Coordinate" "Z-Vorticity" "I"', ["Z-Vorticity", "I"], [0, 0, 1, 1]),
        ('"x" "Y(OH)" "X(OH)" "Z(mix)"', ["Y[OH]", "X[OH]", "Z[mix]"], [0, 0, 0, 0]),
        ('"x/c" "r" "u" "v"', ["r", "u", "v"], [0, 0, 0, 0]),
    ],
)
def test_only_coordinates_become_coordinates(names, fields, y):
    run = read(f"VARIABLES = {names}\nZONE I=2, J=2, F=POINT\n{ROWS}")
    assert set(run.data_vars) == set(fields)
    assert run[fields[-1]].values.tolist() == [20, 21, 22, 23]
    assert [run[x].values.tolist() for x in "xyz"] == [[0, 1, 0, 1], y, [0] * 4]


def test_numbers_that_describe_a_file_can_be_its_parameters():
    text = f'{NAMES}DATASETAUXDATA Re="1.5D2"\nZONE I=2, J=2, F=POINT\nAUXDATA Ma="0.3"\n{ROWS}'
    run = read(text, attributes=["Re", "Ma"])
    assert (run.Re, run.Ma) == (150, 0.3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{NAMES}ZONE I=2, J=2\n{lines(range(16), 8)}", "does not say how it is packed"),
        (NAMES + f"ZONE I=2, J=2, F=POINT\n{ROWS}" * 2, "copies of one mesh"),
        (
            NAMES + "".join(f"ZONE I=4, STRANDID=1, SOLUTIONTIME={t}\n{ROWS}" for t in (0, 1, 1)),
            "as at a restart",
        ),
        (NAMES + "".join(f"ZONE I=4, SOLUTIONTIME={t}\n{ROWS}" for t in (0, 2, 1)), "1 follows 2"),
        (f"{NAMES}ZONE I=2, F=POINT, PASSIVEVARLIST=[3]\n0 0 1\n1 0 2\n", "u is passive"),
        (f'VARIABLES = "x" "y" "u" "Z"\nZONE I=2, J=2, F=POINT\n{ROWS}', "x, y, Z are taken as"),
    ],
)
def test_a_doubt_is_a_warning(text, message):
    with pytest.warns(DaskRomWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("zone", "message"),
    [
        (f"I=2, J=1, F=POINT\n{ROWS}", "8 numbers more"),
        (f"I=2, J=2, F=POINT\n{ROWS.replace('11', '******')}", "stands where a number should"),
        ("I=2, J=2, F=POINT\n999999999*0", "more than the"),
        (f"N=4, E=1, ET=TRIANGLE, F=FEPOINT\n{ROWS}1 2 5", "nodes that it does not have"),
        (f"N=4, E=2, ET=TRIANGLE, F=FEPOINT\n{ROWS}1 2 3", "cut short"),
        (f"I=2, J=2, F=POINT, VARSHARELIST=([1]=3)\n{ROWS}", "no zone before it"),
    ],
)
def test_a_zone_that_is_not_as_its_header_says_is_refused(zone, message):
    with pytest.raises(DaskRomError, match=message):
        read(f"{NAMES}ZONE {zone}")


def test_any_encoding_and_line_end():
    for encoding, end in itertools.product(("utf-8-sig", "utf-16"), ("\r\n", "\r")):
        Path("a.dat").write_text(f"{NAMES}ZONE I=4, F=POINT\n{ROWS}", encoding, newline=end)
        assert ingested("a.dat").v.values.tolist() == [20, 21, 22, 23]


def test_a_list_of_points_need_not_be_counted():
    assert read(f'{NAMES}ZONE T="a"\n{ROWS}').v.values.tolist() == [20, 21, 22, 23]


@pytest.mark.filterwarnings("ignore:.*copies of one mesh")
def test_strands_keep_their_places_whatever_their_order():
    zones = [(0, 1), (0, 2), (1, 2), (1, 1)]
    text = "".join(f"ZONE I=1, STRANDID={s}, SOLUTIONTIME={t}\n0 0 {t} {s}\n" for t, s in zones)
    assert read(NAMES + text).v.values.tolist() == [[1, 2], [1, 2]]


def test_files_must_agree_in_the_units_of_their_coordinates():
    for a, unit in enumerate(("m", "mm")):
        Path(f"a{a}.dat").write_text(f'VARIABLES = "X [{unit}]" "u"\nZONE I=2\n0 1\n1 2\n')
    with pytest.raises(DaskRomError, match="units of 'x' differ.*'m' against 'mm'"):
        dask_rom.ingest("a{a}.dat", "s.zarr")
