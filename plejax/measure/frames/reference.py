"""Choosing the frame that the others are aligned to."""

from collections.abc import Sequence

import numpy as np

from plejax.measure.frames import alignment
from plejax.measure.frames.frame import Frame, guide
from plejax.measure.frames.images import Plane, smoothed

# Fine detail lies between blurs of these widths.
_FINE_BAND = (0.8, 1.6)
# Its energy is divided by that in this band, so that the exposure does not matter.
_COARSE_BAND = (2.5, 5.0)
# Frames count as equally sharp within this ratio, and the earliest of them is taken.
_TIE_RATIO = 1.1


def sharpest(frames: Sequence[Frame]) -> int:
    """The sharpest of the frames that show what most of them show."""
    sharpnesses, thumbnails = [], []
    for frame in frames:
        sharpnesses.append(_sharpness(plane := guide(frame.picture())))
        thumbnails.append(alignment.pyramid(plane)[-1])
    scores = np.array(sharpnesses)
    order, related = np.argsort(-np.minimum(scores, scores.max() / _TIE_RATIO), kind="stable").tolist(), {}
    for index in order:
        level = alignment.prepared(thumbnails[index])
        related[index] = sum(
            alignment.coarse_motion(level, other)[1] >= alignment.MIN_LIKENESS for other in thumbnails
        )
        if 2 * related[index] > len(frames):
            break
    return max(related, key=related.__getitem__)


def _sharpness(plane: Plane) -> float:
    """The energy of fine detail, less that of the noise, over the energy of coarse detail."""
    impulse = np.pad(np.ones((1, 1), np.float32), 16)

    def energy(image: Plane, band: tuple[float, float]) -> float:
        return float(np.square(smoothed(image, band[0]) - smoothed(image, band[1])).mean(dtype=float))

    # Under white noise, the median magnitude of these differences is 1.35 sigma.
    differences = np.abs(np.diff(np.diff(plane, axis=0)[::3], axis=1))
    variance = (np.median(differences) / 1.35) ** 2 if differences.size else 0
    fine = energy(plane, _FINE_BAND) - variance * impulse.size * energy(impulse, _FINE_BAND)
    return max(fine, 0) / (energy(plane, _COARSE_BAND) or 1)
