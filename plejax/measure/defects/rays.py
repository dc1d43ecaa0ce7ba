"""Finding what is sharper than any optics allow: cosmic rays, and dirt on a single frame of a series.

Light that has come through a lens is a sum of copies of its blur. Under a Gaussian blur of width s, such a
sum f obeys f(x) <= exp(1 / 2s^2) sqrt(f(x - 1) f(x + 1)), with equality for a single star. A particle leaves
its charge in the sensor itself, so the edges of its track break that bound. They are peeled off in rounds.

Values are in units of their own resolution, so that a difference under 1 means nothing.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

from plejax.measure.defects.letters import bounding_boxes, lines_of_print
from plejax.measure.defects.windows import (
    Mask,
    Plane,
    highest,
    means_without,
    median_of_nine,
    opened,
    regions,
    smoothed,
)

# The bound's factor for a star 1.3 pixels wide at half its height, which is about the sharpest there is.
_MAX_SHARPNESS = 5.0
# A track must also be twice as sharp as this quantile of the picture's wide things.
_SHARPEST = 0.9999
# Beside a known track or in a series, a factor suffices that still allows stars 1.9 pixels wide.
_MAX_SHARPNESS_BESIDE = 2.2
# A pixel beside a track belongs to it if it is this many times as bright as the others around predict.
_MIN_FRINGE_RATIO = 1.3
# The rounds in which such pixels are added.
_FRINGE_ROUNDS = 3
# The weights with which a pixel of a track is guessed from its neighbours. A wider mean would be so low on a
# star that its other pixels seemed sharp.
_NEIGHBOURS = np.array([[1, 3, 1], [3, 0, 3], [1, 3, 1]], np.float32)
# Light is counted from the lowest value in a square of this side, which reaches past a star's flank.
_FLOOR_SIDE = 7
# A track is narrower than this many pixels.
_MAX_WIDTH = 5
# The side of the window in which the noise is measured.
_NOISE_SIDE = 11
# The most rounds of peeling. Each takes one pixel from either side of a track.
_ROUNDS = 6
# A value counts as the highest if it reaches this share of it.
_INK_LIKENESS = 0.8
# A track is at least this many times as high as the typical pixel around it.
_MIN_PROMINENCE = 3.0
# What is new in a frame stands this many times higher than the frames before and after usually differ there.
_MIN_NOVELTY = 4.0
# More than this share of a speck is sharp edge. A flash or a change of exposure has hardly any.
_MIN_SHARP_SHARE = 0.25
# A thing may move by half this side from one frame to the next, and still be recognised.
_MOTION_SIDE = 5


def find_rays(plane: Plane, strength: float) -> Mask:
    """The thin, bright things that are too sharp for a lens."""
    found, confirmed = np.zeros((2, *plane.shape), bool)
    for place, box, core in regions(plane.shape):
        found[place] = _peeled(plane[box], strength)[core]
        if found[place].any():
            confirmed[place] = found[place] & _peeled(_without_pits(plane[box]), strength)[core]
    return confirmed & ~_captions(plane, found) if found.any() else found


def _captions(plane: Plane, found: Mask) -> Mask:
    """The lines of print among the found strokes. Only those that reach the highest value can be letters."""
    from scipy import ndimage

    labels = ndimage.label(found, np.ones((3, 3)))[0]
    brightest = np.unique(labels[found & (plane > _INK_LIKENESS * plane.max())])
    return lines_of_print(bounding_boxes(labels)[brightest - 1], found.shape)


def _without_pits(plane: Plane) -> Plane:
    """The plane with dead pixels filled in, since the part of a star that is beside one looks sharp."""
    medians = median_of_nine(plane)
    is_pit = (plane == -highest(-plane, 3)) & (2 * np.abs(plane) < medians)
    return np.where(is_pit, medians, plane)


def _peeled(plane: Plane, strength: float) -> Mask:
    heights = plane - opened(plane, _MAX_WIDTH)
    light = plane + highest(-plane, _FLOOR_SIDE)
    is_thin, found, optics = 2 * heights > light, np.zeros(plane.shape, bool), 0.0
    log_heights = np.log(heights + np.median(heights[::2, ::2]) / 2 + 1)
    for _ in range(_ROUNDS):
        # The typical height of the other pixels stands for the noise and for fine texture.
        noise = np.exp(means_without(found, _NOISE_SIDE, log_heights)[0])
        logs, stands_out = np.log(light + noise), heights > _MIN_PROMINENCE * noise
        filled = np.where(found, _guessed(logs, found), logs)
        sharpness = _log_sharpness(filled)
        # Wide things cannot be rays, so their sharpest edges show what these optics allow.
        optics = optics or max(
            np.quantile(sharpness * ~is_thin, _SHARPEST) + np.log(2), np.log(_MAX_SHARPNESS)
        )
        limits = np.where(highest(found, 3), np.log(_MAX_SHARPNESS_BESIDE), optics)
        new = is_thin & stands_out & ~found & (np.sqrt(strength) * sharpness > limits)
        if not new.any():
            break
        found |= new
    # Some of a track's charge spreads into the pixels beside it, and on a star its faint parts are not sharp.
    for _ in range(_FRINGE_ROUNDS if found.any() else 0):
        rim = np.nonzero(highest(found, 3) & ~found & stands_out)
        found[rim] = logs[rim] > _paraboloid(logs, found, rim) + np.log(_MIN_FRINGE_RATIO)
    return found


def _paraboloid(
    plane: Plane, unknown: Mask, pixels: tuple[Int[np.ndarray, " P"], ...]
) -> Float[np.ndarray, " P"]:
    """The pixels' values as a quadratic fit to the known others around each predicts them.

    The logarithm of a star is nearly such a surface.
    """
    down, right = np.delete(np.indices((5, 5)).reshape(2, -1) - 2, 12, axis=1)
    around = pixels[0][:, None] + 2 + down, pixels[1][:, None] + 2 + right
    weights = np.pad(~unknown, 2)[around] * np.exp(-(down**2 + right**2) / 2) + 1e-9
    terms = np.stack([1 + 0 * down, down, right, down**2, down * right, right**2], axis=1)
    # A slight ridge flattens the surface where few pixels are known.
    normal = np.einsum("pn,na,nb->pab", weights, terms, terms, optimize=True) + np.diag([0, *[1e-2] * 5])
    return np.linalg.solve(normal, ((weights * np.pad(plane, 2)[around]) @ terms)[..., None])[:, 0, 0]


def _guessed(plane: Plane, unknown: Mask) -> Plane:
    """Each value as the mean of its known neighbours, or of a wider window if it has none."""
    from scipy import ndimage

    total, weight = (ndimage.convolve(~unknown * part, _NEIGHBOURS) for part in (plane, np.float32(1)))
    return np.where(weight > 0, total / np.maximum(weight, 1), means_without(unknown, 3, plane)[0])


def find_transients(frames: Float[np.ndarray, "T H W"], strength: float) -> Bool[np.ndarray, "T H W"]:
    """The things, bright or dark, that a frame has and its two neighbours lack, and that are too sharp.

    A bead or a flash that lies in one slice alone has come through the lens, and stays.
    """
    found = np.zeros(frames.shape, bool)
    for index, (place, box, core) in itertools.product(range(1, len(frames) - 1), regions(frames.shape[1:])):
        trio = frames[index - 1 : index + 2, *box]
        found[index][place] = (_brighter(trio, strength) | _brighter(-trio, strength))[core]
    return found


def _brighter(trio: Float[np.ndarray, "3 H W"], strength: float) -> Mask:
    """The bright transients of the middle frame."""
    from scipy import ndimage

    before, frame, after = trio
    excess = frame - highest(np.maximum(before, after), _MOTION_SIDE)
    noise = smoothed(np.abs(before - after), _NOISE_SIDE) + 1
    seeds = strength * excess > _MIN_NOVELTY * noise
    if not seeds.any():
        return seeds
    light = np.maximum(frame - np.minimum(before, after), 0)
    seeds &= _log_sharpness(np.log(light + noise)) > np.log(_MAX_SHARPNESS_BESIDE)
    is_new = frame - np.maximum(before, after) > _MIN_NOVELTY * noise
    labels = ndimage.label(is_new, np.ones((3, 3)))[0]
    shares = np.bincount(labels.ravel(), seeds.ravel()) / np.maximum(np.bincount(labels.ravel()), 1)
    return is_new & (shares > _MIN_SHARP_SHARE)[labels]


def _log_sharpness(logs: Plane) -> Plane:
    """The log of the factor by which a value exceeds the geometric mean of its neighbours on either axis."""
    padded = np.pad(logs, 1, "edge")
    return logs - np.minimum(padded[2:, 1:-1] + padded[:-2, 1:-1], padded[1:-1, 2:] + padded[1:-1, :-2]) / 2
