"""COMSOL's spreadsheet exports, whose headings are like ``T (K) @ t=0.5, k=2``."""

import csv
import re
from dataclasses import replace

from dask_rom.errors import InputError
from dask_rom.formats.readers.text.columns import Columns, read_columns
from dask_rom.formats.readers.text.delimited import NUMBER, to_number

_UNIT = r"\((?:[^()]|\([^()]*\))*\)"
#: A value's unit is told from the next heading by what follows: that has a unit or an @ itself.
_SETTING = r"[\w.]+=[^\s,;]+(?: (?![\w.]+=)[^\s,;@]++(?! [(@]))?"
_HEADING = re.compile(rf"\S+(?: {_UNIT})?(?: @ (?:\d+: )?{_SETTING}(?:[,;] ?{_SETTING})*)?")
_STATED = re.compile(r"%\s*([A-Z][a-z]+(?: unit)?)[:,;\t][\s,]*(.*)")
#: As a program saves it that puts every cell in quotes.
_QUOTED_COMMENT = re.compile(r'^"(%[^"\n]*)"', re.MULTILINE)
_OTHER_FORMS = re.compile(r"^%\s*(Grid|Coordinates|Elements|Data)\b[^:\n]*$", re.MULTILINE)


def is_comsol(text: str) -> bool:
    """Return whether text begins as COMSOL's exports do."""
    start = _QUOTED_COMMENT.sub(r"\1", text[:2000])
    return bool(
        re.match(r"\s*(?:(?:%|sep=).*\n\s*){0,3}%\s*(Model|Version|Dimension)[:,;\t]", start)
    )


def read_comsol(text: str) -> tuple[Columns, int]:
    """Return the columns, and how many of the first hold the positions of the nodes."""
    text = _QUOTED_COMMENT.sub(r"\1", text)
    if form := _OTHER_FORMS.search(text):
        raise InputError(f"It has a {form[1]} section. Export it with the format Spreadsheet.")
    lines = text.split("\n")
    count = next((i for i, line in enumerate(lines) if not re.match(r"\s*(%|sep=|$)", line)), 0)
    comments = [line.strip() for line in lines[:count] if line.strip()]
    stated = {
        m[1]: m[2].replace('"', "") for line in comments[:-1] if (m := _STATED.fullmatch(line))
    }
    columns = read_columns("\n" * count + "\n".join(lines[count:]))
    rows = next(len(values) for values in columns.values if values is not None)
    if (nodes := stated.get("Nodes", "").strip(",; ")).isdecimal() and int(nodes) != rows:
        raise InputError(f"It has {rows} rows, but its header says {nodes}.")
    header = columns.header or _headings(comments[-1].strip("% ,;"), len(columns.values))
    dimension = stated.get("Dimension", "").strip(",; ")
    positions = int(dimension) if dimension.isdecimal() and "Nodes" in stated else 0
    if unit := stated.get("Length unit", "").strip(",; "):
        header = [f"{name} [{unit}]" if i < positions else name for i, name in enumerate(header)]
    return replace(columns, header=header), positions


def split_settings(heading: str) -> tuple[str, dict[str, tuple[float, str]]]:
    """Part ``T (K) @ t=0.5 s, k=2`` into ``T (K)``, and each setting's value and unit."""
    name, _, listed = heading.partition(" @ ")
    settings = {}
    for item in re.split(r"[,;]\s*", re.sub(r"^\d+: ", "", listed)) if listed else ():
        key, _, given = item.partition("=")
        value, _, unit = given.strip().partition(" ")
        if not NUMBER.fullmatch(value):
            raise InputError(f"In the heading {heading!r}, {item!r} is not like k=2.")
        settings[key.strip()] = (to_number(value), unit.strip())
    return name.strip(), settings


def _headings(line: str, width: int) -> list[str]:
    """Split the last comment. Long headings have only one space between them."""
    by_commas: list[str] = []
    for cell in next(csv.reader([line], skipinitialspace=True), []):
        if by_commas and " @ " in by_commas[-1] and re.fullmatch(r"[\w.]+=[^@]*", cell):
            by_commas[-1] += f", {cell}"
        else:
            by_commas.append(cell)
    by_gaps = re.split(r"\s{2,}|\t", line)
    by_form = [heading for part in by_gaps for heading in _HEADING.findall(part)]
    for headings in (by_gaps, by_commas, by_form, line.split(";")):
        if len(headings) == width and all(heading.count("@") < 2 for heading in headings):
            return [heading.strip() for heading in headings]
    raise InputError(f"Cannot find a heading for each of its {width} columns in {line!r:.200}.")
