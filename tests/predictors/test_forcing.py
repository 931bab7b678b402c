"""A history that forces learned dynamics, against SciPy's solution of a linear system."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lsim

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from tests.support import relative_error

STEP, COUNT = 0.05, 61
CHAIN = np.diff(np.eye(6), 2, axis=0)[:, 1:-1]


def heated(power):
    """Four bodies in a row, of which the first is heated; with time along the last axis."""
    time, system = (
        STEP * np.arange(power.shape[-1]),
        (CHAIN, np.eye(4, 1), np.eye(4), 0 * CHAIN[:, :1]),
    )
    states = [lsim(system, one, time, np.ones(4))[1] for one in np.atleast_2d(power)]
    fields = {
        "T": (("run", "time", "body"), states),
        "power": (("run", "time"), np.atleast_2d(power)),
    }
    return xr.Dataset(fields, {"time": time})


def powers(runs, count=COUNT, seed=0):
    waves = np.sin(np.outer([1, 2, 3, 5], STEP * np.arange(count)) + np.arange(4)[:, None])
    return 3 + np.random.default_rng(seed).uniform(-1, 1, (runs, 4)) @ waves


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("forced") / "model.zarr"
    dask_rom.fit(heated(powers(20)), inputs=["power"], predictor="dynamics", tol=1e-8).save(path)
    return dask_rom.load(path)


def test_a_longer_history_gives_a_longer_answer(model):
    truth = heated(0.3 * powers(2, 4 * COUNT, seed=1) + 2.1)
    predicted = model.predict({"power": truth.power})
    np.testing.assert_allclose(predicted.time, truth.time)
    assert relative_error(predicted["T"], truth["T"]) < 1e-4


@pytest.mark.filterwarnings("ignore:The input power")
def test_the_answer_is_causal_and_suits_a_step(model):
    power = np.tile(powers(1, seed=2), (2, 1))
    power[1, 40:] += 1
    plain, stepped = model.predict({"power": power})["T"].values
    np.testing.assert_allclose(stepped[:40], plain[:40], rtol=1e-9)
    assert relative_error(stepped, heated(power[1])["T"][0]) < 1e-3


def test_a_history_that_leaves_the_range_only_later_is_doubted(model):
    power = np.full((2, 3 * COUNT), 3.0)
    power[1, 2 * COUNT :] = 30
    with pytest.warns(DaskRomWarning, match="the forcing leaves the range"):
        usual, strange = model.predict({"power": power}).estimated_error_T
    assert strange > 3 * usual


@pytest.mark.parametrize(
    ("power", "message"),
    [
        (np.ones(COUNT - 1), "must have the sizes"),
        (np.append(np.full(COUNT, 3), np.nan), "finite numbers at all times"),
        (xr.DataArray(np.full(99, 3), {"time": 2 * STEP * np.arange(99)}), "is not the model's"),
    ],
)
def test_a_history_at_other_times_is_refused(model, power, message):
    with pytest.raises(DaskRomError, match=message):
        model.predict({"power": power})


def test_only_dynamics_take_a_longer_history():
    model = dask_rom.fit(heated(powers(20)), inputs=["power"])
    assert model.validate(heated(powers(3, seed=1))).error.max() < 1e-3
    with pytest.raises(DaskRomError, match="only if the model has learned dynamics"):
        model.predict({"power": powers(1, 2 * COUNT)})


@pytest.mark.filterwarnings("ignore:The input power", "ignore:.*forecast of T")
@pytest.mark.parametrize("parting", [0, COUNT])
def test_heaters_that_were_always_equal_may_not_part(parting):
    runs = heated(powers(20))
    runs["power"] = runs.power.expand_dims(heater=2, axis=2)
    model = dask_rom.fit(runs, inputs=["power"], predictor="dynamics", tol=1e-8)
    power = np.full((COUNT + parting, 2), 3.0)
    assert model.predict({"power": power}).estimated_error_T < 1e-3
    power[parting:] = 3.5, 2.5
    with pytest.warns(DaskRomWarning, match="differ from each other as they did in no run"):
        assert model.predict({"power": power}).estimated_error_T > 0.1


def test_a_longer_history_has_a_gradient():
    runs, gains = heated(powers(20)), np.random.default_rng(1).uniform(1, 2, 20)
    runs = runs.assign_coords(gain=("run", gains))
    runs["T"][:] = heated(gains[:, None] * powers(20))["T"]
    model = dask_rom.fit(runs, inputs=["power"], predictor="dynamics", tol=1e-8)
    power = 0.3 * powers(1, 2 * COUNT, seed=1)[0] + 2.1
    slope = model.gradient({"power": power, "gain": 1.5})["T"]
    assert relative_error(slope, heated(power)["T"] - heated(0 * power)["T"]) < 1e-3
