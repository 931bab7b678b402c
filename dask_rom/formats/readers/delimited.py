"""Finding the header and the rows in delimited text."""

import csv
import re

from dask_rom.errors import InputError

NUMBER = re.compile(
    r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE | re.ASCII
)
#: Not a column named "#", nor a spreadsheet's error value such as #N/A.
_COMMENT = re.compile(r'\s*(#(?![,;\t]|N/A|[A-Z/0]+[!?]|#+([,;\t]|$))|%|//|"?sep=)')
_SUMMARY_ROWS = {"total", "totals", "sum", "mean", "average"}

#: A line's number, and its cells.
Row = tuple[int, list[str]]


def split_table(text: str) -> tuple[list[str] | None, list[Row]]:
    """Return the header, if any, and the data rows, all of one width."""
    numbered = enumerate(text.replace("\u2212", "-").replace("\xa0", " ").split("\n"), 1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t;,|"')]
    delimiter = _delimiter([line for _, line in lines if not _COMMENT.match(line)])
    above, rows = _rows(lines, delimiter)
    if delimiter == "," and above and len(above[-1][1]) == 1:  # then the commas are decimal
        above, rows = _rows(lines, " ")
    if not rows:
        raise InputError("There is no row of numbers.")
    width = len(above[-1][1]) if above else max(len(cells) for _, cells in rows)
    for number, cells in rows:
        if cells and cells[0].lower().rstrip(":") in _SUMMARY_ROWS:
            raise InputError(f"Line {number} is a summary ({cells[0]}), not a run. Delete it.")
        if len(cells) > width or (len(cells) < width and delimiter == " "):
            raise InputError(f"Line {number} has {len(cells)} values, where {width} are expected.")
    for i, (number, cells) in enumerate(above[:-1], 2):
        could_be_header = i == len(above) and width > 1 and delimiter != " "
        if (
            len(cells) == width
            and all(cells[1:])
            and (could_be_header or NUMBER.fullmatch(cells[-1]))
        ):
            raise InputError(
                f"Line {above[-1][0]} looks like the header, but line {number} above it belongs "
                "to the table too. Keep one header, with only rows of values below it."
            )
    padded = [(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    return (above[-1][1] if above else None), padded


def _delimiter(lines: list[str]) -> str:
    """Judge by the last rows. A comma comes last, because beside another mark it is decimal."""
    sample = "\n".join(re.sub(r'"[^"]*"', "_", line).strip() for line in lines[-2:])
    sample = re.sub(r"[ \t]*([,;|])[ \t]*", r"\1", sample)
    return next((mark for mark in ";\t|," if mark in sample), " ")


def _rows(lines: list[tuple[int, str]], delimiter: str) -> tuple[list[Row], list[Row]]:
    """Return the rows down to the header, and those after it."""
    rows: list[Row] = []
    commented: list[Row] = []
    for number, line in lines:
        if not (comment := _COMMENT.match(line)):
            rows.append((number, _cells(number, line, delimiter)))
        elif not rows and "sep=" not in line:  # numpy.savetxt writes its header as a comment
            commented = [(number, _cells(number, line[comment.end() :], delimiter))]
    has_numbers = [any(map(NUMBER.fullmatch, cells)) for _, cells in rows]
    starts = [i for i in range(1, len(rows)) if has_numbers[i] and not has_numbers[i - 1]]
    if starts:
        return rows[: starts[-1]], rows[starts[-1] :]
    if not any(has_numbers):
        return rows, []
    return [row for row in commented if len(row[1]) == len(rows[0][1])], rows


def _cells(number: int, line: str, delimiter: str) -> list[str]:
    text = line.expandtabs(1).strip() if delimiter == " " else line
    try:
        [cells] = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"Cannot read line {number}: {error}.") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
