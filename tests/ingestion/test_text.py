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
