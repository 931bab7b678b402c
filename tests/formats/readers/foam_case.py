"""A small OpenFOAM case, written without OpenFOAM: a row of cubes."""

import numpy as np

BOUNDARY = "ends { type zeroGradient; } walls { type zeroGradient; }"


def foam_file(path, kind, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}"
    path.write_text(f"{header}\n{body}\n")


def listed(rows, prefix=""):
    items = [f"{prefix}({' '.join(map(str, row))})" if np.ndim(row) else str(row) for row in rows]
    return f"{len(items)}\n(\n" + "\n".join(items) + "\n)"


def temperature(cells, time):
    return 300 + np.asarray(cells) * (1 + time)


def write_part(folder, cells, times, region="", size=1):
    count, mesh = len(cells), folder / "constant" / region / "polyMesh"
    ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
    points = [(size * (cells[0] + i), y, z) for i in range(count + 1) for y, z in ring]
    across = [[4 * i + k for k in range(4)] for i in range(count + 1)]
    sides = [
        [4 * i + k, 4 * i + (k + 1) % 4, 4 * i + 4 + (k + 1) % 4, 4 * i + 4 + k]
        for i in range(count)
        for k in range(4)
    ]
    faces = [*across[1:-1], across[0][::-1], across[-1], *sides]
    owners = [*range(count - 1), 0, count - 1, *np.repeat(range(count), 4)]
    foam_file(mesh / "points", "vectorField", listed(points))
    foam_file(mesh / "faces", "faceList", listed(faces, "4"))
    foam_file(mesh / "owner", "labelList", listed(owners))
    foam_file(mesh / "neighbour", "labelList", listed(range(1, count)))
    patches = (
        f"2 ( ends {{ type patch; nFaces 2; startFace {count - 1}; }} "
        f"walls {{ type wall; nFaces {4 * count}; startFace {count + 1}; }} )"
    )
    foam_file(mesh / "boundary", "polyBoundaryMesh", patches)
    for time in times:
        foam_file(
            folder / f"{time:g}" / region / "T",
            "volScalarField",
            "dimensions [0 0 0 1 0 0 0];\n"
            f"internalField nonuniform List<scalar> {listed(temperature(cells, time))};\n"
            "boundaryField { ends { type fixedValue; value uniform 7; } "
            "walls { type zeroGradient; } }",
        )


def write_case(folder, times=(0, 0.5, 2), *, decomposed=False):
    """Write a case of four cells, and return its ``.foam`` file."""
    control = "startTime 0; endTime 2; deltaT 0.5; writeControl timeStep; writeInterval 1;"
    foam_file(folder / "system/controlDict", "dictionary", control)
    write_part(folder, range(4), times[:1] if decomposed else times)
    if decomposed:
        write_part(folder / "processor0", range(2), times)
        write_part(folder / "processor1", range(2, 4), times)
    (folder / "case.foam").touch()
    return folder / "case.foam"


def write_field(path, values, kind="Scalar", boundary=BOUNDARY, before="", place="vol"):
    """Write a field of one row for each cell, with all its digits; or one given as text."""
    if not isinstance(values, str):
        name = kind[0].lower() + kind[1:]
        values = f"nonuniform List<{name}> {listed(np.asarray(values).tolist())}"
    body = f"{before}\ndimensions [0 0 0 0 0 0 0];\ninternalField {values};\n"
    foam_file(path, f"{place}{kind}Field", f"{body}boundaryField {{ {boundary} }}")
