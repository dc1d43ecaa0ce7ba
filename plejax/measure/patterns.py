"""Finding periodic masks, which go to the exact solver because splitting turns them into aliasing."""

import itertools
import math

import numpy as np
from jaxtyping import Bool

from plejax.measure.channels import distinct_planes

_LONGEST_PERIOD = 8
# The side of the windows that are looked at first, by the number of axes.
_WINDOWS = {2: 48, 3: 24}
# A volume's patch must span a cell, and holds about this many voxels.
_LARGEST_CELL = 64


def find_pattern(missing: Bool[np.ndarray, "*S C"]) -> Bool[np.ndarray, "*s C"] | None:
    """The smallest cell that repeats over the known pixels, allowing for some other damage on top."""
    planes, axes = distinct_planes(missing), missing.ndim - 1
    periods = sorted(itertools.product(range(1, _LONGEST_PERIOD + 1), repeat=axes), key=math.prod)[1:]
    # Three small windows rule out nearly every period for the price of none of the image.
    for quarter in (2, 1, 3):
        starts = (max(side * quarter // 4 - _WINDOWS[axes] // 2, 0) for side in planes.shape[:-1])
        window = planes[tuple(slice(start, start + _WINDOWS[axes]) for start in starts)]
        if window.all() or not window.any():
            continue
        for period in itertools.takewhile(lambda period: math.prod(period) <= _LARGEST_CELL, periods):
            if _cell(window, period) is not None and (cell := _cell(planes, period)) is not None:
                return np.broadcast_to(cell, (*period, missing.shape[-1]))
    return None


def _cell(missing: Bool[np.ndarray, "*S C"], period: tuple[int, ...]) -> Bool[np.ndarray, "*s C"] | None:
    counts = np.floor_divide(missing.shape[:-1], period)
    if counts.prod() < 16 or counts.min() < 2:
        return None
    cells = missing[tuple(map(slice, counts * period))].reshape(*np.c_[counts, period].ravel(), -1)
    for axis in range(len(period)):
        cells = cells.sum(axis=axis)
    known, unknown = cells < 0.2 * counts.prod(), cells > 0.95 * counts.prod()
    everywhere = known.reshape(-1, known.shape[-1]).any(axis=0).all()
    return known if (known | unknown).all() and unknown.any() and everywhere else None
