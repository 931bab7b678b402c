"""Parameters in files that are not delimited text: JSON, YAML, TOML, settings and workbooks."""

import csv
import io
import json
import re
import tomllib
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

from dask_rom.errors import InputError, require_module
from dask_rom.formats.readers.text.delimited import NUMBER

DOCUMENT_SUFFIXES = (".json", ".jsonl", ".yaml", ".yml", ".toml")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
#: YAML's aliases and a workbook's compression let a small file stand for billions of values.
_MOST_VALUES = 5_000_000
_SETTING = re.compile(
    r"\s*(?P<name>[^\W\d][^=:,;\s]*(?: \[[^]]*\])?)(?:\s*[=:]\s*|\s+)(?P<value>\S.*)"
)
#: What parts ``Pr = 0.7, Ma = 2``, as in a Fortran namelist; but not within quotes.
_NEXT_SETTING = re.compile(r"""[,;]\s*(?=[^\W\d]\w*\s*=[^"']*(?:"[^"]*"[^"']*|'[^']*'[^"']*)*$)""")
_VALUE_AND_UNIT = re.compile(r"(\S+?)\s*(?:\[(.+)\]|\s([^\d\s.,+-].*|1/.+))")

#: One run's values, as text, by their headings.
Record = dict[str, str]


def read_records(text: str, suffix: str) -> list[Record]:
    """Return the runs that a JSON, YAML or TOML document lists, or the one that it describes."""
    try:
        rows = _rows(_parse(text, suffix))
        budget = iter(range(_MOST_VALUES))
        return _with_short_names([dict(_flat(row, (), budget)) for row in rows])
    except RecursionError:
        raise InputError("It is nested too deeply.") from None


def read_settings(text: str) -> Record | None:
    """Return lines such as ``Re = 100``, ``Re: 100`` or ``nu 0.01;``; None if it is a table."""
    text = re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)
    lines = [re.split(r"[#%!]\s|^\s*[#%!]|//", line)[0].strip() for line in text.split("\n")]
    lines = [line for line in lines if line and not re.fullmatch(r"\[.*\]|&\w+|[/{}]|\w+", line)]
    lines = [part for line in lines for part in _NEXT_SETTING.split(line)]
    matches = [match for line in lines if (match := _SETTING.fullmatch(line))]
    if not matches or len(matches) < len(lines):
        return None
    record: Record = {}
    for match in matches:
        name, value = match["name"], match["value"].rstrip(";, ").strip("\"'")
        value = re.sub(r"^(\w+\s+)?\[[-\d\s]+\]\s*", "", value)  # OpenFOAM's dimensions
        if (parts := _VALUE_AND_UNIT.fullmatch(value)) and NUMBER.fullmatch(parts[1]):
            name, value = f"{name} [{parts[2] or parts[3]}]", parts[1]
        if record.setdefault(name, value) != value:
            raise InputError(f"{name} is given twice, as {record[name]} and as {value}.")
    return record


def sheets_as_text(data: bytes) -> dict[str, str]:
    """Return each sheet of a workbook that has cells, as text with semicolons."""
    openpyxl = require_module("openpyxl", "excel", "Reading an Excel workbook")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that hold no values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets}
    except InputError:
        raise
    except Exception as error:  # zip, XML and openpyxl each have their own
        raise InputError(f"Not an Excel workbook that can be read: {error}.") from None
    texts = {title: _delimited(rows) for title, rows in sheets.items() if any(map(any, rows))}
    if not texts:
        raise InputError("The workbook is empty.")
    return texts


def _delimited(rows: list[list[str]]) -> str:
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";", lineterminator="\n")
    writer.writerows([*row[margin:], ""] for row in rows)  # so even one column shows the delimiter
    return text.getvalue()


def _sheet_rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs declare too few rows
    rows, count = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append([" ".join(_text(value).split()) for value in row])
        if (count := count + len(row)) > _MOST_VALUES:
            raise InputError(f"A sheet has more than {_MOST_VALUES} cells.")
    return rows


def _parse(text: str, suffix: str) -> Any:
    import yaml  # dask needs it too

    try:
        if suffix == ".toml":
            return tomllib.loads(text)
        if suffix in (".yaml", ".yml"):
            return yaml.load(text, yaml.BaseLoader)  # all as text: YAML takes 010 for 8
        if suffix == ".jsonl":
            return [_json(line) for line in text.split("\n") if line.strip()]
        return _json(text)
    except (ValueError, yaml.YAMLError) as error:
        raise InputError(f"Not valid {suffix[1:].upper()}: {error}") from None


def _json(text: str) -> Any:
    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if repeated := [key for key, n in Counter(key for key, _ in pairs).items() if n > 1]:
            raise ValueError(f"{repeated[0]!r} is given twice.")
        return dict(pairs)

    return json.loads(text, object_pairs_hook=distinct)


def _rows(document: Any) -> list[dict[str, Any]]:
    """Return a mapping per run, from any of the usual ways to write a table."""
    if isinstance(document, list) and document and all(isinstance(r, dict) for r in document):
        return document
    if not isinstance(document, dict) or not document:
        raise InputError(
            'Expected a list of runs, as [{"a": 1}, {"a": 2}], or of columns, as {"a": [1, 2]}.'
        )
    values = list(document.values())
    lists = [v for v in values if isinstance(v, list) and v and isinstance(v[0], dict)]
    if len(lists) == 1:  # {"title": ..., "runs": [...]}: the rest holds for every run
        shared = {name: value for name, value in document.items() if value is not lists[0]}
        return [shared | row for row in _rows(lists[0])]
    if all(isinstance(value, list) for value in values):
        if len({len(value) for value in values}) > 1 or not values[0]:
            raise InputError(
                f"The lists {', '.join(document)} must be equally long, and not empty."
            )
        return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
    is_table = all(
        isinstance(value, dict) and value.keys() == values[0].keys() and "value" not in value
        for value in values
    )
    if is_table and all(key.isdecimal() for key in values[0]):  # as pandas writes its columns
        return [{"index": k} | {name: document[name][k] for name in document} for k in values[0]]
    if is_table and len(values) > 1:
        key = "run" if all(name.isdecimal() for name in document) else "file"
        return [{key: name} | row for name, row in document.items()]
    return [document]


def _flat(
    value: Any, path: tuple[str, ...], budget: Iterator[int]
) -> Iterator[tuple[tuple[str, ...], str]]:
    if next(budget, None) is None:
        raise InputError(f"It has more than {_MOST_VALUES} values.")
    if isinstance(value, list):
        for i, item in enumerate(value):
            yield from _flat(item, (*path[:-1], f"{path[-1]}_{i}"), budget)
    elif not isinstance(value, dict):
        yield path, _text(value)
    elif path and "value" in value and value.keys() <= {"value", "unit", "units"}:
        unit = value.get("unit", value.get("units"))
        name = f"{path[-1]} [{unit}]" if unit and isinstance(unit, str) else path[-1]
        yield from _flat(value["value"], (*path[:-1], name), budget)
    else:
        for key, item in value.items():
            yield from _flat(item, (*path, str(key)), budget)


def _with_short_names(rows: list[dict[tuple[str, ...], str]]) -> list[Record]:
    """Name a nested value by its own key, or by its whole path if that key is not unique."""
    counts = Counter(path[-1] for path in {path for row in rows for path in row})
    return [
        {path[-1] if counts[path[-1]] == 1 else ".".join(path): text for path, text in row.items()}
        for row in rows
    ]


def _text(value: Any) -> str:
    return "" if value is None else str(value)
