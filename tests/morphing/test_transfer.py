"""Finding places, against VTK; and carrying fields, against formulas."""

import numpy as np
import pytest
import pyvista as pv

from dask_rom.morphing.domain import Domain
from dask_rom.morphing.locator import Locator
from dask_rom.morphing.transfer import Transfer
from tests.morphing.samples import area, circle, domain


@pytest.mark.parametrize(
    "mesh",
    [
        lambda: area(holes=[circle(1 + 0.5j, 0.3)]),
        lambda: pv.Icosphere(nsub=2).scale([3, 1, 0.5]),
        lambda: pv.ImageData(dimensions=(4, 30, 4), spacing=(1, 1e-3, 1)).triangulate(),
    ],
)
def test_the_nearest_place_is_the_one_that_vtk_finds(mesh):
    own = domain(mesh := mesh())
    low, high = own.positions.min(axis=0), own.positions.max(axis=0)
    points = low + (high - low) * np.random.default_rng(0).uniform(-0.2, 1.2, (300, 3))
    points = points[np.linalg.norm(points / [3, 1, 0.5], axis=1) > 0.8]  # not amid the surface
    locator = Locator(own.positions, own.simplices)
    found, (_, nearest) = (
        locator.locate(points),
        mesh.find_closest_cell(points, return_closest_point=True),
    )
    np.testing.assert_allclose(found.distances, np.linalg.norm(nearest - points, axis=1), atol=1e-6)
    np.testing.assert_allclose(locator.places(found), nearest, atol=1e-5)


@pytest.mark.parametrize("on_cells", [False, True])
def test_a_plane_is_kept_and_a_step_gets_no_wiggles(on_cells):
    source = domain(area())
    places = source.centres if on_cells else source.positions
    points = np.random.default_rng(0).uniform([0.2, 0.2, 0], [1.8, 0.8, 0], (200, 3))
    transfer = Transfer(source, points, on_cells=on_cells)
    np.testing.assert_allclose(transfer(1e4 + places @ [1, 2, 0]), 1e4 + points @ [1, 2, 0], 1e-11)
    step = transfer(places[:, 0] > 1)
    assert (step.min(), step.max()) == (0, 1)


def test_a_smooth_field_is_carried_far_better_than_by_vtks_linear_probe():
    mesh, points = area(), np.random.default_rng(0).uniform([0.2, 0.2, 0], [1.8, 0.8, 0], (200, 3))
    mesh["u"], truth = np.exp(mesh.points @ [1, 2, 0]), np.exp(points @ [1, 2, 0])
    ours = Transfer(domain(mesh), points, on_cells=False)(mesh["u"])
    theirs = pv.PolyData(points).sample(mesh)["u"]
    assert np.linalg.norm(ours - truth) < np.linalg.norm(theirs - truth) / 5


@pytest.mark.parametrize("is_random", [False, True])
def test_a_cloud_gets_its_hole_and_no_other(is_random):
    mesh = area(holes=[circle(1 + 0.5j, 0.3, 40)], size=0.05)
    points = np.random.default_rng(0).uniform(0, [2, 1, 0], (4000, 3)) if is_random else mesh.points
    points = np.array(points[np.hypot(points[:, 0] - 1, points[:, 1] - 0.5) > 0.2999])
    cells = {pv.CellType.TRIANGLE: Domain.of(points, None).simplices}
    covered = pv.UnstructuredGrid(cells, points).area
    assert covered == pytest.approx(2 - np.pi * 0.09, rel=0.06 if is_random else 0.002)
