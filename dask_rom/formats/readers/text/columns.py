"""The columns of numbers in a text export, under their headings."""

import io
import re
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rom.errors import InputError
from dask_rom.formats.readers.known_layout import axis_called
from dask_rom.formats.readers.text.delimited import (
    NUMBER,
    Cells,
    TextTable,
    check_decimal_marks,
    split_table,
    to_number,
)
from dask_rom.formats.readers.text.tables import check_header
from dask_rom.headings import split_heading

#: The header is sought in this many lines; NumPy then reads the rest, some 20 times faster.
_HEAD_LINES = 200
#: Enough of a file's end to hold many rows, whose last numbers show how long one usually is.
_TAIL_CHARACTERS = 100_000
_MISSING = {"", "na", "n/a", "#n/a", "null"}
_COMPLEX = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?([-+][\d.]+(e[-+]?\d+)?)?[ij]", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Columns:
    """Each column's values, or None for one of text; and the headings, if there are any."""

    header: list[str] | None
    values: list[np.ndarray | None]
    notes: list[str] = field(default_factory=list)


def read_columns(text: str) -> Columns:
    """Parse delimited text. An empty cell is NaN."""
    columns = _read_plain(text) or _read_any(text)
    check_header(columns.header or [])
    return replace(columns, notes=[*columns.notes, *_cut_number_notes(text)])


def _read_plain(text: str) -> Columns | None:
    """Read a long file that has only plain numbers below its header; None for any other."""
    *head, rest = text.split("\n", _HEAD_LINES)
    if len(head) < _HEAD_LINES:
        return None
    try:
        table = split_table("\n".join(head))
        body = io.StringIO("\n".join([*head[table.rows[0][0] - 1 :], rest]))
        delimiter = table.delimiter.strip(" ") or None
        matrix = np.loadtxt(body, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:  # the slow way reads it, or names the line
        return None
    if matrix.shape[1] != len(table.rows[0][1]):
        return None
    return Columns(table.header, list(matrix.T), table.notes)


def _read_any(text: str) -> Columns:
    table = split_table(text)
    _check_not_cut(table)
    if table.header is None and len(table.rows) > 1:
        first, second = (cells[0] for _, cells in table.rows[:2])
        if _is_number(second) and axis_called(split_heading(first).name):  # as in t,0.1,0.2,0.3
            table = replace(table, header=table.rows[0][1], rows=table.rows[1:])
    columns = [table.column(i) for i in range(len(table.rows[0][1]))]
    is_numeric = [any(_is_number(cell) for _, cell in cells) for cells in columns]
    numeric = [cells for cells, flag in zip(columns, is_numeric, strict=True) if flag]
    check_decimal_marks([cell for cells in numeric for cell in cells])
    names = table.header or [f"column {i + 1}" for i in range(len(columns))]
    values = [
        _numbers(name, cells) if flag else None
        for name, cells, flag in zip(names, columns, is_numeric, strict=True)
    ]
    return Columns(table.header, values, table.notes)


def _check_not_cut(table: TextTable) -> None:
    number, cells = table.rows[-1]
    if len(table.rows) > 1 and not cells[-1] and all(row[-1] for _, row in table.rows[:-1]):
        raise InputError(
            f"The last row, on line {number}, is cut short. If its last cell is masked, write NaN."
        )


def _cut_number_notes(text: str) -> list[str]:
    """Point out a file that seems to stop within a number, as that of a killed solver does."""
    lines = text[-_TAIL_CHARACTERS:].split("\n")[1:]
    *earlier, last = [re.split(r"[\s,;]", line.strip())[-1].lstrip("+-") for line in lines] or [""]
    lengths = [len(cell) for cell in earlier if NUMBER.fullmatch(cell)]
    if text[-1:].isspace() or not NUMBER.fullmatch(last) or len(last) >= min(lengths, default=0):
        return []
    return [
        f"It stops without a line break, and its last number, {last}, is shorter than those above. "
        "If the file was cut short, that number is wrong."
    ]


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def _numbers(name: str, cells: Cells) -> np.ndarray:
    values: list[complex] = []
    for place, cell in cells:
        if NUMBER.fullmatch(cell):
            values.append(to_number(cell))
        elif cell.lower() in _MISSING:
            values.append(np.nan)
        elif _COMPLEX.fullmatch(cell):
            values.append(complex(cell[:-1] + "j"))
        else:
            raise InputError(f"On {place}, {name} is {cell!r:.40}, not a number.")
    return np.array(values)
