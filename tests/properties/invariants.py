"""What must hold for every model, whatever its data and its options."""

import io
import json
import warnings
from contextlib import redirect_stderr, redirect_stdout
from copy import copy

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import dask_rom
from dask_rom.analysis.formulas import Formula
from dask_rom.cli.main import main
from tests.properties.cases import RUNS, Case, drawn, start_for
from tests.properties.inputs import other_inputs_keep_the_promises
from tests.properties.shapes import morphed_runs_keep_the_promises

VERBS = ("predict", "gradient", "uncertainty")
#: Derivatives and deviations are differences of predictions, which magnify their rounding.
SLACK = {"predict": 1e-6, "gradient": 2e-3, "uncertainty": 2e-3}


def assert_close(ours, theirs, share, scale=None):
    """Assert that two arrays differ by less than this share of the second's largest value."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    scale = scale or np.nanmax(np.abs(theirs)) or 1
    np.testing.assert_allclose(ours / scale, theirs / scale, rtol=0, atol=share)


def relative_errors(case, ours, truth):
    size = float(abs(truth).max())
    truth = truth.astype(float) / size
    assert (ours.isnull().variable == truth.isnull().variable).all()
    return case.norms(truth - ours.variable / size) / case.norms(truth)


def tol_is_kept(case):
    predicted = case.model.predict(case.points)
    for name, truth in case.runs.items() if case.model.tol else ():
        transform = case.has.transform if name == "u" else None
        encode = {"log": np.log, "sqrt": np.sqrt, "asinh": np.arcsinh}.get(transform, np.positive)
        errors = relative_errors(case, encode(predicted[name]), encode(truth.astype(float)))
        assert errors.max() <= case.model.tol


def what_varies_is_kept(case):
    if case.model.tol and case.has.tol != "auto":
        truth = case.runs.u.astype(float) / case.has.unit
        misses = truth - case.model.predict(case.points).u.variable / case.has.unit
        assert case.norms(misses).mean() < 0.03 * case.norms(truth - truth.mean("run")).mean()


def validation_is_the_true_error(case):
    truth = case.simulate(case.inner)
    said = case.model.validate(truth)
    predicted = case.model.predict([case.inner], start=start_for(case.model, truth))
    for name in truth:
        [error] = relative_errors(case, predicted[name], truth[name])
        own = said.sel(field=name)
        assert own.error.item() == pytest.approx(error, rel=1e-3, abs=1e-12)
        assert own.estimated_error.item() == pytest.approx(
            predicted[f"estimated_error_{name}"].item()
        )
    assert np.isfinite(case.model.validate().error).all()


def estimates_are_seldom_far_too_low(case):
    shares = case.rng.random((8, 2))
    if case.has.design == "two values":  # between them, the model warns that its error is unknown
        shares[:, 1] = shares[:, 1].round()
    points = case.at(shares)
    between = [case.times[3:5].mean(), case.times[-2:].mean()]
    for times in (case.times, between):
        predicted = case.model.predict(points, times=case.stamps(times)).u
        errors = relative_errors(case, predicted, case.simulate(points, times).u)
        precision = 1e-7 if case.has.float32 else 1e-12
        assert np.median(errors / (predicted.estimated_error_u.values + precision)) < 5


def deviations_have_the_size_of_the_estimate(case):
    deviations, predicted = case.model.uncertainty(case.inner), case.model.predict(case.inner)
    for name in case.runs:
        sizes = [case.norms(one[name] / case.has.unit) for one in (deviations, predicted)]
        ratio = sizes[0] / sizes[1] / predicted[f"estimated_error_{name}"].item()
        is_exact = name != "u" or not (case.is_slow or case.has.transform or case.has.bounds)
        assert ratio == pytest.approx(1, rel=0.01) if is_exact else 1 / 3 < ratio < 3


def slices_and_times_give_the_same(case):
    for verb in VERBS:
        ask = getattr(case.model, verb)
        whole = ask(case.inner).u.compute()
        assert (np.isfinite(whole.variable) == case.runs.u.isel(run=0).notnull().variable).all()
        strided = {"time": slice(None, None, -3), case.space[0]: slice(1, None, 2)}
        for key in (case.few, strided, {"time": -1}):
            assert_close(
                ask(case.inner).u.isel(key), whole.isel(key), SLACK[verb], abs(whole).max().item()
            )
        asked = ask(case.inner, times=case.stamps(case.times[[11, 3]])).u
        assert_close(asked, whole.isel(time=[11, 3]), SLACK[verb])


def a_batch_gives_each_point_its_own(case):
    many, row = case.at(case.rng.random((40, 2))), case.rng.integers(40)
    for verb in VERBS:
        ask = getattr(case.model, verb)
        together, alone = ask(many).isel(run=row), ask({k: v[row] for k, v in many.items()})
        assert_close(together.u.isel(case.few), alone.u.isel(case.few), SLACK[verb])
        assert_close(together.estimated_error_u, alone.estimated_error_u, 1e-3)


def a_name_may_have_its_unit(case):
    headed = {"a [1/s]": case.inner["a"], "b": case.inner["b"]}
    xr.testing.assert_equal(case.model.predict(headed), case.model.predict(case.inner))


def saving_changes_nothing(case):
    loaded = dask_rom.load(case.path)
    for verb in VERBS:
        ours, theirs = (getattr(m, verb)(case.inner).isel(case.few) for m in (loaded, case.fresh))
        for name in (*case.runs, "estimated_error_u"):
            assert_close(ours[name], theirs[name], 1e-6)
    suggested = loaded.suggest(2)
    assert suggested == case.fresh.suggest(2)
    for name, trained in case.points.items():
        assert all(trained.min() <= point[name] <= trained.max() for point in suggested)


def gradients_are_differences(case):
    ours = case.model.gradient(case.inner).u.isel(case.few)
    for name, (low, high) in case.ranges.items():
        steps = (high - low) * np.array([1e-5, 1e-4, 1e-3, 1e-2])  # kinks and rounding spoil some
        points = case.inner | {name: case.inner[name] + np.append(steps, -steps)}
        above, below = np.split(case.values(case.model.predict(points).u.isel(case.few)), 2)
        differences = ((above - below).T / (2 * steps)).T
        misses = abs(differences - case.values(ours.sel(parameter=name))).reshape(len(steps), -1)
        assert np.nanmax(misses, axis=1).min() <= 0.01 * np.nanmax(abs(differences))


def propagation_is_plain_sampling(case):
    (low, high), count = case.ranges["a"], 64 if case.is_slow else 1024
    inputs = {"a": scipy.stats.beta(2, 3, low, high - low), "b": scipy.stats.uniform(1.2, 0.5)}
    points = {name: one.rvs(count, random_state=case.rng) for name, one in inputs.items()}
    values = case.values(case.model.predict(points).u.isel(case.few))
    expected = [values.mean(axis=0), values.std(axis=0), np.quantile(values, 0.9, axis=0)]
    given, sampled = (
        dask_rom.propagate(case.model, one, quantiles=[0.9], samples=count).isel(case.few)
        for one in (points, inputs)
    )
    ours, theirs, margins = (
        case.values(one.rename(statistic="run"))
        for one in (given.u, sampled.u, given.u_margin + sampled.u_margin)
    )
    spread = np.nanmax(expected[1])
    assert_close(ours, expected, 1e-4, spread)
    assert (np.isfinite(margins) == np.isfinite(ours)).all()
    assert np.nanmax(abs(ours - theirs) - 4 * margins) <= 1e-4 * spread


def quantities_are_those_of_the_predictions(case):
    points = {name: case.rng.uniform(*ends, 16) for name, ends in case.ranges.items()}
    predicted, peak = case.model.predict(points).u, Formula("max(u)")
    expected = predicted.max(predicted.dims[1:]).values
    found = dask_rom.propagate(case.model, points, quantity=peak, threshold=np.median(expected))
    assert_close(found.sampled.values, expected, 1e-4, np.ptp(expected))
    assert (
        found.probability_low <= np.mean(expected > np.median(expected)) <= found.probability_high
    )
    assert 0 < found.model_error < np.inf
    if not case.is_slow and case.has.space != "tiled":
        best = dask_rom.optimize(case.model, peak, starts=2)
        assert (
            best.value
            <= expected.min() + 1e-9 * abs(expected).max() + best.margin + found.model_error
        )
        [point] = case.model.suggest(quantity=Formula("mean(u)"), maximize=True)
        assert point not in case.model.points
        a_constrained_greatest_beats_the_allowed_samples(case, points, expected)
        a_quantitys_total_index_is_jansens(case)


def a_constrained_greatest_beats_the_allowed_samples(case, points, peaks):
    most_a, least_b = np.quantile(points["a"], 0.75), np.quantile(points["b"], 0.25)
    found = dask_rom.optimize(
        case.model,
        Formula("max(u)"),
        maximize=True,
        constraints=[(Formula("a"), None, most_a)],
        bounds={"b": (least_b, case.ranges["b"][1])},
        starts=2,
    )
    assert found.best["a"] <= most_a + 1e-5 and found.best["b"] >= least_b
    allowed = peaks[(points["a"] <= most_a) & (points["b"] >= least_b)]
    assert found.value + found.optima["margin"].max() >= allowed.max() - 1e-6 * abs(peaks).max()


def a_quantitys_total_index_is_jansens(case):
    def local(fields):  # a wave's peak may be the same at every point
        few = fields.u.isel(case.few) / case.has.unit
        return few.sum([dim for dim in few.dims if dim != "run"])

    lows, highs = np.transpose([case.ranges[name] for name in "aba"])
    a, b, other = (lows + (highs - lows) * scipy.stats.qmc.Sobol(3, rng=1).random(512)).T
    base, moved = (local(case.model.predict({"a": one, "b": b})).values for one in (a, other))
    found = dask_rom.sensitivity(case.model, quantity=local, samples=1024)
    total = np.mean((base - moved) ** 2) / 2 / base.var()
    ours = found.sel(parameter="a")
    assert ours.total.item() == pytest.approx(total, abs=max(0.05, 2 * ours.total_margin.item()))


def sobol_indices_are_jansens(case):
    key, count = case.few if case.has.space == "tiled" else {}, 64 if case.is_slow else 512
    found = dask_rom.sensitivity(case.model, maps=True, samples=count * (1 if case.is_slow else 4))
    assert np.isfinite(found.total).all() and np.isfinite(found.model_error).all()
    lows, highs = np.transpose([*case.ranges.values()] * 2)
    a, b, c, d = (lows + (highs - lows) * scipy.stats.qmc.Sobol(4, rng=1).random(count)).T
    base, *moved = (
        case.model.predict({"a": one, "b": other}).u.isel(key).compute() / case.has.unit
        for one, other in ((a, b), (c, b), (a, d))
    )
    slack = 0.3 if count == 64 else 0.05
    variance = base.var("run")
    for name, other in zip("ab", moved, strict=True):
        changes = base - other.variable
        if not key:
            total = (
                np.mean(case.norms(changes) ** 2)
                / 2
                / np.mean(case.norms(base - base.mean("run")) ** 2)
            )
            assert found.total.sel(field="u", parameter=name) == pytest.approx(total, abs=slack)
        widest = variance.argmax(...)
        total = ((changes**2).mean("run") / 2 / variance).isel(widest)
        ours = found.sel(parameter=name).isel(key).isel({k: int(v) for k, v in widest.items()})
        allowed = max(slack, 2 * ours.u_total_margin.item())
        assert ours.u_total.item() == pytest.approx(total.item(), abs=allowed)


def measurements(case, fields):
    rows = []
    for step, cell in zip([4, 7, 9, 12, 8, 10], case.cells, strict=True):
        component = {"component": step % 2} if case.has.vector else {}
        one = fields.u.isel({"time": step} | dict(zip(case.space, cell, strict=True)) | component)
        place = {name: one[name].values[()] for name in ("time", *"xyz") if name in one.coords}
        rows.append(place | component | {"u": one.item()})
    return pd.DataFrame(rows)


def calibration_finds_the_models_own_point(case):
    table = measurements(case, case.model.predict(case.inner))
    noise = {"noise": 1e-3 * case.has.unit}
    options = [noise, noise, noise | {"discrepancy": True}, {"noise": "unknown"}]
    if case.has.unit == 1:  # the others' squares are no numbers
        options.append({"covariance": 1e-6 * (np.eye(6) + 0.5)})
    options = noise if case.is_slow else options[case.rng.integers(len(options))]
    if case.rng.random() < 0.3:
        table, options = (
            pd.DataFrame(table).assign(b=case.inner["b"]),
            options | {"settings": ["b"]},
        )
    found = dask_rom.calibrate(case.model, table, max_steps=150, **options)
    for name, (low, high) in found.intervals.items():
        assert low <= case.inner[name] <= high
        slack = max(0.002 * np.ptp(case.ranges[name]), 0.3 * (high - low))
        assert found.best[name] == pytest.approx(case.inner[name], abs=slack)
    assert np.isfinite(found.fit[["prediction", "model_error", "spread"]]).all(axis=None)
    assert found.fit.spread.max() > 1e-3 * found.fit.noise.min()


def order_and_units_of_the_runs_do_not_matter(case):
    scales = {"a": 1, "b": 1} if case.has.predictor == "paper" else {"a": 1e-9, "b": 1e7}
    runs = case.runs.assign_coords({name: case.runs[name] * s for name, s in scales.items()})
    other = case.fit(runs.isel(run=case.rng.permutation(RUNS)))
    ours = case.model.predict([case.inner]).u
    theirs = other.predict([{name: case.inner[name] * s for name, s in scales.items()}]).u
    assert other.predictors == case.model.predictors
    assert relative_errors(case, theirs, ours) < max(
        case.model.tol or 0, ours.estimated_error_u.item()
    )


def the_command_gives_the_same(case):
    def run(*words):
        with (
            redirect_stdout(io.StringIO()) as out,
            redirect_stderr(io.StringIO()) as err,
            pytest.raises(SystemExit) as end,
        ):
            main(list(map(str, words)))
        assert not end.value.code, err.getvalue()
        return out.getvalue()

    point = [f"{name}={value!r}" for name, value in case.inner.items()]
    run("predict", case.path, *point, "--out", case.folder / "out.zarr", "--uncertainty")
    written = xr.open_zarr(case.folder / "out.zarr", consolidated=False)
    for name, ask in (("u", case.model.predict), ("u_std", case.model.uncertainty)):
        ours = ask(case.inner).u
        assert_close(written[name].transpose(*ours.dims), ours, 1e-6)
    said = json.loads(run("sensitivity", case.path, "--json", "--samples", 16))["sensitivity"]
    ours = dask_rom.sensitivity(case.model, samples=16).total.sel(field="u", parameter="a")
    assert said["u"]["a"]["total"] == pytest.approx(ours.item())


def the_report_is_written(case):
    dask_rom.write_report(case.model, case.folder / "report.html")
    page = (case.folder / "report.html").read_text()
    assert "leave-one-out error" in page and "nan %" not in page


def runs_may_differ_in_their_start_alone(case):
    """Each run is the same motion from a later time on, so its start is all that tells it."""
    if case.has.predictor != "dynamics":
        return

    def from_times(delays):
        each = [case.simulate(case.inner, case.times + delay) for delay in delays]
        each = [one.assign_coords(time=case.runs.time) for one in each]
        return xr.concat(each, "run", data_vars="minimal", coords="minimal", compat="override")

    case = copy(case)
    case.runs, truth = from_times([0, 0.1, 0.25, 0.4, 0.5]), from_times([0.33])
    with pytest.raises(dask_rom.DaskRomError, match='first snapshot need predictor="dynamics"'):
        case.fit(case.runs, predictor="auto")
    case.fit(case.runs).save(case.folder / "started.zarr")
    model = dask_rom.load(case.folder / "started.zarr")
    assert case.has.transform or model.validate(case.runs).error.max() <= model.tol
    predicted = model.predict({}, start=truth.isel(run=0, time=0))
    [error] = relative_errors(case, predicted.u.expand_dims("run"), truth.u)
    said = model.validate(truth).sel(field="u")
    assert said.error.item() == pytest.approx(error, rel=1e-3, abs=1e-12)
    assert said.estimated_error.item() == pytest.approx(predicted.estimated_error_u.item())
    assert error < max(10 * predicted.estimated_error_u, 1e-6)


#: Each invariant, and the share of the cases that are held to it. The slow ones get fewer.
INVARIANTS = {
    tol_is_kept: 1,
    what_varies_is_kept: 1,
    validation_is_the_true_error: 1,
    estimates_are_seldom_far_too_low: 1,
    deviations_have_the_size_of_the_estimate: 1,
    slices_and_times_give_the_same: 1,
    a_batch_gives_each_point_its_own: 0.5,
    saving_changes_nothing: 0.5,
    gradients_are_differences: 1,
    propagation_is_plain_sampling: 0.5,
    sobol_indices_are_jansens: 0.4,
    quantities_are_those_of_the_predictions: 0.5,
    calibration_finds_the_models_own_point: 0.5,
    order_and_units_of_the_runs_do_not_matter: 0.2,
    the_command_gives_the_same: 0.15,
    the_report_is_written: 0.1,
    a_name_may_have_its_unit: 0.5,
    morphed_runs_keep_the_promises: 1,
    other_inputs_keep_the_promises: 1,
    runs_may_differ_in_their_start_alone: 1,
}


def broken_invariants(seed, number, folder):
    """Return a case, and the exception of each invariant that it breaks."""
    case, broken = (
        Case(drawn(seed, number), np.random.default_rng([seed, number, 0, 1]), folder),
        {},
    )
    lots = case.rng.random(len(INVARIANTS))
    for place, (invariant, share) in enumerate(INVARIANTS.items()):
        case.rng = np.random.default_rng([seed, number, place, 2])
        with warnings.catch_warnings(action="ignore", category=dask_rom.DaskRomWarning):
            warnings.filterwarnings("error", category=RuntimeWarning, module="dask_rom")
            try:
                if lots[place] < share:
                    invariant(case)
            except Exception as error:
                broken[invariant.__name__] = error
        if "fresh" not in vars(case):  # the fit itself has failed
            break
    return case, broken
