"""Estimating the blur of the optics, in a picture that is finer than the frames."""

import numpy as np

from plejax.measure.blur import measure_blur
from plejax.measure.frames.agreement import squared_gradients
from plejax.measure.frames.images import Picture, gray, resized
from plejax.measure.frames.samples import Samples

# The side of the part of the picture that is examined.
_SIDE = 180
# Samples stay this far from its edge.
_MARGIN = 2
# A sensor's pixel gathers the light of its whole area, which alone is a blur of this many of its widths.
_APERTURE = 0.29
# Frames show next to nothing beyond twice their own highest frequency, so a finer grid tells no more.
_MAX_FACTOR = 2


def measure_optics(samples: Samples, start: Picture) -> float:
    """The width of a Gaussian blur in the pixels of `start`, which is the enlarged mean of the frames.

    The samples of its busiest part are fused by least squares, which removes their aliasing but not the blur.
    """
    scale = samples.factor / _MAX_FACTOR
    samples = samples._replace(factor=_MAX_FACTOR, shift=0.0)
    start = resized(start, tuple(round(side / scale) for side in start.shape[:2]))
    corner = _busiest_corner(start)
    part = start[corner[0] :, corner[1] :][:_SIDE, :_SIDE]
    padded = np.pad(part, [(0, _SIDE - len(part)), (0, _SIDE - part.shape[1]), (0, 0)], "symmetric")
    box = tuple(range(first, first + _SIDE) for first in corner)
    fused = samples.fitted(
        box, _MARGIN, slice(None), samples.burst.reference.units, np.ones((1, 1), np.float32), padded
    )[1]
    fused = fused[_MARGIN : len(part) - _MARGIN, _MARGIN : part.shape[1] - _MARGIN]
    try:
        width = measure_blur(fused, np.broadcast_to(False, fused.shape), None).width
    except ValueError:  # The picture is too small or too plain.
        width = 0.0
    return scale * max(width, _APERTURE * _MAX_FACTOR)


def _busiest_corner(picture: Picture) -> list[int]:
    """The top left corner of the part that is examined."""
    sides = np.array(picture.shape[:2])
    cells = resized(squared_gradients(gray(picture)), tuple(np.maximum(2 * sides // _SIDE, 1).tolist()))
    centre = np.add(np.unravel_index(cells.argmax(), cells.shape), 1 / 2) * sides / cells.shape
    return np.maximum(np.minimum(centre.astype(int) - _SIDE // 2, sides - _SIDE), 0).tolist()
