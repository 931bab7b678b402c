from pathlib import Path

import numpy as np
import pytest

import dask_rom
from dask_rom.errors import SimulationError
from dask_rom.pde.stepper import Stepper
from tests.support import small_study


def flaky(a):
    with Path("calls").open("a") as calls:
        calls.write(f"{a:g} ")
    if a == 2 and not Path("mended").exists():
        raise OSError("no licence")
    return a


def test_a_function_that_failed_is_tried_again_and_the_others_are_not(workdir):
    with pytest.raises(SimulationError, match="a=2 failed: OSError: no licence"):
        dask_rom.ingest(flaky, "s.zarr", parameters={"a": [1, 2, 3]})
    Path("mended").touch()
    assert dask_rom.ingest(flaky, "s.zarr", parameters={"a": [1, 2, 3]}).data.values.tolist() == [
        1,
        2,
        3,
    ]
    assert Path("calls").read_text().split().count("3") == 1


def test_the_built_in_solver_is_tried_again_from_its_last_block(workdir, small_blocks, monkeypatch):
    study, advance, steps = small_study(sweep={"d_uv": [0.7]}), Stepper._advance, []

    def failing_once(stepper, state, snapshot):
        steps.append(snapshot)
        return advance(stepper, state, snapshot) * (np.nan if len(steps) == 20 else 1)

    monkeypatch.setattr(Stepper, "_advance", failing_once)
    with pytest.raises(SimulationError, match="blew up"):
        dask_rom.simulate(study, "s.zarr")
    mended = dask_rom.simulate(study, "s.zarr")
    assert steps.count(1) == 1
    assert np.array_equal(mended.u, dask_rom.simulate(study, "fresh.zarr").u)
