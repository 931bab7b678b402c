"""A user's function as the source of the runs."""

import numpy as np
import pytest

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
