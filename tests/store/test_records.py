"""Records that are left over from another state of a store, or lost."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dask_rom import DaskRomError, DaskRomWarning, ingest, open_snapshots, simulate
from tests.support import small_study

pytestmark = pytest.mark.usefixtures("workdir")

RECORDS = Path("s.zarr/_dask_rom/runs")


def square(a):
    return a * a


def squares(*values, **options):
    return ingest(square, "s.zarr", parameters={"a": values}, **options).data.values.tolist()


def contents():
    return {path: path.read_bytes() for path in Path("s.zarr").rglob("*") if path.is_file()}


def restore_backup_after(grow):
    shutil.copytree("s.zarr", "backup")
    grow()
    shutil.copytree("backup", "s.zarr", dirs_exist_ok=True)


@pytest.mark.parametrize("is_first_format", [False, True])
def test_a_left_over_record_is_not_taken_for_another_point(is_first_format):
    squares(1, 2)
    restore_backup_after(lambda: squares(1, 2, 3))
    if is_first_format:
        (RECORDS / "2.done").write_text(json.dumps({"source": ""}))
    before = contents()
    with pytest.raises(DaskRomError, match="older copy.* deleting 2.done"):
        squares(1, 2, 7)
    assert contents() == before
    assert open_snapshots("s.zarr").data.values.tolist() == [1, 4]
    (RECORDS / "2.done").unlink()
    assert squares(1, 2, 7) == [1, 4, 49]


def test_a_left_over_simulation_serves_its_own_point_alone():
    def solved(*values):
        return simulate(small_study(), "s.zarr", points=[{"d_uv": a} for a in values]).u.values

    solved(0.68)
    right = []
    restore_backup_after(lambda: right.append(solved(0.68, 0.7)))
    with pytest.raises(DaskRomError, match="older copy"):
        solved(0.68, 0.72)
    written = (RECORDS / "1.done").stat().st_mtime_ns
    assert np.array_equal(solved(0.68, 0.7), right[0])
    assert (RECORDS / "1.done").stat().st_mtime_ns == written


def test_a_run_from_another_branch_of_the_store_is_refused():
    squares(1, 2)
    shutil.copytree("s.zarr", "base")
    squares(1, 2, 3)
    Path("s.zarr").rename("branch")
    Path("base").rename("s.zarr")
    squares(1, 2, 7)
    for folder in ("data", "_dask_rom"):
        shutil.copytree(f"branch/{folder}", f"s.zarr/{folder}", dirs_exist_ok=True)
    with pytest.raises(DaskRomError, match="record of a run with a=3, but the store has a=7"):
        open_snapshots("s.zarr")


@pytest.mark.parametrize(
    "lost", [["_dask_rom/runs"], ["_dask_rom"], ["_dask_rom/runs", "zarr.json"]], ids=str
)
def test_a_store_that_lost_its_records_loses_nothing_more(lost):
    squares(1, 2, 3)
    for path in (Path("s.zarr", name) for name in lost):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    before = contents()
    with pytest.raises(DaskRomError, match="s.zarr"):
        squares(3)
    assert contents() == before


def test_runs_without_records_are_made_again_when_all_are_asked_for():
    squares(1, 2)
    shutil.rmtree(RECORDS)
    assert squares(2, 1, 3) == [4, 1, 9]


def test_replacing_a_failed_start_keeps_the_users_files():
    with pytest.raises(DaskRomError, match="failed"):
        ingest(lambda a: a * np.inf, "s.zarr", parameters={"a": [1, 2]})
    Path("s.zarr/notes.txt").write_text("mine")
    assert squares(1, 2) == [1, 4]
    assert Path("s.zarr/notes.txt").read_text() == "mine"


def test_a_run_that_was_dropped_by_hand_neither_goes_nor_returns_in_silence():
    squares(1, 2, 3)
    (RECORDS / "1.done").rename(RECORDS / "1.dropped")
    with pytest.warns(DaskRomWarning, match=r"Run 1 \(a=2\) .* is left out"):
        assert open_snapshots("s.zarr").data.values.tolist() == [1, 9]
    with pytest.warns(DaskRomWarning, match=r"Run 1 \(a=2\) .* is made again"):
        assert squares(1, 2, 3) == [1, 4, 9]
    assert open_snapshots("s.zarr").data.values.tolist() == [1, 4, 9]
