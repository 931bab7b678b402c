"""Tables of parameters, as people and spreadsheets save them."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_rom.errors import InputError
from dask_rom.formats.readers.delimited import NUMBER, split_table
from dask_rom.store.location import Location
from dask_rom.text import decode

MAX_BYTES = 100_000_000

_FILE_COLUMNS = {"file", "filename", "file name", "file_name", "files", "path"}
_INDEX_COLUMNS = {
    "",
    "#",
    "case",
    "id",
    "idx",
    "index",
    "no",
    "no.",
    "nr",
    "row",
    "run",
    "unnamed: 0",
}
_NOTE_COLUMNS = {"comment", "comments", "date", "description", "label", "note", "notes", "remarks"}
_ALMOST_A_NUMBER = re.compile(r"[-+($€£']*[.,]?\d")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

#: A column: each cell's line number and text.
Cells = list[tuple[int, str]]


@dataclass(frozen=True, eq=False)
class Table:
    """Numeric columns, and the file that each row belongs to if the table says."""

    columns: dict[str, np.ndarray]
    files: list[str] | None = None
    #: The column of run numbers, if there is one.
    runs: np.ndarray | None = None
    #: Whether a column that numbers the rows is out of order.
    is_shuffled: bool = False
    has_header: bool = True

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


def read_table(location: Location, names: Sequence[str] | None = None) -> Table:
    """Read a CSV, TSV or ``.npy`` table.

    `names` picks columns, whatever their case; or names them, if the table has no header.
    """
    if not location.impatient.exists():
        raise InputError(f"There is no file {location}.")
    if location.size() > MAX_BYTES:
        raise InputError(f"{location} is larger than {MAX_BYTES} bytes, too large for parameters.")
    data = location.read() or b""
    try:
        return _from_npy(data, names) if location.suffix == ".npy" else parse_table(data, names)
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def parse_table(data: bytes, names: Sequence[str] | None = None) -> Table:
    """Parse delimited text. Titles, comments and blank rows are skipped."""
    text, encoding_is_certain = decode(data, "The table")
    header, rows = split_table(text)
    has_header = header is not None
    if header is None:
        count = len(rows[0][1])
        if names is None or len(names) != count:
            raise InputError(f"There is no header. Add one, or name the {count} columns (--names).")
        header = list(names)
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(f"The header repeats {repeated[0]!r}.")
    if "" in header[1:]:
        raise InputError(f"Column {header.index('', 1) + 1} has no name in the header.")
    columns = {name: [(number, row[i]) for number, row in rows] for i, name in enumerate(header)}
    chosen = _chosen_columns(columns, names)
    file_column = next((name for name in header if name.lower() in _FILE_COLUMNS), None)
    files = [cell for _, cell in columns[file_column]] if file_column else None
    if not encoding_is_certain and not "".join([*chosen, *(files or ())]).isascii():
        raise InputError("A name has accents in an unknown code page. Save the table as UTF-8.")
    _check_decimal_marks([cell for cells in chosen.values() for cell in cells])
    indexes = {
        name.lower(): _numbers(name, cells)
        for name, cells in columns.items()
        if name.lower() in _INDEX_COLUMNS and name not in chosen
        if all(NUMBER.fullmatch(cell) for _, cell in cells)
    }
    is_shuffled = any((np.diff(numbers) <= 0).any() for numbers in indexes.values())
    values = {name: _numbers(name, cells) for name, cells in chosen.items()}
    return Table(values, files, indexes.get("run"), is_shuffled, has_header)


def _from_npy(data: bytes, names: Sequence[str] | None) -> Table:
    try:
        values = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except (EOFError, ValueError) as error:
        raise InputError(f"Not a plain NumPy array: {error}.") from None
    if values.dtype.kind not in "fiu" or values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"Expected real numbers with a row per run, not {values.dtype} {values.shape}."
        )
    columns = values.reshape(len(values), -1).T.astype(float)
    names = names or [f"mu{i}" for i in range(len(columns))]
    if len(set(names)) != len(columns):
        raise InputError(f"There are {len(columns)} columns, but the names {', '.join(names)}.")
    return Table(dict(zip(names, columns, strict=True)), has_header=False)


def _chosen_columns(columns: dict[str, Cells], names: Sequence[str] | None) -> dict[str, Cells]:
    if names is not None:
        lowered = {name.lower(): cells for name, cells in columns.items()}
        if absent := [name for name in names if name.lower() not in lowered]:
            raise InputError(f"There is no column {absent[0]!r}, only {', '.join(columns)}.")
        return {name: columns.get(name) or lowered[name.lower()] for name in names}
    # A column of notes is left out. One that is empty, or like "12%", is not: it fails aloud.
    chosen = {
        name: cells
        for name, cells in columns.items()
        if name.lower() not in _FILE_COLUMNS | _INDEX_COLUMNS | _NOTE_COLUMNS
        and (
            any(NUMBER.fullmatch(cell) for _, cell in cells)
            or all(_ALMOST_A_NUMBER.match(cell) for _, cell in cells if cell)
        )
    }
    if not chosen:
        raise InputError(f"None of the columns {', '.join(columns)} is a parameter.")
    return chosen


def _check_decimal_marks(cells: Cells) -> None:
    """Raise where a point or comma might separate thousands."""
    commas, points = ([item for item in cells if mark in item[1]] for mark in ",.")
    if commas and points:
        (one, comma), (other, point) = commas[0], points[0]
        raise InputError(
            f"Line {one} has {comma!r} and line {other} has {point!r}. Use one decimal mark, "
            "and no thousands separators."
        )
    if commas and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        number, cell = commas[0]
        raise InputError(
            f"On line {number}, {cell!r} may be a decimal or thousands. Use a decimal point."
        )


def _numbers(name: str, column: Cells) -> np.ndarray:
    values = []
    for number, cell in column:
        plain = cell.lower().replace(",", ".").replace("d", "e")
        if not NUMBER.fullmatch(cell) or not np.isfinite(float(plain)):
            raise InputError(f"On line {number}, {name} is {cell!r:.40}, not a finite number.")
        values.append(float(plain))
    return np.array(values)
