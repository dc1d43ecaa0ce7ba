"""A JPEG file's quantisation, laid over the image that was decoded from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

BLOCK = 8


class Quantisation(NamedTuple):
    """In the image's own orientation, channel order and units."""

    colours: Float[np.ndarray, "C C"]
    """From the image's channels to the file's components, on the file's scale of 0 to 255."""
    steps: Float[np.ndarray, "C 8 8"]
    subsampling: Int[np.ndarray, "C 2"]
    origin: tuple[int, int]
    """Where the image's first pixel lies on the file's grid of blocks."""

    def __str__(self) -> str:
        ends = dict.fromkeys(f"{step:.0f}" for step in (self.steps[0].min(), self.steps[0].max()))
        return f"JPEG compression in steps of {' to '.join(ends)}"

    def select(self, channels: list[int]) -> "Quantisation | None":
        """For some of the channels. One alone is taken for brightness, as in a gray picture."""
        if channels == list(range(len(self.steps))):
            return self
        if len(channels) > 1:
            return None
        return Quantisation(
            self.colours[:1].sum(axis=1, keepdims=True), self.steps[:1], self.subsampling[:1], self.origin
        )

    def moved(self, down: int, across: int) -> "Quantisation":
        """For the part of the image that starts at this pixel."""
        return self._replace(origin=(self.origin[0] + down, self.origin[1] + across))
