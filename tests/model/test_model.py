import contextlib
import tracemalloc

import numpy as np
import pytest
import xarray as xr

from dask_rom import DaskRomError, DaskRomWarning, Interpolation, fit
from tests.support import relative_error, waves


@pytest.fixture(scope="module")
def model():
    return fit(waves(), tol=1e-7)


def bifurcation(values):
    """Flat up to a = 2, then a pattern that changes from each run to the next."""
    snapshots = waves(values)
    pattern = (snapshots.a > 2.2) * 0.3 * np.cos(9 * snapshots.a * snapshots.x)
    return snapshots.assign(u=0 * snapshots.u + 1 + pattern)


@pytest.fixture(scope="module")
def bifurcating():
    with pytest.warns(DaskRomWarning, match="no better than a trivial predictor"):
        return fit(bifurcation([1, 1.5, 2, 2.5, 3]))


def test_a_prediction_has_the_sources_labels(model):
    predicted, source = model.predict({"a": 1.6}), waves()
    assert predicted.attrs == source.attrs
    assert predicted.u.attrs == source.u.attrs
    assert (predicted.a.item(), predicted.a.attrs) == (1.6, source.a.attrs)
    xr.testing.assert_identical(predicted.x.reset_coords(drop=True), source.x)
    predicted.attrs["title"] = predicted.u.attrs["units"] = predicted.a.attrs[
        "units"
    ] = predicted.x.attrs["units"] = "changed"
    again = model.predict({"a": 1.6})
    assert "changed" not in repr([item.attrs for item in (again, *again.variables.values())])


@pytest.mark.parametrize(
    "indexers",
    [
        {"time": -1},
        {"run": 1, "time": 3, "x": 2, "y": 0},
        {"x": slice(None, None, -2), "y": [5, 1, 1]},
        {"time": slice(3, 3)},
        {"run": []},
        {"x": xr.DataArray([1, 4], dims="p"), "y": xr.DataArray([0, 2], dims="p")},
    ],
)
def test_a_lazy_slice_is_that_slice_of_the_whole(model, indexers):
    whole = model.predict({"a": [1.1, 1.6]}).load()
    xr.testing.assert_allclose(
        model.predict([{"a": 1.1}, {"a": 1.6}]).isel(indexers), whole.isel(indexers)
    )


def test_a_slice_costs_only_that_slice_and_chunks_bound_the_whole(tmp_path):
    model = fit(waves(shape=(400, 60, 60)), tol=1e-3)
    batch = model.predict({"a": np.linspace(1, 2, 1000)})
    assert batch.nbytes > 1e10
    tracemalloc.start()
    batch.u.isel(run=500, time=-1).load()
    assert tracemalloc.get_traced_memory()[1] < 1e6
    tracemalloc.stop()
    model.predict({"a": 1.1}, chunks={"time": 50}).to_zarr(tmp_path / "p.zarr", zarr_format=2)
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "p.zarr"), model.predict({"a": 1.1}))


def test_a_prediction_can_be_changed_like_any_dataset(model):
    predicted = model.predict({"a": 1.6})
    predicted.u[0] = 7
    assert (predicted.u[0] == 7).all()
    assert (model.predict({"a": 1.6}).u[0] != 7).all()


def test_extrapolation_warns(model):
    with pytest.warns(
        DaskRomWarning, match="a=2.6 is outside the training range 1 to 2.5"
    ) as caught:
        model.predict({"a": [2, 2.6]})
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"A": 1}, "Did you mean 'a'"),
        ({}, "No value for a"),
        ({"a": np.nan}, "finite"),
        ({"a": "1"}, "finite"),
        ({"a": []}, "finite"),
        (1.5, "as a dict"),
    ],
)
def test_bad_points_are_refused(model, points, message):
    with pytest.raises(DaskRomError, match=message):
        model.predict(points)


def test_validation_matches_its_definitions(model, client):
    truth, training = waves((1.1, 2.2)), waves().u.values
    errors = model.validate(truth.chunk(time=16, x=5).transpose("y", "x", "time", "run")).sel(
        field="u"
    )
    for run, nearest in enumerate((0, 5)):
        true, one = truth.u.values[run], errors.isel(run=run)
        miss = model.predict({"a": truth.a.values[run]}).u.values - true
        per_snapshot = np.linalg.norm(miss, axis=(1, 2)) / np.linalg.norm(true, axis=(1, 2))
        pattern = true - true.mean(axis=(1, 2), keepdims=True)
        assert one.error == pytest.approx(np.linalg.norm(miss) / np.linalg.norm(true), rel=1e-6)
        assert one.time_averaged_error == pytest.approx(per_snapshot.mean(), rel=1e-6)
        assert one.pattern_error == pytest.approx(
            np.linalg.norm(miss) / np.linalg.norm(pattern), rel=1e-6
        )
        assert one.nearest_run_error == pytest.approx(
            relative_error(training[nearest], true), rel=1e-4
        )
        assert one.mean_run_error == pytest.approx(
            relative_error(training.mean(axis=0), true), rel=1e-4
        )
    n, r = np.array([20, 12, 9]), np.array(list(model.ranks["u"].values()))
    assert errors.compression_factor == pytest.approx((n.prod() + n @ n) / (r.prod() + n @ r))


def test_leave_one_out_matches_refitting_without_the_run():
    snapshots, options = waves(), {"tol": 1e-10, "interpolation": Interpolation("cubic", ridge=0)}
    left_out = fit(snapshots, **options).validate().isel(run=[2])
    refitted = fit(snapshots.drop_isel(run=2), **options).validate(snapshots.isel(run=2))
    for measure in (
        "error",
        "time_averaged_error",
        "pattern_error",
        "nearest_run_error",
        "mean_run_error",
    ):
        np.testing.assert_allclose(left_out[measure], refitted[measure], rtol=1e-5)


