"""Detecting periodic masks. They need the exact solver, because splitting would turn them into aliasing."""

import itertools
import math

import numpy as np
from jaxtyping import Bool

from plejax.measure.channels import distinct_planes
from plejax.spec.mosaic import MAX_PERIOD

# The side of the windows on which a period is tested before the whole mask is, for 2 and for 3 axes.
_WINDOW_SIDES = {2: 48, 3: 24}
# The most pixels in one period. A volume's patch must span a period, and holds about this many voxels.
_MAX_CELL_SIZE = 64


def find_pattern(missing: Bool[np.ndarray, "*S C"]) -> Bool[np.ndarray, "*s C"] | None:
    """The smallest period of the mask, as a cell that is True for known values; None if it has none.

    Some further pixels may be missing on top of the pattern.
    """
    planes, axes = distinct_planes(missing), missing.ndim - 1
    periods = sorted(itertools.product(range(1, MAX_PERIOD + 1), repeat=axes), key=math.prod)[1:]
    # Small windows at three places on the diagonal rule out nearly every period without reading the whole
    # mask.
    for quarter in (2, 1, 3):
        starts = (max(side * quarter // 4 - _WINDOW_SIDES[axes] // 2, 0) for side in planes.shape[:-1])
        window = planes[tuple(slice(start, start + _WINDOW_SIDES[axes]) for start in starts)]
        if window.all() or not window.any():
            continue
        for period in itertools.takewhile(lambda period: math.prod(period) <= _MAX_CELL_SIZE, periods):
            if (
                _cell_of_period(window, period) is not None
                and (cell := _cell_of_period(planes, period)) is not None
            ):
                return np.broadcast_to(cell, (*period, missing.shape[-1]))
    return None


def _cell_of_period(
    missing: Bool[np.ndarray, "*S C"], period: tuple[int, ...]
) -> Bool[np.ndarray, "*s C"] | None:
    """The known positions of one period, or None if the mask does not repeat with this `period`.

    Each position must be missing either in under 20 % of the periods or in over 95 % of them.
    """
    counts = np.floor_divide(missing.shape[:-1], period)
    if counts.prod() < 16 or counts.min() < 2:
        return None
    cells = missing[tuple(map(slice, counts * period))].reshape(*np.c_[counts, period].ravel(), -1)
    for axis in range(len(period)):
        cells = cells.sum(axis=axis)
    known, unknown = cells < 0.2 * counts.prod(), cells > 0.95 * counts.prod()
    every_channel_known = known.reshape(-1, known.shape[-1]).any(axis=0).all()
    return known if (known | unknown).all() and unknown.any() and every_channel_known else None
