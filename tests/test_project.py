"""The project's own files are valid, and the source keeps the rules that no linter knows."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter

import pytest
import yaml

import dask_rom
from tests.support import ROOT, waves

MODULES = {path: ast.parse(path.read_text()) for path in ROOT.glob("dask_rom/**/*.py")}


@pytest.mark.parametrize(
    ("file", "schema"),
    [("CITATION.cff", "citation-file-format"), (".github/workflows/ci.yml", "github-workflows")],
)
def test_a_file_follows_its_schema(file, schema):
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", f"vendor.{schema}"]
    result = subprocess.run([*check, "--default-filetype", "yaml", ROOT / file], text=True)
    assert result.returncode == 0


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == dask_rom.__version__


def test_a_class_name_has_one_meaning():
    nodes = (node for module in MODULES.values() for node in module.body)
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_constant_has_a_line_of_its_own():
    assert not [
        f"{path}:{node.lineno}"
        for path, module in MODULES.items()
        for node in module.body
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple)
    ]


def test_no_modules_import_each_other_in_a_circle():
    def imported(node):
        return {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}

    graph = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): set().union(
            *(imported(node) for node in ast.walk(module) if isinstance(node, ast.ImportFrom))
        )
        for path, module in MODULES.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # or raises, with the circle
    assert order.index("dask_rom.errors") < order.index("dask_rom.cli.main")


def test_predicting_imports_nothing_that_only_a_fit_needs(tmp_path):
    dask_rom.fit(waves()).save(model := tmp_path / "model.zarr")
    command = [sys.executable, "-X", "importtime", "-m", "dask_rom", "predict", model, "a=1.3"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "xarray" in imported
    assert not imported & {"distributed", "dask.array", "matplotlib", "scipy.stats"}
