"""Tables of parameters, as people, programs and spreadsheets save them."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dask_rom.errors import InputError, warn
from dask_rom.formats.readers.text import records
from dask_rom.formats.readers.text.delimited import (
    INDEX_COLUMNS,
    NUMBER,
    Cells,
    TextTable,
    check_decimal_marks,
    split_table,
    to_number,
)
from dask_rom.headings import Heading, split_headings
from dask_rom.store.location import Location, concurrently
from dask_rom.text import decode

#: A table is read whole, and a larger file is data that was named by mistake.
MAX_BYTES = 100_000_000
#: Of files that hold parameters and never fields.
TABLE_SUFFIXES = (*records.DOCUMENT_SUFFIXES, *records.WORKBOOK_SUFFIXES)

_FILE_COLUMNS = {"file", "filename", "file name", "file_name", "files", "path"}
_NOTE_COLUMNS = {"comment", "comments", "date", "description", "label", "note", "notes", "remarks"}
_ALMOST_A_NUMBER = re.compile(r"[-+($€£']*[.,]?\d")
#: What stands before the number in a row's label, as in ``#3`` or ``case_03``.
_LABEL = re.compile(r"^(#|[A-Za-z][A-Za-z_ #-]*(?=\d+$))")
_TRUTH = {"true": 1.0, "yes": 1.0, "on": 1.0, "false": 0.0, "no": 0.0, "off": 0.0}


class _NoSuchColumnError(InputError):
    """A table lacks a column that was asked for, which another sheet may have."""


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers or of names, and the file that each row belongs to if the table says."""

    columns: dict[str, np.ndarray]
    files: list[str] | None = None
    #: The column of run numbers, if there is one.
    runs: np.ndarray | None = None
    #: Whether a column that numbers the rows is out of order.
    is_shuffled: bool = False
    has_header: bool = True
    #: By column, those that are headed with a unit.
    headings: dict[str, Heading] = field(default_factory=dict)
    #: Each row's own file, if there is one beside each run.
    sources: list[Location] | None = None
    #: What is left out, in sentences.
    notes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def units(self) -> dict[str, str]:
        """The units of the columns that state one."""
        return {name: heading.unit for name, heading in self.headings.items() if heading.unit}


def read_table(location: Location, names: Sequence[str] | None = None) -> Table:
    """Read delimited text, a workbook, JSON, YAML, TOML or ``.npy``, and warn of what is left out.

    `names` picks columns, whatever their case; or names them, if the table has no header.
    """
    data = _content(location)
    with _naming(location):
        table = _parse(data, location.suffix, names)
    for note in table.notes:
        warn(f"{location}: {note}")
    return table


def read_cells(location: Location) -> dict[str, Cells]:
    """Read each column of a table as text, under its heading. Cells may be empty, or words."""
    data = _content(location)
    with _naming(location):
        if location.suffix in records.DOCUMENT_SUFFIXES:
            rows = _records(data, location.suffix) or []
            return _columns_of(rows, [f"row {i + 1}" for i in range(len(rows))])
        data, notes = _as_text(data, location.suffix, _split_with_header)
        header, split = _split_with_header(data)
    for note in (*notes, *split.notes):
        warn(f"{location}: {note}")
    return {name: split.column(i) for i, name in enumerate(header)}


def _split_with_header(data: bytes) -> tuple[list[str], TextTable]:
    text, encoding_is_certain = decode(data, "The table")
    split = split_table(text)
    if split.header is None:
        raise InputError("There is no header. Add one that names the columns.")
    check_header(split.header)
    cells = (cell for _, row in split.rows for cell in row)
    _check_code_page([*split.header, *cells], encoding_is_certain)
    return split.header, split


def read_rows(locations: Sequence[Location], names: Sequence[str] | None = None) -> Table:
    """Read a table whose rows are small files, each with the parameters of one run."""
    found = concurrently(_only_row, locations, locations[0])
    for location, (_, notes) in zip(locations, found, strict=True):
        for note in notes:
            warn(f"{location}: {note}")
    columns = _columns_of([row for row, _ in found], [str(location) for location in locations])
    table = _from_columns(columns, names, is_strict=False)
    for note in table.notes:
        warn(f"{locations[0]} and its like: {note}")
    return replace(table, files=None, sources=list(locations))


def parse_table(data: bytes, names: Sequence[str] | None = None) -> Table:
    """Parse delimited text. Titles, comments and blank rows are skipped."""
    text, encoding_is_certain = decode(data, "The table")
    split = split_table(text)
    header = split.header
    if header is None:
        count = len(split.rows[0][1])
        if names is None or len(names) != count:
            raise InputError(f"There is no header. Add one, or name the {count} columns (--names).")
        header = list(names)
    check_header(header)
    table = _from_columns({name: split.column(i) for i, name in enumerate(header)}, names)
    texts = [*table.columns, *table.units.values(), *(table.files or ())]
    texts += [name for one in table.columns.values() if one.dtype.kind == "U" for name in one]
    _check_code_page(texts, encoding_is_certain)
    return replace(table, has_header=split.header is not None, notes=[*split.notes, *table.notes])


