"""Fields and histories as inputs."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.parameters.sketch import Sketches
from tests.support import relative_error

X, Y = np.linspace(0, 1, 12), np.linspace(0, 2, 12)
WAVES = np.array([np.outer(np.cos(i * np.pi * X), np.cos(j * Y)) for i in (0, 1) for j in (0, 2)])


def seeping(count, seed, size=1.0):
    """A rock that spans decades, and an output on another grid that is linear in its logarithm."""
    rng = np.random.default_rng(seed)
    log, a = np.tensordot(rng.uniform(-size, size, (count, 4)), WAVES, 1), rng.uniform(1, 2, count)
    u = 50 + log[:, ::3, 2].cumsum(axis=1) + 2 * a[:, None]
    rock = ("run", "i", "j"), np.exp(log), {"units": "mD"}
    return xr.Dataset(
        {"u": (("run", "x"), u), "rock": rock}, {"a": ("run", a), "i": 5e6 + X, "z": ("j", Y)}
    )


RUNS, UNSEEN = seeping(40, 0), seeping(5, 1, size=0.8)
ROCK = UNSEEN.rock.isel(run=0, drop=True)


@pytest.fixture(scope="module")
def model():
    return dask_rom.fit(RUNS, inputs=["rock"], tol=1e-7)


@pytest.fixture(scope="module")
def loaded(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("rock") / "model.zarr")
    return dask_rom.load(path)


def test_a_field_is_taken_by_its_logarithm_and_kept_in_the_file(model, loaded):
    assert (loaded.inputs, loaded.fields) == (("rock",), ("u",))
    assert "the logarithm of rock (i, j)" in repr(loaded)
    xr.testing.assert_identical(loaded.validate(UNSEEN), model.validate(UNSEEN))
    assert loaded.validate(UNSEEN).error.max() < 1e-6
    assert loaded.validate(RUNS).error.max() <= 1e-7


def test_dims_are_found_by_name_and_a_batch_is_its_points(model):
    batch = model.predict({"rock": UNSEEN.rock.transpose("j", "run", "i"), "a": UNSEEN.a.values})
    for rock in (ROCK, ROCK.T, ROCK.values, ROCK.chunk(5)):
        alone = model.predict({"rock": rock, "a": UNSEEN.a.item(0)})
        assert relative_error(alone.u, batch.u[0]) < 1e-9
    mixed = model.predict([{"rock": rock, "a": UNSEEN.a.item(0)} for rock in (ROCK.T, ROCK.values)])
    assert relative_error(mixed.u, batch.u[[0, 0]]) < 1e-9


@pytest.mark.parametrize(
    ("rock", "message"),
    [
        (ROCK[:5], "must have the sizes {'i': 12, 'j': 12}"),
        (ROCK.rename(i="k"), "must have the sizes"),
        (ROCK[::-1], "coordinate 'i'.*is not the model's"),
        (ROCK[:, ::-1], "coordinate 'z'.*is not the model's"),
        (ROCK.assign_attrs(units="m2"), "mD"),
        (ROCK - 1, "logarithm of rock, so it must be > 0"),
        (ROCK.where(ROCK.z > 0), "NaN just where"),
        (ROCK * np.inf, "infinite values"),
        (ROCK.astype(complex), "not real numbers"),
    ],
)
def test_an_array_that_is_not_the_input_is_refused(loaded, rock, message):
    with pytest.raises(DaskRomError, match=message):
        loaded.predict({"rock": rock, "a": 1.5})


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        (RUNS, {"inputs": ["rok"]}, "Unknown input 'rok'"),
        (RUNS, {"inputs": ["a"]}, "name it in parameters="),
        (RUNS, {"inputs": ["rock"], "predictor": "dynamics"}, "history as their forcing"),
        (RUNS.assign(rock=0 * RUNS.rock + ROCK), {"inputs": ["rock"]}, "all have the same rock"),
        (RUNS.where(RUNS.rock < 9), {"inputs": ["rock"]}, "NaN in other places"),
    ],
)
def test_runs_whose_input_cannot_be_used_are_refused(runs, options, message):
    with pytest.raises(DaskRomError, match=message):
        dask_rom.fit(runs, **options)


@pytest.mark.parametrize("rock", [ROCK**8, ROCK * np.exp(np.indices((12, 12)).sum(0) % 2)])
def test_a_larger_or_rougher_input_gets_a_warning_and_a_larger_estimate(model, rock):
    with pytest.warns(DaskRomWarning, match="input rock is unlike any in training"):
        strange = model.predict({"rock": rock, "a": 1.5})
    assert strange.estimated_error_u > 3 * model.predict({"rock": ROCK, "a": 1.5}).estimated_error_u


def test_a_sketch_keeps_distances_and_does_not_depend_on_the_chunks(client):
    runs = xr.Variable(("run", "i", "j"), np.random.default_rng(0).random((6, 150, 90)).cumsum(1))
    whole, parts = (Sketches.of("k", one) for one in (runs, runs.chunk({"run": 4, "j": 25})))
    assert whole.plain.shape == (6, 4096)
    np.testing.assert_allclose(pdist(whole.plain), pdist(runs.values.reshape(6, -1)), rtol=0.05)
    np.testing.assert_allclose(parts.plain, whole.plain, atol=1e-10)
    np.testing.assert_allclose(parts.logarithmic, whole.logarithmic, atol=1e-10)


def test_a_field_is_one_group_in_sobol_indices_and_is_given_by_samples(model):
    many = seeping(256, 2, size=0.8)
    of_rock = (many.u - 2 * many.a).var("run").sum().item()
    indices = dask_rom.sensitivity(model, {"rock": many.rock, "a": (1.1, 1.9)}).first_order
    share = of_rock / (of_rock + 4 * 1.6**2 / 12)
    assert indices.sel(field="u", parameter=["rock", "a"]).values == pytest.approx(
        [share, 1 - share], abs=0.02
    )
    spread = dask_rom.propagate(model, {"rock": many.rock, "a": 1.5}).u
    exact = many.u - 2 * many.a + 3
    np.testing.assert_allclose(spread, [exact.mean("run"), exact.std("run")], rtol=1e-4)
    paired = dask_rom.propagate(model, RUNS[["rock"]]).u
    np.testing.assert_allclose(paired, [RUNS.u.mean("run"), RUNS.u.std("run")], rtol=1e-4)
    with pytest.warns(DaskRomWarning, match="In 50 % of the samples, rock is unlike"):
        dask_rom.propagate(model, {"rock": [ROCK, ROCK**8], "a": 1.5})


def test_derivatives_and_calibration_hold_the_field_and_suggest_refuses(model):
    np.testing.assert_allclose(model.gradient({"rock": ROCK, "a": 1.5}).u, 2, rtol=1e-4)
    sensors = UNSEEN[["u"]].isel(run=0, drop=True)
    found = dask_rom.calibrate(model, sensors, noise=0.01, priors={"rock": ROCK})
    assert found.samples.a.mean() == pytest.approx(UNSEEN.a.item(0), abs=2e-3)
    with pytest.raises(DaskRomError, match="cannot design"):
        model.suggest()


def test_the_commands_go_from_files_without_parameters_to_a_report(cli, workdir):
    runs = RUNS.assign(u=RUNS.u - 2 * RUNS.a).drop_vars("a")
    for run in range(40):
        runs.isel(run=run).to_netcdf(f"r{run}.nc")
    ROCK.T.to_netcdf("new.nc")
    cli("ingest", "r*.nc", "--input", "rock", "runs.zarr")
    cli("fit", "runs.zarr", "model.zarr")
    cli("predict", "model.zarr", "rock=new.nc", "--out", "u.nc")
    assert relative_error(xr.load_dataset("u.nc").u, (UNSEEN.u - 2 * UNSEEN.a)[0]) < 1e-4
    cli("validate", "model.zarr", "runs.zarr")
    cli("report", "model.zarr", "--out", "report.html")
    assert "that of run" in (workdir / "report.html").read_text()
    assert "give a file" in cli("predict", "model.zarr", "rock=2", status=1).err
