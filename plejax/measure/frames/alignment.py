"""The camera's motion between two frames, as a homography.

Cross-correlation finds the shift and a rough angle at a coarse scale. Gauss-Newton steps on the pixels'
differences then refine all eight parameters from coarse to fine (Lucas and Kanade 1981), with robust weights.
"""

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from plejax.measure.frames.images import Places, Plane, is_inside, own_places, sampled, smoothed

Homography = Float[np.ndarray, "3 3"]
"""Takes the reference's (x, y, 1) to the frame's."""

# The pyramid is halved until its longer side is at most this.
_COARSEST_SIDE = 160
# Its shorter side is not halved below this.
_MIN_SIDE = 24
# Frames with a shorter side than this are not aligned at all.
_MIN_ALIGNED_SIDE = 8
# Every level is compared under a blur of this width, which takes off most noise and aliasing.
_BLUR_WIDTH = 1.0
# For the correlation, a blur of this width is subtracted, since vignetting does not move with the scene.
_BACKGROUND_WIDTH = 6.0
# A frame whose `likeness` is below this does not show the reference's scene.
MIN_LIKENESS = 0.3
# A shift alone is tried first. If its likeness is below this, turns are tried too.
_GOOD_LIKENESS = 0.7
# One of so many turns may fit by chance, so it has to gain this much likeness.
_TURN_PENALTY = 0.1
# Those turns are this many degrees apart.
_TURN_STEP = 5
# A level is fitted at about this many pixels: the steepest of each cell of a grid.
_FITTED_PIXELS = 12_000
# The most Gauss-Newton steps at one level.
_MAX_STEPS = 15
# They end once the picture moves by less than this many pixels.
_TOLERANCE = 0.01
# The scale of Cauchy's weights, in multiples of the median difference.
_OUTLIER_SCALE = 3.0
# Each pixel's difference shares its noise with about this many others, because of the blur.
_CORRELATED_PIXELS = 12.0
# The prior standard deviations of the homography's entries, on coordinates from -1 to 1. A faint picture
# cannot pin all eight, and perspective is the least likely.
_PRIOR_SPREADS = np.array([0.1, 0.1, 1.0, 0.1, 0.1, 1.0, 0.003, 0.003])
# Keeps a blank picture from dividing by zero.
_TINY = 1e-12


class Level(NamedTuple):
    """One scale of a reference, prepared for fitting frames to it."""

    image: Plane
    points: Float[np.ndarray, "3 P"]
    """The (x, y, 1) of the pixels that are fitted."""
    values: Float[np.ndarray, " P"]
    jacobian: Float[np.ndarray, "P 8"]
    """How those values change with each entry of a small homography, on normalised coordinates."""
    to_normalised: Homography


def pyramid(image: Plane) -> list[Plane]:
    """The image at its own scale and at each half of the last. Pixel (0, 0) keeps its place."""
    levels = [image]
    while max(levels[-1].shape) > _COARSEST_SIDE and min(levels[-1].shape) >= 2 * _MIN_SIDE:
        levels.append(cv2.pyrDown(levels[-1]))
    return levels


