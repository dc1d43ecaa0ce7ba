"""Hot pixels, impulses and cosmic rays, which one of two aligned pictures has and the other lacks."""

import cv2
import numpy as np
from jaxtyping import Bool

from plejax.measure.frames.images import Plane

# A spike is held against the values in a square of this side around it.
_SIDE = 5
# A track stands out from the other picture's values by this many standard deviations of the noise.
_TRACK_HEIGHT = 2.0
# It fills less than a third of a square of this side.
_TRACK_WINDOW = 9
# A speck differs from the other picture by this many standard deviations of their difference.
_SPECK_HEIGHT = 2.5
# The other picture lacks at least this share of its height, or it is a star that is sharper in one of them.
_LACKED_SHARE = 0.7

Mask = Bool[np.ndarray, "H W"]


def find_specks(first: Plane, second: Plane, sigmas: Plane, slack: Plane) -> tuple[Mask, Mask]:
    """For each picture, its lone pixels that differ from the other by more than noise does.

    `sigmas` is the noise of one picture, and `slack` the harmless squared difference over its variance.
    """
    differences = np.abs(first - second)
    rim = np.pad(np.zeros((_SIDE - 2,) * 2, np.uint8), 1, constant_values=1)
    least = np.maximum(_SPECK_HEIGHT * sigmas * np.sqrt(2 + slack), cv2.dilate(differences, rim))
    heights = [np.abs(image - cv2.medianBlur(image, _SIDE)) for image in (first, second)]
    specks = (differences > least) & (differences > _LACKED_SHARE * np.maximum(*heights))
    return specks & (heights[0] > heights[1]), specks & (heights[0] <= heights[1])


def find_tracks(image: Plane, other: Plane, sigmas: Plane) -> Mask:
    """Thin marks of `image` that `other` has nothing like, even a few pixels away.

    They leave the other's range there by half that range again, so an edge that has moved is none. The pixels
    next to them count too, for interpolation spreads them.
    """
    low, high = cv2.erode(other, square := np.ones((_SIDE, _SIDE))), cv2.dilate(other, square)
    outside = np.maximum(image - high, low - image) > (high - low) / 2 + _TRACK_HEIGHT * sigmas
    thin = outside & (cv2.blur(outside.astype(np.float32), (_TRACK_WINDOW,) * 2) < 1 / 3)
    return cv2.dilate(thin.view(np.uint8), np.ones((3, 3))).view(bool)
