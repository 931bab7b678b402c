"""Tables of parameters, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_rom.errors import InputError, unknown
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
_NUMBER = re.compile(
    r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE | re.ASCII
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
#: The comma comes after those that go with decimal commas; None is any run of spaces.
_DELIMITERS = ("\t", ";", "|", ",", None)

Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """Numeric columns, and the file that each row belongs to if the table says."""

    columns: dict[str, np.ndarray]
    files: list[str] | None = None
    #: The column of run numbers, if there is one.
    runs: np.ndarray | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


def read_table(location: Location, names: Sequence[str] | None = None) -> Table:
    """Read a CSV, TSV or ``.npy`` table.

    `names` picks columns, whatever their case; or names them, if the table has no header.
    """
    if not location.impatient.names():
        raise InputError(f"There is no file {location}.")
    if location.attempt("read", lambda fs, path: fs.size(path)) > MAX_BYTES:
        raise InputError(f"{location} is larger than {MAX_BYTES} bytes, too large for parameters.")
    data = location.read() or b""
    try:
        return _from_npy(data, names) if location.suffix == ".npy" else parse_table(data, names)
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def parse_table(data: bytes, names: Sequence[str] | None = None) -> Table:
    """Parse delimited text. Titles, comments and blank rows are skipped."""
    text, encoding_is_certain = decode(data, "The table")
    lines = enumerate(text.replace("\u2212", "-").replace("\xa0", " ").split("\n"), 1)
    header, rows = _split([(number, line) for number, line in lines if line.strip(' \t;,|"')])
    if header is None:
        if names is None or len(names) != len(rows[0][1]):
            raise InputError(
                f"There is no header. Add one, or name the {len(rows[0][1])} columns with --names."
            )
        header = list(names)
    cells = {name: [(number, row[i]) for number, row in rows] for i, name in enumerate(header)}
    if len({name.lower() for name in header if name}) < sum(map(bool, header)) and len(cells) < len(
        header
    ):
        raise InputError(f"The header repeats a name: {', '.join(header)}.")
    files = next((column for name, column in cells.items() if name.lower() in _FILE_COLUMNS), None)
    numeric = {
        name: column
        for name, column in cells.items()
        if column is not files and any(_NUMBER.fullmatch(cell) for _, cell in column)
    }
    chosen = _chosen_columns(cells, numeric, names)
    if (
        not encoding_is_certain
        and not "".join([*chosen, *(cell for _, cell in files or ())]).isascii()
    ):
        raise InputError("A name has accents in an unknown code page. Save the table as UTF-8.")
    _check_decimal_marks([cell for column in chosen.values() for cell in column])
    runs = next((column for name, column in numeric.items() if name.lower() == "run"), None)
    return Table(
        {name: _numbers(name, column) for name, column in chosen.items()},
        files and [cell for _, cell in files],
        None if runs is None else _numbers("run", runs),
    )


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
    return Table(dict(zip(names, columns, strict=True)))


def _split(lines: list[tuple[int, str]]) -> tuple[list[str] | None, list[Row]]:
    """Return the header and data rows, by the delimiter that makes the most sense of them."""
    readings = [_read_with(lines, delimiter) for delimiter in _DELIMITERS]
    usable = [(above, rows) for above, rows in readings if rows]
    if not usable:
        raise InputError("There is no row of numbers.")

    def merit(reading: tuple[list[Row], list[Row]]) -> tuple[bool, bool, int]:
        above, rows = reading
        widths = {len(row) for _, row in rows}
        has_header = bool(above) and len(above[-1][1]) == len(rows[0][1])
        is_cut_wrongly = any(mark in cell for _, row in rows for cell in row for mark in ";\t")
        return not is_cut_wrongly, has_header, len(rows) * (len(widths) == 1)

    above, rows = max(usable, key=merit)
    width = len(above[-1][1]) if above else len(rows[0][1])
    for number, row in rows:
        if len(row) > width or (len(row) < width and len(row) < len(rows[0][1])):
            raise InputError(f"Line {number} has {len(row)} values, where {width} are expected.")
    if len(above) > 1 and width > 1 and len(above[-2][1]) == width and all(above[-2][1][1:]):
        raise InputError(
            f"Both line {above[-2][0]} and line {above[-1][0]} look like the header. Keep one."
        )
    padded = [(number, row + [""] * (width - len(row))) for number, row in rows]
    return (above[-1][1] if above else None), padded


def _read_with(lines: list[tuple[int, str]], delimiter: str | None) -> tuple[list[Row], list[Row]]:
    """Return the rows above the data, and the data."""
    rows: list[Row] = []
    comment: list[Row] = []
    for number, line in lines:
        is_comment = re.match(r"\s*(#(?![,;\t])|%|//|sep=)", line)
        text = line[is_comment.end() :] if is_comment else line
        try:
            [cells] = csv.reader(
                [text.strip() if delimiter is None else text],
                delimiter=delimiter or " ",
                skipinitialspace=True,
            )
        except csv.Error as error:
            raise InputError(f"Cannot read line {number}: {error}.") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if not is_comment:
            rows.append((number, cells))
        elif not rows:
            comment = [(number, cells)]  # numpy.savetxt writes its header as a comment
    has_numbers = [any(map(_NUMBER.fullmatch, cells)) for _, cells in rows]
    # A title may hold a number too; the data begins after the last wide row without one.
    width = max(
        (len(cells) for (_, cells), has in zip(rows, has_numbers, strict=True) if has), default=0
    )
    first = next(
        (
            i
            for i, (_, cells) in enumerate(rows)
            if has_numbers[i] and not _is_title(rows[i:], has_numbers[i:], width)
        ),
        len(rows),
    )
    return rows[:first] or comment, rows[first:]


def _is_title(rows: list[Row], has_numbers: list[bool], width: int) -> bool:
    is_followed_by_header = any(not has for has in has_numbers[1:4]) and any(has_numbers[2:5])
    return (
        is_followed_by_header
        and not all(_NUMBER.fullmatch(cell) for cell in rows[0][1])
        and len(rows[0][1]) < width
    )


def _chosen_columns(
    cells: dict[str, list[tuple[int, str]]],
    numeric: dict[str, list[tuple[int, str]]],
    names: Sequence[str] | None,
) -> dict[str, list[tuple[int, str]]]:
    if names is None:
        for name, column in cells.items():  # "12%" or "3 m" is not a note, and must not vanish
            if name not in numeric and name.lower() not in _FILE_COLUMNS | _INDEX_COLUMNS:
                if all(re.match(r"[-+(\$€£']*[.,]?\d", cell) for _, cell in column):
                    _numbers(name, column)
        chosen = {
            name: column for name, column in numeric.items() if name.lower() not in _INDEX_COLUMNS
        }
        if not chosen:
            raise InputError(f"None of the columns {', '.join(cells)} is a parameter.")
        return chosen
    lowered = {name.lower(): column for name, column in cells.items()}
    for name in names:
        if name not in cells and name.lower() not in lowered:
            raise unknown("column", name, cells)
    return {name: cells.get(name) or lowered[name.lower()] for name in names}


def _check_decimal_marks(cells: list[tuple[int, str]]) -> None:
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


def _numbers(name: str, column: list[tuple[int, str]]) -> np.ndarray:
    values = []
    for number, cell in column:
        plain = cell.lower().replace(",", ".").replace("d", "e")
        if not _NUMBER.fullmatch(cell) or not np.isfinite(float(plain)):
            raise InputError(f"On line {number}, {name} is {cell!r:.40}, not a finite number.")
        values.append(float(plain))
    return np.array(values)
