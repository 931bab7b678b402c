"""The manual's code and commands run, and its references are complete."""

import doctest
import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import scipy.io
import typer.main

import dask_rom
from dask_rom.cli.main import app
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def write_sample_files():
    """Make the files that the page on ingesting speaks of."""
    reynolds, times = np.arange(100, 600, 100), np.arange(3)
    values = 1 + np.sin(reynolds[:, None, None] / 500 + times[:, None] * np.arange(8) / 9)
    nodes, triangles = np.array([[0.0, 1, 0, 1], [0, 0, 1, 1]]), np.array([[0, 1, 2], [1, 2, 3]])
    for name, array in {
        "all": values,
        "nodes": nodes,
        "triangles": triangles,
        "area": [1, 2, 2, 1],
    }.items():
        np.save(name, array)
    Path("table.csv").write_text("\n".join(["Re", *map(str, reynolds)]))
    scipy.io.savemat("burgers.mat", {"usol": values[0].T, "x": np.arange(8), "t": times})
    for run, number in enumerate(reynolds):
        with h5py.File(f"run{run}_Re{number}.h5", "w") as file:
            file["flow/u"], file["flow/p"], file.attrs["Re"] = values[run], values[0], number
        Path(f"Re{number}").mkdir()
        for time in times:
            points, data = np.pad(nodes.T, [(0, 0), (0, 1)]), {"u": values[run, time, :4]}
            meshio.Mesh(points, {"triangle": triangles}, data).write(f"Re{number}/t{time}.vtu")


def blocks(page):
    return re.findall(
        r"^```(python|console|toml)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_code_and_commands_run(page, cli, workdir):
    write_sample_files()
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path(text.split()[1]).write_text(text)
        else:
            for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
                program, *words = shlex.split(command)
                if program == "python":
                    script = [sys.executable, ROOT / words[0], *words[1:]]
                    printed = subprocess.check_output(script, text=True)
                else:
                    assert program == "dask-rom"
                    assert (printed := cli(*words).out)
                assert not lines_not_printed(shown, printed.replace(f"{workdir}/", "")), printed


def lines_not_printed(shown, printed):
    """Return the lines of a page that no printed line matches, in words and in numbers to 5 %."""

    def parts(line):
        number = r"\d+\.?\d*(?:e[-+]\d+)?"
        return re.sub(number, "0", line).split(), [float(x) for x in re.findall(number, line)]

    found = [parts(line) for line in printed.splitlines()]
    return [
        line
        for line in shown.splitlines()
        for words, numbers in [parts(line)]
        if line.strip("… ")
        if not any(w == words and np.allclose(n, numbers, rtol=0.05, atol=0) for w, n in found)
    ]


def test_a_wrong_number_or_word_on_a_page_is_noticed():
    shown = "error 1.00e-03 in 14 runs\n…\nerror 2.00e-03 in 14 runs\nmiss 1.00e-03 in 14 runs"
    assert lines_not_printed(shown, "error  1.02e-03 in 14 runs") == shown.splitlines()[2:]


def public_objects():
    objects = {name: getattr(dask_rom, name) for name in dask_rom.__all__ if name != "__version__"}
    methods = {name: item for name, item in vars(dask_rom.Model).items() if name[0] != "_"}
    return objects | {f"Model.{name}": item for name, item in methods.items() if callable(item)}


@pytest.mark.parametrize("name", public_objects())
def test_each_public_object_has_an_example_that_runs(name, workdir):
    text = inspect.getdoc(public_objects()[name])
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert (failed, attempted > 1) == (0, True)


@pytest.mark.parametrize(
    "page",
    [*PAGES, ROOT / "deploy/README.md", ROOT / "benchmarks/README.md", ROOT / "CONTRIBUTING.md"],
    ids=lambda page: page.name,
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_reference_names_every_option_and_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    commands = typer.main.get_command(app).commands
    flags = {
        flag for command in commands.values() for option in command.params for flag in option.opts
    }
    public = [
        name for name in (*dask_rom.__all__, *vars(dask_rom.Model)) if not name.startswith("_")
    ]
    for name in (*commands, *public, *(flag for flag in flags if flag.startswith("--"))):
        assert re.search(rf"[` ]{name}[` ]", reference), name
    assert all(getattr(dask_rom, name).__doc__ for name in dask_rom.__all__)


def test_ci_runs_the_readmes_test_command():
    [command] = re.findall(r"^python3 .*pytest.*$", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert command in (ROOT / ".ci/run").read_text().splitlines()


@pytest.mark.slow
def test_the_demo_predicts_a_real_pattern_in_little_space(cli, workdir):
    assert "comparison.png" in cli("run", "demo", "--out", "demo").out
    test = dask_rom.open_snapshots("demo/test.zarr")
    assert test.u.isel(time=-1).std() > 0.1
    assert dask_rom.load("demo/model.zarr").validate(test).pattern_error.max() < 1e-2
    assert sum(path.stat().st_size for path in workdir.rglob("*")) < 300e6
