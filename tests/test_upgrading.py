"""Programs of the earlier releases, and the stores and models that release 0.2 made."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.formats.mesh import cells_of
from tests.formats.readers.foam_case import write_field, write_part
from tests.formats.readers.mesh_samples import mixed
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("workdir")
RELEASED = ROOT / "tests/fixtures/format_2_more"


@pytest.mark.parametrize("name", ["mesh", "transformed", "paper"])
def test_models_predict_the_same(name):
    expected = json.loads((RELEASED / "expected.json").read_text())[name]
    predicted = dask_rom.load(RELEASED / f"{name}.zarr").predict(expected["point"])
    assert predicted.data_vars.keys() == expected["fields"].keys()
    for field, values in expected["fields"].items():
        np.testing.assert_allclose(predicted[field].values.ravel(), np.array(values, float), 1e-7)


def test_a_functions_store_opens():
    runs = dask_rom.open_snapshots(RELEASED / "function.zarr")
    assert runs.u.values.tolist() == [[0, 1, 2], [0, 2, 4]]


def test_a_commands_store_is_continued_in_single_precision():
    store = shutil.copytree(RELEASED / "command.zarr", "s.zarr")
    study = dask_rom.Study.load(RELEASED / "command.toml")
    with pytest.warns(DaskRomWarning, match="begun in single precision"):
        runs = dask_rom.simulate(study, store, points=[{"a": 1.1}, {"a": 2}], allow_command=True)
    assert np.array_equal(runs.U[:, 1, 0], np.float32([[0.1, 0.7, 1.1], [0.1, 0.7, 2]]))
    fresh = dask_rom.simulate(study, "t.zarr", points=[{"a": 2}], allow_command=True)
    assert fresh.U[0, 1, 0].values.tolist() == [0.1, 0.7, 2]
    assert dask_rom.load(RELEASED / "mesh.zarr").validate(fresh).error.max() < 1e-6


def test_an_ingested_store_is_continued_in_single_precision():
    for a in (1, 2, 3):
        write_part(case := Path(f"a{a}"), range(3), (), size=0.1)
        (case / "case.foam").touch()
        for time in (0, 1):
            write_field(case / f"{time}/U", f"uniform (0.1 {time} {a}.3)", "Vector")
    store = shutil.copytree(RELEASED / "ingested.zarr", "s.zarr")
    with pytest.warns(DaskRomWarning, match="begun in single precision"):
        runs = dask_rom.ingest("a{a}/case.foam", store)
    assert np.array_equal(runs.U[:, 1, 0, 2], np.float32([1.3, 2.3, 3.3]))
    assert runs.coords.keys() == dask_rom.open_snapshots(RELEASED / "ingested.zarr").coords.keys()


def test_a_parameter_answers_to_its_name_with_and_without_its_unit(cli):
    np.save("all.npy", np.outer([1, 2, 3, 4], np.linspace(1, 2, 6)))
    Path("table.csv").write_text("T (K)\n300\n310\n320\n330\n")
    options = {"dims": "run,x", "parameters": "table.csv"}
    parted = dask_rom.ingest("all.npy", "s.zarr", **options)
    whole = dask_rom.ingest("all.npy", "t.zarr", names=["T (K)"], **options)
    for runs, others in ((parted, whole), (whole, parted)):
        dask_rom.fit(runs).save("m.zarr", overwrite=True)
        model = dask_rom.load("m.zarr")
        for name in ("T", "T (K)"):
            assert model.predict({name: 305}).data[0] == pytest.approx(1.5, 1e-4)
            cli("predict", "m.zarr", f"{name}=305")
        cli("predict", "m.zarr", "--points", "table.csv")
        assert model.validate(others).error.max() < 1e-5
        with pytest.raises(DaskRomError, match="Unknown parameter"):
            model.predict({"T (°C)": 32})
        with pytest.raises(DaskRomError, match="given twice"):
            model.predict({"T": 305, "T (K)": 310})
    fixed = dask_rom.Interpolation(log=["T (K)"])
    assert dask_rom.fit(parted, interpolation=fixed).interpolation["data"].log == ("T",)
    assert list(dask_rom.fit(parted, parameters=["T (K)"]).parameters) == ["T (K)"]


def test_a_time_that_was_the_number_of_a_step_warns(cli):
    times = np.linspace(0, 1, 4)
    for k in (1, 2, 3):
        np.savez(f"run{k}.npz", u=np.exp(-k * times)[:, None] * [1, 2], t=times)
    with pytest.warns(DaskRomWarning, match="Release 0.1 counted.*--coord time=t"):
        runs = dask_rom.ingest("run{k}.npz", "s.zarr", variables=["u"], dims="time,x")
    dask_rom.fit(runs).save("m.zarr")
    assert (
        "it was the step 1" in cli("predict", "m.zarr", "k=2", "--time", "1", "--out", "p.npz").err
    )
    assert np.load("p.npz")["time"] == 1
    assert not cli("predict", "m.zarr", "k=2", "--time", "1.0").err
    dask_rom.ingest("run{k}.npz", "t.zarr", variables=["u"], dims="time,x", coords={"time": "t"})


def test_validate_matches_cells_by_their_nodes():
    for k in (1, 2, 3):
        mesh = mixed()
        mesh["U"] *= k
        mesh.save(f"run{k}.vtu")
    runs = dask_rom.ingest("run{k}.vtu", "s.zarr", variables=["U"]).load()
    cells = cells_of(runs)
    lists = [name for name in runs.coords if name.startswith("cells_")]
    by_type = runs.drop_vars(lists).assign_coords(cells.tables()).isel(cell=cells.order_of_tables())
    assert not by_type.U.equals(runs.U)
    for trained, given in ((by_type, runs), (runs, by_type)):
        assert dask_rom.fit(trained).validate(given).error.max() < 1e-6
    model = dask_rom.fit(runs)
    with pytest.raises(DaskRomError, match="cells are not the model's"):
        model.validate(runs.assign_coords(cells_nodes=xr.Variable("mesh_corner", cells.nodes + 1)))
    with pytest.raises(DaskRomError, match="coordinate 'x' differs"):
        model.validate(runs.assign_coords(x=runs.x[::-1].variable))
