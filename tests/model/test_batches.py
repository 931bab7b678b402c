"""Many points at once, and the derivatives and deviations that go with predictions."""

import tracemalloc
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RBFInterpolator, RegularGridInterpolator

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning, Interpolation
from dask_rom.predictors.interpolation.kernels import KERNELS
from tests.support import ROOT, fisher, front, plate, relative_error, waves

RNG = np.random.default_rng(0)
SCATTERED = RNG.uniform([1, 0.1], [2, 10], (30, 2))
GRID = np.array([(a, b) for a in np.linspace(1, 2, 5) for b in np.linspace(0.1, 10, 4)])


def at(rows):
    return dict(zip("ab", np.transpose(rows), strict=True))


def central_differences(model, point, field="u", share=3e-4):
    """Of the fourth order, so that the step can be far above the rounding."""

    def slope(name):
        step = share * point[name]
        values = [
            model.predict(point | {name: point[name] + k * step})[field] for k in (-2, -1, 1, 2)
        ]
        return np.tensordot([1, -8, 8, -1], values, 1) / (12 * step)

    return np.array([slope(name) for name in model.parameters])


def test_a_batch_equals_scipys_interpolants_and_each_point_alone():
    asked = RNG.uniform([1.1, 1], [1.9, 9], (9000, 2))
    runs, fixed = plate(SCATTERED), Interpolation("thin_plate", 1, {"a": 1, "b": 1}, 0, (), False)
    model = dask_rom.fit(runs, tol=1e-12, interpolation=fixed)
    batch = model.predict(at(asked))
    expected = RBFInterpolator(SCATTERED, runs.u[:, 3, [1, 5], 2])(asked)
    np.testing.assert_allclose(batch.u[:, 3, [1, 5], 2], expected, rtol=1e-8)
    alone = model.predict(at(asked[7777]))
    np.testing.assert_allclose(batch.u[7777], alone.u, rtol=1e-12)
    assert batch.estimated_error_u[7777] == pytest.approx(alone.estimated_error_u.item())
    runs = plate(GRID)
    linear = RegularGridInterpolator(
        [np.unique(c) for c in GRID.T], runs.u[:, 3, 1, 2].values.reshape(5, 4)
    )
    model = dask_rom.fit(runs, tol=1e-12, interpolation=Interpolation("linear", log=()))
    np.testing.assert_allclose(model.predict(at(asked)).u[:, 3, 1, 2], linear(asked), rtol=1e-9)


def test_many_points_take_memory_for_their_answers_alone():
    model = dask_rom.fit(plate(SCATTERED), tol=1e-10)
    asked = at(RNG.uniform([1.1, 1], [1.9, 9], (200_000, 2)))
    tracemalloc.start()
    values = model.predict(asked).u[:, -1, 2, 2].values
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert values.shape == (200_000,)
    assert peak < 200_000 * 8 * 20  # the coefficients alone would be 30 numbers a point


def test_one_doubtful_point_among_many_is_warned_of():
    a = np.r_[np.linspace(0, 1, 30), 2, 3, 4]
    data = xr.Dataset(coords={"a": ("run", a), "x": np.linspace(0, 1, 50)})
    with warnings.catch_warnings(action="ignore"):
        model = dask_rom.fit(data.assign(u=np.sin(1 + data.a**3 * data.x)))
    good = np.linspace(0.05, 0.9, 5000)
    model.predict({"a": good})
    with pytest.warns(DaskRomWarning, match="Near a=3.5 .* trivial"):
        model.predict({"a": np.insert(good, 1234, 3.5)})


@pytest.mark.parametrize("kind", [*KERNELS, "linear", "pchip"])
def test_gradients_equal_central_differences(kind):
    runs = GRID if kind in ("linear", "pchip") else SCATTERED
    fixed = Interpolation(kind, log=["b"], **({} if runs is GRID else {"ridge": 1e-6}))
    model = dask_rom.fit(plate(runs), interpolation=fixed)
    has_kinks = kind in ("distance", "thin_plate", "pchip")  # there, differences converge slowly
    for row in (runs[6] * [1.003, 0.99], [1.42, 3.3], *[runs[6]] * (not has_kinks)):
        found = model.gradient(at(row)).u
        assert found.dims == ("parameter", "time", "x", "y")
        assert found.parameter.values.tolist() == ["a", "b"]
        for ours, theirs in zip(
            found, central_differences(model, at(row), share=1e-5), strict=True
        ):
            assert relative_error(ours, theirs) < (1e-5 if kind == "linear" else 1e-6)


@pytest.mark.parametrize(
    "options",
    [{"transform": "log"}, {"transform": "sqrt"}, {"transform": "asinh"}, {"bounds": (0, 9)}],
)
def test_gradients_pass_through_transforms_masks_and_weights(options):
    runs = plate(SCATTERED)
    model = dask_rom.fit(
        runs.where(runs.x + runs.y < 1.5), weights=1 + runs.x, interpolation="cubic", **options
    )
    point = {"a": 1.42, "b": 3.3}
    assert relative_error(model.gradient(point).u, central_differences(model, point)) < 1e-6
    part = model.gradient([point, point], times=[0.33]).u.sel(parameter="b")[1, 0, 2]
    step = [model.predict(point | {"b": 3.3 + h}, times=[0.33]).u[0, 2] for h in (-1e-3, 1e-3)]
    assert relative_error(part, (step[1] - step[0]) / 2e-3) < 1e-6


