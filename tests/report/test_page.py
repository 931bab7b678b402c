import os
import shutil

import numpy as np
import pytest
import xarray as xr
from selenium import webdriver
from selenium.webdriver.common.keys import Keys

import dask_rom
from dask_rom.model.model import fitted_of
from dask_rom.report.views import view_of
from tests.support import free_port, wait_until, waves

pytestmark = [
    pytest.mark.xdist_group("browser"),
    pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning"),
]

MARKUP = "<img src=x onerror=\"document.title='run'\"> $\\nope{$"


def mesh():
    x, y = np.random.default_rng(0).random((2, 3000))
    x, y = x[np.hypot(x - 0.5, y - 0.5) > 0.25], y[np.hypot(x - 0.5, y - 0.5) > 0.25]
    points = dict(zip("abc", np.random.default_rng(1).random((3, 30)), strict=True))
    data = xr.Dataset(
        coords={
            "x": ("node", x, {"units": "m"}),
            "y": ("node", y),
            **{k: ("run", v) for k, v in points.items()},
        }
    )
    return data.assign(
        u=(np.sin(4 * data.x + data.a) * np.cos(data.b + 3 * data.y) + data.c * data.x)
        * xr.DataArray([1, 2], dims="component")
    )


def marked_up():
    data = waves().rename(u=f"u{MARKUP}".replace("\\", ""), a=f"a{MARKUP}".replace("\\", ""))
    for item in data.variables.values():
        item.attrs["units"] = f"</script>{MARKUP}"
    return data


CASES = {
    "series": lambda: waves().isel(x=3, y=2),
    "line": lambda: waves().isel(y=2),
    "masked plane": lambda: waves(shape=(20, 40, 30)).where(lambda ds: ds.x + ds.y > 0.4),
    "volume": lambda: waves().assign(
        u=lambda ds: ds.u * xr.DataArray(np.arange(1, 6), {"z": np.arange(5.0)})
    ),
    "steady mesh": mesh,
    "markup": marked_up,
}


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    binary, driver = (
        shutil.which("chromium") or shutil.which("google-chrome"),
        shutil.which("chromedriver"),
    )
    if not (binary and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync"
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [
        *flags.split(),
        f"user-data-dir={tmp_path_factory.mktemp('profile')}",
        *["no-sandbox"] * is_root,
    ]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver, port=free_port())) as session:
        yield session


def visit(browser, page):
    """On a busy machine, the driver may return before a large page has run its script."""
    browser.get(page.as_uri())
    wait_until(lambda: browser.execute_script("return document.readyState") == "complete")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_every_slider_changes_its_picture_without_errors(browser, tmp_path, case):
    dask_rom.write_report(dask_rom.fit(CASES[case]()), tmp_path / "r.html")
    visit(browser, tmp_path / "r.html")
    for controls, canvas in (("compare-controls", "simulation"), ("explore-controls", "explore")):
        sliders = browser.find_elements("css selector", f"#{controls} input")
        assert sliders, (browser.current_url, browser.title, browser.get_log("browser"))
        for slider in sliders:
            picture = f"return document.getElementById('{canvas}').toDataURL()"
            before = browser.execute_script(picture)
            slider.send_keys(Keys.HOME)
            assert browser.execute_script(picture) != before
    assert browser.get_log("browser") == []
    assert browser.title.startswith("Reduced model of u")
    assert all(
        image.get_attribute("src").startswith("data:image/png")
        for image in browser.find_elements("tag name", "img")
    )


def test_the_page_shows_the_true_values(browser, tmp_path):
    truth = waves([1.1])
    dask_rom.write_report(dask_rom.fit(waves()), tmp_path / "r.html", truth)
    visit(browser, tmp_path / "r.html")
    shown = browser.execute_script("return Array.from(unpack(fields[0].runs[0].truth.at(-1)))")
    np.testing.assert_allclose(shown, truth.u[0, -1].values.ravel(), atol=1e-4)
    assert "On 1 run that the model never saw" in browser.find_element("id", "verdict").text


def test_the_ends_of_a_narrow_range_get_different_labels(browser, tmp_path):
    dask_rom.write_report(dask_rom.fit(waves()), tmp_path / "r.html")
    visit(browser, tmp_path / "r.html")
    assert browser.execute_script("return labels([101321.26, 101329.74])") == [
        "101321.3",
        "101329.7",
    ]
    assert browser.execute_script("return labels([0, 0])") == ["0", "0"]


