"""A blur that varies over the frame, by the efficient filter flow of Hirsch, Sra, Schölkopf and Harmeling."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from plejax.core.operators import Operator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class VaryingBlur(Operator):
    """Each pixel spreads its light by a kernel of its own. The picture is reflected at its border.

    The picture is divided into equal cells, and `kernels` holds the kernel at the centre of each, centred as
    for `Convolution`. Between the centres they are interpolated linearly.
    """

    kernels: Float[ArrayLike, "rows columns h w"]

    def __call__(self, image: Inexact[Array, "H W C"]) -> Inexact[Array, "H W C"]:
        if jnp.iscomplexobj(image):
            return jax.lax.complex(self(image.real), self(image.imag))
        kernels, (height, width, channels) = jnp.asarray(self.kernels, image.dtype), image.shape
        grid, support = kernels.shape[:2], kernels.shape[2:]
        padded = jnp.pad(image, [*(((side - 1) // 2, side // 2) for side in support), (0, 0)], "symmetric")
        (rows, down), (columns, across) = map(_windows, (height, width), grid, support)

        # Each kernel acts only on the window in which its weight is positive: (rows, columns, C, y, x).
        windows = padded[rows[:, : down.shape[1]]][:, :, columns[:, : across.shape[1]]].transpose(
            0, 2, 4, 1, 3
        )
        weights = jnp.asarray(np.einsum("ay,bx->abyx", down, across)[:, :, None], image.dtype)
        size = rows.shape[1], columns.shape[1]
        spectra = jnp.fft.rfft2(windows * weights, size) * jnp.fft.rfft2(kernels, size)[:, :, None]
        blurred = jnp.fft.irfft2(spectra, size).transpose(0, 3, 1, 4, 2)

        strips = (
            jnp.zeros((*rows.shape, columns.max() + 1, channels), image.dtype).at[:, :, columns].add(blurred)
        )
        total = jnp.zeros((rows.max() + 1, *strips.shape[2:]), image.dtype).at[rows].add(strips)
        return total[support[0] - 1 :, support[1] - 1 :][:height, :width]


def _windows(
    side: int, count: int, support: int
) -> tuple[Int[np.ndarray, "count _"], Float[np.ndarray, "count _"]]:
    """Along one axis: the pixels that each kernel's window is blurred into, and the window's weights.

    The pixels are those of the padded picture. The weights are for the first of them, and sum to 1 over the
    kernels.
    """
    positions = np.pad(np.arange(side), ((support - 1) // 2, support // 2), "symmetric")
    cells = ((positions + 1 / 2) * count / side - 1 / 2).clip(0, count - 1)
    hats = np.maximum(1 - np.abs(cells - np.arange(count)[:, None]), 0)
    firsts, ends = (hats > 0).argmax(axis=1), len(positions) - (hats[:, ::-1] > 0).argmax(axis=1)
    length = (ends - firsts).max()
    starts = np.minimum(firsts, len(positions) - length)
    # FFTs are quicker at a multiple of 16 than at most other lengths.
    pixels = starts[:, None] + np.arange(16 * math.ceil((length + support - 1) / 16))
    return pixels, np.take_along_axis(hats, pixels[:, :length], axis=1)
