"""Studies whose runs another program makes."""

import json
import pickle
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning, Study
from tests.solvers.program import TIMES, X, calls, exact, give_orders, write_study


@pytest.fixture(autouse=True)
def scratch(workdir):
    with dask.config.set({"temporary-directory": str(workdir / "scratch")}):
        yield
    assert not list(workdir.glob("scratch/dask_rom-run-*"))


@pytest.fixture
def in_turn():
    with dask.config.set(scheduler="synchronous"):
        yield


def simulate(study, store="s.zarr", **options):
    return dask_rom.simulate(study, store, allow_command=True, **options)


#: ``save FILE COUNT A B`` writes that many rows of A and B. Without NumPy, it starts at once.
SAVE = """
import struct, sys
name, count, *row = sys.argv[1:]
header = str({"descr": "<f8", "fortran_order": False, "shape": (int(count), 2)}).ljust(118)
values = struct.pack("<2d", *map(float, row)) * int(count)
open(name, "wb").write(b"\\x93NUMPY\\1\\0\\x76\\0" + header.encode() + values)
"""


def shell_study(script, **solver):
    script = script.replace("save ", f"'{sys.executable}' -S save ")
    Path("case").mkdir(exist_ok=True)
    Path("case/run").write_text(f"#!/bin/sh\nset -e\n{script}\n")
    Path("case/save").write_text(SAVE)
    Path("case/run").chmod(0o755)
    table = {"template": "case", "command": ["./run"], "output": "u.npy", "dims": "row,column"}
    return Study(solver=table | solver, sweep={"a": [0.1, 2]})


def test_each_run_is_made_once_and_new_points_are_added(client):
    study = write_study()
    give_orders({"1": "wait for 2"})  # so the first run cannot be made alone
    snapshots = simulate(study.replace(sweep={"a": [1, 2]}, solver={"timeout": 60}))
    assert np.array_equal(snapshots.u, exact(1, 2))
    snapshots = simulate(study.replace(sweep={"a": [0.1 + 0.2, 2, 1]}))
    assert np.array_equal(snapshots.u, exact(0.1 + 0.2, 2, 1))
    assert np.array_equal(snapshots.time, TIMES)
    assert np.array_equal(snapshots.x, X)
    assert calls() == [0.1 + 0.2, 1, 2]


def test_nothing_runs_unless_it_is_allowed(cli):
    study = write_study()
    for words in (
        ["simulate", "s.zarr"],
        ["run", "--out", "o"],
        ["refine", "--out=o", "--max-runs=5"],
    ):
        assert "--allow-command" in cli(words[0], "solver.toml", *words[1:], status=1).err
    with pytest.raises(DaskRomError, match="allow_command=True"):
        dask_rom.refine(study, "o", max_runs=5)
    assert "solve.py" in cli("info", "solver.toml").out
    assert not calls()
    assert not Path("o").exists()
    assert not Path("s.zarr").exists()


@pytest.mark.slow
def test_run_and_refine_make_a_model_and_repeat_nothing(cli):
    write_study([1, 1.2, 1.4, 1.6], "[test]\na = [1.3]")
    words = ["solver.toml", "--out", "o", "--allow-command"]
    assert "never repeated" in cli("run", *words, "--no-snapshots", status=1).err
    cli("run", *words)
    assert calls() == [1, 1.2, 1.3, 1.4, 1.6]
    cli("refine", *words, "--max-runs", 5)
    assert len(calls()) == len(set(calls())) == 6
    predicted = dask_rom.load("o/model.zarr").predict({"a": 1.1}).u
    assert np.allclose(predicted, exact(1.1)[0], atol=1e-3)
    assert Path("o/report.html").exists()
    Path("case/notes").write_text("new")
    assert "template.notes was not set" in cli("run", *words, status=1).err


