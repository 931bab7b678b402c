"""A model's values where the sensors are: between times and cells, on meshes and on surfaces."""

import numpy as np
import pandas as pd
import pytest
import scipy.spatial
import xarray as xr
from scipy.interpolate import LinearNDInterpolator

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from tests.analysis.support import SQUARE, TRUTH, X, probed


def test_a_place_that_cannot_be_followed_is_named(model):
    truth = model.predict(TRUTH).isel(x=[0, 2], y=[0, 1]).load()
    steady = truth[["w"]].to_dataframe()[["w"]].reset_index()
    with pytest.warns(DaskRomWarning, match="time cannot be followed"):
        dask_rom.calibrate(model, steady.assign(time=0.4), 1e-3, priors={"b": 3.3})
    with pytest.warns(DaskRomWarning, match="z cannot be followed"):
        dask_rom.calibrate(model, truth.assign_coords(z=0.3), 1e-3)


@pytest.mark.parametrize("kind", ["triangles", "cloud", "cell data", "curve"])
@pytest.mark.slow
def test_sensors_may_lie_on_a_curved_surface(kind):
    def on_sphere(longitude, latitude):
        ring = np.cos(latitude)
        return np.array([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])

    angles, rng = np.mgrid[0:2:25j, -0.8:0.8:21j].reshape(2, -1), np.random.default_rng(0)
    wanted = rng.uniform([0.2, -0.6], [1.8, 0.6], (40, 2)).T
    cells = {"cells_triangle": (("triangle", "corner"), scipy.spatial.Delaunay(angles.T).simplices)}
    if kind == "curve":
        angles, wanted = np.outer([1, 0.3], np.linspace(0, 2, 30)), wanted[0] * [[1], [0.3]]
        cells = {"cells_line": (("line", "corner"), np.add.outer(np.arange(29), [0, 1]))}
    nodes, places = on_sphere(*angles), on_sphere(*wanted)
    runs = xr.Dataset(coords={name: ("node", at) for name, at in zip("xyz", nodes, strict=True)})
    runs = runs.assign_coords({} if kind == "cloud" else cells)
    runs = runs.assign_coords(a=("run", 3 * SQUARE[:, 0] + 2), b=("run", 3 * SQUARE[:, 1] + 2))
    x, y, z = runs.x, runs.y, runs.z
    if kind == "cell data":
        x, y, z = (
            xr.DataArray(at[cells["cells_triangle"][1]].mean(axis=1), dims="cell") for at in nodes
        )
    model = dask_rom.fit(runs.assign(p=runs.a * x * y + runs.b * z), tol=1e-9)
    table = dict(zip("xyz", places, strict=True)) | {
        "p": 1.42 * places[0] * places[1] + 3.3 * places[2]
    }
    np.testing.assert_allclose(probed(model, table), table["p"], atol=0.02)
    found = dask_rom.calibrate(model, table, 0.01)
    assert found.best == pytest.approx(TRUTH, rel=0.01)
    assert found.fit.model_error.max() < 0.02
    with pytest.raises(DaskRomError, match="off the model's mesh"):
        probed(model, dict(zip("xyz", 1.1 * places[:, :1], strict=True)) | {"p": 0.0})


def test_places_and_times_between_the_grids_are_interpolated(model):
    places = {"x": [0.13, 0.5, 0.0], "y": [0.2, 0.41, 1.0], "time": [0.33, 1.0, 0.33]}
    sensors = xr.Dataset({name: ("sensor", at) for name, at in places.items()})
    predicted = (
        model.predict(TRUTH, times=[0.33, 1.0])
        .fillna(0)
        .interp(x=sensors.x, y=sensors.y)
        .sel(time=sensors.time)
    )
    expected = np.r_[predicted.u, predicted.w]
    wide = pd.DataFrame(places | {"u [K]": 1.0, "w": 1.0})
    long = wide.rename(columns={"u [K]": "u"}).melt(list(places), var_name="field")
    for observations in (
        predicted,
        wide,
        long,
        long.set_index(["x", "y"]),
        long.to_dict("records"),
    ):
        np.testing.assert_allclose(probed(model, observations), expected, rtol=1e-10)


@pytest.mark.parametrize("has_cells", [False, True])
def test_places_on_a_mesh_are_interpolated_and_holes_refused(has_cells):
    rng = np.random.default_rng(0)
    nodes = rng.uniform(-1, 1, (900, 2))
    nodes = nodes[np.hypot(*nodes.T) > 0.4]
    triangles = scipy.spatial.Delaunay(nodes).simplices
    triangles = triangles[np.hypot(*nodes[triangles].mean(axis=1).T) > 0.4]
    points = rng.uniform([1, 0.1], [2, 10], (20, 2))
    runs = xr.Dataset(coords={"a": ("run", points[:, 0]), "b": ("run", points[:, 1])})
    runs = runs.assign_coords(
        x=("node", nodes[:, 0]), y=("node", nodes[:, 1]), z=("node", 0 * nodes[:, 0])
    )
    runs = runs.assign_coords(
        {"cells_triangle": (("triangle", "corner"), triangles)} if has_cells else {}
    )
    model = dask_rom.fit(runs.assign(u=np.sin(runs.a * runs.x) + runs.b * runs.y**2))
    truth, places = model.predict(TRUTH).u, np.array([[0.7, 0.1], [-0.5, -0.6], nodes[5]])
    found = probed(model, {"x": places[:, 0], "y": places[:, 1], "u": 0.0})
    np.testing.assert_allclose(found, LinearNDInterpolator(nodes, truth.values)(places))
    shuffled = truth.isel(node=rng.permutation(len(nodes)))
    np.testing.assert_allclose(probed(model, shuffled), shuffled)
    np.testing.assert_allclose(probed(model, {"node": [7, 3], "u": 0.0}), truth[[7, 3]])
    for x in (0.0, 1.2):
        with pytest.raises(DaskRomError, match="off the model's mesh"):
            probed(model, {"x": [x], "y": [0.0], "u": 0.0})
    with pytest.raises(DaskRomError, match="give x and y; or node, as a number from 0"):
        probed(model, {"x": [0.7], "u": 0.0})


def test_cell_data_is_interpolated_between_the_centres():
    nodes = np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T
    triangles, points = scipy.spatial.Delaunay(nodes).simplices, 3 * SQUARE + 2
    x, y = (xr.DataArray(one, dims="cell") for one in nodes[triangles].mean(axis=1).T)
    runs = xr.Dataset(coords={"a": ("run", points[:, 0]), "b": ("run", points[:, 1]), "x_cell": X})
    fields = {"p": runs.a * x + runs.b * y, "q": runs.a * runs.x_cell}
    mesh = {"x": ("node", nodes[:, 0]), "y": ("node", nodes[:, 1])}
    mesh["cells_triangle"] = (("triangle", "corner"), triangles)
    model = dask_rom.fit(runs.assign(fields).assign_coords(mesh), tol=1e-9)
    found = probed(model, {"x": [0.31], "y": [0.64], "p": 0.0, "q": 0.0})
    np.testing.assert_allclose(found, [1.42 * 0.31 + 3.3 * 0.64, 1.42 * 0.31], rtol=1e-6)
