"""Runs whose geometry follows the parameters, each meshed anew with nodes and cells of its own.

A family takes its parameters and a seed for the mesher, and returns ``(nodes, cells, fields)``.
``runs("plate", 60)`` gives a table of parameters and that many runs; ``write`` saves them as .vtu.
"""

import math
from pathlib import Path

import numpy as np
from matplotlib.path import Path as Polygon
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import ConvexHull, Delaunay, KDTree
from scipy.stats import qmc


def plate(a, b, angle, cx, cy, seed=0):
    """A plate in tension with an elliptic hole: displacement and von Mises stress."""
    rng = np.random.default_rng(seed)
    turn = np.linspace(0, 2 * np.pi, rng.integers(150, 190), endpoint=False) + rng.random()
    hole = (a * np.cos(turn) + 1j * b * np.sin(turn)) * np.exp(1j * angle) + cx + 1j * cy
    outer = polygon([0, 2, 2 + 1j, 1j], 0.025 * rng.uniform(0.9, 1.1))
    nodes, cells = triangulate(outer, [hole], 0.025, rng)
    slopes, areas = gradients(nodes, cells)
    strain = np.zeros((len(cells), 3, 6))
    strain[:, 0, 0::2] = strain[:, 2, 1::2] = slopes[:, :, 0]
    strain[:, 1, 1::2] = strain[:, 2, 0::2] = slopes[:, :, 1]
    law = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91
    unknowns = (2 * cells[:, :, None] + [0, 1]).reshape(-1, 6)
    stiffness = assemble(np.einsum("c,cik,ij,cjl->ckl", areas, strain, law, strain), unknowns)
    fixed = np.full((len(nodes), 2), np.nan)
    fixed[nodes[:, 0] < 1e-9], fixed[nodes[:, 0] > 2 - 1e-9] = 0, [1, 0]
    moved = solve(stiffness, fixed.ravel())
    sx, sy, shear = at_nodes(
        np.einsum("ij,cjk,ck->ci", law, strain, moved[unknowns]), cells, areas
    ).T
    mises = np.sqrt(sx**2 - sx * sy + sy**2 + 3 * shear**2)
    return nodes, cells, {"displacement": moved.reshape(-1, 2), "mises": mises}


def wing(thickness, camber, angle, seed=0):
    """Potential flow round a Joukowski aerofoil, which has a sharp edge: the exact pressure."""
    rng = np.random.default_rng(seed)
    centre = -thickness + 1j * camber
    radius, edge = abs(1 - centre), np.angle(1 - centre)
    turn = np.linspace(0, 2 * np.pi, rng.integers(170, 210), endpoint=False)
    circle = centre + radius * np.exp(1j * (edge + turn + 0.3 * np.sin(turn)))
    outer = polygon([-5 - 4j, 5 - 4j, 5 + 4j, -5 + 4j], 0.25 * rng.uniform(0.9, 1.1))
    nodes, cells = triangulate(outer, [(circle + 1 / circle) * np.exp(-1j * angle)], 0.25, rng)
    z = (nodes @ [1, 1j]) * np.exp(1j * angle)
    roots = (z + np.sqrt(z * z - 4 + 0j) * np.array([[1], [-1]])) / 2
    w = np.where(abs(roots[0] - centre) >= abs(roots[1] - centre), *roots)
    front = centre - radius * np.exp(1j * (2 * angle - edge))
    speed = abs((w - front) * w**2 / ((w - centre) ** 2 * (w + 1)))
    return nodes, cells, {"pressure": 1 - speed**2}


def bracket(width, height, reach, fillet, seed=0):
    """Heat through an L-shaped part, whose corners move: temperature and the flux's size."""
    rng = np.random.default_rng(seed)
    size = 0.02 * rng.uniform(0.9, 1.1)
    arc = fillet * np.exp(-1j * np.pi * np.linspace(0.5, 1, rng.integers(20, 26)))
    arc += width + fillet + 1j * (height + fillet)
    outer = polygon([0, reach, reach + 1j * height, *arc, width + 1.2j, 1.2j], size)
    nodes, cells = triangulate(outer, [], size, rng)
    fixed = np.select([nodes[:, 0] > reach - 1e-9, nodes[:, 1] > 1.2 - 1e-9], [0.0, 1.0], np.nan)
    return nodes, cells, conduction(nodes, cells, fixed)


