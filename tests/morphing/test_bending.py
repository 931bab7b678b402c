"""A bent mesh fills its target, with corners, edges, names and holes on their partners."""

import numpy as np
import pytest
import pyvista as pv

from benchmarks import shape_families
from dask_rom.errors import InputError
from dask_rom.morphing.bending import bend
from dask_rom.morphing.domain import Domain
from dask_rom.morphing.reference import Sketch, most_central
from tests.morphing.samples import BOX, area, circle, distance_to, domain, in_shape


def size_of(mesh):
    """The sum of the cells' sizes, by VTK. Where cells overlap, it is too large."""
    sizes = mesh.compute_cell_sizes()
    return np.abs(sizes["Area"]).sum() + np.abs(sizes["Volume"]).sum()


def bent_onto(reference, target, rel=1e-9):
    bent = bend(domain(reference), domain(target))
    assert bent.inverted == 0
    assert size_of(in_shape(reference, bent.domain.positions)) == pytest.approx(
        size_of(target), rel
    )
    return bent.domain.positions


def notched(left, width, depth):
    right, up = left + width, 1j * depth
    return [0, left, left + up, right + up, right, *BOX[1:]]


def test_each_corner_of_a_notch_meets_its_own_though_the_notch_moves_far():
    before, after = np.array(notched(0.5, 0.2, 0.2)), np.array(notched(1.3, 0.3, 0.4))
    reference = area(before, size=0.08)
    positions = bent_onto(reference, area(after, size=0.07, seed=1))
    corners = [reference.find_closest_point([one.real, one.imag, 0]) for one in before]
    np.testing.assert_allclose(positions[corners] @ [1, 1j, 0], after, atol=1e-12)


def test_the_same_shape_meshed_differently_stays_where_it_is():
    reference = area(holes=[circle(1 + 0.5j, 0.2, 40)])
    target = area(holes=[circle(1 + 0.5j, 0.2, 51)], size=0.1, seed=1)
    assert np.abs(bent_onto(reference, target, 2e-3) - reference.points).max() < 2e-3


def test_a_row_of_like_holes_keeps_its_order_when_it_shifts_by_over_half_their_distance():
    places = np.array([0.3, 0.75, 1.2]) + 0.5j
    reference = area(holes=[circle(one, 0.1) for one in places])
    target = area(holes=[circle(one + 0.3, 0.1, 29) for one in places[::-1]], seed=1)
    positions = bent_onto(reference, target, 2e-3) @ [1, 1j, 0]
    for place in places:
        is_on = np.abs(reference.points @ [1, 1j, 0] - place) < 0.1001
        np.testing.assert_allclose(np.abs(positions[is_on] - place - 0.3), 0.1, atol=1e-3)


def test_the_ends_of_a_named_boundary_meet_on_a_straight_wall():
    def with_inlet(left, right, seed):
        mesh = area([0, left, right, *BOX[1:]], seed=seed)
        return domain(mesh, inlet=lambda x, y, z: (y == 0) & (x >= left) & (x <= right))

    reference = with_inlet(0.5, 1.0, 0)
    inlet = bend(reference, with_inlet(1.2, 1.5, 1)).domain.positions[reference.boundaries["inlet"]]
    np.testing.assert_allclose(
        [inlet[:, 0].min(), inlet[:, 0].max(), *inlet[:, 1]][:3], [1.2, 1.5, 0], atol=1e-12
    )


def brick(kind, counts, shear):
    """A sheared box of one type of cell."""
    grid = pv.ImageData(dimensions=counts, spacing=1 / (np.array(counts) - 1).clip(1))
    if kind == "wedge":
        base = pv.ImageData(dimensions=(*counts[:2], 1), spacing=grid.spacing).triangulate()
        corners = base.cells.reshape(-1, 4)[:, 1:]
        cells = {pv.CellType.WEDGE: np.hstack([corners, corners + base.n_points])}
        grid = pv.UnstructuredGrid(cells, np.vstack([base.points, base.points + np.eye(3)[2]]))
    elif kind in ("tetra", "quadratic"):
        grid = grid.triangulate()
    else:
        grid = grid.cast_to_structured_grid().cast_to_unstructured_grid()
    if kind == "quadratic":
        from vtkmodules.vtkFiltersGeometry import vtkLinearToQuadraticCellsFilter

        (raising := vtkLinearToQuadraticCellsFilter()).SetInputData(grid)
        raising.Update()
        grid = pv.wrap(raising.GetOutput())
    if kind == "pieces":
        grid = grid.separate_cells()
    x, y, z = np.array(grid.points, float).T
    grid.points = np.column_stack([x * (1 + shear * y), y, z])
    return grid


