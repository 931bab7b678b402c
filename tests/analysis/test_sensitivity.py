"""Sobol indices and propagated statistics, against formulas, SciPy, SALib and plain sampling."""

import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from tests.support import fisher, front, plate, relative_error, waves

RANGES = {"a": (1, 2), "b": (0.1, 10)}
POINTS = np.vstack(
    [np.random.default_rng(0).uniform([1, 0.1], [2, 10], (40, 2)), [[1, 0.1], [2, 10]]]
)


@pytest.fixture(scope="module", params=[None, "log"])
def model(request):
    runs = plate(POINTS)
    return dask_rom.fit(
        runs.where(runs.x + runs.y < 1.5), weights=1 + runs.x, transform=request.param
    )


def scipys(function):
    uniform = [scipy.stats.uniform(low, high - low) for low, high in RANGES.values()]
    return scipy.stats.sobol_indices(func=function, n=2**13, dists=uniform, rng=1)


@pytest.mark.slow
def test_the_ishigami_function_has_its_known_indices():
    x = np.pi * (2 * scipy.stats.qmc.Sobol(3, rng=0).random(512) - 1).T
    values = np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2
    runs = xr.Dataset({"f": ("run", values)}, {f"x{i}": ("run", x[i]) for i in range(3)})
    found = dask_rom.sensitivity(dask_rom.fit(runs)).sel(field="f")
    np.testing.assert_allclose(found.first_order, [0.3139, 0.4424, 0], atol=0.02)
    np.testing.assert_allclose(found.total, [0.5576, 0.4424, 0.2437], atol=0.02)
    assert 0 < found.total_margin.min() <= found.first_order_margin.max() < 0.04


def test_maps_equal_scipys_and_salibs_at_a_cell(model):
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    def probe(rows):
        return model.predict(dict(zip("ab", rows, strict=True))).u[:, 4, 3, 2].values

    maps = dask_rom.sensitivity(model, maps=True)
    assert maps.u_total.dims == ("parameter", "time", "x", "y")
    assert maps.u_total[:, 0, -1, -1].isnull().all()
    found, expected = maps.isel(time=4, x=3, y=2), scipys(probe)
    np.testing.assert_allclose(found.u_first_order, expected.first_order, atol=0.01)
    np.testing.assert_allclose(found.u_total, expected.total_order, atol=0.01)
    assert (abs(found.u_total - expected.total_order) < 2 * found.u_total_margin + 1e-4).all()
    problem = {"num_vars": 2, "names": list(RANGES), "bounds": list(RANGES.values())}
    theirs = analyze(problem, probe(sample(problem, 2**12, seed=0).T), num_resamples=2, seed=0)
    np.testing.assert_allclose(found.u_total, theirs["ST"], atol=0.01)


def test_whole_fields_weigh_their_cells_by_variance(model):
    def cells(rows):
        values = model.predict(dict(zip("ab", rows, strict=True))).u
        return np.nan_to_num(values * np.sqrt(1 + values.x)).reshape(len(values), -1).T

    variances = cells(np.random.default_rng(1).uniform([1, 0.1], [2, 10], (20000, 2)).T).var(axis=1)
    parts = (scipys(cells).total_order.T * variances).reshape(2, 6, -1).sum(axis=2)
    by_time = variances.reshape(6, -1).sum(axis=1)
    found = dask_rom.sensitivity(model, maps="time")
    assert found.total.dims == ("field", "parameter")
    np.testing.assert_allclose(found.total[0], parts.sum(axis=1) / by_time.sum(), atol=0.02)
    np.testing.assert_allclose(found.u_total, parts / by_time, atol=0.02)


def test_a_small_spot_counts_under_bounds_and_a_fixed_value_has_no_indices():
    axes = {dim: np.linspace(0, 1, 200) for dim in "xy"}
    runs = xr.Dataset(coords={"a": ("run", POINTS[:, 0]), "b": ("run", POINTS[:, 1]), **axes})
    spot = np.exp(-((runs.x - 0.313) ** 2 + (runs.y - 0.641) ** 2) / 1e-4)
    runs["u"] = 1 + np.sin(runs.a * runs.x) * runs.y + runs.b * spot
    plain, bounded = (
        dask_rom.sensitivity(dask_rom.fit(runs, bounds=b), maps=True) for b in (None, (0, None))
    )
    assert (abs(bounded.total - plain.total) < 1.5 * bounded.total_margin).all()
    assert bounded.total_margin.max() < 0.05
    assert plain.u_total[:, 0, 100].isnull().all()
    assert bounded.u_total[:, 0, 100].isnull().all()


def test_a_name_that_a_result_needs_is_refused():
    model = dask_rom.fit(plate(POINTS).rename(u="statistic", a="parameter"))
    with pytest.raises(DaskRomError, match="needs the name 'parameter'"):
        model.gradient({"parameter": 1.5, "b": 4})
    with pytest.raises(DaskRomError, match="needs the name 'statistic'"):
        dask_rom.propagate(model, {"parameter": 1.5, "b": (3, 4)})


