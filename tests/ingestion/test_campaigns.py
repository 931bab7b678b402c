"""Campaigns as they really end."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning, ingest

pytestmark = pytest.mark.usefixtures("workdir")
TIMES = np.linspace(0, 1, 6)


def write(name, a, times=TIMES, spoil=None):
    u = np.outer(1 + np.asarray(times), a + np.arange(4.0))
    if spoil:
        u[spoil[0]] = spoil[1]
    xr.Dataset({"u": (("time", "x"), u)}, {"time": times}).to_netcdf(name)


MISHAPS = {
    "broken": lambda name, a: Path(name).write_bytes(b"CDF"),
    "turns NaN": lambda name, a: write(name, a, spoil=(-1, np.nan)),
    "all NaN": lambda name, a: write(name, a, spoil=(..., np.nan)),
    "starts with NaN": lambda name, a: write(name, a, spoil=((..., 1), np.nan)),
    "cut short": lambda name, a: write(name, a, [0, 0.2, 0.23]),
}


@pytest.mark.parametrize("bad", [0, 2])
@pytest.mark.parametrize("mishap", MISHAPS.values(), ids=MISHAPS)
def test_a_failed_run_is_skipped_only_when_asked_and_is_taken_once_mended(mishap, bad):
    for run in range(4):
        (mishap if run == bad else write)(f"run{run}.nc", 10 * run)
    options = {"parameters": {"a": [0, 10, 20, 30]}}
    with pytest.raises(DaskRomError, match="--skip-failed"):
        ingest("run*.nc", "refused.zarr", **options)
    with pytest.warns(DaskRomWarning, match=f"run{bad}.nc.*left out"):
        snapshots = ingest("run*.nc", "s.zarr", skip_failed=True, **options)
    assert snapshots.a.values.tolist() == [10 * run for run in range(4) if run != bad]
    assert np.array_equal(snapshots.u[:, 0, 0], snapshots.a)
    write(f"run{bad}.nc", 10 * bad)
    assert ingest("run*.nc", "s.zarr", **options).u[:, 0, 0].values.tolist() == [0, 10, 20, 30]


def test_resampling_says_what_it_cuts_or_skips_the_short_run():
    for a, times in enumerate([TIMES, np.linspace(0, 1, 9), TIMES[:3]]):
        write(f"a{a}.nc", a, times)
    with pytest.warns(DaskRomWarning, match="a2.nc ends at 0.4, so the times from then to 1.0"):
        assert ingest("a{a}.nc", "s.zarr", resample=True).sizes["time"] == 3
    with pytest.warns(DaskRomWarning, match="a2.nc is cut short"):
        kept = ingest("a{a}.nc", "t.zarr", resample=True, skip_failed=True)
    assert kept.u.shape == (2, 6, 4)


@pytest.mark.parametrize("end", [3, 5])
def test_of_overlapping_restarts_the_later_wins(end):
    write("a1_part0.nc", 0, TIMES[:end])
    write("a1_part1.nc", 7, TIMES[2:] - 1e-12)
    with pytest.warns(DaskRomWarning, match=f"part1.nc repeats .* {end - 2} of"):
        snapshots = ingest("a{a}_part{time}.nc", "s.zarr")
    np.testing.assert_allclose(snapshots.u[0, :, 0], (1 + TIMES) * [0, 0, 7, 7, 7, 7])


def test_parts_that_each_start_their_clock_anew_are_refused():
    write("a1_part0.nc", 0)
    write("a1_part1.nc", 7)
    with pytest.raises(DaskRomError, match="do not increase"):
        ingest("a{a}_part{time}.nc", "s.zarr")


def test_a_run_that_blew_up_is_named_but_a_wide_range_is_not():
    for a in range(5):
        write(f"a{a}.nc", a, spoil=(-1, 1e30) if a == 3 else None)
    with pytest.warns(DaskRomWarning, match=r"run 3 \(a=3\) is .* times as large.*blown up"):
        dask_rom.fit(ingest("a{a}.nc", "s.zarr"))
    a = np.logspace(0, 16, 5)
    dask_rom.fit(xr.Dataset({"u": ("run", a)}, {"a": ("run", a)}), interpolation="linear")


def test_any_name_and_stacked_dims_survive_a_store_and_a_model():
    data = xr.Dataset(coords={"v [m/s]": ("run", [1.0, 2, 3]), "x/L": [0.0, 1], "y": [0, 1, 2]})
    data["dx/dt"] = data["v [m/s]"] * data["x/L"] + data.y
    dask_rom.fit(data.stack(cell=("x/L", "y"))).save("m.zarr")
    predicted = dask_rom.load("m.zarr").predict({"v [m/s]": 2})["dx/dt"].unstack()
    np.testing.assert_allclose(predicted, data["dx/dt"][1], atol=1e-12)
    stored = ingest(lambda a: {"dx/dt": a}, "s.zarr", parameters={"a": [1, 2]})
    assert (
        stored["dx/dt"].values.tolist()
        == xr.open_zarr("s.zarr")["dx%2Fdt"].values.tolist()
        == [1, 2]
    )