def test_the_default_kernel_is_smooth_enough_for_plain_differences():
    model = dask_rom.fit(waves())
    below, above = model.predict({"a": [1.6 - 1e-4, 1.6 + 1e-4]}).u
    # Rounding leaves about 1e-6, by the processor; the flattest kernel would leave over 1e-4.
    assert relative_error(model.gradient({"a": 1.6}).u[0], (above - below) / 2e-4) < 1e-5


@pytest.mark.parametrize("predictor", ["aligned", "dynamics"])
def test_paths_and_solutions_have_gradients_and_deviations(predictor):
    solver, name, values = (
        (front, "speed", [0.4, 0.5, 0.6, 0.7, 0.8])
        if predictor == "aligned"
        else (fisher, "rate", [2, 3, 4, 5])
    )
    model, between = dask_rom.fit(solver(values), predictor=predictor), np.mean(values[1:3]) * 0.99
    slope = model.gradient({name: between}).u
    assert relative_error(slope, central_differences(model, {name: between}, share=1e-5)) < 1e-6
    for value in (between, values[2]):  # and they are the solver's, at a training run too
        true = np.diff(solver([value - 1e-4, value + 1e-4]).u, axis=0) / 2e-4
        assert relative_error(model.gradient({name: value}).u, true) < 0.03
    miss = abs(model.predict({name: between}).u - solver([between]).u[0].values)
    deviations = model.uncertainty({name: between}).u
    assert (miss <= 2 * deviations).mean() > 0.85
    assert np.linalg.norm(deviations) < 30 * np.linalg.norm(miss)


def test_a_constant_parameter_has_no_derivative_and_says_so():
    model = dask_rom.fit(waves().assign_coords(c=("run", [5.0] * 7)))
    with pytest.warns(DaskRomWarning, match="No run varies c"):
        assert not model.gradient({"a": 1.1}).u.sel(parameter="c").any()


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"bounds": (0, None)}])
def test_deviations_hold_the_errors_of_unseen_runs(options):
    runs, unseen = (plate(rows) for rows in (SCATTERED, RNG.uniform([1.1, 1], [1.9, 9], (30, 2))))
    runs, unseen = (one.where(one.x + one.y < 1.5) for one in (runs, unseen))
    model = dask_rom.fit(runs, tol=1e-8, weights=1 + runs.x, interpolation="cubic", **options)
    points = {name: unseen[name].values for name in "ab"}
    deviations = model.uncertainty(points).u
    assert deviations.units == "K"
    assert (deviations.isnull() == unseen.u.isnull()).all()
    scores = (abs(model.predict(points).u - unseen.u) / deviations).values
    scores = scores[~np.isnan(scores)]
    assert np.mean(scores <= 2) > 0.85
    assert np.mean(scores <= 0.25) < 0.6
    np.testing.assert_allclose(model.uncertainty(points).u[3, 2, 1], deviations[3, 2, 1], rtol=1e-6)
    assert model.uncertainty(model.points[0]).u.max() < 1e-7


@pytest.mark.filterwarnings("ignore:.*extrapolation")
def test_deviations_hold_on_the_public_heat_runs(heat):
    model, unseen = heat
    points = {name: unseen[name].values for name in model.parameters}
    scores = abs(model.predict(points).u - unseen.u) / model.uncertainty(points).u
    assert (scores <= 2).mean() > 0.85
    assert (scores <= 0.25).mean() < 0.6


def test_one_run_has_no_uncertainty():
    with pytest.raises(DaskRomError, match="one run"):
        dask_rom.fit(waves([1.0])).uncertainty({"a": 1})


def test_a_model_of_the_first_release_answers_every_question():
    model = dask_rom.load(ROOT / "tests/fixtures/format_1/model.zarr")
    field, [first, second, *_] = model.fields[0], model.points
    point = {name: 0.6 * first[name] + 0.4 * second[name] for name in first}
    with warnings.catch_warnings(action="ignore"):
        assert (
            relative_error(
                model.gradient(point)[field], central_differences(model, point, field, 2e-2)
            )
            < 1e-6
        )
        assert model.uncertainty(point)[field].min() > 0
        assert dask_rom.sensitivity(model).total.sum("parameter").min() > 0.99
        found = dask_rom.calibrate(model, model.predict(point).isel(time=-1), 1e-4, max_steps=60)
    assert found.best == pytest.approx(point, rel=1e-3)


def test_the_command_writes_deviations(cli):
    model = dask_rom.fit(waves())
    model.save("model.zarr")
    assert "--out" in cli("predict", "model.zarr", "a=1.1", "--uncertainty", status=1).err
    cli("predict", "model.zarr", "a=1.1", "--uncertainty", "--time", "last", "--out", "p.nc")
    with xr.open_dataset("p.nc") as written:
        np.testing.assert_allclose(written.u_std[0], model.uncertainty({"a": 1.1}).u[-1])
