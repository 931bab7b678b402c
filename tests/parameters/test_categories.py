"""Names and truth values as parameters."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from tests.support import relative_error

GAINS = {"iron": 1.0, "lead": 2.0, "tin": 4.0}
NAMES = ["metal", "a"]


def cooling(metals, rates):
    runs = xr.Dataset(coords={"metal": ("run", list(metals)), "a": ("run", list(rates))})
    runs = runs.assign_coords(time=np.linspace(0, 1, 5), x=np.linspace(0, 1, 7))
    gain = xr.DataArray([GAINS[metal] for metal in metals], dims="run")
    return runs.assign(u=gain * np.exp(-runs.a * runs.time) * (1 + runs.x))


RUNS = cooling([*GAINS] * 6, np.random.default_rng(0).permutation(np.linspace(1, 2, 18)))
POINT, TRUTH = {"metal": "tin", "a": 1.37}, cooling(["tin"], [1.37])


@pytest.fixture(scope="module")
def model():
    return dask_rom.fit(RUNS, parameters=NAMES)


def test_a_category_is_saved_predicted_validated_and_suggested(model, tmp_path):
    model.save(tmp_path / "model.zarr")
    loaded = dask_rom.load(tmp_path / "model.zarr")
    xr.testing.assert_identical(predicted := loaded.predict(POINT), model.predict(POINT))
    assert predicted.metal == "tin"
    errors = loaded.validate(TRUTH)  # whose runs have only one of the metals
    assert errors.error == pytest.approx(relative_error(predicted.u, TRUTH.u[0]))
    assert errors.error < 2e-3
    assert (loaded.validate(RUNS).error <= model.tol).all()
    assert "metal iron or lead or tin; a 1 to 2" in repr(loaded)
    assert {point["metal"] for point in loaded.suggest(3)} <= set(GAINS)


@pytest.mark.parametrize("names", [("z", "é", "a"), ("1", "01", "NA"), (b"q", b"b", b"m")])
def test_nothing_depends_on_the_names_or_the_order_of_the_runs(model, names):
    new = dict(zip(GAINS, names, strict=True))
    runs = RUNS.assign_coords(metal=("run", [new[one] for one in RUNS.metal.values]))
    other = dask_rom.fit(runs.isel(run=slice(None, None, -1)), parameters=NAMES)
    ours, theirs = model.predict(POINT), other.predict(POINT | {"metal": new["tin"]})
    assert relative_error(theirs.u, ours.u) < 1e-6
    assert theirs.estimated_error_u == pytest.approx(ours.estimated_error_u.item(), rel=0.05)


def test_a_category_takes_every_option_of_a_fit():
    model = dask_rom.fit(RUNS, parameters=NAMES, tol="auto")
    assert model.tol != 1e-4
    assert "untested" not in repr(model)
    again = dask_rom.fit(RUNS, parameters=NAMES, interpolation=model.interpolation["u"])
    assert again.interpolation == model.interpolation


def test_the_runs_of_one_level_inform_another():
    own = cooling(["tin"] * 3, [1, 1.5, 2])
    others = cooling(["iron", "lead"] * 9, np.linspace(1, 2, 18))
    truth = cooling(["tin"] * 2, [1.25, 1.75])
    together = dask_rom.fit(xr.concat([others, own], "run"), parameters=NAMES)
    alone = dask_rom.fit(own, parameters=["a"])
    assert together.validate(truth).error.max() < alone.validate(truth).error.min() / 2


@pytest.mark.parametrize("given", [True, np.True_, "true", "True", 1])
def test_truth_values_are_two_levels(given):
    runs = cooling(["iron", "tin"] * 6, np.linspace(1, 2, 12))
    runs = runs.assign_coords(soft=runs.metal == "tin").drop_vars("metal")
    predicted = dask_rom.fit(runs, parameters=["soft", "a"]).predict({"soft": given, "a": 1.37})
    assert relative_error(predicted.u, TRUTH.u[0]) < 5e-3


def test_a_category_with_one_level_may_be_omitted():
    model = dask_rom.fit(cooling(["tin"] * 6, np.linspace(1, 2, 6)), parameters=NAMES)
    assert relative_error(model.predict({"a": 1.37}).u, TRUTH.u[0]) < 1e-3
    with pytest.raises(DaskRomError, match="Unknown metal 'iron'.*tin"):
        model.predict({"metal": "iron", "a": 1.37})


def test_an_unknown_level_and_an_unnamed_category_are_said(model):
    with pytest.raises(DaskRomError, match="Unknown metal 'gold'.*iron, lead, tin"):
        model.predict({"metal": "gold", "a": 1})
    with pytest.warns(DaskRomWarning) as said:
        assert dask_rom.fit(RUNS).parameters == ("a",)
    assert "--parameters metal,a" in str(said[0].message)


def test_levels_that_differ_only_in_their_case_get_a_warning():
    runs = RUNS.assign_coords(metal=RUNS.metal.str.replace("lead", "Tin"))
    with pytest.warns(DaskRomWarning, match="levels 'Tin' and 'tin', which are taken as two"):
        dask_rom.fit(runs, parameters=NAMES)


def test_a_level_far_beyond_its_own_runs_gets_a_warning():
    runs = cooling(["iron"] * 8 + ["tin"] * 8, [*np.linspace(1, 2, 8), *np.linspace(1, 1.2, 8)])
    model = dask_rom.fit(runs, parameters=NAMES)
    model.predict({"metal": ["iron", "tin"], "a": [1.8, 1.25]})
    with pytest.warns(DaskRomWarning) as said:
        model.predict({"metal": "tin", "a": 1.8})
    assert "far beyond the runs with that metal" in str(said[0].message)


def test_the_analyses_take_levels(model):
    slope = model.gradient(POINT).u
    assert slope.parameter.values.tolist() == ["a"]
    assert relative_error(slope[0], -TRUTH.u[0] * TRUTH.time) < 2e-2
    spread = dask_rom.propagate(model, {"metal": {"iron": 0.75, "tin": 0.25}, "a": 1.37}).u
    assert relative_error(spread.sel(statistic="mean"), TRUTH.u[0] * 1.75 / 4) < 3e-3
    assert relative_error(spread.sel(statistic="std"), TRUTH.u[0] * 3 * 3**0.5 / 16) < 3e-3
    sensors = TRUTH[["u"]].isel(run=0, drop=True)
    with pytest.raises(DaskRomError, match="metal must be known"):
        dask_rom.calibrate(model, sensors, noise=0.01)
    found = dask_rom.calibrate(model, sensors, noise=0.01, priors={"metal": "tin"})
    assert found.samples.a.mean() == pytest.approx(1.37, abs=0.01)


def test_a_category_has_its_sobol_index():
    runs = RUNS[["metal", "a"]].assign(u=RUNS.u.isel(time=0, x=0, drop=True) + 3 * RUNS.a)
    indices = dask_rom.sensitivity(dask_rom.fit(runs, parameters=NAMES))
    of_metal = np.var([*GAINS.values()])
    found = indices.first_order.sel(field="u", parameter="metal")
    assert found == pytest.approx(of_metal / (of_metal + 9 / 12), abs=0.01)


def test_the_report_escapes_levels(tmp_path):
    runs = RUNS.assign_coords(metal=RUNS.metal.str.replace("tin", "</script><b>"))
    dask_rom.write_report(dask_rom.fit(runs, parameters=NAMES), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "lead" in page
    assert "</script><b>" not in page


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("{metal}_{a}.nc", ["{metal}_{a}.nc"]),
        ("r{run}.nc", ["r*.nc", "--parameters", "table.csv", "--names", "metal,a"]),
        ("r{run}.nc", ["r*.nc", "--attribute", "metal", "--attribute", "a"]),
    ],
)
def test_levels_come_from_file_names_tables_and_attributes(cli, name, flags):
    rows = list(zip(RUNS.metal.values.tolist(), RUNS.a.values.tolist(), strict=True))
    Path("table.csv").write_text("metal,a\n" + "".join(f"{m},{a}\n" for m, a in rows))
    for run, (metal, a) in enumerate(rows):
        one = RUNS.isel(run=run, drop=True)
        one.attrs = {"metal": metal, "a": a} if "--attribute" in flags else {}
        one.to_netcdf(name.format(run=run, metal=metal, a=a))
    cli("ingest", *flags, "runs.zarr")
    cli("fit", "runs.zarr", "model.zarr")
    assert "metal" in cli("sensitivity", "model.zarr", "--vary", "metal=tin,iron").out
    cli("predict", "model.zarr", "metal=tin", "a=1.37", "--out", "tin.nc")
    assert relative_error(xr.load_dataset("tin.nc").u, TRUTH.u[0]) < 2e-3


def test_a_text_column_is_left_out_unless_it_is_named(workdir):
    np.save("runs.npy", RUNS.u.values[:3])
    Path("table.csv").write_text("a,metal\n1,iron\n2,tin\n3,iron\n")
    with pytest.warns(DaskRomWarning, match="'metal' is left out.*--names"):
        runs = dask_rom.ingest("runs.npy", "s.zarr", parameters="table.csv", dims="run,time,x")
    assert "metal" not in runs.variables


def test_a_sweep_gives_a_solver_names_and_truths_and_goes_on_with_more(workdir):
    Path("case").mkdir()
    Path("case/solve.py").write_text(
        "import numpy\n"
        f"gain = {GAINS}['{{{{metal}}}}'] * {{'true': -1, 'false': 1}}['{{{{flipped}}}}']\n"
        "numpy.save('u.npy', [gain, 1.0])"
    )
    Path("solver.toml").write_text(f"""
        [solver]
        template = "case"
        command = {json.dumps([sys.executable, "solve.py"])}
        output = "u.npy"
        dims = "x"
        [sweep]
        metal = ["tin", "iron"]
        flipped = [true, false]
    """)
    study = dask_rom.Study.load("solver.toml")
    dask_rom.simulate(study, "s.zarr", allow_command=True)
    more = [{"metal": "lead", "flipped": True}]
    dask_rom.simulate(study, "s.zarr", points=more, allow_command=True)
    model = dask_rom.fit(dask_rom.open_snapshots("s.zarr"))
    found = model.predict({"metal": ["tin", "iron", "lead"], "flipped": [False, True, True]})
    np.testing.assert_allclose(found["data"][:, 0], [4, -1, -2], rtol=1e-3)


@pytest.mark.parametrize(
    ("listed", "tested", "expected"),
    [(["304", "316L"], ["304"], "304"), (["1e3", "2.5E-1"], ["304"], 304.0)],
)
def test_a_sweeps_text_is_a_number_unless_some_of_it_has_a_letter(
    workdir, listed, tested, expected
):
    Path("case").mkdir()
    solver = {"template": "case", "command": ["solve", "{{grade}}"], "output": "u.npy"}
    study = dask_rom.Study(solver=solver, sweep={"grade": listed}, test={"grade": tested})
    assert study.replace(solver={"output": "v.npy"}).test_points == [{"grade": expected}]


def test_the_commands_show_and_write_a_category(model, cli):
    model.save("m.zarr")
    Path("seen.csv").write_text("time,x,u\n0.5,0,2.016\n1,1,2.033\n")
    words = "calibrate", "m.zarr", "seen.csv", "--noise", 0.01, "--prior", "metal=tin"
    assert "metal  tin" in cli(*words, "--out", "found").out
    assert (xr.open_zarr("found/samples.zarr", consolidated=False).metal == "tin").all()
    Path("case").mkdir()
    solver = '[solver]\ntemplate = "case"\ncommand = ["./go", "{{metal}}"]\noutput = "u.npy"\n'
    Path("own.toml").write_text(solver + '[sweep]\nmetal = ["iron", "tin"]\n')
    assert "iron" in cli("info", "own.toml").out


def test_several_solutions_are_listed_with_their_category():
    runs = cooling([*GAINS] * 9, np.repeat(np.linspace(-1, 1, 9), 3))
    model = dask_rom.fit(runs.assign(u=(1 + runs.a**2) * runs.u.isel(time=0)), parameters=NAMES)
    with pytest.warns(DaskRomWarning) as said:
        dask_rom.calibrate(model, {"x": [0.0], "u": [5.0]}, noise=0.01, priors={"metal": "tin"})
    assert any("equally: metal=tin, a=" in str(one.message) for one in said)


def test_naming_only_a_category_says_that_the_numbers_are_left_out():
    with pytest.warns(DaskRomWarning) as said:
        dask_rom.fit(RUNS.isel(run=[0, 1, 2]), parameters=["metal"])
    assert "The number 'a' is left out" in str(said[0].message)
