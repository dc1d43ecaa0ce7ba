"""The map between the reference and one frame."""

from typing import NamedTuple

import cv2
import numpy as np

from plejax.measure.frames.alignment import Homography, transformed
from plejax.measure.frames.flow import Flow
from plejax.measure.frames.images import Places, own_places, sampled

# The fixed-point iterations that invert a flow.
_INVERSION_STEPS = 3


class Motion(NamedTuple):
    """The reference's pixel p is seen in the frame at homography(p + flow(p))."""

    sides: tuple[int, ...]
    homography: Homography = np.eye(3)
    flow: Flow | None = None

    def in_frame(self, places: Places | None = None) -> Places:
        """Where these places of the reference are seen; by default, its pixels."""
        places = own_places(self.sides) if places is None else places
        return transformed(self.homography, places if self.flow is None else places + self.flow_at(places))

    def in_reference(self, places: Places) -> Places:
        """The inverse of `in_frame`."""
        found = moved = transformed(np.linalg.inv(self.homography), places)
        for _ in range(0 if self.flow is None else _INVERSION_STEPS):
            found = moved - self.flow_at(found)
        return found

    def flow_at(self, places: Places) -> Places:
        assert self.flow is not None
        scales = np.divide(self.flow.shape[:2], self.sides, dtype=np.float32)[::-1, None, None]
        return np.moveaxis(sampled(self.flow, (places + 0.5) * scales - 0.5, cv2.INTER_LINEAR), -1, 0)
