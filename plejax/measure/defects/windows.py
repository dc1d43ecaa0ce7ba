"""Local statistics of a plane, which the searches for defects share."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Plane = Float[np.ndarray, "H W"]
Mask = Bool[np.ndarray, "H W"]

# The side in pixels of the regions that are examined one at a time. It bounds the memory.
_REGION_SIDE = 640
# Each region is examined with this many pixels of its surroundings.
_HALO = 12
# A pixel that is left out of a mean keeps this weight, so that the mean is defined everywhere.
_LEAST_WEIGHT = np.float32(1e-3)


class Region(NamedTuple):
    """A part of a picture: `picture[box][core]` is `picture[place]`, and the rest of the box surrounds it."""

    place: tuple[slice, slice]
    box: tuple[slice, slice]
    core: tuple[slice, slice]


def regions(shape: tuple[int, ...]) -> Iterator[Region]:
    """Regions of about equal size that cover a picture."""
    edges = (np.linspace(0, side, -(-side // _REGION_SIDE) + 1).astype(int) for side in shape[:2])
    for (top, bottom), (left, right) in itertools.product(*map(itertools.pairwise, edges)):
        above, before = min(top, _HALO), min(left, _HALO)
        yield Region(
            np.s_[top:bottom, left:right],
            np.s_[top - above : bottom + _HALO, left - before : right + _HALO],
            np.s_[above : above + bottom - top, before : before + right - left],
        )


def highest(plane: np.ndarray, side: int) -> np.ndarray:
    """The maximum over a square of this odd side. For small squares it is much faster than SciPy's."""
    result = np.pad(plane, side // 2, "edge")
    for _ in range(2):
        covered = 1
        while covered < side:
            shift = min(covered, side - covered)
            result, covered = np.maximum(result[shift:], result[:-shift]), covered + shift
        result = result.T
    return result


def opened(plane: Plane, side: int) -> Plane:
    """The morphological opening: the plane without the bright things that are narrower than `side`."""
    return highest(-highest(-plane, side), side)


def smoothed(plane: np.ndarray, side: int) -> Plane:
    """The mean under a tent, which is a square of this odd side applied twice, with mirrored borders.

    Sums of doubling length are several times as fast as SciPy's running sum, and lose no precision after a
    huge value.
    """
    result = np.pad(plane.astype(np.float32), side - 1, "symmetric")
    for _ in range(4):
        total = result
        for length, bit in _doublings(side):
            total = total[length:] + total[:-length]
            total = total[:-1] + result[2 * length :] if bit else total
        result = total.T
    return result / np.float32(side**4)


def _doublings(side: int) -> list[tuple[int, int]]:
    """The steps from 1 to `side`: each doubles a length, and then adds a bit."""
    return [(side >> shift, side >> (shift - 1) & 1) for shift in range(side.bit_length() - 1, 0, -1)]


def median_of_nine(plane: Plane) -> Plane:
    """The median over 3x3 pixels, by sorting each column of three. It is much faster than SciPy's."""

    def sorted_triples(array: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _sorted(array[:-2], array[1:-1], array[2:])

    lows, middles, highs = (sorted_triples(part.T) for part in sorted_triples(np.pad(plane, 1, "reflect")))
    return _sorted(lows[2], middles[1], highs[0])[1].T


def _sorted(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    low, high = np.minimum(a, b), np.maximum(a, b)
    return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)


def means_without(left_out: Mask, side: int, *planes: Plane) -> list[Plane]:
    """Each plane `smoothed` over the pixels that are not left out."""
    weights = ~left_out + _LEAST_WEIGHT
    total = smoothed(weights, side)
    return [smoothed(weights * plane, side) / total for plane in planes]
