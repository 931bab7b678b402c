"""Transforms, bounds, and times between the saved ones."""

import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning, fit
from tests.support import relative_error, wave, waves


def spectra(slope):
    data = xr.Dataset(coords={"slope": ("run", slope), "k": np.geomspace(1, 1e4, 50)})
    return data.assign(u=(3 * data.k ** -(data.slope**2)).transpose("run", "k"))


def puddles(level):
    data = xr.Dataset(coords={"level": ("run", level), "x": np.linspace(-1, 1, 200)})
    return data.assign(u=np.maximum(data.level - data.x**2, 0).transpose("run", "x"))


@pytest.mark.parametrize(
    ("name", "forward", "inverse"),
    [("log", np.log, np.exp), ("sqrt", np.sqrt, np.square), ("asinh", np.arcsinh, np.sinh)],
)
@pytest.mark.parametrize("chunks", [None, {"run": 1, "x": 5}])
def test_a_transform_equals_fitting_the_transformed_field(name, forward, inverse, chunks, tmp_path):
    data = waves().where(lambda d: d.x > 0.1)
    options = {"tol": 1e-10, "interpolation": "pchip"}
    fit(data.chunk(chunks) if chunks else data, transform=name, **options).save(tmp_path / "m.zarr")
    expected = inverse(fit(forward(data), **options).predict({"a": 1.3}).u)
    assert relative_error(dask_rom.load(tmp_path / "m.zarr").predict({"a": 1.3}).u, expected) < 1e-8


def test_errors_are_in_the_fields_own_units_and_pointwise_for_a_logarithm():
    model = fit(spectra(np.linspace(1, 2, 5)), transform="log", interpolation="linear")
    truth = spectra([1.6])
    predicted, errors = model.predict({"slope": [1.6]}).u.values, model.validate(truth)
    assert errors.error.item() == pytest.approx(relative_error(predicted, truth.u))
    assert errors.pointwise_error.item() == pytest.approx(
        abs(predicted / truth.u.values - 1).mean()
    )
    assert 1 / 5 < errors.estimated_error.item() / errors.error.item() < 5


@pytest.mark.parametrize(
    ("options", "value"),
    [({"transform": "log"}, 0), ({"transform": "sqrt"}, -1), ({"bounds": (0, 9)}, 10)],
)
def test_a_value_that_cannot_be_taken_is_named_with_its_place(options, value):
    data = waves()
    data.u[2, 4, 3, 1] = value
    with pytest.raises(DaskRomError, match=rf"'u' of .*1\.5.* is {value} at .*4.*3.*1"):
        fit(data, **options)


@pytest.mark.parametrize(
    "options",
    [{"transform": "ln"}, {"transform": {"w": "log"}}, {"bounds": (1, 0)}, {"bounds": 0}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(DaskRomError, match=r"transform|field|bounds"):
        fit(waves(), **options)


def test_negative_predictions_are_warned_of_once_and_bounds_remove_them():
    data = puddles(np.linspace(0.1, 0.9, 6))
    with pytest.warns(DaskRomWarning, match="bounds=") as caught:
        free = fit(data, interpolation="cubic")
    assert len(caught) == 1
    unbounded = free.predict({"level": 0.33}).u.values
    bounded = fit(data, interpolation="cubic", bounds=(0, None)).predict({"level": 0.33}).u
    assert unbounded.min() < 0
    np.testing.assert_allclose(bounded, unbounded.clip(0), atol=1e-12)


def test_the_command_takes_transforms_and_bounds(cli, tmp_path):
    spectra(np.linspace(1, 2, 5)).to_netcdf("d.nc")
    cli("fit", "d.nc", tmp_path / "m.zarr", "--transform", "u=log", "--bounds", "u=0:3")
    predicted = dask_rom.load(tmp_path / "m.zarr").predict({"slope": 1.6}).u
    np.testing.assert_allclose(predicted, spectra([1.6]).u[0], rtol=0.05)


def test_times_between_the_saved_ones_match_the_closed_form():
    model, times = fit(waves(), tol=1e-9), [0.987, 0.01, 0.5]
    predicted = model.predict({"a": 1.5}, times=times)
    truth = wave(1.5, predicted.time, predicted.x, predicted.y).transpose(*predicted.u.dims)
    assert predicted.time.values.tolist() == times
    assert relative_error(predicted.u, truth) < 1e-6
    with pytest.raises(DaskRomError, match="outside"):
        model.predict({"a": 1.5}, times=[1.2])


def test_dates_between_the_saved_ones():
    data = waves().assign_coords(time=xr.date_range("2001-01-01", periods=20))
    predicted = fit(data, tol=1e-9).predict({"a": 1.5}, times=["2001-01-03T12:00"]).u[0]
    assert relative_error(predicted, wave(1.5, 2.5 / 19, data.x, data.y)) < 1e-6


def test_a_snapshot_repeated_by_a_restart_does_not_magnify_noise():
    data = waves().drop_vars("u").assign_coords(time=np.r_[np.linspace(0, 1, 21), 0.5 + 1e-7])
    exact = wave(data.a, data.time, data.x, data.y)
    noise = 1e-4 * np.random.default_rng(0).standard_normal(exact.shape)
    model = fit((exact + noise).rename("u"), tol=1e-9)
    predicted = model.predict({"a": 1.5}, times=[0.42, 0.47, 0.5, 0.51, 0.58]).u
    truth = wave(1.5, predicted.time, data.x, data.y)
    assert abs(predicted - truth).max() < 1e-3