def hull(a, b, c, yaw, seed=0):
    """Potential flow past an ellipsoid: the exact pressure on its surface, in three dimensions."""
    from scipy.special import elliprd

    rng = np.random.default_rng(seed)
    sphere = points_on_sphere(rng.integers(3500, 4500), rng)
    axes, cosine, sine = np.array([a, b, c]), np.cos(yaw), np.sin(yaw)
    alpha = 2 / 3 * a * b * c * elliprd(*(np.roll(axes**2, k) for k in (1, 2, 0)))
    stream = 2 / (2 - alpha) * [cosine, -sine, 0]
    normals = sphere / axes / np.linalg.norm(sphere / axes, axis=1, keepdims=True)
    nodes = sphere * axes @ np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])
    return (
        nodes,
        ConvexHull(sphere).simplices,
        {"pressure": 1 - stream @ stream + (normals @ stream) ** 2},
    )


def block(radius, cx, cy, cz, seed=0):
    """A cube of tetrahedra round a hot spherical cavity: temperature and the flux's size."""
    rng, centre, n = np.random.default_rng(seed), np.array([cx, cy, cz]), 19
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * 3), -1).reshape(-1, 3)
    grid += rng.uniform(-0.25, 0.25, grid.shape) / n * (abs(grid - 0.5) < 0.499)
    shells = [
        centre + (radius + gap) * points_on_sphere(rng.integers(500, 600), rng)
        for gap in (0, 0.025, 0.055)
    ]
    nodes = np.vstack([*shells, grid[np.linalg.norm(grid - centre, axis=1) > radius + 0.08]])
    cells = Delaunay(nodes).simplices
    cells = cells[(cells >= len(shells[0])).any(1)]
    cells = cells[abs(np.linalg.det(nodes[cells[:, 1:]] - nodes[cells[:, :1]])) > 1e-12]
    fixed = np.select(
        [np.arange(len(nodes)) < len(shells[0]), nodes[:, 2] < 1e-9], [1.0, 0.0], np.nan
    )
    return nodes, cells, conduction(nodes, cells, fixed)


def pipes(left, right, rise, gap, seed=0):
    """A hot pipe and a cold one, of like sizes, in a slab: temperature and the flux's size."""
    rng = np.random.default_rng(seed)
    size, centres = 0.025 * rng.uniform(0.9, 1.1), 1 + 0.5j + np.array([-1, 1]) * (gap + 1j * rise)
    circles = (
        np.exp(2j * np.pi * (np.arange(n) / n + rng.random())) for n in rng.integers(70, 99, 2)
    )
    holes = [c + r * circle for c, r, circle in zip(centres, (left, right), circles, strict=True)]
    nodes, cells = triangulate(polygon([0, 2, 2 + 1j, 1j], size), holes, size, rng)
    is_on = abs(nodes @ [1, 1j] - centres[:, None]) < np.array([[left], [right]]) + 1e-9
    return nodes, cells, conduction(nodes, cells, np.select(is_on, [1.0, 0.0], np.nan))


def nozzle(throat, place, width, flare, seed=0):
    """Potential flow through a channel with a smooth throat: the potential, and the speed."""
    rng = np.random.default_rng(seed)
    size, x = 0.03 * rng.uniform(0.9, 1.1), np.linspace(3, 0, rng.integers(130, 160))
    wall = x + 1j * (1 + flare * x / 3 - throat * np.exp(-(((x - place) / width) ** 2)))
    nodes, cells = triangulate(polygon([0, 3, *wall], size), [], size, rng)
    fixed = np.select([nodes[:, 0] < 1e-9, nodes[:, 0] > 3 - 1e-9], [0.0, 1.0], np.nan)
    return nodes, cells, conduction(nodes, cells, fixed)


