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
    """The mean under a tent, which is a square of this side applied twice."""
    from scipy import ndimage

    return ndimage.uniform_filter(ndimage.uniform_filter(plane.astype(np.float32), side), side)


def means_without(left_out: Mask, side: int, *planes: Plane) -> list[Plane]:
    """Each plane `smoothed` over the pixels that are not left out."""
    weights = ~left_out + _LEAST_WEIGHT
    total = smoothed(weights, side)
    return [smoothed(weights * plane, side) / total for plane in planes]
