"""Alignment, on families whose every run is known in closed form."""

import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, fit
from tests.support import relative_error, waves

pytestmark = pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
TIMES, NODES = np.linspace(0, 1, 61), np.random.default_rng(0).random(300)
TRAINED, TESTED = np.linspace(0.4, 0.8, 5), [0.45, 0.57, 0.73]


def front(speed, times=TIMES, **others):
    """A front on scattered nodes, and a pulse that moves with it."""
    coords = {name: ("run", values) for name, values in {"speed": speed, **others}.items()}
    data = xr.Dataset(coords=coords | {"time": times, "x": ("node", NODES)})
    ahead = (data.x - 0.1 - data.speed * data.time) / data.get("width", 0.04)
    return data.assign(u=np.tanh(ahead), v=1 / np.cosh(ahead)).transpose("run", "time", "node")


def worst(model, runs):
    return model.validate(runs).error.max().item()


@pytest.fixture(scope="module")
def model():
    return fit(front(TRAINED))


def test_a_front_is_moved_and_not_blended(model):
    assert model.predictors == {"u": "aligned", "v": "aligned"}
    plain = fit(front(TRAINED), predictor="interpolation")
    assert worst(model, front(TESTED)) < min(0.01, worst(plain, front(TESTED)) / 20)
    assert worst(model, front(TRAINED)) <= model.tol
    assert "aligned in time" in repr(model)


def test_slices_and_saved_models_agree_with_the_whole(model, tmp_path):
    whole = model.predict({"speed": TESTED}).load()
    model.save(tmp_path / "m.zarr")
    for one in (model, dask_rom.load(tmp_path / "m.zarr")):
        part = {"time": [40, 3], "node": slice(5, 90, 7)}
        xr.testing.assert_allclose(
            one.predict({"speed": TESTED}).isel(part), whole.isel(part), atol=1e-12
        )


def test_an_aligned_model_gives_times_between_the_saved_ones(model):
    times = np.array([0.013, 0.508, 0.991])
    predicted = model.predict({"speed": TESTED}, times=times)
    assert relative_error(predicted.u, front(TESTED, times).u) < 0.01


@pytest.mark.slow
def test_it_estimates_suggests_and_reports(model, tmp_path):
    errors = model.validate(front(TESTED))
    assert 0.2 < (errors.estimated_error / errors.error).median() < 5
    assert all(0.4 < point["speed"] < 0.8 for point in model.suggest(2))
    dask_rom.write_report(model, tmp_path / "r.html", snapshots=front(TESTED))
    assert "aligned in time" in (tmp_path / "r.html").read_text()


def test_a_run_left_out_is_predicted_without_its_own_clock():
    """A run with a speed of its own would be predicted well if its warp were used."""
    runs = front([0.4, 0.5, 0.68, 0.7, 0.8]).assign_coords(speed=("run", TRAINED))
    assert fit(runs, predictor="aligned").validate().error.sel(field="v")[2] > 0.3


def test_a_frequency_that_follows_the_parameter_on_uneven_times():
    def oscillation(rate):
        times = np.linspace(0, 1, 150) ** 1.1
        data = xr.Dataset(coords={"rate": ("run", rate), "time": times, "x": NODES[:40]})
        phase = data.rate * data.time - 6 * data.x
        return data.assign(u=np.sin(phase) + 0.3 * np.sin(2 * phase))

    assert worst(fit(oscillation(np.linspace(30, 50, 5))), oscillation([33, 47.0])) < 0.01


def test_scattered_parameters():
    def runs(unit):
        return front(0.4 + 0.4 * unit[0], width=0.03 + 0.01 * unit[1])[["v"]]

    rng = np.random.default_rng(0)
    training, test = runs(rng.random((2, 12))), runs(rng.uniform(0.2, 0.8, (2, 4)))
    assert worst(fit(training), test) < worst(fit(training, predictor="interpolation"), test) / 10


def test_a_parameter_with_two_values_and_no_effect_changes_nothing_between_them(tmp_path):
    runs = front(np.repeat(TRAINED, 2), switch=[0.0, 1.0] * len(TRAINED))
    runs = runs.assign_coords(speed=np.tan(3 * runs.speed - 1.8))  # so the clocks are not linear
    fit(runs, predictor="aligned").save(tmp_path / "model")
    low, middle = dask_rom.load(tmp_path / "model").predict({"speed": 0.1, "switch": [0, 0.5]}).v
    assert relative_error(middle, low) < 1e-4


def test_it_is_not_taken_where_it_gains_nothing_or_interpolation_is_fixed():
    assert fit(waves()).predictors == {"u": "interpolation"}
    assert set(fit(front(TRAINED), interpolation="cubic").predictors.values()) == {"interpolation"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"predictor": "aligned"}, "12 snapshots or more"),
        ({"predictor": "aligned", "interpolation": "pchip"}, "pieces"),
        ({"predictor": "alined"}, "aligned"),
    ],
)
def test_what_cannot_be_aligned_is_refused(options, cause):
    with pytest.raises(DaskRomError, match=cause):
        fit(front(TRAINED, TIMES[::10]), **options)


@pytest.mark.parametrize(
    "other",
    [lambda d: np.tanh((d.x - 0.9 + 0.3 * d.time) / 0.05), lambda d: 3 * d.time**2 * d.x],
    ids=["a second front", "a ramp"],
)
def test_runs_that_align_badly_are_still_returned_without_a_jump(other):
    runs = front(np.linspace(0.3, 0.8, 6))
    runs = runs[["u"]] + other(runs)
    model = fit(runs, predictor="aligned")
    assert worst(model, runs) <= model.tol
    for step in (-1e-8, 1e-8):
        at, beside = (model.predict({"speed": runs.speed.values + s}).u for s in (0, step))
        assert relative_error(beside, at) < 1e-5


def test_alignment_is_not_taken_where_it_wins_only_across_doubled_gaps():
    runs = front(np.linspace(0.3, 0.8, 9))
    runs = runs[["u"]] + np.tanh((runs.x - 0.9 + 0.3 * runs.time) / 0.05)
    assert fit(runs).predictors == {"u": "interpolation"}