def check_header(header: Sequence[str]) -> None:
    """Raise unless each column has a name of its own. The first may have none."""
    if repeated := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(f"The header repeats {repeated[0]!r}.")
    if "" in header[1:]:
        raise InputError(f"Column {header.index('', 1) + 1} has no name in the header.")


def _content(location: Location) -> bytes:
    if not location.impatient.exists():
        raise InputError(f"There is no file {location}.")
    if location.size() > MAX_BYTES:
        raise InputError(f"{location} is larger than {MAX_BYTES} bytes, too large for a table.")
    return location.read() or b""


@contextmanager
def _naming(location: Location) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def _parse(data: bytes, suffix: str, names: Sequence[str] | None) -> Table:
    if suffix == ".npy":
        return _from_npy(data, names)
    if suffix in records.DOCUMENT_SUFFIXES:
        rows = _records(data, suffix) or []
        return _from_columns(_columns_of(rows, [f"row {i + 1}" for i in range(len(rows))]), names)
    text, notes = _as_text(data, suffix, partial(parse_table, names=names))
    table = parse_table(text, names)
    return replace(table, notes=[*notes, *table.notes])


def _as_text(data: bytes, suffix: str, parse: Callable[[bytes], object]) -> tuple[bytes, list[str]]:
    """Return a workbook's first sheet that holds a table, with a note; or else the data itself."""
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError(f"A {suffix} file is not read. Save it as .xlsx or CSV.")
    if suffix not in records.WORKBOOK_SUFFIXES:
        return data, []
    sheets, problems = records.sheets_as_text(data), []
    # A cover with a version or a date on it can be parsed too.
    for title, text in sorted(sheets.items(), key=lambda sheet: not _is_like_a_table(sheet[1])):
        try:
            parse(text.encode())
        except InputError as error:
            problems.append(f"In the sheet {title!r}: {error}")
            if _is_like_a_table(text) and not isinstance(error, _NoSuchColumnError):
                raise InputError(problems[-1]) from None  # a typo must not lead to another sheet
            continue
        others = ", ".join(repr(other) for other in sheets if other != title)
        return text.encode(), [f"Only the sheet {title!r} is read, and not {others}."] * bool(
            others
        )
    raise InputError(" ".join(problems))


def _is_like_a_table(sheet: str) -> bool:
    """Return whether most of a sheet's rows are mostly numbers, unlike a cover's."""
    rows = [
        [cell for cell in line.split(";") if cell] for line in sheet.split("\n") if line.strip(";")
    ]
    numeric = [2 * sum(bool(NUMBER.fullmatch(cell)) for cell in row) > len(row) for row in rows]
    return 2 * sum(numeric) >= len(rows)


def _check_code_page(texts: Iterable[str], encoding_is_certain: bool) -> None:
    if not encoding_is_certain and not "".join(texts).isascii():
        raise InputError("A name has accents in an unknown code page. Save the table as UTF-8.")


def _records(data: bytes, suffix: str) -> list[records.Record] | None:
    """Read a document, or lines of settings; None for other text. Comments may have any accents."""
    text, encoding_is_certain = decode(data, "It")
    text = text.replace("\xa0", " ")
    if suffix in records.DOCUMENT_SUFFIXES:
        rows = records.read_records(text, suffix)
    elif settings := records.read_settings(text):
        rows = [settings]
    else:
        return None
    _check_code_page((name + row[name] for row in rows for name in row), encoding_is_certain)
    return rows


def _only_row(location: Location) -> tuple[records.Record, Sequence[str]]:
    data, notes = _content(location), list[str]()
    with _naming(location):
        rows = _records(data, location.suffix)
        if rows is None:
            text, encoding_is_certain = decode(data, "It")
            notes = (split := split_table(text)).notes
            if split.header is None:
                raise InputError("It names no parameter. Write lines such as Re = 100.")
            check_header(split.header)
            rows = [dict(zip(split.header, cells, strict=True)) for _, cells in split.rows]
            if [name.lower() for name in split.header[1:]] == ["value"]:
                rows = [{name: value for _, (name, value) in split.rows}]
            _check_code_page(rows[0], encoding_is_certain)
        if len(rows) != 1:
            raise InputError(f"It has {len(rows)} rows, but a file beside a run must have one.")
    return rows[0], notes


def _columns_of(rows: Sequence[records.Record], places: Sequence[str]) -> dict[str, Cells]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {
        name: [(place, row.get(name, "")) for place, row in zip(places, rows, strict=True)]
        for name in names
    }