@pytest.mark.slow
def test_failures_keep_their_log_and_do_not_stop_the_others(in_turn, monkeypatch):
    monkeypatch.setenv("SOLVER_TOKEN", "dummy-secret")
    study = write_study(range(1, 8))
    orders = ["crash", "blow up", None, "write nothing", "stop early", "stretch"]
    give_orders(dict(enumerate(orders, 1)))
    simulate(study, points=[{"a": 3}])
    with pytest.raises(DaskRomError, match="5 of 7 runs failed") as caught:
        simulate(study)
    reasons = [
        "status 1. It last printed 'no licence",
        "is nan",
        "no file out.npz",
        "3 steps",
        "'x'",
    ]
    for line, reason in zip(str(caught.value).splitlines()[1:6], reasons, strict=True):
        assert reason in line
        assert "solving for" in Path(line.partition("Its log is ")[2][:-1]).read_text()
    log = Path("s.zarr/_dask_rom/logs/a=1.log").read_text()
    assert "negative volume" in log
    assert "dummy-secret" not in log + str(caught.value)
    with pytest.warns(DaskRomWarning, match="left out"):
        assert dask_rom.open_snapshots("s.zarr", skip_failed=True).a.values.tolist() == [3, 7]
    give_orders({})
    assert np.array_equal(simulate(study).u, exact(*range(1, 8)))
    assert calls().count(3) == calls().count(7) == 1
    assert not list(Path("s.zarr/_dask_rom/logs").iterdir())


def test_a_first_run_that_is_cut_short_does_not_set_the_times(in_turn):
    study = write_study([1, 2]).replace(solver={"end_time": 1})
    give_orders({"1": "stop early"})
    with pytest.warns(DaskRomWarning, match="a=1 failed: It is cut short"):
        assert np.array_equal(simulate(study, skip_failed=True).u, exact(2))


def test_a_short_first_run_is_found_out_by_the_next(client):
    study = write_study([1, 2])
    give_orders({"1": "stop early", "2": "wait for a store"})
    with pytest.warns(DaskRomWarning, match="begun again|a=1 failed: It is cut short"):
        assert np.array_equal(simulate(study, skip_failed=True).u, exact(2))


def test_runs_are_resampled_onto_the_first_ones_times():
    study = write_study([1, 2]).replace(solver={"resample": True})
    give_orders({"2": "other times"})
    simulate(study, points=[{"a": 1}])
    with pytest.warns(DaskRomWarning, match="outside that span is left out"):
        assert np.allclose(simulate(study).u, exact(1, 2), rtol=1e-4)
        overshot = simulate(study.replace(solver={"end_time": 1}), "t.zarr", points=[{"a": 2}])
    assert overshot.time[-1] == 1
    assert np.allclose(overshot.u[0, -1], exact(2)[0, -1], rtol=1e-4)


def test_steady_complex_and_transposed_fields():
    dims = {"u": "time,x", "steady": "x", "wave": "x,time", "last": "x"}
    variables = {"u": "u", "steady": "steady", "wave": "wave", "last": "u[-1]"}
    coords = {"time": list(2 * TIMES), "x": "out.npz:x"}
    options = {"variables": variables, "dims": dims, "coords": coords}
    snapshots = simulate(write_study([1, 2]).replace(solver=options))
    assert np.array_equal(snapshots.steady, np.outer([1, 2], X))
    assert np.array_equal(snapshots.wave_imag, exact(1, 2))
    assert np.array_equal(snapshots["last"], exact(1, 2)[:, -1])
    assert np.array_equal(snapshots.time, 2 * TIMES)
    assert np.array_equal(snapshots.x, X)


def test_the_last_state_of_runs_that_converge_at_different_times(in_turn):
    study = shell_study("cp -r {{a}}.nc u.nc", output="u.nc", dims=None, variables=["u[-1]"])
    for name, steps in (("0.1", 3), ("2", 5)):
        u = xr.DataArray(exact(1)[0, :steps], {"time": TIMES[:steps], "x": X}, name="u")
        u.to_netcdf(f"case/{name}.nc")
    assert np.array_equal(simulate(study).u, exact(1)[0, [2, 4]])


@pytest.mark.slow
def test_a_series_on_a_mesh_that_the_parameter_deforms():
    meshio = pytest.importorskip("meshio")
    study = shell_study("cp {{a}}/* .", output="flow.pvd", dims=None, moving_mesh=True)
    steps = "".join(f'<DataSet timestep="{t / 2}" file="{t}.vtu"/>' for t in range(2))
    Path("case/flow.pvd").write_text(
        f'<VTKFile type="Collection"><Collection>{steps}</Collection></VTKFile>'
    )
    for a in (0.1, 2):
        Path(f"case/{a}").mkdir()
        for t in range(2):
            mesh = meshio.Mesh(a * np.eye(3), {"triangle": [[0, 1, 2]]}, {"u": [a, t, 1.0]})
            mesh.write(f"case/{a}/{t}.vtu")
    snapshots = simulate(study)
    assert snapshots.time.values.tolist() == [0, 0.5]
    assert snapshots.u[:, 1].values.tolist() == [[0.1, 1, 1], [2, 1, 1]]
    assert np.array_equal(snapshots.node_position[1, 0], 2 * np.eye(3))


