"""How a noise's level changes with place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.spec.axes import zoomed


class LevelMap(NamedTuple):
    """Factors on a noise's standard deviation, on a grid of cells that evenly covers an image.

    The factor is linear between the centres of cells, and constant beyond the outermost ones.
    """

    gains: Float[np.ndarray, "*cells"]
    shape: tuple[int, ...]
    """The image's sides in pixels."""

    def at(self, box: Sequence[range]) -> Float[np.ndarray, "*S"]:
        """The factor at each pixel of a box. The gains may be a traced JAX array."""
        gains = self.gains
        for pixels, cells, side in zip(box, self.gains.shape, self.shape, strict=True):
            places = ((np.array(pixels) + 0.5) * cells / side - 0.5).clip(0, cells - 1)
            before = places.astype(int)
            shares = (places - before).astype(gains.dtype).reshape(-1, *[1] * (gains.ndim - 1))
            gains = (1 - shares) * gains[before] + shares * gains[np.minimum(before + 1, cells - 1)]
            # The axis that has been interpolated moves to the end.
            gains = gains.transpose(*range(1, gains.ndim), 0)
        return gains

    def at_shares(self, places: Float[np.ndarray, "P A"]) -> Float[np.ndarray, " P"]:
        """The factor of the cells that hold these places, which are given as shares of the image's sides."""
        return self.gains[tuple((places * self.gains.shape).astype(int).T)]

    def cropped(self, box: Sequence[range]) -> "LevelMap":
        """The map of this box of the image."""
        return LevelMap(gains := self.at(box), gains.shape)

    def sliced(self, axis: int, index: int) -> "LevelMap":
        """The map of one slice of a volume."""
        box = [*map(range, self.shape)]
        box[axis] = range(index, index + 1)
        return LevelMap(gains := self.at(box).squeeze(axis), gains.shape)

    def zoomed(self, factor: tuple[int, ...]) -> "LevelMap":
        """The map on a grid that is `factor` times as fine."""
        return self._replace(shape=zoomed(self.shape, factor))