def _from_columns(
    columns: dict[str, Cells], names: Sequence[str] | None, *, is_strict: bool = True
) -> Table:
    """Choose the parameters among columns of text, and convert them."""
    headings = split_headings(list(columns))
    if names is None:
        chosen = {h.name: h for h in headings if _is_parameter(h.name, columns[h.text], is_strict)}
    else:
        chosen = {name: _heading_called(name, headings) for name in names}
    if not chosen:
        raise InputError(f"None of the columns {', '.join(columns)} is a parameter.")
    values = {name: _values(name, columns[heading.text]) for name, heading in chosen.items()}
    numeric = (chosen[name].text for name, one in values.items() if one.dtype.kind != "U")
    check_decimal_marks([cell for text in numeric for cell in columns[text]])
    others = {h.name: columns[h.text] for h in headings if h not in chosen.values()}
    file_column = next((name for name in columns if name.lower() in _FILE_COLUMNS), None)
    amounts = {h.name for h in headings if h.unit}  # as ID (mm) is an inner diameter
    indexes = {
        name.lower(): numbers
        for name, cells in others.items()
        if name.lower() in INDEX_COLUMNS and name not in amounts
        if (numbers := _row_numbers(name, cells)) is not None
    }
    left_out = {
        name: cells
        for name, cells in others.items()
        if names is None and name != file_column and name.lower() not in indexes
        if not is_strict or any(cell for _, cell in cells)
    }
    return Table(
        values,
        [cell for _, cell in columns[file_column]] if file_column else None,
        indexes.get("run"),
        any((np.diff(numbers) <= 0).any() for numbers in indexes.values()),
        headings={name: h for name, h in chosen.items() if name != h.text and h.name != h.text},
        notes=[_why_left_out(name, cells) for name, cells in left_out.items()],
    )


def _row_numbers(name: str, cells: Cells) -> np.ndarray | None:
    """Return the numbers that label the rows. Labels such as low1 and high1 are names instead."""
    bare = [(place, _LABEL.sub("", cell)) for place, cell in cells]
    words = {match[0].lower() for _, cell in cells if (match := _LABEL.match(cell))}
    is_numbering = len(words) <= 1 and all(NUMBER.fullmatch(cell) for _, cell in bare)
    numbers = _numbers(name, bare) if is_numbering else None
    is_amount = numbers is not None and name.lower() != "run" and (numbers % 1).any()
    return None if is_amount else numbers


def _heading_called(name: str, headings: Sequence[Heading]) -> Heading:
    exact = [h for h in headings if name in (h.text, h.name)]
    alike = [h for h in headings if name.lower() in (h.text.lower(), h.name.lower())]
    if not alike:
        known = ", ".join(heading.text for heading in headings)
        raise _NoSuchColumnError(f"There is no column {name!r}, only {known}.")
    return (exact or alike)[-1]


def _is_parameter(name: str, cells: Cells, is_strict: bool) -> bool:
    """Leave out notes. A column that is empty, or like "12%", is kept so as to fail aloud."""
    if name.lower() in _FILE_COLUMNS | INDEX_COLUMNS | _NOTE_COLUMNS:
        return False
    # Settings hold dates and versions, which begin like numbers.
    return any(NUMBER.fullmatch(cell) for _, cell in cells) or (
        is_strict and all(_ALMOST_A_NUMBER.match(cell) for _, cell in cells if cell)
    )


def _is_truth(cells: Cells) -> bool:
    return all(cell.lower() in _TRUTH for _, cell in cells)


def _why_left_out(name: str, cells: Cells) -> str:
    if name.lower() in _NOTE_COLUMNS:
        return (
            f"The column {name!r} is left out, as notes. List it in --names if it is a parameter."
        )
    if all(NUMBER.fullmatch(cell) for _, cell in cells):
        return f"The column {name!r} is left out, as an index. List it in --names if it is none."
    if _is_truth(cells):
        return f"The true/false column {name!r} is left out. List it in --names to use it as 1/0."
    return (
        f"The column {name!r} is left out, as it has no number. List it in --names (names=) to use "
        "it as a category."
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
    return Table(dict(zip(names, columns, strict=True)), has_header=False)


def _values(name: str, column: Cells) -> np.ndarray:
    """Return numbers; or a category's names, unless any is or all are like a number with a slip."""
    texts = [cell for _, cell in column]
    is_amount = any(map(NUMBER.fullmatch, texts)) or all(map(_ALMOST_A_NUMBER.match, texts))
    is_category = all(texts) and not (is_amount or _is_truth(column))
    return np.array(texts) if is_category else _numbers(name, column)


def _numbers(name: str, column: Cells) -> np.ndarray:
    if _is_truth(column):
        return np.array([_TRUTH[cell.lower()] for _, cell in column])
    for place, cell in column:
        if not NUMBER.fullmatch(cell) or not np.isfinite(to_number(cell)):
            raise InputError(f"On {place}, {name} is {cell!r:.40}, not a finite number.")
    return np.array([to_number(cell) for _, cell in column])
