"""Where the patches of the exact solvers lie, and how their estimates become an image."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.mixture import Mixture
from plejax.core.patches import average_patches, mean_projector, patch_grid, patch_window
from plejax.solvers.sampling import Sampling
from plejax.solvers.solution import Solution, checked_patch, label_map, solution

Tree = TypeVar("Tree")


class Layout(NamedTuple):
    """A patch at every pixel of the image, which is first padded by `margin` on each side.

    Under a convolution of radius `margin`, only the centre of a patch is observed, and not its rim. A patch's
    corner in the padded image is also the corner of its observed centre in the image itself.
    """

    size: tuple[int, ...]
    """The sides of a patch."""
    margin: int
    shape: tuple[int, ...]
    """The shape of the padded image, with its channels."""

    @classmethod
    def of(cls, sampling: Sampling, mixture: Mixture) -> "Layout":
        """The layout for this mixture's patches."""
        margin, (*sides, channels) = sampling.margin, sampling.values.shape
        size = checked_patch(mixture, sampling.values.shape, sampling.patch, 2 * margin)
        if min(size) <= 2 * margin:
            raise ValueError(
                f"a kernel of side {2 * margin + 1} does not fit {'x'.join(map(str, size))} patches; "
                "use `split`"
            )
        return cls(size, margin, (*(side + 2 * margin for side in sides), channels))

    @property
    def inner(self) -> tuple[int, ...]:
        """The sides of a patch's observed centre."""
        return tuple(side - 2 * self.margin for side in self.size)

    @property
    def grid(self) -> Int[Array, "*grid A"]:
        return patch_grid(self.shape, self.size)

    @property
    def corners(self) -> Int[Array, "P A"]:
        return self.grid.reshape(-1, len(self.size))

    @property
    def dc_projector(self) -> Float[Array, "N N"]:
        """The matrix that replaces each channel of a patch by its mean."""
        return jnp.asarray(mean_projector(math.prod(self.size), self.shape[-1]))

    def average(
        self,
        patches: Float[Array, "P N"],
        width: Float[ArrayLike, ""],
        weights: Float[Array, "P N"] | None = None,
    ) -> Float[Array, "*S C"]:
        """Average the patches into the padded image, under a Gaussian window of this `width`.

        A patch's unobserved rim is an extrapolation, so its weight is tiny: it only counts where no patch's
        centre covers the pixel.
        """
        window = patch_window(self.inner, self.shape[-1], width).reshape(*self.inner, -1)
        window = jnp.pad(window, [*[(self.margin,) * 2] * len(self.size), (0, 0)], constant_values=1e-9)
        weights = window.reshape(1, -1) * (1 if weights is None else weights)
        return average_patches(patches, self.corners, self.shape, weights, self.size)

    def crop(self, padded: Float[Array, "*S C"]) -> Float[Array, "*s C"]:
        """The image without its margin."""
        return padded[tuple(slice(self.margin, side - self.margin) for side in self.shape[:-1])]

    def solution(self, padded: Float[Array, "*S C"], mixture: Mixture, labels: Int[Array, " P"]) -> Solution:
        """The `Solution` for a padded image and the labels of its patches."""
        image = self.crop(padded)
        return solution(image, mixture, label_map(labels, self.grid, self.inner, image.shape))

    def by_phase(self, estimate: Callable[[Int[Array, "Q A"]], Tree], period: tuple[int, ...] | None) -> Tree:
        """Call `estimate` on the corners of each set of patches with one mask; join the results in row order.

        Patches have the same mask if their corners are equal modulo `period`. Without a period, each patch is
        a set of its own.
        """
        grid, axes = self.grid, len(self.size)
        counts = np.array(grid.shape[:-1])
        phases = np.minimum(period or counts, counts)
        cells = -(-counts // phases)
        # Corners that pad the grid to whole periods are never first in their set, and are cropped below.
        grid = jnp.pad(grid, [*((0, extra) for extra in cells * phases - counts), (0, 0)])
        inner, outer = tuple(range(1, 2 * axes, 2)), tuple(range(axes))
        sets = jnp.moveaxis(grid.reshape(*np.c_[cells, phases].ravel(), axes), inner, outer)

        def in_row_order(field: Array) -> Array:
            rest = field.shape[2:]
            field = jnp.moveaxis(field.reshape(*phases, *cells, *rest), outer, inner)
            return field.reshape(*cells * phases, *rest)[tuple(map(slice, counts))].reshape(-1, *rest)

        return jax.tree.map(in_row_order, lax.map(estimate, sets.reshape(phases.prod(), -1, axes)))
