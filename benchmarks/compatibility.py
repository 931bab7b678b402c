"""Each release's own tests, examples and manual, run against this checkout.

Private names may move, so the old tests' imports of them are pointed at their present homes. Every
test that still fails must be accounted for in compatibility.toml.
"""

import ast
import difflib
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).parent.parent
ACCOUNTS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())


def homes_of_names():
    """Return for each name at the top of a module, and for each module, where it is today."""
    homes = defaultdict(list)
    for path in sorted(ROOT.glob("dask_rom/**/*.py")):
        package = ".".join(path.relative_to(ROOT).parent.parts)
        homes[path.stem].append(package)
        for name in re.findall(
            r"^(?:def |class )?(\w+)(?:\(|:| =)", path.read_text(), re.MULTILINE
        ):
            homes[name].append(f"{package}.{path.stem}")
    return homes


def with_present_names(text, homes):
    for old, new in ACCOUNTS["renamed"].items():
        text = re.sub(old, new, text)
    lines = text.split("\n")
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("dask_rom."):
            imports = []
            for alias in node.names:
                nearest = difflib.get_close_matches(node.module, homes[alias.name], 1, cutoff=0)
                gone = f"{alias.asname or alias.name} = None"
                imports.append(
                    f"from {nearest[0]} import {ast.unparse(alias)}" if nearest else gone
                )
            blanks = [""] * (node.end_lineno - node.lineno)
            lines[node.lineno - 1 : node.end_lineno] = [
                " " * node.col_offset + "; ".join(imports),
                *blanks,
            ]
    return "\n".join(lines)


def check_out(release, folder):
    """Put a release's files in a folder, with this checkout's package in place of its own."""
    archive = subprocess.check_output(["git", "archive", release], cwd=ROOT)
    subprocess.run(["tar", "-x", "--exclude=dask_rom"], input=archive, cwd=folder, check=True)
    (folder / "dask_rom").symlink_to(ROOT / "dask_rom")
    shutil.copy(ROOT / "tests/s3_server.py", folder / "tests")  # it knows today's SeaweedFS
    homes = homes_of_names()
    for path in folder.glob("tests/**/*.py"):
        path.write_text(with_present_names(path.read_text(), homes))


def old_tests(bench):
    for release, accounted in ACCOUNTS["releases"].items():
        # The tests' own folder needs a short path, since SLURM keeps sockets in it.
        with bench.folder(5) as folder, tempfile.TemporaryDirectory() as short:
            check_out(release, folder)
            options = ["-n", "2", "-m", "", "--junitxml=results.xml", "--basetemp", short]
            subprocess.run(
                [sys.executable, "-m", "pytest", *options], cwd=folder, stdout=sys.stderr
            )
            cases = list(ElementTree.parse(folder / "results.xml").iter("testcase"))
        failed = [case for case in cases if {"failure", "error"} & {part.tag for part in case}]
        names = {re.match(r"\w+", case.get("name"))[0] for case in failed}
        known = {name for group in accounted for name in group["tests"]}
        skipped = sum(case.find("skipped") is not None for case in cases)
        detail = f"of {len(cases)}; {skipped} skipped"
        bench.report(f"{release}: tests that fail", len(failed), detail=detail)
        detail = ", ".join(sorted(names - known))
        bench.report("… and are not accounted for", len(names - known), at_most=0, detail=detail)
        bench.report(
            "… accounted for, but pass", len(known - names), detail=", ".join(known - names)
        )


CASES = [old_tests]
