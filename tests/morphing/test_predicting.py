"""Models of morphed runs: on a user's mesh, from the shape alone, and with honest errors."""

import json

import numpy as np
import pandas as pd
import pytest
import pyvista as pv
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from tests.morphing.samples import area, circle, holed, warmth, write_holed
from tests.support import ROOT, relative_error

pytestmark = [pytest.mark.usefixtures("workdir"), pytest.mark.xdist_group("morphed")]
SHAPE = ["node_position"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("morphed")
    pattern = write_holed(folder / "runs", np.linspace(0.7, 1.3, 9))
    dask_rom.ingest(pattern, folder / "runs.zarr", morph=True)
    pattern = write_holed(folder / "checks", [0.81, 1.12], seed=20)
    dask_rom.ingest(pattern, folder / "checks.zarr", morph=folder / "runs.zarr")
    return folder


@pytest.fixture(scope="module")
def runs(folder):
    return dask_rom.open_snapshots(folder / "runs.zarr")


@pytest.fixture(scope="module")
def model(runs):
    return dask_rom.fit(runs)


@pytest.fixture(scope="module")
def by_shape(runs):
    return dask_rom.fit(runs, inputs=SHAPE)


def test_validation_is_the_error_on_the_runs_own_nodes_and_cells(folder, model, by_shape):
    checks = dask_rom.open_snapshots(folder / "checks.zarr").isel(run=[1])
    file = folder / "checks/cx1.120.vtu"
    for one, point in ((model, {"cx": 1.12}), (by_shape, {})):
        predicted, said = one.predict(point, mesh=file), one.validate(checks).isel(run=0)
        for name in ("T", "q"):
            error, own = relative_error(predicted[name], pv.read(file)[name]), said.sel(field=name)
            assert own.error.item() == pytest.approx(error, rel=1e-6)
            assert own.estimated_error.item() == pytest.approx(predicted[f"estimated_error_{name}"])
            assert (
                own.morph_error / 2 < own.estimated_error and error < 3 * own.estimated_error < 0.05
            )


def test_a_field_that_was_changed_is_not_compared_with_the_stored_one(folder, model):
    checks = dask_rom.open_snapshots(folder / "checks.zarr")
    checks["T"] = 2 * checks["T"]
    with pytest.warns(DaskRomWarning, match="trivial"):
        np.testing.assert_allclose(model.validate(checks).error.sel(field="T"), 0.5, atol=0.01)


def test_leaving_one_out_counts_the_way_there_and_back(runs, model):
    errors = model.validate().sel(field="T")
    np.testing.assert_array_equal(errors.morph_error, runs.morph_error_T)
    parts = [errors[f"{part}_error"] for part in ("interpolation", "compression", "morph")]
    np.testing.assert_allclose(errors.error, np.hypot.reduce(parts))


def test_runs_on_another_reference_are_refused_with_the_remedy(folder, model):
    others = dask_rom.ingest(folder / "checks/cx{cx}.vtu", "others.zarr", morph=True)
    with pytest.raises(DaskRomError, match="--reference MODEL"):
        model.validate(others)


def test_the_command_writes_a_users_mesh_with_its_own_nodes_and_cells(cli, folder, by_shape):
    by_shape.save("model.zarr")
    mesh = holed(0.93, seed=30)
    (bare := mesh.copy()).clear_data()
    bare.save("new.vtu")
    cli("predict", "model.zarr", "--mesh", "new.vtu", "--out", "out.vtu", "--uncertainty")
    written = pv.read("out.vtu")
    np.testing.assert_array_equal(written.points, mesh.points)
    np.testing.assert_array_equal(written.cells, mesh.cells)
    for name in ("T", "q"):
        assert relative_error(written[name], mesh[name]) < 0.01
        assert np.mean(np.abs(written[name] - mesh[name]) < 3 * written[f"{name}_std"]) > 0.8
    assert "--mesh" in cli("predict", "model.zarr", status=1).err
    said = json.loads(cli("validate", "model.zarr", folder / "checks.zarr", "--json").out)
    assert 0 < said["validation"]["runs"][0]["morph_gap"] < 0.05


def test_one_field_alone_is_still_written_in_the_predicted_shape(cli, model):
    model.save("model.zarr")
    cli("predict", "model.zarr", "cx=1.25", "--field", "T", "--out", "out.vtu")
    points = pv.read("out.vtu").points
    assert np.hypot(points[:, 0] - 1.25, points[:, 1] - 0.5).min() == pytest.approx(0.2, abs=0.005)


def test_a_cloud_of_points_and_any_slice_give_the_same_field(model):
    points = np.array(area(holes=[circle(0.9 + 0.5j, 0.2, 40)], size=0.06).points)
    predicted = model.predict({"cx": [0.9, 0.9]}, mesh=points[:, :2])
    assert relative_error(predicted["T"][1], warmth(points, 0.9)) < 0.01
    np.testing.assert_allclose(predicted.q[0, [5, 2], 1], predicted.q.values[0, [5, 2], 1])


def test_a_mesh_may_be_a_file_of_arrays_a_table_or_a_dataset(model):
    mesh = holed(0.9, seed=5)
    x, y, _ = np.array(mesh.points).T
    triangles = mesh.cells.reshape(-1, 4)[:, 1:]
    np.savez("new.npz", points=mesh.points, triangles=triangles)
    pd.DataFrame({"x": x, "y": y}).to_csv("new.csv", index=False)
    labels = {"x": ("point", x), "y": ("point", y), "cells_triangle": (("a", "b"), triangles)}
    for given in ("new.npz", "new.csv", xr.Dataset(coords=labels)):
        assert relative_error(model.predict({"cx": 0.9}, mesh=given)["T"], mesh["T"]) < 0.02


def test_a_strange_shape_gets_a_warning_and_a_larger_estimate(model, by_shape):
    holed(1.0, radius=0.35).save("wide.vtu")
    holed(1.0, seed=3).save("usual.vtu")
    holed(1.6).save("far.vtu")
    for one, point in ((model, {"cx": 1.0}), (by_shape, {})):
        usual = one.predict(point, mesh="usual.vtu").estimated_error_T
        for file in ("wide.vtu", "far.vtu"):
            with pytest.warns(DaskRomWarning, match="unlike any in training"):
                predicted = one.predict(point, mesh=file)
            assert predicted.estimated_error_T > 3 * usual


def test_a_training_shape_that_is_meshed_anew_is_not_taken_to_be_exact():
    def cloud(seed, p):
        points = np.random.default_rng(seed).uniform(0, [1 + p, 1, 0], (300, 3))
        (mesh := pv.PolyData(points))["u"] = 2 + np.sin(3 * points[:, 0] + 2 * points[:, 1] + p)
        return mesh

    for run in range(6):
        cloud(run, run / 10).save(f"p{run / 10}.vtp")
    model, new = dask_rom.fit(dask_rom.ingest("p{p}.vtp", "s.zarr", morph=True)), cloud(9, 0.3)
    predicted = model.predict({"p": 0.3}, mesh=np.array(new.points))
    assert relative_error(predicted.u, new["u"]) < 3 * predicted.estimated_error_u


def test_a_number_that_the_shape_does_not_tell_stays_a_parameter(runs, by_shape):
    gains = xr.DataArray([1, 3, 2, 1.5, 2.8, 1.1, 2.2, 3.1, 1.3], dims="run")
    loaded = runs[["T", *SHAPE]].assign(T=runs["T"] * gains).assign_coords(gain=gains)
    model = dask_rom.fit(loaded, inputs=SHAPE)
    assert (model.parameters, by_shape.parameters) == (("gain",), ())
    assert "in place of cx" in repr(model)
    positions = runs.node_position[4]
    predicted = model.predict({"gain": 2.0, "node_position": positions})
    assert relative_error(predicted["T"], 2 * runs["T"][4]) < 0.03
    np.testing.assert_array_equal(predicted.node_position, positions)
    with pytest.warns(DaskRomWarning, match="in place of cx"):
        model.predict({"gain": 2.0, "cx": 1.0, "node_position": positions})


def test_a_moving_mesh_needs_no_parameters_either():
    def stretched(length):
        mesh = area(size=0.3).scale([length, 1, 1])
        mesh["u"] = np.sin(mesh.points[:, 0]) + length
        return mesh

    for run, length in enumerate(np.linspace(1, 1.5, 7)):
        stretched(length).save(f"run{run}.vtu")
    runs = dask_rom.ingest("run{run}.vtu", "s.zarr", moving_mesh=True)
    model, new = dask_rom.fit(runs, inputs=SHAPE), stretched(1.23)
    new.save("run9.vtu")
    assert relative_error(model.predict({}, mesh="run9.vtu").u, new["u"]) < 1e-3
    checks = dask_rom.ingest("run9.vtu", "checks.zarr", moving_mesh=True)
    assert model.validate(checks).error.max() < 1e-3
    area(size=0.2).save("other.vtu")
    with pytest.raises(DaskRomError, match="other.vtu.*--morph"):
        model.predict({}, mesh="other.vtu")


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda model: model.suggest(), "cannot design"),
        (lambda model: model.gradient({}), "Give mesh="),
        (lambda model: model.predict({"node_position": np.ones((5, 3))}), "give mesh="),
        (lambda model: model.predict({}, mesh=pv.Sphere()), "Save a mesh as .vtu"),
    ],
)
def test_what_a_shape_cannot_do_is_refused_in_a_sentence(by_shape, use, message):
    with pytest.raises(DaskRomError, match=message):
        use(by_shape)


