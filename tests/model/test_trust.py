"""A default fit always gives a model, and the model says truly how far to trust it."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.linalg import norm
from scipy.stats import qmc

import dask_rom
from benchmarks import functions
from dask_rom import DaskRomError, DaskRomWarning, fit
from dask_rom.errors import ResourceError
from dask_rom.model.model import fitted_of
from dask_rom.parameters.design import design_of
from tests.support import fisher, front, relative_error, waves

quietly = pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
SPEEDS = np.linspace(0.4, 0.8, 5)


def square(count, seed):
    points = qmc.Sobol(2, rng=seed).random(count)
    return (points - points.min(axis=0)) / np.ptp(points, axis=0)


def labels(points, snapshots=21):
    axes = {"time": np.linspace(0, 1, snapshots), "x": np.linspace(0, 1, 41)}
    return xr.Dataset(coords={"a": ("run", points[:, 0]), "b": ("run", points[:, 1]), **axes})


def raising(error):
    def function(*arguments, **options):
        raise error

    return function


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("predictor", ["auto", "aligned"])
def test_runs_that_share_only_their_first_phase_get_a_model(predictor):
    runs = labels(square(32, 1))
    scatter = xr.DataArray(np.random.default_rng(1).normal(1, 0.01, 32), dims="run")
    runs["u"] = np.exp(-runs.a * runs.time) * (1 + runs.b * runs.x) * scatter
    assert fit(runs, predictor=predictor).validate().error.median() < 0.05


@pytest.mark.parametrize(
    "step",
    [
        "predictors.aligned.fitting.is_promising",
        "predictors.aligned.fitting._tuned",
        "predictors.interpolation.predictor.improved",
        "predictors.interpolation.second_opinion.roughly_most_likely",
        "model.fitting.auto_tol._tol_for",
    ],
)
@pytest.mark.slow
def test_a_candidate_that_breaks_loses_and_only_a_fault_of_ours_is_reported(step, monkeypatch):
    runs = front(SPEEDS)
    with warnings.catch_warnings(action="ignore", category=DaskRomWarning):
        monkeypatch.setattr(f"dask_rom.{step}", raising(np.linalg.LinAlgError("singular")))
        model = fit(runs, tol="auto")
        assert model.validate(runs).error.max() <= model.tol
        monkeypatch.setattr(f"dask_rom.{step}", raising(IndexError("a slip")))
        with pytest.raises(RuntimeWarning, match="failed unexpectedly.*a slip"):
            fit(runs, tol="auto")
        with pytest.warns(RuntimeWarning, match="failed unexpectedly"):
            assert fit(runs, tol="auto").predictors == model.predictors


@quietly
def test_alignment_that_is_not_finite_loses_or_is_refused(monkeypatch):
    def errors(clocks, states, sets, each=None):
        return np.full(len(states), np.nan)

    monkeypatch.setattr("dask_rom.predictors.aligned.fitting.left_out_errors", errors)
    assert fit(front(SPEEDS)).predictors == {"u": "interpolation"}
    with pytest.raises(DaskRomError, match="cannot be aligned: its values are not finite"):
        fit(front(SPEEDS), predictor="aligned")


def test_a_kernel_that_is_not_finite_loses(monkeypatch):
    from dask_rom.predictors.interpolation.kernels import KERNELS, RadialKernel

    runs = waves()
    best = fit(runs).interpolation["u"].kind
    monkeypatch.setitem(KERNELS, best, RadialKernel(lambda r: r + np.nan, None))
    model = fit(runs)
    assert model.interpolation["u"].kind != best
    assert model.validate(waves([1.6])).error < 1e-3
    with pytest.raises(DaskRomError, match="cannot be interpolated with the " + best):
        fit(runs, interpolation=best)


def test_dynamics_that_break_fall_back_and_say_why(monkeypatch):
    for search in ("local_search", "reduced_search"):
        monkeypatch.setattr(
            f"dask_rom.predictors.dynamics.learning.{search}.search", raising(MemoryError())
        )
    with pytest.warns(DaskRomWarning, match=r"local terms could not be fitted \(the memory ran"):
        assert fit(fisher([2, 3, 4, 5]), predictor="dynamics").predictors["u"] != "dynamics"


def test_an_aligned_prediction_stays_near_the_runs_or_says_so(monkeypatch):
    def runs(points):
        data = labels(points).assign_coords(time=np.linspace(0, 1, 17) ** 1.4)
        phase, decay = 6 * data.x - (1 + data.b) * data.time, np.exp(-data.a * data.time)
        return data.assign(u=3 + decay * np.sin(phase) + 0.6 * decay**5 * np.sin(2 * phase))

    # The three fastest runs, which alone reach the last phases, lie nearly on a line.
    points = np.vstack([0.8 * square(16, 0), [[0.1, 1], [0.55, 0.9001], [1, 0.8]]])
    asked = np.column_stack([np.linspace(0.5, 0.95, 10), np.full(10, 0.97)])
    named, truth = dict(zip("ab", asked.T, strict=True)), runs(asked).u
    model = fit(runs(points), tol=1e-6, predictor="aligned")
    predicted = model.predict(named).u
    assert abs(predicted - 3).max() < 1.2 * abs(runs(points).u - 3).max()
    assert (
        relative_error(predicted.transpose(*truth.dims), truth)
        < 3 * predicted.estimated_error_u.max()
    )
    monkeypatch.setitem(vars(fitted_of(model).fields["u"].predictor.clocks), "weight_limit", None)
    with pytest.warns(DaskRomWarning, match="aligned prediction of u strays"):  # as a saved one may
        assert abs(model.predict(named).u - 3).max() > 3


@quietly
@pytest.mark.parametrize("name", ["branin", "ishigami", "buckling", "jump", "hartmann", "contact"])
def test_few_runs_give_deviations_that_hold(name):
    function, held = (functions.DEVELOPED | functions.UNSEEN)[name], []
    for seed in range(4):
        dimension = functions.dimension(function)
        trained = functions.design("lhs", 6 * dimension, dimension, seed)
        model, asked = fit(functions.runs(function, trained)), functions.between(trained, 50, seed)
        misses = model.predict(functions.named(asked)).u - functions.runs(function, asked).u
        held.append((abs(misses) <= 2 * model.uncertainty(functions.named(asked)).u).mean())
    assert 0.75 < np.mean(held) < 1


def test_the_second_opinion_does_not_drown_a_far_better_model():
    function = functions.DEVELOPED["decay"]
    trained = functions.design("sobol", 64, 2, 0)
    model = fit(functions.runs(function, trained), tol=1e-10)
    errors = model.validate(functions.runs(function, 0.1 + 0.8 * functions.between(trained, 30, 0)))
    assert errors.error.median() < 1e-5
    assert 1 / 3 < (errors.estimated_error / errors.error).median() < 10


@quietly
@pytest.mark.parametrize("rate", [3, 25])
@pytest.mark.parametrize("snapshots", [5, 11])
def test_the_error_between_snapshots_is_counted(rate, snapshots):
    def decay(a, times):
        runs = xr.Dataset(coords={"a": ("run", a), "time": times, "x": np.linspace(0, 1, 9)})
        return runs.assign(u=np.exp(-rate * runs.a * runs.time) * (1 + runs.x))

    saved = np.linspace(0, 1, snapshots)
    model, times = fit(decay(np.linspace(1, 2, 9), saved), tol=1e-8), [saved[1] / 2]
    predicted, deviations = (
        ask({"a": 1.5}, times=times).u for ask in (model.predict, model.uncertainty)
    )
    miss = norm(predicted - decay([1.5], times).u[0])
    assert 1 / 5 < norm(deviations) / miss < 5
    assert predicted.estimated_error_u * norm(predicted) == pytest.approx(
        norm(deviations), rel=0.01
    )
    assert model.predict({"a": 1.5}, times=saved[:2]).estimated_error_u <= 1e-8


@pytest.mark.parametrize("transform", [None, "log", "sqrt"])
def test_each_time_between_snapshots_has_its_estimate_under_a_transform_too(transform):
    def dips(a, times):
        runs = xr.Dataset(coords={"a": ("run", a), "time": times, "x": np.linspace(0, 1, 9)})
        return runs.assign(u=np.exp(-3 * runs.a * runs.x) * (1.1 + np.sin(9 * runs.time + runs.a)))

    saved = np.linspace(0, 1, 25)
    model, ratios = (
        fit(
            dips(np.linspace(1, 1.5, 8), saved),
            transform=transform,
            tol=1e-8,
            predictor="interpolation",
        ),
        [],
    )
    for time in saved[:-1] + saved[1] / 2:
        predicted, deviations = (
            ask({"a": 1.2}, times=[time]).u for ask in (model.predict, model.uncertainty)
        )
        estimate = predicted.estimated_error_u.item()
        assert 1 / 3 < norm(deviations) / norm(predicted) / estimate < 3
        ratios.append(
            relative_error(predicted.T, dips([1.2], [time]).u[0].transpose("x", "time")) / estimate
        )
    assert max(ratios) < 3


def test_runs_that_are_zero_do_not_raise_the_estimates_far_from_them():
    runs = xr.Dataset(coords={"a": ("run", np.linspace(0, 1, 21)), "x": np.linspace(0, 1, 30)})
    model = fit(runs.assign(u=(runs.a - 0.3 - 0.3 * runs.x).clip(0)), bounds=(0, None))
    assert model.predict({"a": [0.72, 0.92]}).estimated_error_u.max() < 0.02
    assert np.isfinite(model.validate().error[7:]).all()


def test_a_signal_near_rounding_is_warned_of():
    with pytest.warns(DaskRomWarning) as said:
        fit((1e13 + gauge(square(16, 0))).to_dataset(name="p"), predictor="interpolation")
    assert "Subtract their background" in str(said[0].message)


def test_learned_dynamics_count_it_too_also_past_the_end():
    model = fit(fisher([2, 3, 4, 5], np.linspace(0, 1, 21)), predictor="dynamics", tol=1e-9)
    at, between = (model.predict({"rate": 3.5}, times=[t]).u for t in (0.05, 0.025))
    error = relative_error(between, fisher([3.5], [0.025]).u[0])
    assert max(error, at.estimated_error_u) < between.estimated_error_u < 10 * error
    later = model.uncertainty({"rate": 3.5}, times=[1.025, 1.05]).u
    assert 0 < later.min() <= later.max() < 1e-3


@quietly
@pytest.mark.slow
def test_refine_stops_by_the_estimate_that_predictions_carry(workdir):
    def solver(a, b):
        for time in (0, 0.5, 1):
            yield {"u": 2 + np.sin(3 * a * time + b * np.arange(5))}

    first = [dict(zip("ab", row, strict=True)) for row in square(8, 0).tolist()]
    with pytest.warns(DaskRomWarning, match="met at the saved times, but between them"):
        model = dask_rom.refine(
            solver,
            "out",
            parameters=first,
            max_runs=60,
            target_error=0.01,
            batch=4,
            dims=["time", "x"],
            coords={"time": [0, 0.5, 1]},
        )
    asked = np.random.default_rng(0).random((2, 500))
    assert len(model.points) < 60
    assert (
        0.002 < model.predict(dict(zip("ab", asked, strict=True))).estimated_error_u.max() <= 0.0105
    )


def test_a_hole_in_the_design_is_warned_of():
    points = square(64, 0)
    runs = labels(points[points.sum(axis=1) < 1], 3)
    model = fit(runs.assign(u=np.exp(runs.a * runs.b * runs.time) + runs.x))
    model.predict({"a": [0.3, 0.55], "b": [0.3, 0.5]})
    with pytest.warns(DaskRomWarning, match="a=0.85, b=0.85 is within the training range but far"):
        model.predict({"a": 0.85, "b": 0.85})
    with pytest.warns(DaskRomWarning, match="more of the 256 points, is within the training range"):
        dask_rom.sensitivity(model, samples=256)


@pytest.mark.parametrize("kind", ["sobol", "lhs", "grid"])
@pytest.mark.parametrize("dimension", [1, 2, 3, 6])
def test_ordinary_designs_have_no_holes(kind, dimension):
    from dask_rom.parameters.coverage import far_from_runs

    for count, warp in ((8 * dimension, np.positive), (200, np.positive), (40, lambda x: 1e4**x)):
        trained = functions.design(kind, count, dimension, 0)
        design = design_of([dict(zip("abcdef", row, strict=False)) for row in warp(trained)])
        assert not far_from_runs(warp(functions.between(trained, 1000, 1)), design).any()


def gauge(points):
    runs = labels(points)
    return 30 * np.sin(3 * runs.a * runs.x + runs.time) + 10 * np.cos(
        4 * runs.b * runs.x * runs.time
    )


@pytest.mark.parametrize("options", [{}, {"tol": "auto"}, {"transform": "log"}, {"tol": 1e-2}])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_faint_signal_gives_what_it_would_without_its_background(options, dtype):
    signal = gauge(square(32, 0))
    model = fit((101325 + signal).astype(dtype).to_dataset(name="p"), **options)
    slopes = model.gradient({"a": 0.4, "b": 0.6}).p.isel(time=-1, x=-1)
    slack = 0.1 if options.get("tol") == 1e-2 else 0.01
    np.testing.assert_allclose(slopes, [90 * np.cos(2.2), -40 * np.sin(2.4)], rtol=slack)
    expected = dask_rom.sensitivity(fit(signal.to_dataset(name="p"))).total
    np.testing.assert_allclose(dask_rom.sensitivity(model).total, expected, atol=0.02)
    assert options.get("tol") == "auto" or model.tol == options.get("tol", 1e-4)
    assert "the runs differ by 7." in repr(model)


def test_noise_and_equal_runs_are_not_compressed_more_tightly():
    runs, rng = labels(square(32, 0)), np.random.default_rng(0)
    signal = 101325 + gauge(square(32, 0))
    runs["noisy"] = signal + rng.normal(0, 0.3, signal.shape)
    runs["same"] = 0 * signal + 1 + xr.DataArray(1e-6 * rng.random((21, 41)), dims=("time", "x"))
    model = fit(runs, predictor="interpolation")
    assert model.ranks["same"] == {"time": 1, "x": 1}
    assert 2 < model.ranks["noisy"]["x"] < 15
    assert "the runs do not differ" in repr(model)


def test_a_faint_signal_that_cannot_be_predicted_is_called_trivial():
    def runs(points, seed):
        return labels(points, 3).assign(
            p=(
                ("run", "x"),
                np.random.default_rng(seed).normal(101325, 40, (len(points), 1)) * np.ones(41),
            )
        )

    with pytest.warns(DaskRomWarning, match="no better than a trivial"):
        model = fit(runs(square(32, 0), 0))
    with pytest.warns(DaskRomWarning, match="unseen runs.*no better than a trivial"):
        model.validate(runs(0.1 + 0.8 * square(16, 1), 1))


def test_a_tighter_tolerance_that_does_not_fit_is_warned_of(monkeypatch):
    from dask_rom.compression.routes import compress_source

    def limited(layout, source, tol, checkpoint):
        if tol < 1e-4:
            raise ResourceError("There is no room.")
        return compress_source(layout, source, tol, checkpoint)

    monkeypatch.setattr("dask_rom.model.fitting.fit.compress_source", limited)
    with pytest.warns(DaskRomWarning) as said:
        fit((101325 + gauge(square(32, 0))).to_dataset(name="p"), predictor="interpolation")
    assert "They need tol=1e-08, but that failed: There is no room." in str(said[0].message)


def test_a_faint_study_is_solved_again_if_no_snapshots_are_kept(cli, workdir):
    (workdir / "faint.toml").write_text(
        'system = { species = ["u"], diffusion = [[0.01]], reactions = { u = "sin(3 * k * x)" } }\n'
        "grid = { lengths = [1], points = [33] }\ntime = { end = 1, step = 0.1 }\n"
        "initial = { u = 1e4 }\nsweep = { k = [1, 1.2, 1.4, 1.6, 1.8, 2] }\n"
    )
    cli("run", "faint.toml", "--out", "out", "--no-snapshots")
    model, truth = (
        dask_rom.load("out/model.zarr"),
        dask_rom.simulate(dask_rom.Study.load("faint.toml"), "runs.zarr"),
    )
    assert model.tol == 1e-4
    assert abs(model.predict(model.points).u - truth.u).max() < 1e-2


@pytest.mark.slow
@quietly
def test_suggested_points_keep_off_the_faces_and_beat_a_sobol_design():
    from benchmarks.trust import suggested_over_sobol

    function = functions.DEVELOPED["friedman"]
    trained = square(16, 0), square(16, 1), square(16, 2)[:, :1]
    model = fit(functions.runs(function, np.hstack(trained)))
    points = np.array([list(point.values()) for point in model.suggest(20)])
    assert len({tuple(point.values()) for point in model.suggest(300)}) == 300
    assert np.isin(points, (0, 1)).mean() < 0.2
    assert np.mean([np.log(suggested_over_sobol("friedman", seed)) for seed in range(3)]) < 0


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("equation_of_state", ["HShen", "LS220"])
def test_the_supernovae_go_from_their_files_to_a_report(data, cli, workdir, equation_of_state):
    with np.load(data / "supernovae/runs.npz") as file:
        for run in np.flatnonzero(file["eos"] == equation_of_state):
            fields = {
                name: (("time", "species"), file[name][run])
                for name in ("luminosity", "mean_energy")
            }
            xr.Dataset(fields, {"time": file["time"]}).to_netcdf(f"mass{file['mass'][run]:g}.nc")
    cli("ingest", "mass{mass}.nc", "runs.zarr")
    cli("fit", "runs.zarr", "model.zarr")
    cli("report", "model.zarr", "--out", "report.html")
    assert "each of the 32 runs from the others" in (workdir / "report.html").read_text()
    assert dask_rom.load("model.zarr").validate().error.sel(field="mean_energy").median() < 0.05


@pytest.mark.parametrize("others", [[1.0], [1.0, 1.5, 2.0]])
def test_four_runs_that_mirror_each_other_warn_and_a_fifth_mends_the_estimate(others):
    def runs(angles, others=others, of=np.cos):
        a, b = np.reshape(np.meshgrid(angles, others), (2, -1))
        data = labels(np.column_stack([a, b]))
        return data.assign(u=data.b / (2 + data.x * of(data.a)))

    with pytest.warns(DaskRomWarning, match="upper two values of a repeat"):
        model = fit(runs(np.linspace(-1.3, 1.3, 4)))
    assert "always lie on a parabola" in repr(model)
    fit(runs(np.linspace(-1.3, 1.3, 4), of=np.sin))  # as any warning would be an error
    errors = fit(runs([-1.3, -1.3 / 3, 0, 1.3 / 3, 1.3])).validate(runs([0.9], [1.0]))
    assert errors.error < 3 * errors.estimated_error