@pytest.mark.parametrize(
    ("snapshots", "message"),
    [
        (waves(shape=(20, 12, 8)), "sizes"),
        (waves().assign_coords(time=lambda ds: 2 * ds.time), "'time' differs"),
        (waves().isel(x=slice(None, None, -1)), "'x' differs"),
        (waves().rename(u="w"), "none of the model's fields"),
        (waves().rename(a="b"), "Unknown parameter 'a'"),
        (waves().where(lambda ds: ds.x > 0), "has a value in the training runs"),
    ],
)
def test_snapshots_that_do_not_match_the_model_are_refused(model, snapshots, message):
    with pytest.raises(DaskRomError, match=message):
        model.validate(snapshots)


def test_the_estimate_grows_where_runs_are_sparse():
    model = fit(waves((1, 1.1, 1.2, 1.3, 1.4, 1.5, 2.5, 2.6)), tol=1e-9, interpolation="cubic")
    with pytest.warns(DaskRomWarning, match="a=2 is within the training range but far from"):
        at_run, dense, sparse = model.predict({"a": [1.2, 1.25, 2]}).estimated_error_u.values
    assert at_run <= 1e-9 < dense < sparse / 20
    assert model.suggest(1)[0]["a"] == pytest.approx(2)


def test_a_trivial_model_says_so_where_it_is(bifurcating):
    with pytest.warns(DaskRomWarning, match="Near a=2.25 the model of u is no better"):
        bifurcating.predict({"a": 2.25})
    with pytest.warns(DaskRomWarning, match="no better"):
        errors = bifurcating.validate()
    assert np.isnan(errors.pattern_error[0, 0])
    assert "no better" in repr(bifurcating)
    assert bifurcating.predict({"a": 2.5}).estimated_error_u <= 1e-4


def test_a_kernel_too_smooth_for_the_runs_promises_no_more_than_the_nearest_run():
    with pytest.warns(DaskRomWarning, match="no better"):
        model = fit(bifurcation([1, 1.5, 2, 2.5, 3]), method="paper")
    with pytest.warns(DaskRomWarning, match="Near a=2.25 the model of u is no better"):
        prediction = model.predict({"a": 2.25})
    error = relative_error(prediction.u, bifurcation([2.25]).u[0])
    assert error / 3 < prediction.estimated_error_u < 3 * error


def test_suggestions_are_new_distinct_and_where_the_family_changes(bifurcating):
    values = [point["a"] for point in bifurcating.suggest(40)]
    assert sorted(values[:2]) == [2.25, 2.75]
    assert len(set(values) - {1, 1.5, 2, 2.5, 3}) == 40
    assert 1 < min(values) < max(values) < 3


def test_suggestions_in_two_parameters_fill_the_empty_corner():
    a, b = np.random.default_rng(0).random((2, 80))
    a, b = a[a + b < 1.1], b[a + b < 1.1]
    snapshots = xr.Dataset(
        {"u": ("run", 3 + np.sin(5 * a) * np.cos(4 * b))}, {"a": ("run", a), "b": ("run", b)}
    )
    [point] = fit(snapshots).suggest()
    assert point["a"] + point["b"] > 1.5


def test_the_notebook_repr_escapes_names():
    model = fit(waves().rename(u="<script>u"))
    assert "&lt;script&gt;u" in model._repr_html_()
    assert "<script>" not in model._repr_html_()


@pytest.mark.parametrize("nodes", [9, 10_000])
def test_editing_what_a_model_took_or_gave_changes_nothing_else(nodes):
    source = waves(shape=(3, 2, nodes)).rename(y="node").assign_coords(z=lambda ds: ds.node + 1)
    source.attrs["authors"] = ["a"]
    model = fit(source)
    before = model.predict({"a": 1.1}).load().copy(deep=True)
    for held in (source, model.predict({"a": 1.1})):
        held["z"] *= 1000
        held["z"].values[0] = held["u"].values[0] = -1
        held.attrs["authors"].append("b")
        held["x"].attrs["units"] = "mm"
        with contextlib.suppress(ValueError):  # newer pandas makes an index read-only
            held["x"].values[0] = -1
    model.validate()["a"].values[:] = 0
    xr.testing.assert_identical(model.predict({"a": 1.1}), before)


def test_an_empty_selection_is_empty(model):
    batch = model.predict({"a": [1.1, 1.3]}).u
    assert batch.isel(run=slice(1, 1), time=4).values.shape == (0, 12, 9)
    assert batch.isel(x=[], y=3).values.shape == (2, 20, 0)


def test_a_huge_number_of_suggestions_is_refused(model):
    with pytest.raises(DaskRomError, match="At most 10,000 points"):
        model.suggest(10**9)


def test_times_between_snapshots_may_be_dates_of_any_calendar():
    dates = xr.date_range("2001-02-27", periods=7, freq="2D", calendar="360_day", use_cftime=True)
    runs = waves(shape=(7, 4, 3))
    wanted = dates[1].replace(day=30)  # half a step on, and in no other calendar
    dated = fit(runs.assign_coords(time=dates)).predict({"a": 1.3}, times=[wanted])
    numbered = fit(runs).predict({"a": 1.3}, times=[runs.time[1:3].mean()])
    np.testing.assert_allclose(dated.u, numbered.u, rtol=1e-9)
