"""The pattern of a colour filter array, as a caller or a file states it."""

import math
import re
from typing import Any

import numpy as np
from jaxtyping import Bool

# The longest period along an axis. Every phase of it has filters of its own, and a patch must span it.
MAX_PERIOD = 8


def read_pattern(pattern: Any) -> Bool[np.ndarray, "h w 3"]:
    """One period of a mosaic, which is True for the measured colours.

    `pattern` gives the colours of the top left period, row by row: as letters, which need a "/" between rows
    unless the period is square, or as a table of the letters or of 0, 1 and 2.

    >>> read_pattern("GRBG").argmax(axis=-1).tolist(), read_pattern("RGB/BRG").shape
    ([[1, 0], [2, 1]], (2, 3, 3))
    """
    rows = _rows(pattern)
    if len(set(map(len, rows))) != 1 or set("".join(rows)) != set("RGB"):
        raise ValueError(
            "pattern must give each pixel of one period as R, G or B, row by row, such as 'RGGB' or "
            f"'RGB/BRG/GBR', not {pattern!r:.80}"
        )
    if max(len(rows), len(rows[0])) > MAX_PERIOD:
        raise ValueError(f"pattern must repeat within {MAX_PERIOD} pixels each way")
    return np.array([[[letter == colour for colour in "RGB"] for letter in row] for row in rows])


def _rows(pattern: Any) -> list[str]:
    """The rows of a pattern as upper-case letters, unchecked."""
    if isinstance(pattern, str):
        rows = re.split(r"[/,\s]+", pattern.strip().upper())
        if len(rows) > 1:
            return rows
        # Letters without a separator say where their rows end only if they fill a square.
        side = math.isqrt(len(rows[0]))
        return re.findall("." * side, rows[0]) if side**2 == len(rows[0]) else []
    try:
        return ["".join(map(str, row)).upper().translate(str.maketrans("012", "RGB")) for row in pattern]
    except TypeError:
        return []


def pattern_name(cell: Bool[np.ndarray, "h w 3"]) -> str:
    """The letters that `read_pattern` turns into this period. A Bayer pattern has no "/"."""
    rows = ["".join("RGB"[colour] for colour in row) for row in cell.argmax(axis=-1)]
    if len(rows) == 1:
        rows *= 2  # A lone row has no "/", so it would be read as a square. Two of it are the same mosaic.
    return ("" if cell.shape[:2] == (2, 2) else "/").join(rows)
