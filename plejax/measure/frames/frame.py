"""One of the caller's frames, and the pictures that alignment makes of it."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, Float32, Real

from plejax.core.patterns import repeat_pattern
from plejax.measure.frames.images import Picture, Plane, gray, resized, smoothed, thinned
from plejax.measure.sensor import find_clipped
from plejax.measure.units import Units

# Values that were not measured are interpolated under a Gaussian of this width.
_FILL_WIDTH = 0.7
# Where the measured ones have less than this share of its weight, the fill of half the size takes over.
_MIN_SUPPORT = 1e-3
# A pixel is hot if it leaves its neighbours' median by their range and by this many times the usual amount.
_HOT_DEVIATIONS = 6.0


class Frame(NamedTuple):
    """A view of a picture with its channels last. It is converted to floats only while it is worked on."""

    values: Real[np.ndarray, "H W C"]
    missing: Bool[np.ndarray, "H W C"] | None
    units: Units
    """The map to a scale of about 0 to 255, which all the frames of a burst share."""
    pattern: Bool[np.ndarray, "h w 3"] | None = None
    """For a mosaic, which has one channel, the colour that each pixel of a period measures."""

    @property
    def is_lost(self) -> bool:
        """Whether a channel has no known value."""
        return self.missing is not None and bool(self.missing.all(axis=(0, 1)).any())

    def clipped(self) -> Bool[np.ndarray, "H W C"]:
        """The values that pile up at the top of the frame's range."""
        return find_clipped(
            self.values, np.broadcast_to(False if self.missing is None else self.missing, self.values.shape)
        )

    def samples(self, box: tuple[range, ...]) -> tuple[Picture, Bool[np.ndarray, "H W _"] | None]:
        """The scaled values in a box, and which of them were measured, unless all were."""
        index = tuple(slice(side.start, side.stop) for side in box)
        known = None if self.missing is None else ~self.missing[index]
        if self.pattern is not None:
            known = repeat_pattern(self.pattern, box) & (True if known is None else known)
        exact = np.result_type(self.values, np.float32)
        values = self.values[index] if known is None else np.where(known, self.values[index], 0)
        scaled = (values - self.units.offset.astype(exact)) / exact.type(self.units.step)
        return scaled.astype(np.float32, copy=False), known

    def in_units(self, scaled: Float32[np.ndarray, "*S C"]) -> Float[np.ndarray, "*S C"]:
        """Scaled values in the frame's own units, but not yet rounded."""
        exact = np.result_type(self.values, np.float32)
        return scaled * exact.type(self.units.step) + self.units.offset.astype(exact)

    def picture(self) -> Picture:
        """The scaled frame, with whatever was not measured interpolated from what was."""
        values, known = self.samples(tuple(map(range, self.values.shape[:2])))
        if known is None:
            return values
        return np.where(known, values, _local_means(values * known, known.astype(np.float32)))


def _local_means(totals: Picture, counts: Picture) -> Picture:
    """Normalised convolution: the mean of the samples nearby, from a wider area wherever there are few."""
    totals, counts = smoothed(totals, _FILL_WIDTH), smoothed(counts, _FILL_WIDTH)
    if max(sides := counts.shape[:2]) == 1 or counts.min() > _MIN_SUPPORT:
        return totals / np.where(counts > 0, counts, np.float32(1))
    half = tuple((side + 1) // 2 for side in sides)
    wider = resized(_local_means(resized(totals, half), resized(counts, half)), sides)
    return (totals + _MIN_SUPPORT * wider) / (counts + _MIN_SUPPORT)


def guide(picture: Picture) -> Plane:
    """The gray picture that motion is read from. Hot pixels are taken out, since they do not move."""
    plane = np.ascontiguousarray(gray(picture))
    median = cv2.medianBlur(plane, 3)
    deviations, ranges = np.abs(plane - median), cv2.morphologyEx(median, cv2.MORPH_GRADIENT, np.ones((3, 3)))
    return np.where(deviations > _HOT_DEVIATIONS * thinned(deviations).mean() + ranges, median, plane)
