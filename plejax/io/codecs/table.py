"""Parsing a table of numbers as spreadsheets, scripts and people write it."""

import codecs
import csv
import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from plejax.io.errors import warn

# The encoding that each byte-order mark announces. UTF-32 comes first, because its little-endian mark begins
# with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Replaces typographic minus signs and spaces by ASCII ones, and drops byte-order marks and DOS's end of file.
_PLAIN_CHARACTERS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": None, "\x1a": None}
)
# A cell that is a number: with a decimal point or comma, and perhaps an exponent or a percent sign.
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)? ?%?|nan|inf)", re.IGNORECASE)
# A number such as 1,200 or 1.200, whose separator could mark either thousands or decimals.
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A comment from # to the end of the line. A spreadsheet's error value, such as #N/A or #DIV/0!, is not one.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")


class _Row(NamedTuple):
    """The cells of one line, with the line's number for error messages."""

    line: int
    cells: list[str]


def parse_table(data: bytes) -> Float64[np.ndarray, "rows columns"]:
    """The numbers of a text table as a matrix, without its title rows and its row and column numbers.

    A table that could be read in two ways raises a ValueError that names the line and the remedy.
    """
    lines = [_COMMENT.sub("", line) for line in _decode(data).splitlines()]
    delimiter = _delimiter(lines)
    rows = [_Row(number, _split(line, delimiter)) for number, line in enumerate(lines, 1)]
    rows = _without_titles([row for row in rows if row.cells])
    if not rows:
        raise ValueError("not an image, an array or a table of numbers")
    rows = _without_numbering(_without_margin(rows))
    _check_cells(rows)
    _check_decimal_mark(rows, ",")
    if delimiter == ",":
        _check_not_one_column(rows)
    elif delimiter in (";", "\t"):  # Spreadsheets use these in locales where a point separates thousands.
        _check_decimal_mark(rows, ".")
    return np.array([[_value(cell) for cell in row.cells] for row in rows])


def _decode(data: bytes) -> str:
    """The file as text, in the encoding that its byte-order mark or its zero bytes suggest, or in UTF-8."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    # Digits are the same in every code page, so only the titles can suffer from a wrong guess.
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("not an image, an array or a text table; save a spreadsheet as CSV")
    return text.translate(_PLAIN_CHARACTERS)


def _delimiter(lines: list[str]) -> str | None:
    """The character between cells, or None for white space.

    It is taken from the last line that has a digit, since a title may contain any punctuation.
    """
    last = next((line.strip() for line in reversed(lines) if re.search(r"\d", line)), "")
    for delimiter in ";|":
        if delimiter in last:
            return delimiter
    if "\t" in last and ",\t" not in last:
        return "\t"
    # In "0,25 0,5" the spaces separate; in "0, 25, 0" and "25 %,50 %" the commas do.
    return "," if "," in last and not re.search(r'[\d%"] +[-+\d"]', last) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, without quotes, surrounding spaces and trailing empty cells."""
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

    def is_numbering(cells: list[str]) -> bool:
        return any(cells == [str(n) for n in range(first, first + len(cells))] for first in (0, 1))

    head, body = rows[0].cells, rows[1:]
    if body and not head[0] and is_numbering(head[1:]) and is_numbering([row.cells[0] for row in body]):
        return [_Row(row.line, row.cells[1:]) for row in body]
    if len(head) > 2 and len(body) == len(head) and is_numbering(head):
        warn(f"line {rows[0].line} of the kernel is taken for column numbers and left out")
        return body
    return rows


def _check_cells(rows: list[_Row]) -> None:
    """Raise ValueError for an empty cell, a cell that is no finite number, or a row of another length."""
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


def _check_not_one_column(rows: list[_Row]) -> None:
    """Raise ValueError if two comma-separated columns could be one column with decimal commas, like 0,25."""
    if all(len(cells) == 2 and cells[0] in ("0", "-0") and cells[1].isdigit() for _, cells in rows):
        line, cells = rows[0]
        raise ValueError(f"line {line}: {','.join(cells)!r} could be one number or two; use decimal points")


def _check_decimal_mark(rows: list[_Row], mark: str) -> None:
    """Raise ValueError if `mark`, a comma or a point, might separate thousands rather than decimals."""
    every = [(line, cell) for line, cells in rows for cell in cells]
    marked = [(line, cell) for line, cell in every if mark in cell]
    others = [cell for _, cell in every if mark not in cell]
    # If every non-zero weight has the mark, both readings give the same kernel once it is normalised.
    grouped = all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked) and any(map(_value, others))
    if marked and (grouped or any("." in cell for cell in others)):
        line, cell = marked[0]
        raise ValueError(
            f"line {line}: the {mark!r} in {cell!r} could mark decimals or thousands; "
            "save the table with commas between cells, decimal points and no thousands separators"
        )


def _value(cell: str) -> float:
    return float(cell.rstrip(" %").replace(",", ".")) / (100 if cell.endswith("%") else 1)
