"""Many cheap runs and a few good ones."""

import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from tests.support import ingested, relative_error


def solved(values, nodes=41, bias=0.0):
    runs = xr.Dataset(coords={"a": ("run", np.array(values, float)), "x": np.linspace(0, 1, nodes)})
    return runs.assign(u=2 + (1 - bias) * np.sin(9 * runs.a + runs.x) + bias * runs.a * runs.x)


GOOD, CHEAP = solved(np.linspace(0, 1, 5)), solved(np.linspace(0, 1, 30), 11, bias=0.2)
TRUTH = solved([0.1, 0.4, 0.6, 0.85])


@pytest.fixture(scope="module")
def model():
    return dask_rom.fit(GOOD, low_fidelity=CHEAP)


def test_both_sets_beat_either_and_the_errors_are_the_good_runs(model, tmp_path):
    model.save(tmp_path / "model.zarr")
    loaded = dask_rom.load(tmp_path / "model.zarr")
    xr.testing.assert_identical(errors := loaded.validate(TRUTH), model.validate(TRUTH))
    assert errors.error.max() < 2e-3  # the cheap runs miss by 5e-2, and the good alone by more
    assert (errors.error < 3 * errors.estimated_error).all()
    assert loaded.validate().sizes["run"] == len(loaded.points) == 5
    assert loaded.validate(GOOD).error.max() <= loaded.tol
    assert loaded.predictors == {"u": "multifidelity"}


@pytest.mark.parametrize("count", [2, 3])
def test_too_few_good_runs_do_not_spoil_accurate_cheap_ones(count):
    cheap = solved(np.linspace(0, 1, 30), bias=0.005)
    both = dask_rom.fit(solved(np.linspace(0.2, 0.8, count)), low_fidelity=cheap)
    alone = dask_rom.fit(cheap)
    assert both.validate(TRUTH).error.mean() < 1.5 * alone.validate(TRUTH).error.mean()


def test_cheap_runs_that_do_not_help_are_dropped_aloud(tmp_path):
    good, noise = solved(np.linspace(0, 1, 14)), np.random.default_rng(0).random(CHEAP.u.shape)
    with pytest.warns(DaskRomWarning, match="cheap runs did not help"):
        model = dask_rom.fit(good, low_fidelity=CHEAP + noise, checkpoint=tmp_path / "saved")
    assert (
        relative_error(*(one.predict({"a": 0.3}).u for one in (model, dask_rom.fit(good)))) < 1e-9
    )


@pytest.mark.parametrize(
    "fault", [1 + 0.3 * (np.arange(30) == 17), 1 + 0.05 * np.sin(np.arange(30) ** 2)]
)
def test_a_cheap_run_that_went_wrong_or_noise_does_not_spoil_the_good(fault):
    good = solved(np.linspace(0, 1, 12))
    with pytest.warns(DaskRomWarning, match="too rough or noisy"):
        model = dask_rom.fit(good, low_fidelity=CHEAP * xr.DataArray(fault, dims="run"))
    assert model.validate(TRUTH).error.max() < 2e-3


def test_a_level_of_garbage_is_left_out(tmp_path):
    garbage = solved(np.linspace(0, 1, 12)) * 0 + np.random.default_rng(0).random((12, 41))
    with pytest.warns(DaskRomWarning, match="set of 12 cheap runs harms u"):
        dask_rom.fit(GOOD, low_fidelity=[CHEAP, garbage]).save(tmp_path / "model.zarr")
    assert dask_rom.load(tmp_path / "model.zarr").validate(TRUTH).error.max() < 2e-3


def test_where_only_cheap_runs_reach_there_is_a_warning_and_a_large_estimate():
    a = np.linspace(0, 1, 30)
    cheap = solved(a - 0.05 * a**3).assign_coords(a=("run", a))
    model, truth = dask_rom.fit(solved(a[:10:2]), low_fidelity=cheap), solved([0.6])
    with pytest.warns(DaskRomWarning, match="Only cheap runs reach a=0.6"):
        predicted = model.predict({"a": 0.6})
    assert predicted.estimated_error_u > 10 * model.predict({"a": 0.1}).estimated_error_u
    alone = dask_rom.fit(cheap).validate(truth).error
    assert model.validate(truth).error < 1.5 * alone


@pytest.mark.parametrize(
    "arranged",
    [
        lambda runs: runs.isel(x=slice(None, None, -1)),
        lambda runs: runs.transpose("x", "run").isel(run=slice(None, None, -1)),
        lambda runs: runs.chunk(run=7, x=4),
    ],
)
def test_the_cheap_runs_arrangement_does_not_matter(model, arranged):
    other = dask_rom.fit(GOOD, low_fidelity=arranged(CHEAP))
    assert relative_error(other.predict({"a": 0.4}).u, model.predict({"a": 0.4}).u) < 2e-4