def notch(depth, place, opening, seed=0):
    """Heat past a sharp notch, at whose tip the flux is singular."""
    rng = np.random.default_rng(seed)
    size, top = 0.02 * rng.uniform(0.9, 1.1), place + 1j
    outer = polygon([0, 2, 2 + 1j, top + opening, top - 1j * depth, top - opening, 1j], size)
    nodes, cells = triangulate(outer, [], size, rng)
    fixed = np.select([nodes[:, 0] < 1e-9, nodes[:, 0] > 2 - 1e-9], [1.0, 0.0], np.nan)
    return nodes, cells, conduction(nodes, cells, fixed)


def tyre(tube, oval, warp, seed=0):
    """A warped ring's surface, which has a handle: the potential of a charge beside it."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(80, 100), rng.integers(28, 36)
    i, j = np.divmod(np.arange(rows * columns), columns)
    u, v = 2 * np.pi * (i / rows + rng.random()), 2 * np.pi * (j / columns + rng.random())
    reach = 1 + tube * np.cos(v)
    nodes = np.c_[
        oval * reach * np.cos(u), reach * np.sin(u), tube * np.sin(v) + warp * np.cos(2 * u)
    ]
    a, b, c, d = ((i + k) % rows * columns + (j + m) % columns for k, m in np.ndindex(2, 2))
    cells = np.vstack([np.c_[a, c, d], np.c_[a, d, b]])
    return nodes, cells, {"potential": 1 / np.linalg.norm(nodes - [0.8, 0.3, 1], axis=1)}


RANGES = {
    "pipes": {"left": (0.1, 0.16), "right": (0.1, 0.16), "rise": (-0.2, 0.2), "gap": (0.3, 0.6)},
    "nozzle": {"throat": (0.2, 0.55), "place": (1.1, 1.9), "width": (0.3, 0.6), "flare": (0, 0.4)},
    "notch": {"depth": (0.2, 0.55), "place": (0.7, 1.3), "opening": (0.08, 0.25)},
    "tyre": {"tube": (0.2, 0.4), "oval": (1, 1.5), "warp": (0, 0.2)},
    "plate": {
        "a": (0.1, 0.25),
        "b": (0.08, 0.15),
        "angle": (-0.6, 0.6),
        "cx": (0.7, 1.3),
        "cy": (0.4, 0.6),
    },
    "wing": {"thickness": (0.08, 0.2), "camber": (0, 0.15), "angle": (-0.05, 0.2)},
    "bracket": {
        "width": (0.25, 0.5),
        "height": (0.25, 0.5),
        "reach": (0.9, 1.5),
        "fillet": (0.05, 0.2),
    },
    "hull": {"a": (1.5, 3), "b": (0.6, 1), "c": (0.4, 0.8), "yaw": (-0.3, 0.3)},
    "block": {"radius": (0.1, 0.2), "cx": (0.35, 0.65), "cy": (0.35, 0.65), "cz": (0.35, 0.65)},
}


def runs(name, count, seed=0):
    """Return a dict of parameter columns, and the runs at those scattered points."""
    low, high = np.transpose(list(RANGES[name].values()))
    points = low + (high - low) * qmc.Halton(len(low), rng=seed).random(count)
    made = [globals()[name](*point, seed=1000 * seed + i) for i, point in enumerate(points)]
    return dict(zip(RANGES[name], points.T, strict=True)), made


def write(folder, table, made):
    """Save ``run0.vtu``, ``run1.vtu`` and so on, with ``parameters.csv``."""
    import pandas as pd
    import pyvista as pv

    Path(folder).mkdir(parents=True, exist_ok=True)
    pd.DataFrame(table).to_csv(Path(folder, "parameters.csv"), index=False)
    for i, (nodes, cells, fields) in enumerate(made):
        kind = pv.CellType.TRIANGLE if cells.shape[1] == 3 else pv.CellType.TETRA
        mesh = pv.UnstructuredGrid({kind: cells}, np.pad(nodes, [(0, 0), (0, 3 - nodes.shape[1])]))
        mesh.point_data.update(fields)
        mesh.save(Path(folder, f"run{i}.vtu"))


def polygon(corners, size):
    sides = zip(corners, [*corners[1:], corners[0]], strict=True)
    return np.concatenate(
        [np.linspace(p, q, math.ceil(abs(q - p) / size), endpoint=False) for p, q in sides]
    )


def triangulate(outer, holes, size, rng):
    """Mesh what lies between outlines given as complex numbers, finer where they are finer."""
    loops = [np.c_[loop.real, loop.imag] for loop in (outer, *holes)]
    edge = np.vstack(loops)
    spacing = np.concatenate(
        [abs(np.roll(loop, 1) - np.roll(loop, -1)) / 2 for loop in (outer, *holes)]
    )

    def inside(points):
        return np.logical_xor.reduce([Polygon(loop).contains_points(points) for loop in loops])

    nodes, tree = [edge], KDTree(edge)
    for step in size / 2.0 ** np.arange(4):  # hexagonal lattices, each half as wide as the last
        x, y = (
            np.arange(lo - step * rng.random(), hi, step * k)
            for lo, hi, k in zip(edge.min(0), edge.max(0), (1, 0.866), strict=True)
        )
        lattice = np.stack(
            np.broadcast_arrays(x + step / 2 * (np.arange(len(y)) % 2)[:, None], y[:, None]), -1
        ).reshape(-1, 2)
        gap, nearest = tree.query(
            lattice, distance_upper_bound=np.inf if step == size else 12 * step
        )
        wanted = np.minimum(spacing[nearest % len(edge)] + 0.15 * gap, size)
        lattice = lattice[
            (gap > 0.7 * step)
            & (wanted < 1.5 * step)
            & ((wanted >= 0.75 * step) | (step == size / 8))
        ]
        lattice = lattice[inside(lattice)]
        nodes.append(lattice[KDTree(np.vstack(nodes)).query(lattice)[0] > 0.7 * step])
    nodes = np.vstack(nodes)
    nodes = nodes[rng.permutation(len(nodes))]
    cells = Delaunay(nodes).simplices
    is_flat = abs(np.linalg.det(nodes[cells[:, 1:]] - nodes[cells[:, :1]])) < 1e-12
    used, cells = np.unique(cells[inside(nodes[cells].mean(1)) & ~is_flat], return_inverse=True)
    return nodes[used], cells.reshape(-1, 3)


def points_on_sphere(count, rng):
    z, turn = np.linspace(-1, 1, 2 * count + 1)[1::2], np.arange(count) * np.pi * (3 - 5**0.5)
    points = np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]
    return points @ np.linalg.qr(rng.standard_normal((3, 3)))[0]


def gradients(nodes, cells):
    """Return the slopes of each simplex's linear shape functions, and a multiple of its size."""
    corners = np.concatenate([np.ones((*cells.shape, 1)), nodes[cells]], axis=2)
    return np.linalg.inv(corners)[:, 1:].transpose(0, 2, 1), abs(np.linalg.det(corners))


def assemble(blocks, unknowns):
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))


def solve(matrix, fixed):
    free, values = np.isnan(fixed), np.nan_to_num(fixed)
    values[free] = spsolve(matrix[free][:, free].tocsc(), -(matrix @ values)[free])
    return values


def at_nodes(values, cells, sizes):
    shares = sparse.csr_array(
        (
            np.repeat(sizes, cells.shape[1]),
            (cells.ravel(), np.repeat(np.arange(len(cells)), cells.shape[1])),
        )
    )
    return shares @ values / shares.sum(1)[:, None]


def conduction(nodes, cells, fixed):
    slopes, sizes = gradients(nodes, cells)
    heat = solve(assemble(np.einsum("c,cik,cjk->cij", sizes, slopes, slopes), cells), fixed)
    flux = at_nodes(np.einsum("cik,ci->ck", slopes, heat[cells]), cells, sizes)
    return {"temperature": heat, "flux": np.linalg.norm(flux, axis=1)}
