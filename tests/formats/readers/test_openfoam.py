"""OpenFOAM cases, whole and decomposed."""

import shutil

import numpy as np
import pytest

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from tests.formats.readers.foam_case import temperature, write_case, write_part

EXPECTED = [temperature(range(4), time) for time in (0, 0.5, 2)]


@pytest.mark.parametrize("decomposed", [False, True])
@pytest.mark.parametrize("by_folder", [False, True])
def test_a_case_gives_its_cell_values_at_its_times(tmp_path, decomposed, by_folder):
    file = write_case(tmp_path / "case", decomposed=decomposed)
    runs = dask_rom.ingest(file.parent if by_folder else file, tmp_path / "s.zarr")
    assert list(runs.data_vars) == ["T"]
    assert runs.time.values.tolist() == [0, 0.5, 2]
    assert np.array_equal(runs["T"][0], EXPECTED)
    assert runs.x.values[runs.cells_hexahedron].mean(axis=1).tolist() == [0.5, 1.5, 2.5, 3.5]


def test_a_patch_is_a_block(tmp_path):
    runs = dask_rom.ingest(write_case(tmp_path / "case"), tmp_path / "s.zarr", block="ends")
    assert np.array_equal(runs["T"][0], np.full((3, 2), 7))


def test_a_case_has_changed_when_one_of_its_fields_has(tmp_path):
    file = write_case(tmp_path / "case")
    dask_rom.ingest(file, tmp_path / "s.zarr")
    field = file.parent / "0.5/T"
    field.write_text(field.read_text().replace("301.5", "301.7"))
    with pytest.raises(DaskRomError, match="has changed since"):
        dask_rom.ingest(file, tmp_path / "s.zarr")


@pytest.mark.parametrize("damage", ["cut", "missing", "processor"])
def test_a_damaged_step_is_refused(tmp_path, damage):
    file = write_case(tmp_path / "case", decomposed=damage == "processor")
    field = file.parent / "0.5/T"
    if damage == "cut":
        field.write_text(field.read_text().partition("303")[0])
    elif damage == "missing":
        field.rename(field.with_name("other"))
    else:
        shutil.rmtree(file.parent / "processor1/2")
    with pytest.raises(DaskRomError, match="case"):
        dask_rom.ingest(file, tmp_path / "s.zarr")


def test_a_run_that_never_took_a_step_can_be_skipped(tmp_path):
    for a in (1, 2, 3):
        write_case(tmp_path / f"a{a}", (0,) if a == 1 else (0, 0.5, 2))
    with pytest.warns(DaskRomWarning, match="a1.*cut short"):
        runs = dask_rom.ingest(tmp_path / "a{a}/case.foam", tmp_path / "s.zarr", skip_failed=True)
    assert runs.a.values.tolist() == [2, 3]


def test_nodes_that_move_are_refused_or_become_a_field(tmp_path):
    file = write_case(tmp_path / "case")
    write_part(tmp_path / "shifted", range(10, 14), ())
    (file.parent / "0.5/polyMesh").mkdir()
    shutil.copy(tmp_path / "shifted/constant/polyMesh/points", file.parent / "0.5/polyMesh")
    with pytest.raises(DaskRomError, match="--moving-mesh"):
        dask_rom.ingest(file, tmp_path / "s.zarr")
    runs = dask_rom.ingest(file, tmp_path / "s.zarr", moving_mesh=True)
    assert runs.node_position[0, :, 0, 0].values.tolist() == [0, 10, 10]