def test_a_file_per_step_in_many_blocks(small_blocks):
    script = "for t in $(seq 12); do save u_$t.npy 300 {{a}} $t; done"
    snapshots = simulate(shell_study(script, output="u_{time}.npy"))
    assert len(snapshots.data.chunks[2]) > 1
    assert snapshots.time.values.tolist() == list(range(1, 13))
    assert snapshots.data[1, :, -1].values.tolist() == [[2, t] for t in range(1, 13)]


def test_the_template_is_copied_faithfully_and_no_shell_reads_the_command():
    study = shell_study(
        f'cp -RP . {Path.cwd()}/copy{{{{a}}}}; echo "$@" > {Path.cwd()}/words\nsave u.npy 2 1 2',
        command=["./run", "$HOME;", "*", "--n={{n}}"],
        verbatim="*.py",
    ).replace(parameters={"n": 40})
    files = {
        "text": b"\xe9 {{ a }}\r\n{{n}} {{1, 2}}",
        "binary": b"\0{{a}}",
        "other.py": b"{{braces}}",
        "large": b"mesh\n" * 1_000_000,
        "large_text": b"x" * 5_000_000 + b"\n{{a}}",
    }
    for name, content in files.items():
        Path("case", name).write_bytes(content)
    Path("case/empty").mkdir()
    Path("case/inner").symlink_to(Path("case/text").absolute())
    Path("case/outer").symlink_to("../study.toml")
    simulate(study, points=[{"a": 0.1}])
    filled = {"text": b"\xe9 0.1\r\n40 {{1, 2}}", "large_text": b"x" * 5_000_000 + b"\n0.1"}
    for name, content in (files | filled | {"inner": filled["text"]}).items():
        assert Path("copy0.1", name).read_bytes() == content, name
    assert Path("copy0.1/outer").read_text() == Path("study.toml").read_text()
    assert Path("copy0.1/empty").is_dir()
    assert Path("words").read_text() == "$HOME; * --n=40\n"
    assert not Path("s.zarr/_dask_rom/template").exists()


def test_workers_do_not_need_the_template_folder(in_turn, workdir):
    study = shell_study(f"rm -rf {workdir}/case; save u.npy 2 {{{{a}}}} $(wc -c < big)")
    Path("case/big").write_bytes(bytes(5_000_000))
    assert simulate(study).data[:, 0].values.tolist() == [[0.1, 5e6], [2, 5e6]]


def test_a_changed_study_is_refused_but_a_moved_one_is_not():
    study = shell_study("save u.npy 2 {{a}} {{b}}").replace(parameters={"b": 1})
    simulate(study)
    for change in ({"parameters": {"b": 2}}, {"solver": {"command": ["./run", "-v"]}}):
        with pytest.raises(DaskRomError, match="was made differently"):
            simulate(study.replace(**change))
    Path("case").rename("moved")
    study = pickle.loads(pickle.dumps(study.replace(solver={"template": "moved", "timeout": 5})))
    assert simulate(study).sizes["run"] == 2
    Path("moved/run").write_text(Path("moved/run").read_text().replace("{{b}}", "7{{b}}"))
    with pytest.raises(DaskRomError, match="was made differently: template.run"):
        simulate(study)
    assert simulate(study, overwrite=True).data[0, 1, 1] == 71


def test_output_that_was_left_in_the_template_is_not_taken_for_a_run():
    study = shell_study("echo {{a}}")
    np.save("case/u.npy", np.eye(2))
    with pytest.raises(DaskRomError, match="u.npy is the template's own file"):
        simulate(study)


def test_a_script_without_its_first_line_is_not_given_to_a_shell():
    study = shell_study("")
    Path("case/run").write_text("echo {{a}}")
    with pytest.raises(DaskRomError, match="could not be started.*#!"):
        simulate(study)


