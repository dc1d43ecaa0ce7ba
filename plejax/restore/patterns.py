"""Periodic masks, which go to the exact solver because splitting turns them into aliasing."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool

from plejax.restore.arguments import Picture, choice, distinct_planes, read_picture

_LONGEST_PERIOD = 8
_PERIODS = sorted(itertools.product(range(1, _LONGEST_PERIOD + 1), repeat=2), key=lambda p: p[0] * p[1])[1:]

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


def find_pattern(missing: Bool[np.ndarray, "H W C"]) -> Bool[np.ndarray, "h w C"] | None:
    """The smallest cell that repeats over the known pixels, allowing for some other damage on top."""
    planes = distinct_planes(missing)
    # Three small windows rule out nearly every period for the price of none of the image.
    for quarter in (2, 1, 3):
        top, left = (max(side * quarter // 4 - 24, 0) for side in planes.shape[:2])
        window = planes[top : top + 48, left : left + 48]
        if window.all() or not window.any():
            continue
        for period in _PERIODS:
            if _cell(window, period) is not None and (cell := _cell(planes, period)) is not None:
                return np.broadcast_to(cell, (*period, missing.shape[2]))
    return None


def _cell(missing: Bool[np.ndarray, "H W C"], period: tuple[int, ...]) -> Bool[np.ndarray, "h w C"] | None:
    down, across = missing.shape[0] // period[0], missing.shape[1] // period[1]
    if down * across < 16 or min(down, across) < 2:
        return None
    cells = missing[: down * period[0], : across * period[1]].reshape(down, period[0], across, period[1], -1)
    lost = cells.sum(axis=0).sum(axis=1) / (down * across)
    known, unknown = lost < 0.2, lost > 0.95
    return known if (known | unknown).all() and unknown.any() and known.any(axis=(0, 1)).all() else None


def repeat_pattern(cell: Bool[np.ndarray, "h w C"], rows: range, columns: range) -> Bool[np.ndarray, "H W C"]:
    """The periodic mask over these rows and columns of the image."""
    return cell[np.array(rows) % cell.shape[0]][:, np.array(columns) % cell.shape[1]]


def grid_pattern(factor: int, channels: int) -> Bool[np.ndarray, "factor factor C"]:
    """The cell of `[::factor, ::factor]`."""
    cell = np.zeros((factor, factor, channels), bool)
    cell[0, 0] = True
    return cell


def bayer_pattern(name: str) -> Bool[np.ndarray, "2 2 3"]:
    """The cell of a colour filter array, named by its top-left 2x2 block in reading order."""
    return np.array([[letter == colour for colour in "RGB"] for letter in name]).reshape(2, 2, 3)


def read_mosaic(raw: Any, missing: Any, pattern: Any) -> tuple[Picture, Bool[np.ndarray, "2 2 3"]]:
    """A Bayer mosaic as an RGB picture with two of three values missing, and its cell."""
    cell = bayer_pattern(
        choice("pattern", pattern.upper() if isinstance(pattern, str) else pattern, BAYER_PATTERNS)
    )
    if np.ndim(raw) != 2:
        raise ValueError(f"raw must be a mosaic of shape (H, W), not {np.shape(raw)}")
    mosaic = read_picture(raw, missing, None)
    height, width, _ = mosaic.values.shape
    gaps = mosaic.missing | ~repeat_pattern(cell, range(height), range(width))
    if gaps.all(axis=(0, 1)).any():
        raise ValueError(
            f"a mosaic of shape {(height, width)} with these known pixels lacks one of the colours"
        )
    return Picture(np.broadcast_to(mosaic.values, gaps.shape), gaps, 2), cell


def most_observed(known: Bool[np.ndarray, "H W C"], size: int) -> int:
    """The most known values in any `size` by `size` patch."""
    sums = np.pad(known.sum(axis=2).cumsum(axis=0).cumsum(axis=1), (1, 0))
    return int((sums[size:, size:] - sums[:-size, size:] - sums[size:, :-size] + sums[:-size, :-size]).max())
