"""Where the patches of the exact solvers lie, and how their estimates become an image."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.mixture import Mixture
from plejax.core.patches import average_patches, patch_grid, patch_window
from plejax.solvers.sampling import Sampling
from plejax.solvers.solution import Solution, label_map, patch_size, solution

Tree = TypeVar("Tree")


class Layout(NamedTuple):
    """A patch at every pixel of the image grown by `margin`, whose rim a convolution leaves unobserved.

    A patch's corner in the grown image is also the corner of its observed centre in the image itself.
    """

    size: int
    margin: int
    shape: tuple[int, int, int]
    """The grown image's."""

    @classmethod
    def of(cls, sampling: Sampling, mixture: Mixture) -> "Layout":
        """The layout for this mixture's patches."""
        margin = sampling.margin
        size = patch_size(mixture, sampling.values.shape, 2 * margin)
        if size <= 2 * margin:
            raise ValueError(
                f"a kernel of side {2 * margin + 1} does not fit {size}x{size} patches; use `split`"
            )
        height, width, channels = sampling.values.shape
        return cls(size, margin, (height + 2 * margin, width + 2 * margin, channels))

    @property
    def inner(self) -> int:
        """The side of a patch's observed centre."""
        return self.size - 2 * self.margin

    @property
    def grid(self) -> Int[Array, "rows columns 2"]:
        return patch_grid(self.shape, self.size)

    @property
    def corners(self) -> Int[Array, "P 2"]:
        return self.grid.reshape(-1, 2)

    def average(self, patches: Float[Array, "P N"], width: Float[ArrayLike, ""]) -> Float[Array, "H W C"]:
        """The grown image. A rim is an extrapolation: it counts only where nothing else does."""
        window = patch_window(self.inner, self.shape[2], width).reshape(self.inner, self.inner, -1)
        rim = (self.margin, self.margin)
        window = jnp.pad(window, (rim, rim, (0, 0)), constant_values=1e-9)
        return average_patches(patches, self.corners, self.shape, window.ravel())

    def crop(self, grown: Float[Array, "H W C"]) -> Float[Array, "h w C"]:
        """The image without its margin."""
        return grown[self.margin : self.shape[0] - self.margin, self.margin : self.shape[1] - self.margin]

    def solution(self, grown: Float[Array, "H W C"], mixture: Mixture, labels: Int[Array, " P"]) -> Solution:
        image, grid = self.crop(grown), self.grid
        return solution(
            image, mixture, label_map(labels.reshape(grid.shape[:2]), grid, self.inner, image.shape)
        )

    def by_phase(self, estimate: Callable[[Int[Array, "Q 2"]], Tree], period: tuple[int, int] | None) -> Tree:
        """Call `estimate` on each set of patches that have the same mask; join the results in row order."""
        grid = self.grid
        height, width = grid.shape[:2]
        down, across = (min(period[0], height), min(period[1], width)) if period else (height, width)
        rows, columns = -(-height // down), -(-width // across)
        # Corners that pad the grid to whole periods are never first in their set, and are cropped below.
        grid = jnp.pad(grid, ((0, rows * down - height), (0, columns * across - width), (0, 0)))
        phases = grid.reshape(rows, down, columns, across, 2).transpose(1, 3, 0, 2, 4)

        def in_row_order(field: Array) -> Array:
            rest = field.shape[2:]
            field = jnp.moveaxis(field.reshape(down, across, rows, columns, *rest), (0, 1), (1, 3))
            return field.reshape(rows * down, columns * across, *rest)[:height, :width].reshape(-1, *rest)

        return jax.tree.map(in_row_order, lax.map(estimate, phases.reshape(down * across, -1, 2)))
