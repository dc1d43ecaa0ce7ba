"""Finding a picture's thin, bright marks, and describing them by features that tell dirt from the scene.

Dirt lies on top of a picture and has nothing to do with it. So it is sharper than the rest, stands out from
a calm ground, and runs across the lines around it. A thin part of the scene, such as a lit rim, runs along
them, or adjoins something wider that is as bright.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from plejax.measure.defects.windows import Mask, Plane, highest, means_without, opened, smoothed

Values = Float[np.ndarray, " P"]

# A mark is narrower than this many pixels.
MAX_WIDTH = 7
# A contrast under this share of the picture's range is negligible. It keeps ratios and logarithms finite.
_FAINT = 0.01
# A mark stands at least this share of the range above its ground.
_MIN_HEIGHT = 0.06
# It covers at least this share of the way from its ground to white.
_MIN_OPACITY = 0.2
# It is at least this many times as high as the texture around it typically is.
_MIN_PROMINENCE = 2.5
# The side of the window over which a mark's surroundings are examined.
_NEAR_SIDE = 9
# The side of the window over which neighbouring marks are pooled.
_FAR_SIDE = 17
# A mark is straight if its variance along, less that across, is over this share of their sum.
_MIN_STRAIGHTNESS = 0.98
# The sharpest of the scene's own pixels are represented by this quantile of those outside all marks.
_SHARPEST = 0.995


class FoundMarks(NamedTuple):
    """The P pixels that belong to marks, in the order of `np.nonzero`."""

    where: Mask
    labels: Int[np.ndarray, "H W"]
    """The connected marks, numbered from 1."""
    heights: Values
    """Above the ground."""
    is_straight: Bool[np.ndarray, " P"]
    """Whether the pixel's mark is a long, straight line."""
    features: dict[str, Values]


def find_marks(picture: Float[np.ndarray, "H W C"], known: Bool[np.ndarray, "H W"]) -> FoundMarks | None:
    """The marks of a picture that runs from 0 to 1, each outlined at half its height; None without any."""
    from scipy import ndimage

    gray = picture.mean(axis=2)
    base = opened(gray, MAX_WIDTH)
    heights = gray - base
    texture = np.exp(smoothed(np.log(heights + _FAINT), _FAR_SIDE - 4))
    least = np.maximum(np.maximum(_MIN_OPACITY * (1.05 - base), _MIN_PROMINENCE * texture), _MIN_HEIGHT)
    where = known & (heights > least) & (2 * heights > highest(heights, 5))
    scene = known & ~highest(where, 5)
    if not where.any() or not scene.any():
        return None
    labels = ndimage.label(where, np.ones((3, 3)))[0]
    members = labels[where] - 1

    def of_mark(values: Values) -> Values:
        return (np.bincount(members, values) / np.bincount(members))[members]

    def of_neighbours(values: Values) -> Values:
        plane = np.zeros(gray.shape, np.float32)
        plane[where] = values
        return smoothed(plane, _FAR_SIDE + 8)[where] / smoothed(where, _FAR_SIDE + 8)[where]

    ground, squares, ground_heights = (
        plane[where] for plane in means_without(highest(where, 3), 5, gray, gray**2, heights)
    )
    peaks = highest(gray, 5)[where]
    contrast = np.maximum(peaks - ground, _FAINT)
    gradients = _gradients(gray)
    curvature = np.abs(ndimage.laplace(gray))
    parallel, upright = (
        part[where]
        for part in _directions(_gradients(ndimage.gaussian_filter(heights, 0.7)), gradients, scene)
    )
    wider = np.maximum(highest(base, 5) - opened(gray, _FAR_SIDE), 0)[where]
    shortfall, calm = _log(1.01 - peaks), np.log(contrast) - _log(np.sqrt(np.abs(squares - ground**2)))
    depths = -opened(-gray, MAX_WIDTH) - gray
    whitest = gray >= np.quantile(gray[::2, ::2], 0.997)
    features = {
        "constant": 1.0,
        "curvature against the scene's": of_mark(_log(highest(curvature, 3)[where]))
        - _log(np.quantile(curvature[scene], _SHARPEST)),
        "gradient for its contrast": np.log(highest(np.abs(gradients), 5)[where] / contrast + 0.05),
        "shortfall from white": shortfall,
        "mean shortfall from white": of_mark(shortfall),
        "tint": -highest(gray - picture.max(axis=2), 3)[where],
        "calm of the ground": of_mark(calm),
        "prominence of the neighbours": of_neighbours(np.log(contrast) - _log(ground_heights)),
        "parallel to the scene": np.maximum(of_mark(parallel), 0),
        "along the rows or columns": of_mark(upright),
        "part of something wider": of_mark(np.log(wider / contrast + 0.1)),
        "brightness of the ground": of_mark(ground),
        "crowding": smoothed(where, _NEAR_SIDE)[where],
        "all marks: share of the picture": np.log(where.mean() + 0.002),
        "all marks: share of the whitest pixels": highest(where, 3)[whitest].mean(),
        "all marks: height against dark ones": _log(np.quantile(heights[::2, ::2], 0.998))
        - _log(np.quantile(depths[scene], 0.998)),
        "all marks: calm of the ground": np.average(calm, weights=contrast**2),
        "all marks: parallel to the scene": np.average(parallel, weights=contrast**2),
    }
    features = {name: np.broadcast_to(values, peaks.shape) for name, values in features.items()}
    rows, columns = (index - of_mark(index) for index in np.nonzero(where))
    spread = of_mark(rows**2 + columns**2)
    # The variance along a mark's principal axis exceeds that across it by this.
    elongation = np.hypot(of_mark(rows**2 - columns**2), of_mark(2 * rows * columns))
    return FoundMarks(
        where, labels, gray[where] - ground, elongation > _MIN_STRAIGHTNESS * spread + MAX_WIDTH, features
    )


def _log(contrast: Values) -> Values:
    return np.log(contrast + _FAINT)


def _gradients(plane: Plane) -> Complex[np.ndarray, "H W"]:
    """The gradient, as horizontal + i * vertical."""
    vertical, horizontal = np.gradient(plane)
    return horizontal + np.complex64(1j) * vertical


def _directions(
    own: Complex[np.ndarray, "H W"], picture: Complex[np.ndarray, "H W"], scene: Mask
) -> tuple[Plane, Plane]:
    """How well the marks' gradients line up with the scene's nearby, and with the axes, from -1 to 1.

    Squaring a gradient makes opposite directions alike, and squaring it again makes the two axes alike.
    """
    squares, energy = own**2, np.abs(own) ** 2 + np.float32(1e-9)
    around = picture**2
    real, imaginary, total = means_without(~scene, _NEAR_SIDE, around.real, around.imag, np.abs(around))
    agreement = real * smoothed(squares.real, 3) + imaginary * smoothed(squares.imag, 3)
    upright = smoothed((squares**2).real / energy, _FAR_SIDE) / smoothed(energy, _FAR_SIDE)
    return agreement / (total + _FAINT**2) / smoothed(energy, 3), upright
