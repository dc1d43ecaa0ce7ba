"""Choosing the frame that the others are aligned to."""

from collections.abc import Sequence

import numpy as np

from plejax.measure.frames import alignment
from plejax.measure.frames.detail import measure_detail
from plejax.measure.frames.frame import Frame, guide

# Clipping passes for sharpness, which is therefore multiplied by the share that is not clipped to this power.
_CLIPPING_POWER = 8
# Frames count as equally sharp within this ratio, and the earliest of them is taken.
_TIE_RATIO = 1.1


def sharpest(frames: Sequence[Frame]) -> int:
    """The sharpest of the frames that show what most of them show."""
    sharpnesses, thumbnails = [], []
    for frame in frames:
        plane = guide(frame.picture())
        sharpnesses.append(measure_detail(plane).sharpness * (1 - frame.clipped().mean()) ** _CLIPPING_POWER)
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
