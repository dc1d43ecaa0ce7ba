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
    samples, sides = (
        samples._replace(factor=_MAX_FACTOR, shift=0.0),
        [round(side / scale) for side in start.shape[:2]],
    )
    start = resized(start, tuple(sides))
    busyness = resized(squared_gradients(gray(start)), tuple(max(2 * side // _SIDE, 1) for side in sides))
    centre = (
        np.add(np.unravel_index(busyness.argmax(), busyness.shape), 1 / 2) * sides / busyness.shape
    ).astype(int)
    corner = np.maximum(np.minimum(centre - _SIDE // 2, np.subtract(sides, _SIDE)), 0).tolist()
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
