"""Parsing a table of numbers as spreadsheets, scripts and people write it."""

import codecs
import csv
import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from plejax.io.errors import warn

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": None, "\x1a": None}
)
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)? ?%?|nan|inf)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A comment, but not a spreadsheet's error value such as #N/A or #DIV/0!.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_table(data: bytes) -> Float64[np.ndarray, "rows columns"]:
    """The numbers below any titles. What could be read in two ways is refused, with the line and the fix."""
    lines = [_COMMENT.sub("", line) for line in _decode(data).splitlines()]
    delimiter = _delimiter(lines)
    rows = [_Row(number, _split(line, delimiter)) for number, line in enumerate(lines, 1)]
    rows = _without_titles([row for row in rows if row.cells])
    if not rows:
        raise ValueError("not an image, an array or a table of numbers")
    rows = _without_numbering(_without_margin(rows))
    _check_cells(rows)
    _check_mark(rows, ",")
    if delimiter == ",":
        _check_one_column(rows)
    elif delimiter in (";", "\t"):  # what spreadsheets write where a point separates thousands
        _check_mark(rows, ".")
    return np.array([[_value(cell) for cell in row.cells] for row in rows])


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    # Digits are the same in every code page, so only the titles can suffer from a wrong guess.
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("not an image, an array or a text table; save a spreadsheet as CSV")
    return text.translate(_TYPOGRAPHY)


def _delimiter(lines: list[str]) -> str | None:
    """The separator in the last line with a digit, since a title may hold any. None is white space."""
    last = next((line.strip() for line in reversed(lines) if re.search(r"\d", line)), "")
    for delimiter in ";|":
        if delimiter in last:
            return delimiter
    if "\t" in last and ",\t" not in last:
        return "\t"
    # In "0,25 0,5" the spaces separate; in "0, 25, 0" and "25 %,50 %" the commas do.
    return "," if "," in last and not re.search(r'[\d%"] +[-+\d"]', last) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else None
    except csv.Error as error:
        raise ValueError("not an image, an array or a table of numbers") from error
    cells = [cell.strip().strip('"') for cell in (line.split() if cells is None else cells)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_titles(rows: list[_Row]) -> list[_Row]:
    """Drop the leading rows of words. A row of numbers with a typo is not one of them."""
    for index, row in enumerate(rows):
        filled = [cell for cell in row.cells if cell]
        numbers = [bool(_NUMBER.fullmatch(cell)) for cell in filled]
        as_wide = len(row.cells) == len(rows[-1].cells)
        if all(numbers) or (as_wide and 2 * sum(numbers) >= len(numbers)):
            return rows[index:]
        if any(numbers) and not any(re.search(r"[^\W\d_]", cell) for cell in filled):
            return rows[index:]
    return []


def _without_margin(rows: list[_Row]) -> list[_Row]:
    """Drop the empty columns left of a table that does not start in a sheet's first column."""
    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in rows)
    return [_Row(row.line, row.cells[margin:]) for row in rows]


def _without_numbering(rows: list[_Row]) -> list[_Row]:
    """Drop the column numbers, and with them the row numbers, that pandas writes by default."""

    def counts(cells: list[str]) -> bool:
        return any(cells == [str(n) for n in range(first, first + len(cells))] for first in (0, 1))

    head, body = rows[0].cells, rows[1:]
    if body and not head[0] and counts(head[1:]) and counts([row.cells[0] for row in body]):
        return [_Row(row.line, row.cells[1:]) for row in body]
    if len(head) > 2 and len(body) == len(head) and counts(head):
        warn(f"line {rows[0].line} of the kernel is taken for column numbers and left out")
        return body
    return rows


def _check_cells(rows: list[_Row]) -> None:
    for line, cells in rows:
        for cell in cells:
            if not cell:
                raise ValueError(f"line {line} has an empty cell; write 0 for no weight")
            if not _NUMBER.fullmatch(cell) or not math.isfinite(_value(cell)):
                raise ValueError(f"line {line}: {cell[:30]!r} is not a finite number")
        if len(cells) != len(rows[0].cells):
            raise ValueError(
                f"line {line} has {len(cells)} values but line {rows[0].line} has {len(rows[0].cells)}"
            )


def _check_one_column(rows: list[_Row]) -> None:
    """In a comma-separated table, a column of weights with decimal commas looks like two columns."""
    if all(len(cells) == 2 and cells[0] in ("0", "-0") and cells[1].isdigit() for _, cells in rows):
        line, cells = rows[0]
        raise ValueError(f"line {line}: {','.join(cells)!r} could be one number or two; use decimal points")


def _check_mark(rows: list[_Row], mark: str) -> None:
    """Refuse a comma or a point that might separate thousands rather than decimals."""
    every = [(line, cell) for line, cells in rows for cell in cells]
    marked = [(line, cell) for line, cell in every if mark in cell]
    others = [cell for _, cell in every if mark not in cell]
    # Were every weight written alike, either reading would give the same kernel once normalised.
    grouped = all(_THOUSANDS.fullmatch(cell) for _, cell in marked) and any(map(_value, others))
    if marked and (grouped or any("." in cell for cell in others)):
        line, cell = marked[0]
        raise ValueError(
            f"line {line}: the {mark!r} in {cell!r} could mark decimals or thousands; "
            "save the table with commas between cells, decimal points and no thousands separators"
        )


def _value(cell: str) -> float:
    return float(cell.rstrip(" %").replace(",", ".")) / (100 if cell.endswith("%") else 1)
