"""Finding the header and the rows in delimited text."""

import csv
import re
from dataclasses import dataclass

from dask_rom.errors import InputError
from dask_rom.formats.readers.text.fortran import FORTRAN_NUMBER, JOINT, to_float
from dask_rom.headings import is_bracketed, is_unit, split_heading

NUMBER = re.compile(
    rf"[-+]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|{FORTRAN_NUMBER}|[-+]?(nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)
#: Headings of columns that number or label the rows.
INDEX_COLUMNS = frozenset(
    {"", "#", "case", "id", "idx", "index", "no", "no.", "nr", "row", "run", "unnamed: 0"}
)
#: Not a column named "#", nor a spreadsheet's error value such as #N/A.
_COMMENT = re.compile(r'\s*(#(?![,;\t]|N/A|[A-Z/0]+[!?]|#+([,;\t]|$))|%|//|"?sep=)')
_LABEL = re.compile(r"\s*#\d+\s*[,;\t| ]")
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t| ]))"(?:[^"]|"")*+"')
_OPENING_QUOTE = re.compile(r'(?:^|[,;\t|]) *"')
_SUMMARY_ROWS = {"total", "totals", "sum", "mean", "average"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

#: A line's number, and its cells.
Row = tuple[int, list[str]]
_Line = tuple[int, str]
#: A column: each cell's place, such as "line 3", and its text.
Cells = list[tuple[str, str]]


@dataclass(frozen=True)
class TextTable:
    """The header, if there is one, and the data rows, all of one width."""

    header: list[str] | None
    rows: list[Row]
    delimiter: str
    #: Sentences on lines that could have been read in two ways.
    notes: list[str]

    def column(self, index: int) -> Cells:
        """Return a column's cells."""
        return [(f"line {number}", cells[index]) for number, cells in self.rows]


def split_table(text: str) -> TextTable:
    """Split text into cells. A row of units joins the header, as in ``T [K]``."""
    lines = _lines(text.replace("\u2212", "-").replace("\xa0", " "))
    plain = [line for _, line in lines if not _COMMENT.match(line) or _LABEL.match(line)]
    delimiter = _delimiter(plain)
    above, rows, notes = _rows(lines, delimiter)
    if delimiter == "," and above and len(above[-1][1]) == 1:  # then the commas are decimal
        delimiter = " "
        above, rows, notes = _rows(lines, delimiter)
    if not rows:
        raise InputError("There is no row of numbers.")
    width = len(above[-1][1]) if above else max(len(cells) for _, cells in rows)
    _check_above_header(above, rows[0][1], delimiter)
    for number, cells in rows:
        if cells and cells[0].lower().rstrip(":") in _SUMMARY_ROWS:
            raise InputError(f"Line {number} is a summary ({cells[0]}), not a run. Delete it.")
        if len(cells) > width or (len(cells) < width and delimiter == " "):
            raise InputError(f"Line {number} has {len(cells)} values, where {width} are expected.")
    padded = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    return TextTable(above[-1][1] if above else None, padded, delimiter, notes)


def to_number(cell: str) -> float:
    """Return the value of a cell that `NUMBER` matches."""
    return to_float(cell.replace(",", "."))


def check_decimal_marks(cells: Cells) -> None:
    """Raise where a point or comma might separate thousands."""
    commas, points = ([item for item in cells if mark in item[1]] for mark in ",.")
    if commas and points:
        (one, comma), (other, point) = commas[0], points[0]
        raise InputError(
            f"There is {comma!r} on {one}, and {point!r} on {other}. Use one decimal mark, "
            "and no thousands separators."
        )
    if commas and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        place, cell = commas[0]
        raise InputError(
            f"On {place}, {cell!r} may be a decimal or thousands. Use a decimal point."
        )


def _lines(text: str) -> list[_Line]:
    """Return the lines that are not blank. A quoted cell with line breaks stays in one line."""
    lines, numbered = [], enumerate(text.split("\n"), 1)
    for number, line in numbered:
        parts = [line]
        is_open = (
            '"' in line
            and not _COMMENT.match(line)
            and bool(_OPENING_QUOTE.search(_QUOTED_CELL.sub("_", line)))
        )
        while is_open:
            if (following := next(numbered, None)) is None:
                raise InputError(f"A quotation mark on line {number} is never closed.")
            parts.append(following[1])
            is_open = following[1].count('"') % 2 == 0
        if (whole := " ".join(parts)).strip(' \t;,|"'):
            lines.append((number, whole))
    return lines


def _delimiter(lines: list[str]) -> str:
    """Judge by the last rows. A comma comes last, because beside another mark it is decimal."""
    sample = "\n".join(re.sub(r'"[^"]*"', "_", line).strip() for line in lines[-2:])
    sample = re.sub(r"[ \t]*([,;|])[ \t]*", r"\1", sample)
    return next((mark for mark in ";\t|," if mark in sample), " ")


def _rows(lines: list[_Line], delimiter: str) -> tuple[list[Row], list[Row], list[str]]:
    """Return the rows down to the header, those after it, and notes on comments among them."""
    rows: list[Row] = []
    comments: list[Row] = []
    labelled, plain = [], [(n, line) for n, line in lines if not _COMMENT.match(line)]
    last = _cells(*plain[-1], delimiter) if plain else []
    for number, line in lines:
        comment = _COMMENT.match(line)
        if comment and _LABEL.match(line) and _has_labels(rows, last):
            labelled.append(number)
        elif comment:
            if "sep=" not in line:
                comments.append((number, _cells(number, line[comment.end() :], delimiter)))
            continue
        rows.append((number, _cells(number, line, delimiter)))
    above, data = _at_header(rows, comments)
    if not data:
        return above, data, []
    header_line, header = above[-1] if above else (0, [])
    notes = []
    if 0 < len(labelled) < len(data):
        notes.append(f"Line {labelled[0]} is taken as a row. To make it a comment, write '# '.")
    for number, cells in comments:
        if number > header_line and cells != header and sorted(cells) == sorted(header) != []:
            raise InputError(f"Line {number} orders the columns unlike line {header_line}.")
    like_rows = [
        str(number)
        for number, cells in comments
        if number > header_line and _is_like(cells, data[0][1])
    ]
    if like_rows:
        notes.append(f"Rows that are comments are left out, on line {', '.join(like_rows[:10])}.")
    return above, data, notes


def _is_like(comment: list[str], row: list[str]) -> bool:
    """Return whether a comment has numbers where a row has, be its first cell what it may."""
    ours, theirs = set(_numeric_places(comment)), set(_numeric_places(row))
    return ours == theirs or (len(comment) == len(row) and bool(ours & theirs - {0}))


def _has_labels(rows: list[Row], last: list[str]) -> bool:
    """Return whether the first column is one in which ``#1`` labels a row, and hides none.

    `rows` are those above it, and `last` is the table's last line that is no comment.
    """
    header = next((cells for _, cells in reversed(rows) if not _numeric_places(cells)), None)
    if header is None or len(header) < 2:
        return False
    is_text = any(
        not NUMBER.fullmatch(cells[0]) for cells in (rows[-1][1], last) if cells != header
    )
    is_text = is_text or last == header  # all its rows begin with #
    return is_text or header[0].lower() in INDEX_COLUMNS | {"label", "name", "sample"}


def _at_header(rows: list[Row], comments: list[Row]) -> tuple[list[Row], list[Row]]:
    has_numbers = [any(map(NUMBER.fullmatch, cells)) for _, cells in rows]
    if not any(has_numbers):
        return rows, []
    starts = [i for i in range(1, len(rows)) if has_numbers[i] and not has_numbers[i - 1]]
    if not starts:  # numpy.savetxt writes its header as a comment
        first, width = rows[0][0], len(rows[0][1])
        names = _with_units([row for row in comments if row[0] < first], width)[-1:]
        return [row for row in names if len(row[1]) == width and not _is_numeric(row[1])], rows
    # Tables that were joined end to end repeat the header, and any title.
    start = next(i for i in starts if rows[i - 1][1] == rows[starts[-1] - 1][1])
    repeats = [cells for _, cells in rows[:start]]
    data = [
        row
        for row, is_data in zip(rows[start:], has_numbers[start:], strict=True)
        if is_data or row[1] not in repeats
    ]
    return _with_units(rows[:start], len(data[0][1])), data


def _with_units(above: list[Row], width: int) -> list[Row]:
    """Join a last row of units to the names above it."""
    if len(above) < 2:
        return above
    (number, names), (_, units) = above[-2:]
    given = [unit for unit in units if unit]
    is_plain = any(is_bracketed(unit) or "/" in unit or not unit.strip("-") for unit in given)
    if not (is_plain and all(map(is_unit, given)) and len(names) >= max(width, len(units))):
        return above
    bare = [unit[1:-1] if is_bracketed(unit) else unit for unit in units]
    bare += [""] * (len(names) - len(bare))
    joined = []
    for name, unit in zip(names, bare, strict=True):
        own, is_stated = split_heading(name).unit, bool(unit.strip("-"))
        if own and is_stated and own != unit:
            raise InputError(f"{name} on line {number} has another unit, {unit}, below it.")
        joined.append(f"{name} [{unit}]" if is_stated and not own else name)
    return [*above[:-2], (number, joined)]


def _check_above_header(above: list[Row], first: list[str], delimiter: str) -> None:
    """Raise if a line above the header is no mere title."""
    if not above:
        return
    header_line, header = above[-1]
    are_units = all(is_unit(cell) for cell in header if cell)
    for i, (number, cells) in enumerate(above[:-1]):
        is_adjacent, is_full = i == len(above) - 2, len(cells) == len(header) and all(cells[1:])
        could_be_header = is_adjacent and (
            (is_full and len(header) > 1 and delimiter != " ")
            or (are_units and len(cells) == len(first))
        )
        could_be_data = (
            (is_full and NUMBER.fullmatch(cells[-1]))
            or (len(cells) <= len(header) and _numeric_places(cells) == _numeric_places(first))
            or (i > 0 and _is_numeric(cells))
        )
        if could_be_header or could_be_data:
            raise InputError(
                f"Line {header_line} looks like the header, but line {number} above it belongs "
                "to the table too. Keep one header, with only rows of values below it. Write "
                "units in brackets, as in T [K]."
            )


def _numeric_places(cells: list[str]) -> list[int]:
    return [i for i, cell in enumerate(cells) if NUMBER.fullmatch(cell)]


def _is_numeric(cells: list[str]) -> bool:
    return all(map(NUMBER.fullmatch, cells))


def _cells(number: int, line: str, delimiter: str) -> list[str]:
    text = JOINT.sub(" ", line.expandtabs(1).strip()) if delimiter == " " else line
    try:
        [cells] = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"Cannot read line {number}: {error}.") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return _units_attached(cells) if delimiter == " " and ("[" in line or "(" in line) else cells


def _units_attached(words: list[str]) -> list[str]:
    """Keep ``T [K]`` as one heading where spaces part the columns; but not a row of units."""
    if is_bracketed(words[0]) or words[0] == "-":
        return words
    if _numeric_places(words):
        return words
    cells = words[:1]
    for word in words[1:]:
        is_inside = cells[-1].count("[") > cells[-1].count("]")
        is_species = is_bracketed(word) and word[1:-1].isupper() and not is_unit(word[1:-1])
        if is_inside or (word.startswith(("[", "(")) and not is_species):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells
