"""A user's function as the source of the runs."""

from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, ingest
from tests.ingestion.samples import TRUTH

pytestmark = pytest.mark.usefixtures("workdir", "small_blocks")


def test_a_solver_function_is_run_over_the_sweep(client):
    def solver(a):
        for step in range(40):
            if a == 3 and step == 30:
                raise ArithmeticError("no convergence")
            yield {"u": np.full((20, 10), a * step), "energy": a + step}

    options = {
        "parameters": {"a": [1, 2, 3]},
        "dims": "x,y",
        "coords": {"time": np.arange(40) / 10},
    }
    with pytest.raises(DaskRomError, match="a=3 failed: ArithmeticError: no convergence"):
        ingest(solver, "s.zarr", **options)
    with pytest.warns(dask_rom.DaskRomWarning, match="left out"):
        snapshots = ingest(solver, "s.zarr", skip_failed=True, **options)
    assert np.array_equal(snapshots.u[:, :, 19, 9], np.outer([1, 2], range(40)))
    assert np.array_equal(snapshots.energy[1], 2 + np.arange(40))
    with pytest.raises(DaskRomError, match="yields 40 snapshots for 41 times"):
        ingest(solver, "t.zarr", **options | {"coords": {"time": np.arange(41)}})


def test_a_steady_solver_returns_its_snapshot():
    snapshots = ingest(
        lambda a: (a * TRUTH.x).rename("u"), "s.zarr", parameters=[{"a": 1}, {"a": 2}]
    )
    assert np.array_equal(snapshots.u[1], 2 * TRUTH.x)
    assert np.array_equal(snapshots.x, TRUTH.x)


def test_a_solver_with_other_settings_does_not_continue_the_store():
    def solver(gain):
        return lambda a: gain * a

    ingest(solver(1), "s.zarr", parameters={"a": [1, 2]})
    assert ingest(solver(1), "s.zarr", parameters={"a": [1, 3]}).data.values.tolist() == [1, 3]
    with pytest.raises(DaskRomError, match="was made differently: solver"):
        ingest(solver(2), "s.zarr", parameters={"a": [1, 2]})


def counted(a):
    with Path("calls").open("a") as calls:
        calls.write(f"{a:g} ")
    if a == 0:
        raise ArithmeticError("no convergence")
    return np.full((2, 2), a if a > 0 else np.nan)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_no_run_is_made_just_to_learn_the_shapes(scheduler):
    with dask.config.set(scheduler=scheduler):
        for values in ([1, 2], [1, 2], [3, 2, 1]):
            snapshots = ingest(counted, "s.zarr", parameters={"a": values}, dims="x,y")
            assert snapshots.data[:, 0, 0].values.tolist() == values
    assert sorted(Path("calls").read_text().split()) == ["1", "2", "3"]


def test_a_scheduler_of_processes_can_begin_a_store():
    with dask.config.set(scheduler="processes"):
        ingest(lambda a: 2 * a, "s.zarr", parameters={"a": [1, 2]})
    assert dask_rom.open_snapshots("s.zarr").data.values.tolist() == [2, 4]


def test_failing_first_runs_do_not_stop_the_others():
    with pytest.warns(dask_rom.DaskRomWarning, match="no convergence|NaN everywhere"):
        snapshots = ingest(
            counted, "s.zarr", parameters={"a": [0, -1, 1]}, dims="x,y", skip_failed=True
        )
    assert snapshots.a.values.tolist() == [1]


@pytest.mark.parametrize(
    "change", [{"dims": "y,x"}, {"coords": {"x": [0, 2]}}, {"parameters": {"b": [1]}}]
)
def test_other_options_do_not_continue_the_store(change):
    options = {"parameters": {"a": [1]}, "dims": "x,y", "coords": {"x": [0, 1]}}
    ingest(counted, "s.zarr", **options)
    with pytest.raises(DaskRomError, match="was made differently"):
        ingest(counted, "s.zarr", **options | change)


def test_a_refusal_on_the_client_reaches_the_runs_that_wait_for_the_store(client):
    with pytest.raises(DaskRomError, match="'a' names two things"):
        ingest(lambda a: {"a": a}, "s.zarr", parameters={"a": [1, 2, 3]})


def test_coordinates_that_differ_between_runs_are_named(client):
    with pytest.warns(dask_rom.DaskRomWarning, match="differ in the coordinate 'x'"):
        ingest(
            lambda a: xr.DataArray([a, a], {"x": [0, a]}, name="u"),
            "s.zarr",
            parameters={"a": [1, 2]},
        )