@pytest.mark.parametrize("field", ["T", "q"])
def test_sensors_stay_in_place_while_the_shape_changes(model, field):
    places = np.array([[0.3, 0.5], [1.7, 0.4], [1.0, 0.85], [0.5, 0.15]])
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], field: warmth(places, 1.17)})
    table = table.assign(component=0) if field == "q" else table
    found = dask_rom.calibrate(model, table, noise=2e-3, max_steps=400)
    assert found.best["cx"] == pytest.approx(1.17, abs=0.01)
    with pytest.raises(DaskRomError, match="x=2.9.* is off the mesh of every run"):
        dask_rom.calibrate(model, table.assign(x=2.9), noise=2e-3)


def test_values_that_are_cut_from_a_prediction_stay_on_their_nodes(model):
    cut = model.predict({"cx": 1.17})["T"].isel(node=slice(0, None, 20))
    found = dask_rom.calibrate(model, cut, noise=1e-3, max_steps=400)
    assert found.best["cx"] == pytest.approx(1.17, abs=0.002)


def test_the_comparison_is_drawn_in_the_runs_shape(model):
    mesh = dask_rom.plot_comparison(model, run=8).axes[0].collections[0]
    corners = np.asarray(mesh.get_coordinates())[:-1, :-1][mesh.get_array().mask]
    assert np.median(corners[:, 0]) == pytest.approx(1.3, abs=0.03)  # where the hole is


@pytest.mark.slow
def test_the_report_shows_the_bent_meshes_and_the_cost(folder, by_shape, workdir):
    dask_rom.write_report(by_shape, "report.html", dask_rom.open_snapshots(folder / "checks.zarr"))
    page = (workdir / "report.html").read_text()
    assert "The reference mesh in the runs" in page and "there and back" in page


def test_a_morphed_store_and_its_model_of_format_3_still_open():
    fixtures = ROOT / "tests/fixtures/format_3"
    expected = json.loads((fixtures / "morphed.json").read_text())
    model = dask_rom.load(fixtures / "morphed_model.zarr")
    errors = model.validate(dask_rom.open_snapshots(fixtures / "morphed_runs.zarr"))
    for name, values in expected.items():
        np.testing.assert_allclose(errors[name].sel(field="T"), values, rtol=1e-3, atol=1e-7)
