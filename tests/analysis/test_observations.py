"""Reading measurements and their noise from tables and Datasets, and refusing bad ones."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.analysis.inverse.observations import read_observations
from dask_rom.model.model import fitted_of
from tests.analysis.support import TRUTH, X, probed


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


def test_too_many_measurements_are_refused_at_once(line, monkeypatch):
    with pytest.raises(
        DaskRomError, match="At most 1,000,000 measurements are taken, not 2,000,000"
    ):
        dask_rom.calibrate(line, {"x": np.zeros(2_000_000), "u": 3.0}, 0.01)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 1e9)
    with pytest.raises(DaskRomError, match="needs about 1.* GB of memory"):
        dask_rom.calibrate(line, {"x": np.zeros(500_000), "u": 3.0}, 0.01)


def test_noise_with_labels_follows_its_rows(line):
    table, noise = pd.DataFrame({"x": X, "u": 3.0}), pd.Series(1 + X)
    [found] = read_observations(table[::-1], noise, fitted_of(line))
    np.testing.assert_allclose(found.noise, 1 + found.places["x"])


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