def test_cheap_runs_on_other_nodes_in_three_levels_and_on_a_cluster(client, tmp_path):
    def scattered(values, nodes, bias=0.0):
        x, y = np.random.default_rng(nodes).random((2, nodes))
        runs = solved(values, 201, bias).interp(x=xr.DataArray(x, dims="node"))
        return runs.assign_coords(y=("node", y)).assign(u=lambda ds: ds.u + ds.y)

    levels = [scattered(CHEAP.a, 80, 0.3), scattered(np.linspace(0, 1, 9), 150, 0.1)]
    good = ingested(scattered(GOOD.a, 300), tmp_path)
    model = dask_rom.fit(good, low_fidelity=[one.chunk(run=5) for one in levels])
    assert model.validate(scattered(TRUTH.a, 300)).error.max() < 1e-2


def test_a_cheap_mesh_that_covers_only_a_part_gets_a_warning():
    def scattered(runs, width):
        x, y = np.random.default_rng(0).random((2, 80))
        return runs.interp(x=xr.DataArray(width * x, dims="node")).assign_coords(y=("node", y))

    with pytest.warns(DaskRomWarning) as said:
        dask_rom.fit(scattered(GOOD, 1), low_fidelity=scattered(CHEAP, 0.5))
    assert "covers only a part" in str(said[0].message)


def test_a_field_that_only_the_good_runs_have_is_interpolated():
    with pytest.warns(DaskRomWarning, match="did not help with v: they lack it"):
        model = dask_rom.fit(GOOD.assign(v=1 + GOOD.a * GOOD.x), low_fidelity=CHEAP)
    assert model.predictors == {"u": "multifidelity", "v": "interpolation"}
    assert relative_error(model.predict({"a": 0.4}).v, 1 + 0.4 * GOOD.x) < 1e-4


def test_the_analyses_follow_the_corrected_model(model):
    slope = 9 * np.cos(9 * 0.4 + GOOD.x)
    assert relative_error(model.gradient({"a": 0.4}).u[0], slope) < 1e-2
    mean = dask_rom.propagate(model, {"a": (0, 1)}).u.sel(statistic="mean")
    assert relative_error(mean, 2 + (np.cos(GOOD.x) - np.cos(9 + GOOD.x)) / 9) < 2e-3
    assert abs(model.suggest()[0]["a"] - GOOD.a).min() > 0.05
    misses = abs(model.predict({"a": 0.4}).u - TRUTH.u[1])
    assert 0.1 < misses.mean() / model.uncertainty({"a": 0.4}).u.mean() < 3


@pytest.mark.parametrize(
    ("good", "options", "message"),
    [
        (GOOD, {"low_fidelity": CHEAP.drop_vars("a")}, "cheap runs have no 'a'"),
        (GOOD, {"low_fidelity": CHEAP.rename(u="v")}, "none of the fields u"),
        (GOOD, {"low_fidelity": CHEAP.rename(x="z")}, "Give them the same names"),
        (GOOD, {"low_fidelity": CHEAP.drop_vars("x")}, "Give both a coordinate"),
        (GOOD, {"low_fidelity": CHEAP, "predictor": "aligned"}, "takes none"),
        (GOOD, {"predictor": "multifidelity"}, "needs low_fidelity="),
        (GOOD.isel(run=[0]), {"low_fidelity": CHEAP}, "needs 2 to 3,000 runs"),
    ],
)
def test_cheap_runs_that_do_not_fit_are_refused(good, options, message):
    with pytest.raises(DaskRomError, match=message):
        dask_rom.fit(good, **options)


def test_the_commands_take_cheap_runs(cli, workdir):
    for name, runs in {"good": GOOD, "cheap": CHEAP}.items():
        ingested(runs, workdir, f"{name}.zarr")
    said = cli("fit", "good.zarr", "--low-fidelity", "cheap.zarr", "model.zarr").out
    assert "30 cheap" in said
    assert dask_rom.load("model.zarr").validate(TRUTH).error.max() < 2e-3
    cli("report", "model.zarr", "--out", "report.html")
    assert "cheap" in (workdir / "report.html").read_text()


@pytest.mark.parametrize("middle", [0, 12])
def test_the_gradient_holds_where_each_fidelity_has_a_range_of_its_own(middle):
    cheap = [solved(np.linspace(0, 1.1, middle), bias=0.1)] if middle else []
    cheap.append(solved(np.linspace(0.05, 0.9, 30), bias=0.2))
    model = dask_rom.fit(GOOD, low_fidelity=cheap)
    down, up = model.predict({"a": [0.399, 0.401]}).u.values
    assert model.predictors == {"u": "multifidelity"}
    assert relative_error(model.gradient({"a": 0.4}).u[0], (up - down) / 0.002) < 1e-3


def test_a_cheap_grid_in_other_units_is_noticed():
    with pytest.warns(DaskRomWarning) as said:
        dask_rom.fit(GOOD, low_fidelity=CHEAP.assign_coords(x=1000 * CHEAP.x))
    assert "Check their units" in str(said[0].message)
