"""The last step of a zoom by a factor that is not whole, for a whole image or for one block of it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Real, Shaped

from plejax.core.regridding import regridded, taps
from plejax.functional.observation import Box
from plejax.spec.axes import nearest_old, spans, zoomed
from plejax.spec.enlargement import Enlargement

# The result is computed in bands of this many rows, or slices, which bounds the memory for floats.
_BAND = 64


class Target(NamedTuple):
    """The part of a zoom's result that a call is to give."""

    enlargement: Enlargement
    box: Box
    origin: tuple[int, ...]
    """Where the call's first pixel lies in the whole input."""

    @classmethod
    def whole(cls, enlargement: Enlargement) -> "Target":
        return cls(enlargement, tuple(map(range, enlargement.size)), (0,) * len(enlargement.size))

    def needs(self) -> Box:
        """The box of the whole input whose fine grid it is resampled from."""
        used = (taps(self.enlargement, axis, pixels)[0] for axis, pixels in enumerate(self.box))
        return tuple(
            range(indices.min() // step, indices.max() // step + 1)
            for indices, step in zip(used, self.enlargement.whole_factors, strict=True)
        )

    def resampled(self, fine: Real[np.ndarray, "*fine C"], by_area: bool) -> Real[np.ndarray, "*S C"]:
        """The call's result at its size, as floats. `by_area` is as for `taps`."""
        origin, (rows, *rest) = zoomed(self.origin, self.enlargement.whole_factors), self.box
        bands = (rows[band.start : band.stop] for band in spans(len(rows), _BAND))
        return np.concatenate(
            [regridded(fine, self.enlargement, (band, *rest), origin, by_area) for band in bands]
        )

    def nearest(self, array: Shaped[np.ndarray, "*s C"]) -> Shaped[np.ndarray, "*S C"]:
        """An array of the call's input, with each pixel of the result taken from the nearest of its own."""
        sides, size, _ = self.enlargement
        for axis, (pixels, first) in enumerate(zip(self.box, self.origin, strict=True)):
            array = array.take(nearest_old(sides[axis], size[axis])[pixels] - first, axis)
        return array
