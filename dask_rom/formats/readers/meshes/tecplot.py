"""Checking that a Tecplot file is whole. VTK fills a short one with zeros, or never returns."""

import math
import re
from pathlib import Path

from dask_rom.formats.readers.meshes.messages import Unreadable

_NUMBERS_LINE = re.compile(r"\s*[-+]?\.?\d")
_CORNERS = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}


def check_tecplot(path: Path) -> None:
    """Raise unless each zone has as many numbers as its header promises."""
    preamble = ""
    headers: list[str] = []
    counts: list[int] = []
    with path.open(encoding="utf-8", errors="replace") as file:
        for line in file:
            if line.startswith("#!TDV"):
                raise Unreadable("VTK reads only Tecplot's text format. Save it as text")
            if line.lstrip().startswith("#"):
                continue
            if re.match(r"\s*ZONE\b", line, re.IGNORECASE):
                headers.append(line)
                counts.append(0)
            elif not headers:
                preamble += line
            elif _NUMBERS_LINE.match(line):
                if "*" in line:
                    raise Unreadable("VTK misreads repeat counts such as 3*0.0. Write them out")
                counts[-1] += len(line.replace(",", " ").split())
            elif not counts[-1]:
                headers[-1] += line
    listed = re.search(r"VARIABLES\s*=(.*?)(?:^\s*\w+[^\n\"]*=|\Z)", preamble, re.I | re.S | re.M)
    if not listed or not headers:
        raise Unreadable("it lacks Tecplot's VARIABLES or ZONE line")
    variables = len(re.findall(r'"[^"]*"|[^\s,"]+', listed[1]))
    for number, (header, count) in enumerate(zip(headers, counts, strict=True), 1):
        needed = _needed(re.sub(r'"[^"]*"', "", header).upper(), variables)
        if count < needed:
            raise Unreadable(f"it is cut short: zone {number} has {count} of {needed} numbers")
    times = {found for header in headers for found in _entries(header.upper(), "SOLUTIONTIME")}
    if len(set(map(float, times))) > 1:
        raise Unreadable("its zones are at several times, which VTK ignores. Save a file per time")


def _needed(header: str, variables: int) -> int:
    """Return how many numbers a zone has at least."""
    if re.search("VARSHARELIST|CONNECTIVITYSHAREZONE|PASSIVEVARLIST", header):
        raise Unreadable("VTK misreads zones that share their data. Save them without sharing")
    if nodes := _entries(header, "N|NODES"):
        points, cells = int(nodes[0]), int((_entries(header, "E|ELEMENTS") or ["0"])[0])
        corners = next((n for shape, n in _CORNERS.items() if shape in header), 0)
    else:
        sizes = [int(size) for size in _entries(header, "I|J|K")]
        points, cells, corners = math.prod(sizes), math.prod(max(1, n - 1) for n in sizes), 0
    centred = 0
    for ranges in re.findall(r"\[([\d\s,-]+)\]\s*=\s*CELLCENTERED", header):
        for first, last in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", ranges):
            centred += int(last or first) - int(first) + 1
    centred = centred or header.count("CELLCENTERED")
    return (variables - centred) * points + (centred + corners) * cells


def _entries(header: str, keys: str) -> list[str]:
    return re.findall(rf"\b(?:{keys})\s*=\s*([-+.\dE]+)", header)
