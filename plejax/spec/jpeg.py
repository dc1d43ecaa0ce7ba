"""A JPEG file's quantisation, laid over the image that was decoded from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# The side in samples of JPEG's DCT blocks.
BLOCK = 8


class Quantisation(NamedTuple):
    """How a JPEG was quantised, expressed in the decoded image's orientation, channel order and units."""

    colours: Float[np.ndarray, "C C"]
    """The matrix from the image's channels to the file's colour components, on its scale of 0 to 255."""
    steps: Float[np.ndarray, "C 8 8"]
    """Each component's quantisation table."""
    subsampling: Int[np.ndarray, "C 2"]
    """Each component's subsampling factors, down and across."""
    origin: tuple[int, int]
    """Where the image's first pixel lies on the file's grid of blocks."""

    def __str__(self) -> str:
        ends = dict.fromkeys(f"{step:.0f}" for step in (self.steps[0].min(), self.steps[0].max()))
        return f"JPEG compression in steps of {' to '.join(ends)}"

    def select(self, channels: list[int]) -> "Quantisation | None":
        """The quantisation of the given channels.

        A single channel is treated as the luminance of a gray picture. Any other selection, short of all the
        channels in order, gives None.
        """
        if channels == list(range(len(self.steps))):
            return self
        if len(channels) > 1:
            return None
        return Quantisation(
            self.colours[:1].sum(axis=1, keepdims=True), self.steps[:1], self.subsampling[:1], self.origin
        )

    def moved(self, down: int, across: int) -> "Quantisation":
        """The quantisation of the crop whose first pixel is at row `down` and column `across`."""
        return self._replace(origin=(self.origin[0] + down, self.origin[1] + across))