def prepared(image: Plane) -> Level:
    blurred, (height, width) = smoothed(image, _BLUR_WIDTH), image.shape
    along_x, along_y = (cv2.Sobel(blurred, cv2.CV_32F, *order, ksize=1) / 2 for order in ((1, 0), (0, 1)))
    cell = min(max(round((image.size / _FITTED_PIXELS) ** 0.5), 1), height, width)
    steepness = (along_x**2 + along_y**2)[: height // cell * cell, : width // cell * cell]
    cells = (
        steepness.reshape(height // cell, cell, -1, cell).swapaxes(1, 2).reshape(height // cell, -1, cell**2)
    )
    y, x = (cell * np.indices(cells.shape[:2]) + np.divmod(cells.argmax(axis=2), cell)).reshape(2, -1)

    radius = max(height, width) / 2
    to_normalised = np.array([[1, 0, -width / 2], [0, 1, -height / 2], [0, 0, radius]]) / radius
    points = np.stack([x, y, np.ones(len(x))])
    normalised, gradients = to_normalised @ points, radius * np.stack([along_x[y, x], along_y[y, x]])
    outwards = (gradients * normalised[:2]).sum(axis=0)
    jacobian = np.concatenate(
        [gradients[0] * normalised, gradients[1] * normalised, -outwards * normalised[:2]]
    )
    return Level(image, points, blurred[y, x].astype(float), jacobian.T, to_normalised)


def find_homography(reference: list[Level], frame: Plane) -> Homography | None:
    """The motion of a frame, given the `prepared` levels of the reference's `pyramid`; None if unrelated."""
    frames, doubling = pyramid(frame), np.diag([2.0, 2.0, 1.0])
    homography, score = coarse_motion(reference[-1], frames[-1])
    if score < MIN_LIKENESS:
        return None
    for level, image in zip(reference[-2::-1], frames[-2::-1], strict=True):
        homography = refined(level, image, doubling @ homography @ np.linalg.inv(doubling))
    return homography


def refined(reference: Level, frame: Plane, homography: Homography) -> Homography:
    """Improve a homography that is right to about two pixels, by inverse compositional steps.

    The frame's gain and offset are fitted along with it.
    """
    blurred, normalise = smoothed(frame, _BLUR_WIDTH), reference.to_normalised
    restore, start, weights = np.linalg.inv(normalise), homography, np.ones(len(reference.values))
    design = np.c_[reference.jacobian, reference.values - reference.values.mean(), np.ones(len(weights))]
    overlap = max(_CORRELATED_PIXELS * len(weights) / frame.size, 1)
    for _ in range(_MAX_STEPS):
        moved = homography @ reference.points
        places = (moved[:2] / moved[2]).astype(np.float32)
        # The blur makes up what lies near the border.
        inside = is_inside(places - 1, (len(frame) - 2, frame.shape[1] - 2))
        values = _at_points(blurred, places)
        if inside.sum() < 4 * len(_PRIOR_SPREADS) or not np.ptp(values[inside]):
            break
        differences = _matched(values, reference.values, weights * inside) - reference.values
        scale = _OUTLIER_SCALE * np.quantile(np.abs(differences[inside]), 0.75) + 1e-6 * np.ptp(values)
        weights = inside / (1 + (differences / scale) ** 2) ** 2
        precisions = overlap * (scale / _OUTLIER_SCALE / _PRIOR_SPREADS) ** 2
        so_far = normalise @ np.linalg.solve(start, homography) @ restore
        pull = precisions * (so_far / so_far[2, 2] - np.eye(3)).ravel()[:8]
        normal = (design.T * weights) @ design + np.diag(np.r_[precisions, 0, 0])
        step = np.linalg.lstsq(normal, design.T @ (weights * differences) + np.r_[pull, 0, 0])[0][:8]
        homography = (
            homography @ restore @ np.linalg.inv(np.eye(3) + np.r_[step, 0].reshape(3, 3)) @ normalise
        )
        if np.abs(step).max() * max(frame.shape) / 2 < _TOLERANCE:
            break
    return homography / homography[2, 2]


def _at_points(image: Plane, places: Float[np.ndarray, "2 P"]) -> Float[np.ndarray, " P"]:
    # OpenCV takes fewer than 2^15 places along an axis, so they are folded into rows.
    folded = np.pad(places, [(0, 0), (0, -places.shape[1] % 256)]).reshape(2, -1, 256)
    return sampled(image, folded, cv2.INTER_LINEAR).ravel()[: places.shape[1]].astype(float)


def _matched(values: np.ndarray, target: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " P"]:
    """The values with the target's weighted mean and variance."""
    own, wanted = (part - np.average(part, weights=weights) for part in (values, target))
    return target - wanted + own * np.sqrt((weights @ wanted**2) / (weights @ own**2 + _TINY))


def transformed(homography: Homography, places: Places) -> Places:
    """Where the homography takes these places."""
    across, down, depth = (a * places[0] + b * places[1] + c for a, b, c in homography.astype(np.float32))
    return np.stack([across, down]) / np.maximum(depth, 1e-6)


def likeness(reference: Level, frame: Plane, homography: Homography) -> float:
    """The correlation between the two pictures' details once they are aligned, over the whole reference."""
    places = transformed(homography, own_places(frame.shape))
    warped = sampled(_detail(frame), places) * is_inside(places, frame.shape)
    first, second = (smoothed(part, _BLUR_WIDTH).ravel() for part in (_detail(reference.image), warped))
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + _TINY))


def coarse_motion(reference: Level, frame: Plane) -> tuple[Homography, float]:
    """The motion of a frame at the coarsest level of its `pyramid`, and its `likeness` under that."""
    if min(frame.shape) < _MIN_ALIGNED_SIDE:
        return np.eye(3), 0.0
    centre, target, detail = (
        [(side - 1) / 2 for side in frame.shape[::-1]],
        _detail(reference.image),
        _detail(frame),
    )
    padded = [cv2.getOptimalDFTSize(3 * side // 2) for side in frame.shape]
    spectrum = np.fft.rfft2(target, padded)

    def best_shift(degrees: int) -> tuple[float, Homography]:
        turn = cv2.getRotationMatrix2D(centre, degrees, 1)
        turned = cv2.warpAffine(detail, turn, frame.shape[::-1])
        correlations = np.fft.irfft2(spectrum * np.fft.rfft2(turned, padded).conj(), padded)
        # A sensor's pattern correlates with itself at no shift, and its stripes along one axis.
        correlations[0] = (correlations[1] + correlations[-1]) / 2
        correlations[:, 0] = (correlations[:, 1] + correlations[:, -1]) / 2
        correlations = smoothed(np.fft.fftshift(correlations).astype(np.float32), _BLUR_WIDTH)
        peak = np.unravel_index(correlations.argmax(), padded)
        turn[:, 2] += (peak - np.array(padded) // 2)[::-1]
        return float(correlations[peak]), np.linalg.inv(np.vstack([turn, [0, 0, 1]]))

    def best_of(angles: Iterable[int]) -> tuple[Homography, float]:
        homography = refined(reference, frame, max(map(best_shift, angles), key=lambda pair: pair[0])[1])
        return homography, likeness(reference, frame, homography)

    if (unturned := best_of([0]))[1] >= _GOOD_LIKENESS:
        return unturned
    turned = best_of(range(_TURN_STEP, 360, _TURN_STEP))
    return turned if turned[1] > unturned[1] + _TURN_PENALTY else unturned


def _detail(image: Plane) -> Plane:
    """The image without its background, and with its highest contrasts compressed, so that none dominates."""
    detail = image - smoothed(image, _BACKGROUND_WIDTH)
    return np.arcsinh(detail / (3 * np.abs(detail).mean() + _TINY))
