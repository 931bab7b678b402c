import json

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import NonlinearConstraint

import dask_rom
from benchmarks.decisions import MINIMA, branin, hartmann, model_of, peak, sought
from dask_rom import DaskRomError, DaskRomWarning, optimize
from tests.support import SMALL_STUDY

SQUARE = dict.fromkeys("ab", (-2, 2))


@pytest.fixture(scope="module")
def bowl():
    return model_of(lambda x, a, b: 1 + x * (a - 0.5) ** 2 + x * (b + 0.3) ** 2 + x, SQUARE, 50)


def test_the_least_and_the_greatest_are_found(bowl):
    least = optimize(bowl, peak)
    assert least.best == pytest.approx({"a": 0.5, "b": -0.3}, abs=1e-3)
    assert abs(least.value - 2) <= least.margin < 1e-3
    greatest = optimize(bowl, lambda f: -peak(f), maximize=True, bounds={"b": 0.7})
    assert (*greatest.best.values(), greatest.value) == pytest.approx((0.5, 0.7, -3), abs=1e-3)


@pytest.mark.parametrize("form", [lambda *parts: parts, NonlinearConstraint])
def test_a_constraint_moves_the_optimum_onto_its_limit(bowl, form):
    found = optimize(bowl, peak, constraints=[form(lambda f: f.a + f.b, 1.2, np.inf)])
    assert found.best == pytest.approx({"a": 1, "b": 0.2}, abs=1e-3)
    assert found.constraints["value"][0] == pytest.approx(1.2, abs=1e-5)
    assert 0 < found.profiles["is_allowed"].mean() < 1


def test_a_constraint_that_spans_decades_is_kept(bowl):
    def leak(fields):
        return 10 ** (-6 * fields.a)

    found = optimize(bowl, peak, constraints=[(leak, None, 1e-6)])
    assert found.best["a"] == pytest.approx(1, abs=1e-3)
    with pytest.raises(DaskRomError, match="No point was found"):
        optimize(bowl, peak, constraints=[(leak, None, 1e-14)], starts=1)


def test_a_peak_that_changes_ends_has_its_least_at_the_kink():
    model = model_of(lambda x, a, b: 5 + (a - 0.3) * (2 * x - 1) + (b - a) ** 2, SQUARE, 50)
    assert optimize(model, peak).best == pytest.approx({"a": 0.3, "b": 0.3}, abs=5e-3)


def test_an_optimum_on_an_edge_says_which(bowl):
    with pytest.warns(DaskRomWarning, match="edge of the range of a, at 1. .*widen its bounds"):
        optimize(bowl, peak, bounds={"a": (1, 1.5)})
    with pytest.warns(DaskRomWarning, match="edge of the range of a, at -1.*add runs"):
        optimize(bowl, peak, bounds={"b": 0}, maximize=True)


@pytest.mark.parametrize("tilt", [0, 0.5])
def test_two_wells_are_told_apart_only_if_they_differ(tilt, recwarn):
    model = model_of(lambda x, a, b: 3 + (a**2 - 1) ** 2 + tilt * a + b**2 * x, SQUARE, 120)
    found = optimize(model, peak)
    assert sorted(found.optima["a"].round()) == [-1, 1]
    assert any("not told apart" in note for note in found.notes) == (not tilt)


@pytest.mark.parametrize(
    ("curve", "count"),
    [
        (lambda w: 0.05 / np.hypot(1 - w**2, 0.05), 20),
        (lambda w: 0.2 + 0.8 * np.exp(-((w - 1) ** 2) / 0.005), 10),
    ],
)
def test_a_peak_between_two_runs_is_not_passed_over_in_silence(curve, count):
    x = np.linspace(0, 1, 41)
    runs = xr.Dataset(coords={"w": ("run", np.linspace(0.5, 1.5, count)), "x": x})
    model = dask_rom.fit(runs.assign(u=curve(runs.w / (1 + 0.2 * runs.x))))
    with pytest.warns(DaskRomWarning, match="not told apart"):
        found = optimize(model, lambda fields: fields.u.isel(x=0), maximize=True)
    assert found.value < 0.95  # the true peak is 1


