"""Fields in text files, and parameters in other files than CSV."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dask_rom import DaskRomError, DaskRomWarning, ingest

pytestmark = pytest.mark.usefixtures("workdir")

V = np.random.default_rng(0).random((3, 4, 70))
T, X = np.arange(4) / 4, np.linspace(0, 1, 70)
LONG = pd.DataFrame(
    [(i, 10 * i + 5, T[k], X[n], V[i, k, n]) for i, k, n in np.ndindex(V.shape)],
    columns=["run", "Re", "t [s]", "x", "dx/dt [m/s]"],
)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
@pytest.mark.parametrize("arrangement", ["shuffled", "no run column", "file per run", "per step"])
def test_a_row_for_each_node_at_each_time(arrangement, options):
    source, more = "all.csv", {}
    if arrangement == "shuffled":
        LONG.sample(frac=1, random_state=0).to_csv(source, index=False, **options)
    elif arrangement == "no run column":
        LONG.drop(columns="run").to_csv(source, **options)
    else:
        keys = ["run", "t [s]"] if arrangement == "per step" else ["run"]
        for number, (_, rows) in enumerate(LONG.groupby(keys)):
            rows.drop(columns="run").to_csv(f"r{number}.csv", index=False, **options)
        source, more = "r*.csv", {"attributes": ["Re"], "each_file": "time" if keys[1:] else None}
    snapshots = ingest(source, "s.zarr", **more).sortby("x")
    assert list(snapshots.data_vars) == ["dx/dt"]
    np.testing.assert_array_equal(snapshots["dx/dt"], V)
    assert (snapshots.Re.values.tolist(), snapshots.time.values.tolist()) == ([5, 15, 25], [*T])
    assert (snapshots["dx/dt"].units, snapshots.time.units) == ("m/s", "s")


def test_a_row_per_time_and_any_name(cli):
    Path("a.csv").write_text("Time,[OH],dx/dt,dy/dt,state\n0,1,2,3,cold\n0.5,4,5,6,hot\n")
    with pytest.warns(DaskRomWarning, match="left out: state"):
        snapshots = ingest("a.csv", "s.zarr")
    assert snapshots["[OH]"].values.tolist() == [[1, 4]]
    chosen = ingest("a.csv", "t.zarr", variables=["[OH]", "dx/dt"])
    assert list(chosen.data_vars) == ["[OH]", "dx/dt"]
    with pytest.raises(DaskRomError, match="'time' names two things"):
        ingest("a.csv", "u.zarr", variables={"time": "[OH]"})
    assert "dask-rom ingest" in cli("info", "a.csv").out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x,u\n0,0,1\n0,1,2\n1,0,3\n", "that at 1 has 1"),
        ("t,x,u\n0,0,1\n0,1,2\n1,0,3\n1,2,4\n", "nodes differ"),
        ("t,u\n0,1\n0,2\n1,3\n1,4\n", "several rows for one time"),
        ("x,u\n0,1\n1,2\n0,3\n1,4\n", "start over every 2 rows"),
        ("x,u\n0,1\n1,oops\n", "line 3, u is 'oops'"),
        ("x,u,v\n0,1,2\n1,2", "cut short"),
        ("% Model: a\n% Dimension: 1\n% Nodes: 3\n% x  u\n0 1\n1 2\n", "2 rows, but its header"),
        ("% Model: a\n% Dimension: 1\n% Grid\n0 1\n% Data\n1 2\n", "format Spreadsheet"),
    ],
)
def test_text_that_does_not_fill_a_grid_is_refused(text, message):
    Path("a.txt").write_text(text)
    with pytest.raises(DaskRomError, match=message):
        ingest("a.txt", "s.zarr")


@pytest.mark.parametrize(("gap", "unit"), [("    ", ""), (" ", ""), (" ", " m/s"), (",", "")])
def test_comsol_with_times_and_a_sweep(gap, unit):
    keys = list(np.ndindex(3, 4))
    headings = [
        f"{name} @ t={T[k]}, U={i + 1}{unit}"
        for i, k in keys
        for name in ("T (K)", "ht.k (W/(m*K))")
    ]
    matrix = np.transpose([X, -X, *(sign * V[key] for key in keys for sign in (1, -1))])
    stated = {"Model": "a.mph", "Dimension": 2, "Nodes": 70, "Length unit": "mm"}
    header = [*(f"{k}:{gap}{v}" for k, v in stated.items()), gap.join(["X", "Y", *headings])]
    np.savetxt("a.txt", matrix, delimiter=gap, header="\n".join(header), comments="% ")
    snapshots = ingest("a.txt", "s.zarr")
    np.testing.assert_array_equal([snapshots["T"], -snapshots["ht.k"]], [V, V])
    np.testing.assert_array_equal(snapshots.y, -X)
    assert (snapshots.U.values.tolist(), snapshots.time.values.tolist()) == ([1, 2, 3], [*T])
    assert (snapshots["ht.k"].units, snapshots.x.units) == ("W/(m*K)", "mm")


@pytest.mark.parametrize("header", ["", ",".join(f"V{i}" for i in range(70))])
def test_a_matrix_with_a_row_per_run(header):
    np.savetxt("a.csv", V[:, 0], delimiter=",", header=header, comments="")
    options = {"variables": ["data"], "dims": "run,feature", "parameters": {"a": [1, 2, 3]}}
    np.testing.assert_array_equal(ingest("a.csv", "s.zarr", **options).data, V[:, 0])


def test_a_row_per_time_under_a_header_of_positions():
    pd.DataFrame(V[0], pd.Index(T, name="t"), X).to_csv("a.csv")
    snapshots = ingest("a.csv", "s.zarr")
    np.testing.assert_array_equal(snapshots.data, V[:1])
    assert (snapshots.time.values.tolist(), snapshots.x.values.tolist()) == ([*T], [*X])


def write_runs(pattern="run{}.npy"):
    for i in range(3):
        Path(pattern.format(i + 9)).parent.mkdir(exist_ok=True)
        np.save(pattern.format(i + 9), V[i])


def write_workbook(path):
    book = openpyxl.Workbook()
    for row in [["My sweep"], [], ["inlet [m/s]", "b"], [1.5, 4], [2.5, 5], [3.5, 6]]:
        book.active.append([None, *row])
    book.save(path)


ROWS = [{"inlet [m/s]": i + 1.5, "b": i + 4} for i in range(3)]
TABLES = {
    "p.xlsx": write_workbook,
    "records.json": lambda path: path.write_text(json.dumps({"runs": ROWS})),
    "columns.json": lambda path: path.write_text(json.dumps(pd.DataFrame(ROWS).to_dict("list"))),
    "pandas.json": lambda path: pd.DataFrame(ROWS).to_json(path),
    "files.json": lambda path: path.write_text(
        json.dumps({f"run{i + 9}": ROWS[i] for i in (2, 0, 1)})
    ),
    "p.yaml": lambda path: path.write_text(
        "".join(f"- inlet: {{value: {i + 1}5e-1, unit: m/s}}\n  b: {i + 4}\n" for i in range(3))
    ),
    "p.txt": lambda path: path.write_text("inlet b\n[m/s] [-]\n1.5 4\n2.5 5\n3.5 6\n"),
}


def check_parameters(snapshots):
    assert (snapshots.inlet.values.tolist(), snapshots.b.values.tolist()) == (
        [1.5, 2.5, 3.5],
        [4, 5, 6],
    )
    assert (snapshots.inlet.attrs, snapshots.b.attrs) == ({"units": "m/s"}, {})
    np.testing.assert_array_equal(snapshots.data, V)


@pytest.mark.parametrize("name", TABLES)
def test_parameters_and_their_units_from_any_table(name):
    write_runs()
    TABLES[name](Path(name))
    check_parameters(ingest("run*.npy", "s.zarr", dims="time,x", parameters=name))


@pytest.mark.parametrize(
    ("runs", "beside", "given", "text"),
    [
        ("d/r{}.npy", "d/r{}.json", "*.json", '{{"flow": {{"inlet [m/s]": {}, "b": {}}}}}'),
        ("r{}.npy", "in_{}.txt", "in_*.txt", "# input\ninlet = {} m/s\nb: {}  # more\n"),
        ("c{}/u.npy", "c{}/params.toml", "params.toml", '"inlet [m/s]" = {}\nb = {}\n'),
        ("c{}/u.npy", "c{}/p.csv", "c*/p.csv", "inlet (m/s),b\n{},{}\n"),
    ],
)
def test_parameters_from_a_file_beside_each_run(runs, beside, given, text):
    write_runs(runs)
    for i in range(3):
        Path(beside.format(i + 9)).write_text(text.format(i + 1.5, i + 4))
    options = {"dims": "time,x", "parameters": given}
    check_parameters(ingest(runs.format("*"), "s.zarr", **options))
    Path(beside.format(10)).unlink()
    with pytest.raises(DaskRomError, match="10.*has no file of parameters"):
        ingest(runs.format("*"), "t.zarr", **options)


def test_columns_that_are_left_out_are_named_and_truth_can_be_chosen():
    write_runs()
    Path("p.csv").write_text("a,closure,heated\n1,A,True\n2,B,false\n3,A,TRUE\n")
    options = {"dims": "time,x", "parameters": "p.csv"}
    with pytest.warns(DaskRomWarning) as caught:
        ingest("run*.npy", "s.zarr", **options)
    assert ["'closure'" in str(caught[0].message), "--names" in str(caught[1].message)] == [
        True
    ] * 2
    chosen = ingest("run*.npy", "t.zarr", names=["a", "heated"], **options)
    assert chosen.heated.values.tolist() == [1, 0, 1]


def test_a_store_whose_parameter_is_a_whole_heading_is_continued():
    write_runs()
    ingest("run9.npy", "s.zarr", dims="time,x", parameters={"T [K]": [1]})
    Path("p.csv").write_text("T [K]\n1\n2\n3\n")
    snapshots = ingest("run*.npy", "s.zarr", dims="time,x", parameters="p.csv")
    assert snapshots["T [K]"].values.tolist() == [1, 2, 3]


def test_a_comment_in_a_code_page_does_no_harm():
    write_runs()
    text = "# Läufe\n" + "".join(f"- inlet [m/s]: {i + 1.5}\n  b: {i + 4}\n" for i in range(3))
    Path("p.yaml").write_bytes(text.encode("cp1252"))
    check_parameters(ingest("run*.npy", "s.zarr", dims="time,x", parameters="p.yaml"))


def test_info_describes_a_table_and_a_study_with_a_command(cli):
    TABLES["p.xlsx"](Path("p.xlsx"))
    assert "inlet [m/s], b, with 3 rows" in cli("info", "p.xlsx").out
    Path("case").mkdir()
    Path("s.toml").write_text(
        '[solver]\ntemplate = "case"\ncommand = ["touch", "it ran"]\noutput = "u.npy"\n'
        "[sweep]\nnu = [1, 2, 3]\n"
    )
    assert "touch 'it ran'" in cli("info", "s.toml").out
    assert json.loads(cli("info", "s.toml", "--json").out)["study"]["runs"] == 3
    assert not list(Path().rglob("it ran"))


@pytest.mark.parametrize("again", [[1, 2, 4], [0.5, 1.5, 4], [3, 4]])
def test_a_restart_that_writes_on_in_the_same_file(again):
    with Path("a.csv").open("w") as file:
        for a, times in ((1, range(4)), (2, again)):
            file.writelines(["step,t,a\n", *(f"{10 * t},{t},{a}\n" for t in times)])
    earlier = [t for t in range(4) if t < again[0]]
    with pytest.warns(DaskRomWarning) as caught:
        snapshots = ingest("a.csv", "s.zarr")
    assert any(f"{4 - len(earlier)} earlier rows" in str(item.message) for item in caught)
    assert snapshots.time.values.tolist() == earlier + again
    assert snapshots.a.values.tolist() == [[1] * len(earlier) + [2] * len(again)]


@pytest.mark.parametrize("times", [[3, 2, 1, 0], [2, 3, 0, 1], [0, 2, 1]])
def test_rows_out_of_order_are_no_restart(times):
    Path("a.csv").write_text("t,a\n" + "".join(f"{t},{10 * t}\n" for t in times))
    assert ingest("a.csv", "s.zarr").a.values.tolist() == [[10 * t for t in sorted(times)]]


def test_an_orbit_has_its_positions_as_fields():
    Path("a.csv").write_text("t,x,y,z\n0,1,2,3\n0.5,4,5,3\n")
    snapshots = ingest("a.csv", "s.zarr")
    assert snapshots.time.values.tolist() == [0, 0.5]
    assert [snapshots[name].values.tolist() for name in "xyz"] == [[[1, 4]], [[2, 5]], [[3, 3]]]


def test_several_settings_on_a_line():
    for k in (1, 2):
        np.save(f"run{k}.npy", k * X)
        Path(f"run{k}.nml").write_text(f"&flow\n Pr = 0.{k}, Ma = {k}; s = 'a, Re = 3',\n/\n")
    with pytest.warns(DaskRomWarning, match="'s' is left out"):
        snapshots = ingest("run*.npy", "s.zarr", dims="x", parameters="run*.nml")
    assert (snapshots.Pr.values.tolist(), snapshots.Ma.values.tolist()) == ([0.1, 0.2], [1, 2])
    assert "Re" not in snapshots.coords


@pytest.mark.parametrize(
    "table", ["run,a\n1,10\n2,20\n3,30\n", "file,a\nrun1.npy,10\nrun2.npy,20\nrun3.npy,30\n"]
)
def test_a_row_whose_run_left_no_file_is_named(table):
    for k in (1, 3):
        np.save(f"run{k}.npy", k * X)
    Path("p.csv").write_text(table)
    with pytest.warns(DaskRomWarning, match="left out: a=20"):
        snapshots = ingest("run{run}.npy", "s.zarr", dims="x", parameters="p.csv")
    assert snapshots.a.values.tolist() == [10, 30]


def test_points_in_other_units_than_the_models_are_refused(cli):
    np.save("all.npy", np.outer([1, 2, 3], X))
    for name, unit in (("p.csv", "m/s"), ("other.csv", "cm/s")):
        Path(name).write_text(f"inlet [{unit}]\n1\n2\n3\n")
    cli("ingest", "all.npy", "s.zarr", "--dims", "run,x", "--parameters", "p.csv")
    cli("fit", "s.zarr", "m.zarr")
    cli("predict", "m.zarr", "--points", "p.csv")
    error = cli("predict", "m.zarr", "--points", "other.csv", "--out", "p.npz", status=1).err
    assert "inlet" in error and "cm/s" in error
    assert not Path("p.npz").exists()


def test_a_restarted_path_is_told_from_nodes_that_lack_times():
    Path("a.csv").write_text("t,x,v\n0,1,1\n1,2,1\n2,3,1\n0.5,7,2\n3,8,2\n")
    with pytest.warns(DaskRomWarning, match="restart"):
        assert ingest("a.csv", "s.zarr").x.values.tolist() == [[1, 7, 8]]
    Path("b.csv").write_text("t,x,v\n0,1,1\n1,1,1\n2,1,1\n1,7,2\n2,7,2\n")
    with pytest.raises(DaskRomError, match="equally many rows"):
        ingest("b.csv", "t.zarr")


def test_a_file_that_stops_within_a_number():
    text = "x,u\n0,1.25e-03\n1,-2.50e-03\n2,3.75e-03"
    Path("whole.csv").write_text(text)
    assert ingest("whole.csv", "s.zarr").u.values[0, -1] == 3.75e-3
    Path("cut.csv").write_text(text[:-1])
    with pytest.warns(DaskRomWarning, match="cut.csv.*3.75e-0, is shorter"):
        ingest("cut.csv", "t.zarr")
