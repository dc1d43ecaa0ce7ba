"""Finding periodic masks, which go to the exact solver because splitting turns them into aliasing."""

import itertools

import numpy as np
from jaxtyping import Bool

from plejax.measure.channels import distinct_planes

_LONGEST_PERIOD = 8
_PERIODS = sorted(itertools.product(range(1, _LONGEST_PERIOD + 1), repeat=2), key=lambda p: p[0] * p[1])[1:]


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