@pytest.mark.parametrize("kind", ["hexahedron", "tetra", "wedge", "quadratic", "pieces"])
def test_a_solid_of_any_cells_keeps_its_edges(kind):
    reference, target = brick(kind, (4, 4, 3), 0), brick("tetra", (5, 3, 4), 0.5)
    x, y, z = bent_onto(reference, target, 1e-3).T
    is_on_face = reference.points[:, 0] > 1 - 1e-6
    np.testing.assert_allclose(x[is_on_face], 1 + y[is_on_face] / 2, atol=1e-6)
    np.testing.assert_allclose(z[reference.points[:, 2] > 1 - 1e-6], 1, atol=1e-6)


def test_hanging_nodes_are_no_boundary():
    coarse = pv.ImageData(dimensions=(3, 3, 1), spacing=(0.5, 0.5, 1))
    fine = pv.ImageData(dimensions=(5, 5, 1), spacing=(0.25, 0.25, 1), origin=(1, 0, 0))
    bent_onto(coarse.merge(fine), area([0, 3, 3 + 1j, 1j], size=0.3), 1e-3)


def test_an_open_surface_keeps_its_rims_when_it_is_rolled_further():
    def shell(angle, hole, seed):
        mesh = area(holes=[circle(hole, 0.15)], size=0.15, seed=seed)
        x, y, _ = mesh.points.T
        mesh.points = np.column_stack([x, np.sin(angle * y), np.cos(angle * y)])
        return mesh

    reference, target = shell(0.8, 0.8 + 0.5j, 0), shell(1.4, 1.2 + 0.5j, 1)
    bent = in_shape(reference, bent_onto(reference, target, 0.01))
    rims = [one.extract_feature_edges(feature_angle=180) for one in (bent, target)]
    assert distance_to(rims[0].points, rims[1].points).max() < 0.11  # half of a cell
    np.testing.assert_allclose(np.hypot(*bent.points.T[1:]), 1, atol=0.02)  # the chords


def test_thin_layers_round_a_body_that_turns_are_not_turned_over():
    def layered(count, angle, thickness):
        turn = np.linspace(0, 2 * np.pi, count + 1)
        wall = (np.cos(turn) + 1j * thickness * np.sin(turn)) * np.exp(1j * angle)
        shares = np.append(0, np.geomspace(1e-6, 1, 25))[:, None]
        z = wall * (1 - shares) + shares * 8 * np.exp(1j * (turn + angle))
        z[:, -1] = z[:, 0]
        return pv.StructuredGrid(z.real, z.imag, 0 * z.real)

    bent_onto(layered(90, 0, 0.2), layered(101, 0.3, 0.3), 2e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_cloud_on_a_curve_or_a_surface_lands_on_the_other(dimension):
    def cloud(count, axes):
        turn, rng = (
            np.linspace(0, 2 * np.pi, count // 4, endpoint=False),
            np.random.default_rng(count),
        )
        ring = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn])
        return Domain.of(
            axes * (ring if dimension == 2 else shape_families.points_on_sphere(count, rng)), None
        )

    axes = np.array([1.5, 0.8, 1])
    positions = bend(cloud(400, 1), cloud(500, axes)).domain.positions
    np.testing.assert_allclose(np.linalg.norm(positions / axes, axis=1), 1, atol=0.03)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda: area(), "0 closed hole.*the reference has 1 piece.* and 1 closed hole"),
        (lambda: brick("tetra", (3, 3, 3), 0), "it is a volume, and the reference an area"),
        (lambda: area(holes=[circle(1.5 + 0.5j, 0.495, 90)]), "inside out"),
    ],
)
def test_what_cannot_be_bent_is_refused(target, message):
    with pytest.raises(InputError, match=message):
        bend(domain(area(holes=[circle(0.15 + 0.15j, 0.1)])), domain(target()))


def test_a_surface_with_a_handle_is_refused():
    torus = pv.ParametricTorus(u_res=20, v_res=12).clean(tolerance=1e-6)
    with pytest.raises(InputError, match=r"Euler number\(s\) 0, where .* 2\."):
        bend(domain(pv.Icosphere(nsub=2)), domain(torus))


def test_the_reference_is_central_usual_and_not_coarse():
    meshes = [area(holes=[circle(cx + 0.5j, 0.2)]) for cx in (0.5, 0.7, 1.1, 1.3, 1.5)]
    meshes += [area(), area(holes=[circle(1.05 + 0.5j, 0.2, 14)], size=0.25)]
    assert most_central([Sketch.of(domain(mesh)) for mesh in meshes]) == 2