def test_a_fixed_parameter_is_left_out_and_a_wide_one_is_warned_of(model):
    totals = dask_rom.sensitivity(model, {"a": 1.5}).total.to_series().to_dict()
    assert totals == {("u", "b"): pytest.approx(1)}
    with pytest.warns(DaskRomWarning, match="outside the training range.*a reaches"):
        dask_rom.sensitivity(model, {"a": scipy.stats.norm(1.9, 0.1)}, samples=64)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distributions": {"c": 1}}, "Unknown parameter 'c'"),
        ({"distributions": {"a": scipy.stats.norm(1, -1)}}, "a needs a continuous"),
        ({"distributions": {"a": scipy.stats.poisson(1)}}, "a needs a continuous"),
        ({"distributions": {"a": (2, 1)}}, "a needs a continuous"),
        ({"distributions": {"a": 1, "b": 1}}, "Every parameter is fixed"),
        ({"samples": 3}, "at least 16"),
        ({"samples": 2**34}, "At most 16,777,216 samples"),
        ({"maps": "space"}, "maps must be"),
    ],
)
def test_bad_choices_are_refused(model, arguments, message):
    with pytest.raises(DaskRomError, match=message):
        dask_rom.sensitivity(model, **arguments)


def test_given_samples_give_numpys_statistics(model):
    drawn = np.random.default_rng(2).uniform([1.1, 1], [1.9, 9], (2, 300, 2))
    samples = xr.Dataset({name: (("chain", "draw"), drawn[..., i]) for i, name in enumerate("ab")})
    values = model.predict(
        {name: samples[name].values.ravel() for name in "ab"}, times=[0.3]
    ).u.values
    expected = [values.mean(axis=0), values.std(axis=0), *np.quantile(values, [0.05, 0.5], axis=0)]
    for given in (samples, samples.to_dataframe()):
        found = dask_rom.propagate(model, given, quantiles=[0.05, 0.5], times=[0.3]).u
        assert found.statistic.values.tolist() == ["mean", "std", "5%", "50%"]
        assert relative_error(found.sel(statistic="std"), expected[1]) < 1e-9
        assert relative_error(found, expected) < 1e-12


def test_distributions_give_the_integrals_of_the_true_function(model):
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    true = plate(np.column_stack([1.5 + 0.05 * nodes, 0 * nodes + 4])).u
    true = true.where(true.x + true.y < 1.5).weighted(xr.DataArray(weights, dims="run"))
    for normal in (scipy.stats.norm(1.5, 0.05), scipy.stats.Normal(mu=1.5, sigma=0.05)):
        found = dask_rom.propagate(model, {"a": normal, "b": 4}).u
        assert relative_error(found.sel(statistic="mean"), true.mean("run")) < 1e-3
        assert relative_error(found.sel(statistic="std"), true.std("run")) < 1e-2
    with pytest.warns(DaskRomWarning, match="50 % of the samples lie outside"):
        dask_rom.propagate(model, {"a": (1.5, 2.5), "b": 4})


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ({"a": (1, 2)}, {}, "Nothing is given for b"),
        ({"a": (1, 2), "b": [1, 2, 3]}, {}, "not some of each"),
        ({"a": [1, 2], "b": [1, 2, 3]}, {}, "equally long"),
        ({"a": (1, 2), "b": 4}, {"quantiles": [95]}, "probabilities"),
        ([1, 2], {}, "its .samples"),
        ({"a": (1, 2), "b": 4}, {"samples": 2**34}, "At most 16,777,216 samples"),
        ({"a": (1, 2), "b": 4}, {"quantiles": [0.999999]}, "99.9999 % quantile needs 4,000,000"),
        ({"a": np.linspace(1, 2, 50), "b": 4}, {"quantiles": [0.01]}, "and there are 50"),
    ],
)
def test_bad_inputs_are_refused(model, inputs, options, message):
    with pytest.raises(DaskRomError, match=message):
        dask_rom.propagate(model, inputs, **options)


@pytest.fixture(scope="module")
def identity():
    runs = xr.Dataset(coords={"a": ("run", np.linspace(-9, 9, 5))})
    return dask_rom.fit(runs.assign(u=runs.a))


@pytest.mark.parametrize("is_given", [False, True])
def test_margins_hold_the_exact_statistics(identity, is_given):
    normal, levels, held, widths = scipy.stats.norm(), [0.02, 0.5], [], []
    for seed in range(60):
        inputs = {"a": normal.rvs(512, seed) if is_given else normal}
        found = dask_rom.propagate(identity, inputs, quantiles=levels, samples=512, seed=seed)
        held.append(abs(found.u - [0, 1, *normal.ppf(levels)]) <= found.u_margin)
        widths.append(found.u_margin)
    assert (np.mean(held, axis=0) >= 0.88).all()
    assert (np.mean(widths, axis=0) < [0.12, 0.09, 0.4, 0.15]).all()