def test_the_template_is_found_beside_the_study_file(monkeypatch, workdir):
    write_study()
    monkeypatch.chdir("scratch")
    assert Path(Study.load("../solver.toml").solver.template).samefile(workdir / "case")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": {"command": "./run --fast"}}, "list its words"),
        ({"solver": {"command": ["run"]}}, "not on the PATH. For the template's file, write ./run"),
        ({"solver": {"command": ["./nothing"]}}, "has no file ./nothing"),
        ({"solver": {"command": ["./solve.py"]}}, "chmod"),
        ({"solver": {"command": [sys.executable, "{{A}}"]}}, "Did you mean 'a'"),
        ({"solver": {"template": "nowhere"}}, "is not a folder"),
        ({"solver": {"template": ".", "verbatim": "*.toml"}}, "inside the template"),
        ({"solver": {"output": "../u.npy"}}, "inside the run's copy"),
        ({"solver": {"timeout": 0}}, "solver.timeout"),
        ({"solver": {"time_out": 1}}, "Did you mean 'timeout'"),
        ({"solver": {"dims": "x,x"}}, "distinct"),
        ({"parameters": {"b": 1}}, "would change nothing"),
        ({"sweep": {"time": [1, 2]}}, "cannot name a parameter"),
        ({"grid": {"points": [3]}}, r"has no \[grid\]"),
    ],
    ids=json.dumps,
)
def test_mistakes_are_refused_before_any_run(change, message):
    shell_study("")
    with pytest.raises(DaskRomError, match=message):
        simulate(write_study().replace(**change))
    assert not calls()
    assert not Path("s.zarr").exists()


def test_output_with_a_parameter_in_it_must_still_be_written():
    study = shell_study("true", output="u.csv", dims=None)
    Path("case/u.csv").write_text("x,u\n0,{{a}}\n1,2\n")
    with pytest.raises(DaskRomError, match="u.csv is the template's own file"):
        simulate(study)


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_a_command_and_ingest_make_the_same_snapshots_of_the_same_files(in_turn):
    # The second run saves more often, and at other times. The values are linear in time.
    steps = {0.1: [0, 0.5, 1], 2: [0, 0.1, 0.2, 0.3, 0.7, 0.8, 1]}
    for a, times in steps.items():
        Path(f"case/a{a}").mkdir(parents=True)
        for time in times:
            np.savez(f"case/a{a}/t{time}.npz", u=a + time * X, w=1j * time * X)
    study = shell_study(
        "cp a{{a}}/* .", output="t{time}.npz", variables=["u", "w"], dims="x", resample=True
    )
    simulate(study, points=[{"a": 0.1}])
    made = simulate(study)
    read = dask_rom.ingest(
        "case/a{a}/t{time}.npz", "t.zarr", variables=["u", "w"], dims="x", resample=True
    )
    xr.testing.assert_equal(made, read)
    np.testing.assert_allclose(made.u[1], 2 + np.outer(steps[0.1], X), rtol=1e-14)
    np.testing.assert_allclose(made.w_imag[1], np.outer(steps[0.1], X), rtol=1e-14)


@pytest.mark.parametrize(
    ("other", "message"), [(np.ones(4, "f4"), "Its fields are"), (np.ones(3), "double precision")]
)
def test_a_run_that_is_unlike_the_store_fails(other, message):
    study = shell_study("cp {{a}}.npy u.npy", dims="x")
    np.save("case/0.1.npy", np.ones(3, "f4"))
    np.save("case/2.npy", other)
    simulate(study, points=[{"a": 0.1}])
    with pytest.raises(DaskRomError, match=message):
        simulate(study)


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_what_a_run_has_after_the_stores_last_time_does_not_count():
    study = shell_study(
        "cp {{a}}.npz u.npz",
        output="u.npz",
        variables=["u"],
        dims="time,x",
        coords={"time": "t"},
        resample=True,
    )
    np.savez("case/0.1.npz", t=[0, 0.5, 1], u=[[1.0], [2], [3]])
    np.savez("case/2.npz", t=[0, 1, 1.2], u=[[1.0], [5], [np.nan]])
    simulate(study, points=[{"a": 0.1}])
    assert simulate(study).u[1].values.ravel().tolist() == [1, 3, 5]
