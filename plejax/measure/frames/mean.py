"""The mean of registered frames."""

import cv2
import numpy as np

from plejax.measure.frames.images import Picture, sampled
from plejax.measure.frames.registration import FULL_WEIGHT, Burst


def average(burst: Burst) -> tuple[Picture, Picture]:
    """The weighted mean in the reference's geometry, and its variance over that of the reference's noise.

    The variance is infinite where no frame has a value.
    """
    total = count = squares = np.float32(0)
    for number, (frame, motion, exposure, weights, variance) in enumerate(burst.frames.values()):
        picture, precision = frame.picture(), weights[..., None] / np.float32(FULL_WEIGHT * variance)
        if number:
            picture = exposure(sampled(picture, motion.in_frame(), cv2.INTER_LANCZOS4))
        else:
            first, precision = picture, precision if frame.missing is None else precision * ~frame.missing
        picture = picture - first
        picture *= precision
        total, count, squares = total + picture, count + precision, squares + variance * precision**2
    divisor = np.where(count > 0, count, np.float32(1))
    return first + total / divisor, np.where(count > 0, squares / divisor**2, np.float32(np.inf))
