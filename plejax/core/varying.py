"""A blur that varies over the frame, by the efficient filter flow of Hirsch, Sra, Schölkopf and Harmeling."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from plejax.core.linalg import AnyArray
from plejax.core.operators import Operator, each_part, static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class VaryingBlur(Operator):
    """Each pixel spreads its light by a kernel of its own. The picture is reflected at its border.

    The picture is divided into equal cells, and `kernels` holds the kernel at the centre of each, centred as
    for `Convolution`. Between the centres they are interpolated linearly.
    """

    kernels: Float[ArrayLike, "rows columns h w"]

    @each_part
    def __call__(self, image: Inexact[Array, "H W C"]) -> Inexact[Array, "H W C"]:
        kernels, (height, width) = jnp.asarray(self.kernels, image.dtype), image.shape[:2]
        if kernels.ndim != 4:
            raise ValueError(f"the kernels must have the shape (rows, columns, h, w), not {kernels.shape}")
        padding = [((side - 1) // 2, side // 2) for side in kernels.shape[2:]]
        (top, bottom), (left, right) = padding
        box = range(-top, height + bottom), range(-left, width + right)
        blurred = KernelGrid(kernels, (height, width)).on_tile(box)(
            jnp.pad(image, [*padding, (0, 0)], "symmetric")
        )
        return blurred[top : top + height, left : left + width]


class Windows(NamedTuple):
    """Where each kernel acts along one axis of a tile."""

    starts: Int[AnyArray, " count"]
    weights: Float[AnyArray, "count length"]
    """For the pixels from each start on. They sum to 1 over the kernels."""

    def cut(self, array: Float[Array, "*shape"], axis: int) -> Float[Array, "count *_"]:
        """The weighted windows along one of the last two axes, stacked along a new first one."""
        others = np.delete(np.arange(array.ndim), axis) + 1
        weights = jnp.expand_dims(self.weights.astype(array.dtype), others.tolist())
        length = self.weights.shape[1]
        return weights * jnp.stack([lax.dynamic_slice_in_dim(array, at, length, axis) for at in self.starts])

    def add_up(self, windows: Float[Array, "count *shape"], axis: int, side: int) -> Float[Array, "*_"]:
        """The sum of the windows in their places, on an axis that is longer than `side` by one of them."""
        length, shape = windows.shape[axis], list(windows.shape[1:])
        shape[axis] += side
        total = jnp.zeros(shape, windows.dtype)
        for at, window in zip(self.starts, windows, strict=True):
            before = lax.dynamic_slice_in_dim(total, at, length, axis)
            total = lax.dynamic_update_slice_in_dim(total, before + window, at, axis)
        return total


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FilterFlow(Operator):
    """The sum of weighted windows of a tile, each blurred by its own kernel. No light comes from outside."""

    kernels: Float[AnyArray, "rows columns h w"]
    down: Windows
    across: Windows

    def __call__(self, image: Float[Array, "H W C"]) -> Float[Array, "H W C"]:
        from scipy.fft import next_fast_len  # Only here, because SciPy is slow to import.

        (height, width), support = image.shape[:2], self.kernels.shape[2:]
        # The windows' axes are (rows, columns, C, y, x).
        windows = self.down.cut(self.across.cut(jnp.moveaxis(image, -1, 0), -1), -2)
        sides = zip(windows.shape[-2:], support, strict=True)
        size = [next_fast_len(window + kernel - 1, real=True) for window, kernel in sides]
        transfers = jnp.fft.rfft2(self.kernels.astype(image.dtype), size)
        blurred = jnp.fft.irfft2(jnp.fft.rfft2(windows, size) * transfers[:, :, None], size)
        total = self.across.add_up(self.down.add_up(blurred, -2, height), -1, width)
        return jnp.moveaxis(total[:, support[0] // 2 :, support[1] // 2 :][:, :height, :width], 0, -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KernelGrid:
    """The kernels of a `VaryingBlur`, with the sides of the picture that they cover."""

    kernels: Float[AnyArray, "rows columns h w"]
    sides: tuple[int, ...] = static()

    def on_tile(self, box: Sequence[range]) -> FilterFlow:
        """The blur in a box, which may reach beyond the picture. Boxes of one shape share a program."""
        (rows, down), (columns, across) = map(_windows, box, self.sides, self.kernels.shape[:2])
        return FilterFlow(self.kernels[rows, columns], down, across)


def _windows(pixels: range, side: int, count: int) -> tuple[slice, Windows]:
    """Along one axis: which of the `count` kernels act on these pixels, and where."""
    cell = side / count
    reflected = side - np.abs((np.array(pixels) + 1 / 2) % (2 * side) - side)
    places = (reflected / cell - 1 / 2).clip(0, count - 1)
    used = min(math.ceil(len(pixels) / cell) + 2, count)
    first = min(int(places.min()), count - used)
    hats = np.maximum(1 - np.abs(places - np.arange(first, first + used)[:, None]), 0)
    # A kernel reaches two cells, but an outer one also serves all that lies beyond the picture.
    firsts, ends = (hats > 0).argmax(axis=1), len(pixels) - (hats[:, ::-1] > 0).argmax(axis=1)
    length = min(max(math.ceil(2 * cell), (ends - firsts)[hats.any(axis=1)].max()), len(pixels))
    starts = np.minimum(firsts, len(pixels) - length)
    weights = np.take_along_axis(hats, starts[:, None] + np.arange(length), axis=1)
    return slice(first, first + used), Windows(starts, weights)
