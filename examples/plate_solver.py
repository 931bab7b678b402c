"""A stand-in for your own solver, which writes the files that the tutorial starts from.

python examples/plate_solver.py FOLDER

A hot pipe passes through a plate. The plate conducts heat (k) and loses it to the air (h):
dT/dt = k ∇²T − h T, with T the temperature above the air's. It is solved by linear elements.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from scipy.stats import qmc

PIPE, RADIUS, PIPE_TEMPERATURE = np.array([0.5, 0.5]), 0.15, 80.0
STEP, STEPS_PER_FILE, FILES = 0.02, 5, 21
LOW, HIGH = np.array([0.1, 0.2]), np.array([0.5, 2.0])


def make_mesh():
    """Return the nodes, those on the pipe first, and the triangles."""
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    ring = PIPE + RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    grid = np.mgrid[0:2:49j, 0:1:25j].reshape(2, -1).T
    nodes = np.vstack([ring, grid[np.linalg.norm(grid - PIPE, axis=1) > RADIUS + 0.02]])
    triangles = Delaunay(nodes).simplices
    return nodes, triangles[(triangles >= len(ring)).any(axis=1)]


def solve(nodes, triangles, k, h):
    """Yield the temperatures at each time that is saved."""
    corners = np.concatenate([np.ones((len(triangles), 3, 1)), nodes[triangles]], axis=2)
    areas, slopes = np.abs(np.linalg.det(corners)) / 2, np.linalg.inv(corners)[:, 1:]
    entries = (areas[:, None, None] * slopes.mT @ slopes).ravel()
    stiffness = sparse.coo_array((entries, (triangles.repeat(3), np.tile(triangles, 3).ravel())))
    mass = np.bincount(triangles.ravel(), areas.repeat(3) / 3)
    is_free = np.linalg.norm(nodes - PIPE, axis=1) > 1.01 * RADIUS
    system = sparse.diags_array(mass * (1 + STEP * h)) + STEP * k * stiffness
    held = sparse.diags_array(1.0 * is_free) @ system + sparse.diags_array(1.0 * ~is_free)
    step, temperatures = splu(held.tocsc()), PIPE_TEMPERATURE * ~is_free
    for _ in range(FILES):
        yield temperatures
        for _ in range(STEPS_PER_FILE):
            temperatures = step.solve(np.where(is_free, mass * temperatures, PIPE_TEMPERATURE))


def write_run(folder, nodes, triangles, k, h):
    """Write a legacy VTK file for each saved time."""
    folder = folder / f"k{k:g}_h{h:g}"
    folder.mkdir(parents=True, exist_ok=True)
    mesh = [
        "# vtk DataFile Version 3.0\nplate\nASCII\nDATASET UNSTRUCTURED_GRID",
        f"POINTS {len(nodes)} double",
        *(f"{x:.9g} {y:.9g} 0" for x, y in nodes),
        f"CELLS {len(triangles)} {4 * len(triangles)}",
        *(f"3 {a} {b} {c}" for a, b, c in triangles),
        f"CELL_TYPES {len(triangles)}\n{'5 ' * len(triangles)}",
        f"POINT_DATA {len(nodes)}\nSCALARS T double\nLOOKUP_TABLE default",
    ]
    for number, temperatures in enumerate(solve(nodes, triangles, k, h)):
        text = "\n".join([*mesh, *(f"{value:.9g}" for value in temperatures)])
        (folder / f"t{number * STEP * STEPS_PER_FILE:.1f}.vtk").write_text(text + "\n")


def write_measurements(file, nodes, triangles, k, h):
    """Write what three thermocouples read at five times, each with a noise of 0.2 degrees."""
    rng, lines = np.random.default_rng(0), ["time,x,y,T"]
    run = list(solve(nodes, triangles, k, h))
    for x, y in [(0.25, 0.75), (1.0, 0.5), (1.5, 0.25)]:
        node = np.linalg.norm(nodes - [x, y], axis=1).argmin()
        for number in (2, 5, 10, 15, 20):
            value = run[number][node] + rng.normal(0, 0.2)
            lines.append(f"{number * STEP * STEPS_PER_FILE:.1f},{x},{y},{value:.2f}")
    file.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    out, mesh = Path(sys.argv[1]), make_mesh()
    shares = np.vstack(
        [[[0, 0], [0, 1], [1, 0], [1, 1]], qmc.Halton(2, scramble=False).random(11)[1:]]
    )
    for point in (LOW + shares * (HIGH - LOW)).round(2):
        write_run(out / "runs", *mesh, *point)
    for point in [(0.18, 1.1), (0.42, 0.6)]:
        write_run(out / "checks", *mesh, *point)
    write_measurements(out / "thermocouples.csv", *mesh, k=0.27, h=0.9)
    print(f"Wrote {len(shares)} runs, 2 checks and thermocouples.csv to {out}")
