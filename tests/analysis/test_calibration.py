"""Calibration, against posteriors that have a formula and truths that are known."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.spatial
import scipy.stats
import xarray as xr
from scipy.interpolate import LinearNDInterpolator

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.analysis.inverse.covariance import Covariance
from dask_rom.analysis.inverse.observations import read_observations
from dask_rom.analysis.inverse.probes import Probe
from dask_rom.model.model import fitted_of
from tests.support import fisher, front, plate

X = np.linspace(0, 1, 21)
SQUARE = np.array([(a, b) for a in np.linspace(-1, 1, 7) for b in np.linspace(-1, 1, 7)])
TRUTH = {"a": 1.42, "b": 3.3}


def model_of(function, points=SQUARE):
    runs = xr.Dataset(coords={"a": ("run", points[:, 0]), "b": ("run", points[:, 1]), "x": X})
    return dask_rom.fit(runs.assign(u=function(runs.a, runs.b, runs.x)), tol=1e-10)


def probed(model, observations):
    fitted = fitted_of(model)
    probes = [Probe.of(fitted, one) for one in read_observations(observations, 1, fitted)]
    return np.concatenate([probe.values(np.array([list(TRUTH.values())]))[0] for probe in probes])


@pytest.fixture(scope="module")
def model():
    runs = plate(np.random.default_rng(0).uniform([1, 0.1], [2, 10], (40, 2)))
    runs = runs.assign(u=runs.u.where(runs.x + runs.y < 1.5), w=runs.u.mean("time") ** 2)
    return dask_rom.fit(runs, transform={"w": "log"}, weights=1 + runs.x)


@pytest.fixture(scope="module")
def line():
    return model_of(lambda a, b, x: 3 + a + b * x)


def test_whitening_is_the_inverse_of_the_covariance():
    rng = np.random.default_rng(0)
    variances, patterns, residuals = rng.random(9), rng.normal(size=(4, 9)), rng.normal(size=9)
    expected = residuals @ np.linalg.solve(
        np.diag(1 + variances) + patterns.T @ patterns, residuals
    )
    assert np.square(Covariance(variances, patterns).whitened(residuals)).sum() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("prior", [None, 0.1])
def test_a_linear_model_has_the_gaussian_posterior(line, prior):
    noise = np.linspace(0.05, 0.15, 21)
    values = 3.2 - 0.1 * X + noise * np.random.default_rng(1).normal(size=21)
    design = np.column_stack([1 + 0 * X, X]) / noise[:, None]
    covariance = np.linalg.inv(design.T @ design + np.diag([0, prior**-2 if prior else 0]))
    mean = covariance @ design.T @ ((values - 3) / noise)
    priors = {"b": scipy.stats.norm(0, prior)} if prior else None
    found = dask_rom.calibrate(line, {"x": X, "u": values}, noise, priors=priors)
    samples = found.samples.to_dataframe()
    assert found.converged
    assert found.samples.a.dims == ("chain", "draw")
    np.testing.assert_allclose(list(found.best.values()), mean, atol=1e-4)
    np.testing.assert_allclose(samples.mean(), mean, atol=0.005)
    np.testing.assert_allclose(samples.cov(), covariance, rtol=0.15)
    assert found.intervals["a"][1] == pytest.approx(
        mean[0] + 1.645 * covariance[0, 0] ** 0.5, abs=0.008
    )
    again = dask_rom.calibrate(line, {"x": X, "u": values}, noise, priors=priors)
    assert again.samples.identical(found.samples)


@pytest.mark.slow
def test_the_models_own_error_keeps_exact_data_from_misleading():
    def function(a, b, x):
        return np.sin(3 * a * x + b) + np.abs(x - 0.5 * b)

    rng, held = np.random.default_rng(0), []
    model = model_of(function, rng.uniform(-1, 1, (60, 2)))
    for a, b in rng.uniform(-0.7, 0.7, (4, 2)):
        with warnings.catch_warnings(action="ignore", category=DaskRomWarning):
            found = dask_rom.calibrate(model, {"x": X, "u": function(a, b, X)}, 1e-6)
        assert found.misfit > 100
        held += [
            abs(found.samples[n].mean() - x) / found.samples[n].std()
            for n, x in zip("ab", (a, b), strict=True)
        ]
    assert np.median(held) < 2


@pytest.mark.parametrize(
    ("function", "truth", "message"),
    [
        (lambda a, b, x: 3 + a * x + 0 * b, (0.3, 0), "^b is not determined"),
        (lambda a, b, x: 3 + (a + b) * x, (0.3, 0), "a and b are not determined separately"),
        (lambda a, b, x: 3 + a * a + b * x, (0.6, 0.2), "several solutions.*a=-0.6"),
        (lambda a, b, x: 3 + a + b * x, (1.005, 0.2), "edge of the range of a, at 1"),
    ],
)
def test_it_says_what_the_data_leave_open(function, truth, message):
    with pytest.warns(DaskRomWarning) as said:
        found = dask_rom.calibrate(model_of(function), {"x": X, "u": function(*truth, X)}, 0.01)
    assert [str(one.message) for one in said] == found.notes
    assert any(re.search(message, note) for note in found.notes)
    assert len(found.solutions) == 1 + ("several" in message)
    if "several" in message:
        assert 0.4 < (found.samples.a > 0).mean() < 0.6
        assert len(found.notes) == 1


def test_the_error_of_interpolating_between_cells_widens_the_intervals():
    def function(a, b, x):
        return np.exp(-(4 + a) * x) + b * np.sin(9 * x)

    x = X[:-1] + 0.025
    found = dask_rom.calibrate(model_of(function), {"x": x, "u": function(0.3, 0.5, x)}, 1e-4)
    for (low, high), true in zip(found.intervals.values(), (0.3, 0.5), strict=True):
        assert low < true < high < low + 0.2


def test_a_parameter_that_spans_decades_keeps_its_flat_prior():
    runs = xr.Dataset(coords={"k": ("run", np.geomspace(1e-6, 1, 13)), "x": X})
    model = dask_rom.fit(runs.assign(u=np.log(runs.k) + runs.x), tol=1e-10)
    found = dask_rom.calibrate(model, {"x": 0, "u": np.log(1e-4)}, 0.5)
    assert found.best["k"] == pytest.approx(1e-4, rel=1e-3)
    assert np.log(found.samples.k / 1e-4).mean() == pytest.approx(0.5**2, abs=0.05)


@pytest.mark.parametrize("prior", [None, scipy.stats.loguniform(1e-3, 1e3)], ids=["flat", "log"])
def test_a_small_value_of_a_logarithmic_parameter_is_not_on_the_edge(prior):
    runs = xr.Dataset(coords={"k": ("run", np.geomspace(1e-3, 1e3, 31)), "x": X})
    model = dask_rom.fit(runs.assign(u=1 + runs.x + np.log10(runs.k)), tol=1e-8)
    found = dask_rom.calibrate(model, {"x": 0, "u": -1}, 0.3, priors=prior and {"k": prior})
    assert found.best["k"] == pytest.approx(0.01, rel=1e-3)
    shift = 0 if prior else 0.3**2 * np.log(10)
    assert np.log10(found.samples.k).mean() == pytest.approx(-2 + shift, abs=0.03)
    with pytest.warns(DaskRomWarning, match="edge of the range of k, at 0.001"):
        dask_rom.calibrate(model, {"x": 0, "u": -2.1}, 0.1, priors=prior and {"k": prior})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_many_exact_measurements_do_not_average_the_models_error_away():
    from benchmarks.trust import calibrations

    found = np.concatenate([calibrations("developed on", 0, 10, seed) for seed in range(3)], axis=2)
    held, widths = found[4]  # of 400 measurements with little noise
    assert held.mean() >= 0.8
    assert np.median(widths) < 0.05


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"b": 0.5}, r"column 'b' is left out.*priors=\{'b': 0.5\}"),
        ({"x [mm]": X, "x": None}, "have x in mm, where the model states no units"),
        ({"noise [mK]": 0.01}, "have u in mK, where the model states no units"),
    ],
)
def test_no_column_or_unit_is_ignored_in_silence(line, more, message):
    table = {name: at for name, at in ({"x": X, "u": 3 + X / 2} | more).items() if at is not None}
    with pytest.warns(DaskRomWarning, match=message):
        dask_rom.calibrate(line, table, None if "noise [mK]" in more else 0.01)


def test_a_parameters_column_is_heeded_by_a_prior_and_the_noises_unit_is_checked(line):
    table = pd.DataFrame({"x": X, "b": 0.5, "u [K]": 3 + X / 2, "noise [mK]": 10})
    with pytest.raises(DaskRomError, match="differ between its values and its noise"):
        dask_rom.calibrate(line, table, priors={"b": 0.5})
    dataset = xr.Dataset({"u": ("x", 3 + X / 2)}, {"x": X, "b": 0.5})
    assert dask_rom.calibrate(line, dataset, 0.01, priors={"b": 0.5}).best["b"] == 0.5
    with pytest.warns(DaskRomWarning, match="column 'b' is left out"):
        dask_rom.calibrate(line, dataset, 0.01)


def test_a_place_that_cannot_be_followed_is_named(model):
    truth = model.predict(TRUTH).isel(x=[0, 2], y=[0, 1]).load()
    steady = truth[["w"]].to_dataframe()[["w"]].reset_index()
    with pytest.warns(DaskRomWarning, match="time cannot be followed"):
        dask_rom.calibrate(model, steady.assign(time=0.4), 1e-3, priors={"b": 3.3})
    with pytest.warns(DaskRomWarning, match="z cannot be followed"):
        dask_rom.calibrate(model, truth.assign_coords(z=0.3), 1e-3)


def test_too_many_measurements_are_refused_at_once(line, monkeypatch):
    with pytest.raises(
        DaskRomError, match="At most 1,000,000 measurements are taken, not 2,000,000"
    ):
        dask_rom.calibrate(line, {"x": np.zeros(2_000_000), "u": 3.0}, 0.01)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 1e9)
    with pytest.raises(DaskRomError, match="needs about 1.* GB of memory"):
        dask_rom.calibrate(line, {"x": np.zeros(500_000), "u": 3.0}, 0.01)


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_a_surrogate_grows_until_it_follows_a_fast_wave():
    def wave(a, time, x):
        return np.sin(2 * np.pi * (x - a * time)) + 0.5 * np.sin(6 * np.pi * (x - a * time))

    axes = {"time": np.linspace(0, 1, 241), "x": np.arange(32) / 32}
    runs, rng = (
        xr.Dataset(coords={"a": ("run", np.linspace(8, 16, 9)), **axes}),
        np.random.default_rng(3),
    )
    model = dask_rom.fit(runs.assign(u=wave(runs.a, runs.time, runs.x)))
    table = {"time": rng.choice(axes["time"][120:], 6), "x": rng.choice(axes["x"], 6)}
    found = dask_rom.calibrate(model, table | {"u": wave(11.3, **table)}, 0.02)
    assert found.best["a"] == pytest.approx(11.3, abs=0.02)


def test_noise_with_labels_follows_its_rows(line):
    table, noise = pd.DataFrame({"x": X, "u": 3.0}), pd.Series(1 + X)
    [found] = read_observations(table[::-1], noise, fitted_of(line))
    np.testing.assert_allclose(found.noise, 1 + found.places["x"])


def test_a_curved_valley_is_one_solution():
    model = model_of(lambda a, b, x: 3 + (a + b * b) * x)
    with pytest.warns(DaskRomWarning, match="not determined separately|not converged"):
        found = dask_rom.calibrate(model, {"x": X, "u": 3 + 0.3 * X}, 0.01, max_steps=300)
    assert len(found.solutions) == 1
    assert "not determined separately" in found.notes[0]


def test_it_says_when_nothing_fits_or_the_chains_are_short(line):
    with pytest.warns(DaskRomWarning, match="No parameters explain the data"):
        dask_rom.calibrate(line, {"x": X, "u": 3 + 0.1 * np.sin(20 * X)}, 0.01)
    with pytest.warns(DaskRomWarning, match="not converged"):
        assert not dask_rom.calibrate(line, {"x": X, "u": 3 + 0 * X}, 0.01, max_steps=40).converged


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


def test_a_dataset_may_have_gaps_and_noise_of_its_own(model):
    truth = model.predict(TRUTH).load()
    observations = truth.isel(time=[1, 4], x=[0, 3], y=2).copy(deep=True)
    observations.u[0, 1] = np.nan
    found = dask_rom.calibrate(model, observations, {"u": 1e-3 * observations.u, "w": 0.01})
    assert found.best == pytest.approx(TRUTH, rel=1e-4)
    assert found.fit.field.tolist() == ["u"] * 3 + ["w"] * 2
    np.testing.assert_allclose(found.fit.noise[:3], 1e-3 * found.fit.value[:3])
    bare = xr.Dataset({"w": (("y", "x"), truth.w.values.T)})
    np.testing.assert_allclose(probed(model, bare), truth.w.values.T.ravel())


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


GOOD = {"time": [0.5], "x": [0.5], "y": [0.5], "u": [1.0]}


@pytest.mark.parametrize(
    ("observations", "options", "message"),
    [
        (GOOD | {"uu": [1.0]}, {}, "Unknown field or coordinate 'uu'"),
        (xr.Dataset({"T": 1.0}), {}, "Unknown field 'T'"),
        ({"field": ["T"], "value": [1]}, {}, "Unknown field 'T'"),
        (GOOD | {"x": [1.1]}, {}, "x = 1.1 is off the model's grid"),
        (GOOD | {"time": [2]}, {}, "outside the model's times"),
        (GOOD | {"time": [np.nan]}, {}, "must each give a time"),
        (GOOD | {"x": [0.9], "y": [0.9]}, {}, "masked"),
        ({"time": [0.5], "x": [0.5], "u": [1.0]}, {}, "where they are.* give y"),
        ({"time": [0.5], "x": [0.5], "y": [0.5], "u [mK]": [1.0]}, {}, "units of 'u' differ"),
        (xr.Dataset({"u": ((), 1.0, {"units": "degC"})}), {}, "units of 'u' differ"),
        (GOOD, {"noise": 0}, "must be positive"),
        (GOOD, {"noise": 1e-200}, "vanishingly small"),
        (GOOD, {"noise": [1, 2]}, "one for each value"),
        (GOOD, {"noise": None}, "Give the noise of u"),
        (GOOD, {"noise": {"v": 1}}, "Unknown field 'v'"),
        (GOOD | {"noise": [1.0]}, {}, "give no other"),
        (GOOD | {"u": [np.nan]}, {}, "all are missing"),
        (GOOD | {"u": [np.inf]}, {}, "infinite"),
        (GOOD | {"u": ["warm"]}, {}, "must be a real number"),
        (GOOD, {"priors": {"a": (5, 6)}}, "no weight where it was run"),
        (np.ones(3), {}, "must be an xarray.Dataset"),
    ],
)
def test_bad_observations_are_refused(model, observations, options, message):
    with pytest.raises(DaskRomError, match=message):
        dask_rom.calibrate(model, observations, **{"noise": 0.1} | options)


@pytest.mark.parametrize("predictor", ["aligned", "dynamics"])
def test_slow_predictors_are_calibrated(predictor):
    if predictor == "aligned":
        runs, name, true = front([0.4, 0.5, 0.6, 0.7, 0.8]), "speed", 0.537
        observations = front([true]).isel(run=0, time=[20, 40], x=slice(0, None, 5))
    else:
        runs, name, true = fisher([2, 3, 4, 5]), "rate", 3.37
        observations = fisher([true], [0.5, 1.4]).isel(run=0, x=slice(0, None, 4))
    found = dask_rom.calibrate(dask_rom.fit(runs, predictor=predictor), observations, 1e-3)
    low, high = found.intervals[name]
    assert low < true < high < low + 0.01 * true


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_intervals_hold_the_truth_on_the_public_heat_runs(heat):
    (model, unseen), rng, held = heat, np.random.default_rng(0), []
    for run in range(unseen.sizes["run"]):
        truth, times, nodes = (
            unseen.isel(run=run),
            rng.integers(100, size=20),
            rng.integers(441, size=20),
        )
        values = truth.u.values[times, nodes] + rng.normal(0, 0.003, 20)
        found = dask_rom.calibrate(model, {"time": times, "node": nodes, "u": values}, 0.003)
        held += [low <= truth[name] <= high for name, (low, high) in found.intervals.items()]
    assert 0.8 <= np.mean(held) <= 0.98


@pytest.mark.slow
def test_the_command_reads_a_table_with_gaps(model, cli, workdir):
    model.save("model.zarr")
    truth = model.predict(TRUTH).isel(y=0, x=[0, 2, 4], time=-1)
    rows = [
        f"1;{x:.6f};0;{u:.6f};{w:.6f}" for x, u, w in zip(truth.x, truth.u, truth.w, strict=True)
    ]
    text = "\n".join(["Time;x;y;u [K];w", *rows, "0.5;0.1;0;;n/a"]).replace(".", ",")
    (workdir / "seen.csv").write_text(text)
    noise = "--noise", "u=1e-3", "--noise", "w=0.01"
    shown = cli(
        "calibrate", "model.zarr", "seen.csv", *noise, "--prior", "b=3.3", "--out", "c", "--json"
    )
    result = json.loads(shown.out)["calibration"]
    assert result["best"] == pytest.approx(TRUTH, rel=1e-4)
    assert (result["measurements"], list(result["intervals"])) == (6, ["a"])
    assert "Sampling" in shown.err
    assert (workdir / "c/calibration.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv("c/samples.csv").a.quantile(0.95) == pytest.approx(
        result["intervals"]["a"][1]
    )
    truth.load().to_netcdf("seen.nc")
    assert "90 % from" in cli("calibrate", "model.zarr", "seen.nc", "--noise", 1e-3).out
    (workdir / "seen.csv").write_text("time,x,y,u\n1,0,0,2.1\n1,0.2,0,2.o\n")
    assert "line 3, u is '2.o'" in cli("calibrate", "model.zarr", "seen.csv", *noise, status=1).err
