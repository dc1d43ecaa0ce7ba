"""The pictures that a whitened tile is denoised as, and how their results are joined again.

Blotches of noise that are wider than a patch fit into one in a downscaled copy. A camera's colours are
coarse, and so is their noise. They are denoised only at half the size, and the luma at the full size.
"""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from plejax.core.chroma import halved, luma_of, with_colours
from plejax.core.filters import dct_downscale, merge_scales
from plejax.functional import presets

Image = Float[Array, "*_ _"]
Colours = Literal["unrelated", "coarse", "fine", "unmeasured"]
"""How a picture's channels differ: wholly as fluorescent stains do, only coarsely as a camera's do, or in
fine detail too. They are unmeasured if the recipe does not depend on them, or if the picture is traced."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Scales:
    """How a tile is divided into parts."""

    small_copy: Literal["none", "blotches", "colours"] = "blotches"
    """What a downscaled copy is for: to remove blotches from the full size, or to give the luma colours."""
    apart: bool = False
    """Whether each channel is denoised alone."""

    def parts(self, image: Image) -> list[Image]:
        """The pictures to denoise. Those of the full size come first."""
        groups = jnp.split(image, image.shape[-1] if self.apart else 1, axis=-1)
        if self.small_copy == "none":
            return groups
        if self.small_copy == "colours":
            return [luma_of(image), halved(image)]
        sides = tuple(map(presets.coarse_side, image.shape[:2]))
        return groups + [dct_downscale(group, sides) for group in groups]

    def joined(self, parts: list[Image], noisy: Image, sigma: Float[ArrayLike, ""]) -> Image:
        """The tile from the denoised `parts` of `noisy`."""
        if self.small_copy == "none":
            return jnp.concatenate(parts, axis=-1)
        fine, small = (
            jnp.concatenate(half, axis=-1) for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :])
        )
        if self.small_copy == "blotches":
            return merge_scales(fine, small, presets.COARSE_SHARE, presets.COARSE_REACH)
        luma = merge_scales(fine, luma_of(small), presets.HALVED_SHARE, presets.HALVED_REACH)
        return with_colours(luma, small, noisy, sigma)

    def channels(self, count: int) -> list[Float[np.ndarray, "_ C"]]:
        """For each part, the matrix that gives its channels from the tile's."""
        groups = np.split(np.eye(count), count if self.apart else 1)
        fine = [np.full((1, count), count**-0.5)] if self.small_copy == "colours" else groups
        return fine if self.small_copy == "none" else fine + groups