def test_a_category_and_a_logarithmic_parameter_are_searched():
    metals, rates = np.meshgrid(["tin", "iron", "lead"], np.geomspace(1e-4, 1, 15))
    runs = xr.Dataset(coords={"metal": ("run", metals.ravel()), "rate": ("run", rates.ravel())})
    best, least = (runs.metal == "iron") - 3, 2 + (runs.metal != "iron") + (runs.metal == "lead")
    model = dask_rom.fit(
        runs.assign(f=least + (np.log10(runs.rate) - best + 0.1) ** 2), parameters=["metal", "rate"]
    )
    found = optimize(model, lambda fields: fields.f)
    assert found.best == {"metal": "iron", "rate": pytest.approx(10**-2.1, rel=0.05)}
    others = optimize(model, lambda fields: fields.f, bounds={"metal": ["tin", "lead"]})
    assert others.best == {"metal": "tin", "rate": pytest.approx(10**-3.1, rel=0.05)}
    assert len(dask_rom.plot_optimization(found).axes) == 2


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_an_input_is_chosen_among_candidates():
    x, weights = np.linspace(0, 1, 20), np.random.default_rng(0).normal(size=(40, 2))
    loads = xr.DataArray(weights @ [x, x**2], {"x": x}, ["run", "x"])
    model = dask_rom.fit(
        xr.Dataset({"load": loads[:30], "u": 3 + loads[:30].cumsum("x")}), inputs=["load"]
    )
    for bounds, candidates in ((None, loads[:30]), ({"load": loads[30:]}, loads[30:])):
        found = optimize(model, lambda fields: fields.u.isel(x=-1), bounds=bounds)
        assert found.best == {"load": candidates.sum("x").values.argmin()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [(peak, None, 1)]}, "No point was found.* nearest is a=0.[45]"),
        ({"constraints": [peak]}, r"is \(quantity, low, high\)"),
        ({"constraints": [(peak, 2, 1)]}, "cannot have the limits"),
        ({"bounds": {"c": (0, 1)}}, "Unknown parameter"),
        ({"starts": 0}, "starts must be"),
    ],
)
def test_a_goal_that_cannot_be_met_is_refused(bowl, options, message):
    with pytest.raises(DaskRomError, match=message):
        optimize(bowl, peak, **options)


def test_suggested_points_gather_at_the_allowed_optimum(bowl):
    limit = (lambda f: f.a + f.b, 1.2, None)
    for constraints, optimum in (((), [0.5, -0.3]), ([limit], [1, 0.2])):
        first, second = bowl.suggest(2, quantity=peak, constraints=constraints)
        assert list(first.values()) == pytest.approx(optimum, abs=0.1)
        assert first != second


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
@pytest.mark.parametrize("function", [branin, hartmann])
def test_refining_finds_a_known_minimum_in_forty_runs(function):
    assert function(**sought(function, 0).best) == pytest.approx(MINIMA[function][1], rel=0.01)


def test_the_commands_take_a_goal(bowl, cli, workdir):
    bowl.save("m.zarr")
    goal = ("--minimize", "max(u)", "--constraint", "a + b >= 1.2", "--json")
    printed = cli("optimize", "m.zarr", *goal, "--out", "best")
    assert json.loads(printed.out)["optimization"]["best"] == pytest.approx(
        {"a": 1, "b": 0.2}, 0.01
    )
    assert "Searching..." in printed.err and (workdir / "best/optimization.png").exists()
    [point] = json.loads(cli("info", "m.zarr", "--suggest", 1, *goal).out)["suggested"]
    assert point == pytest.approx({"a": 1, "b": 0.2}, abs=0.1)
    assert "--minimize" in cli("optimize", "m.zarr", status=1).err


@pytest.mark.slow
def test_the_command_refines_towards_a_goal(cli, workdir):
    (workdir / "s.toml").write_text(SMALL_STUDY)
    goal = ("--minimize", "(d_uv - 0.733)**2 + 1e-9 * max(u)", "--json")
    found = json.loads(cli("refine", "s.toml", "--out", "out", "--max-runs", 7, *goal).out)
    assert found["optimization"]["best"]["d_uv"] == pytest.approx(0.733, abs=1e-3)
    assert min(abs(p["d_uv"] - 0.733) for p in dask_rom.load("out/model.zarr").points) < 2e-3


def test_a_parameter_that_is_named_like_a_column_is_kept():
    runs = xr.Dataset(coords={"margin": ("run", np.linspace(0, 1, 9))})
    found = optimize(dask_rom.fit(runs.assign(u=2 + (runs.margin - 0.3) ** 2)), lambda f: f.u)
    assert found.optima["parameter margin"][0] == pytest.approx(0.3, abs=1e-3)
    assert found.optima["margin"][0] == found.margin


def test_bounds_of_a_parameter_are_refused_by_refine_before_any_run(tmp_path):
    with pytest.raises(DaskRomError, match="limits fields, and a is a parameter"):
        dask_rom.refine(
            lambda a: 1 / 0, tmp_path, parameters={"a": [0, 1]}, bounds={"a": (0, 1)}, max_runs=3
        )