def test_leave_one_out_errors_include_compression_wherever_they_are_shown():
    model = dask_rom.fit(waves(), tol=1e-2)
    errors = model.validate().squeeze("field")
    assert (errors.error > 2 * errors.interpolation_error).any()
    assert (errors.time_averaged_error >= errors.compression_error).all()
    assert f"median {errors.error.median().item():.1e}" in repr(model)
    drawn = dask_rom.plot_error_over_parameters(model).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, errors.error)


@pytest.mark.slow
def test_the_page_stays_small_for_many_large_rough_fields(tmp_path):
    rng = np.random.default_rng(0)
    fields = {
        name: (("run", "time", "x", "y"), rng.random((12, 12, 1, 1)) * rng.random((100, 100)))
        for name in "uvwpqrs"
    }
    snapshots = xr.Dataset(fields, {name: ("run", rng.random(12)) for name in "abcdefg"})
    dask_rom.write_report(
        dask_rom.fit(snapshots, tol=0.1, interpolation="distance"), tmp_path / "r.html"
    )
    assert (tmp_path / "r.html").stat().st_size < 10e6
    assert "no room for s, g." in (tmp_path / "r.html").read_text()


def test_a_mesh_is_drawn_where_its_nodes_are():
    layout = fitted_of(dask_rom.fit(data := mesh())).layout
    view = view_of(layout.fields["u"], layout.coordinates, 50)
    [picture] = view.draw((2 * data.x + data.y).values[None, view.indices["node"], None])
    x, y = np.meshgrid(*(axis.positions for axis in view.axes), indexing="ij")
    assert np.nanmedian(np.abs(picture - (2 * x + y))) < 1e-9
    assert np.isnan(picture[np.hypot(x - 0.5, y - 0.5) < 0.15]).all()
    assert view.axes[0].label == "x [m]"


def test_a_volume_is_drawn_over_x_and_y_however_it_is_stored():
    data = CASES["volume"]().transpose("run", "time", "z", "y", "x")
    panel = dask_rom.plot_comparison(dask_rom.fit(data), data.isel(run=[1]), step=4).axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x", "y")
    np.testing.assert_allclose(panel.images[0].get_array(), data.u[1, 4, 2])


def test_a_run_that_is_zero_does_not_swamp_the_summary(tmp_path):
    data = waves(np.linspace(0, 1, 6))
    model = dask_rom.fit(data.assign(u=data.u * data.a))
    dask_rom.write_report(model, tmp_path / "r.html")
    assert np.isinf(model.validate().error[0])
    assert f"worst {model.validate().error[1:].max().item():.1e}" in repr(model)


def test_the_figures_show_the_models_numbers():
    model, truth = dask_rom.fit(waves()), waves([1.1])
    simulated, predicted, difference = (
        axes.images[0] for axes in dask_rom.plot_comparison(model, truth, step=4).axes[:3]
    )
    np.testing.assert_allclose(simulated.get_array().T, truth.u[0, 4])
    np.testing.assert_allclose(
        predicted.get_array() - simulated.get_array(), difference.get_array()
    )
    assert simulated.get_clim() == predicted.get_clim()
    errors = model.validate(truth)
    assert dask_rom.plot_error_over_time(model, truth).axes[0].lines[
        0
    ].get_ydata().mean() == pytest.approx(errors.time_averaged_error.item())
    assert dask_rom.plot_error_over_parameters(model, truth).axes[0].lines[
        2
    ].get_ydata() == pytest.approx(errors.error.item())
    assert (
        f"time: rank {model.ranks['u']['time']}"
        in dask_rom.plot_singular_values(model).axes[0].get_legend_handles_labels()[1]
    )


def test_the_page_opens_with_a_warning_if_the_model_is_trivial(tmp_path):
    snapshots = waves()
    snapshots.u.values[::2] += 1
    dask_rom.write_report(dask_rom.fit(snapshots), tmp_path / "r.html")
    opening = (tmp_path / "r.html").read_text().partition('id="verdict"')[0]
    assert "no better than a trivial predictor" in opening