def test_a_far_quantile_gets_more_samples_or_an_infinite_margin(identity):
    inputs = {"a": scipy.stats.norm()}
    found = dask_rom.propagate(identity, inputs, quantiles=[0.9999]).sel(statistic="99.99%")
    assert abs(found.u - inputs["a"].ppf(0.9999)) < min(0.1, found.u_margin)
    with pytest.warns(DaskRomWarning, match="needs 400 samples, and there are 128, so its margin"):
        found = dask_rom.propagate(identity, inputs, quantiles=[0.5, 0.99], samples=128)
    assert np.isinf(found.u_margin).values.tolist() == [False, False, False, True]
    with pytest.warns(DaskRomWarning, match="the least and the greatest of the samples"):
        dask_rom.propagate(identity, inputs, quantiles=[1])
    with pytest.warns(DaskRomWarning, match=r"two samples. For a range, give the tuple \(1, 2\)"):
        dask_rom.propagate(identity, {"a": [1, 2]})


def test_a_slow_field_does_not_cut_the_samples_of_the_others():
    runs = front([0.4, 0.5, 0.6, 0.7, 0.8])
    model, inputs = dask_rom.fit(runs.assign(drag=runs.speed**2)), {"speed": (0.5, 0.7)}
    alone = dask_rom.propagate(dask_rom.fit((runs.speed**2).to_dataset(name="drag")), inputs)
    xr.testing.assert_allclose(dask_rom.propagate(model, inputs).drag_margin, alone.drag_margin)


def test_indices_say_when_the_model_is_too_poor_for_them():
    x = np.pi * (2 * scipy.stats.qmc.Sobol(3, rng=0).random(32) - 1).T
    values = np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2
    runs = xr.Dataset({"f": ("run", values)}, {f"x{i}": ("run", x[i]) for i in range(3)})
    with pytest.warns(DaskRomWarning) as said:
        found = dask_rom.sensitivity(dask_rom.fit(runs)).sel(field="f")
    assert "The model of f is too poor for Sobol indices" in str(said[-1].message)
    assert (
        found.total_margin.max()
        < abs(found.total - [0.5576, 0.4424, 0.2437]).max()
        < found.model_error
    )


@pytest.mark.slow
def test_slow_predictors_are_propagated_with_fewer_samples():
    model = dask_rom.fit(fisher([2, 3, 4, 5]), predictor="dynamics")
    found = dask_rom.propagate(model, {"rate": [2.5, 3.5, 4.5]}, times=[1.5]).u
    assert relative_error(found[1], fisher([2.5, 3.5, 4.5], [1.5]).u.std("run")) < 1e-4
    model, speeds = dask_rom.fit(front([0.4, 0.5, 0.6, 0.7, 0.8])), np.linspace(0.5, 0.6, 1500)
    with pytest.warns(DaskRomWarning, match="512 of the 1500 samples"):
        found = dask_rom.propagate(model, pd.DataFrame({"speed": speeds})).u[0, 30]
    assert relative_error(found, front(speeds).u[:, 30].mean("run")) < 0.01


@pytest.mark.slow
def test_the_command_and_the_report_show_the_indices(model, cli, workdir):
    model.save("model.zarr")
    arguments = "sensitivity", "model.zarr", "--vary", "a=1.2:1.8", "--samples", 256, "--out", "s"
    shown = cli(*arguments, "--maps", "--json")
    expected = dask_rom.sensitivity(model, {"a": (1.2, 1.8)}, samples=256, maps=True)
    assert json.loads(shown.out)["sensitivity"]["u"]["b"]["total"] == pytest.approx(
        expected.total[0, 1].item()
    )
    assert "Varying u" in shown.err
    assert (workdir / "s/sensitivity.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(xr.open_zarr("s/maps.zarr").u_total, expected.u_total, atol=1e-9)
    assert "--overwrite" in cli(*arguments, status=1).err
    assert (
        "Unknown distribution"
        in cli("sensitivity", "model.zarr", "--vary", "a=cauchy:1:2", status=1).err
    )
    dask_rom.write_report(model, "report.html")
    assert "Which parameters matter" in (workdir / "report.html").read_text()


def test_fields_that_are_analysed_in_parts_give_the_same_values(monkeypatch):
    runs = waves().assign_coords(b=("run", [3, 1, 4, 1.5, 5, 9, 2.6]))
    model = dask_rom.fit(runs, transform="asinh", predictor="interpolation")

    def analysed():
        spread = dask_rom.propagate(model, {"a": (1.2, 2), "b": (2, 4)}, samples=64)
        return spread.load(), dask_rom.sensitivity(model, maps=True, samples=64).load()

    with warnings.catch_warnings(action="ignore", category=dask_rom.DaskRomWarning):
        whole = analysed()
        for module in ("propagation", "sensitivity"):
            monkeypatch.setitem(
                vars(sys.modules[f"dask_rom.analysis.{module}"]), "_PART_VALUES", 2**14
            )
        for parted, expected in zip(analysed(), whole, strict=True):
            xr.testing.assert_allclose(parted, expected)
