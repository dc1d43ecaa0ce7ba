"""The operators of compressed sensing: samples of the Fourier transform, and a matrix on blocks."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Inexact, Shaped

from plejax.core.operators import Operator, as_planes, static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fourier(Operator):
    """The orthonormal Fourier transform of each channel, with zeros where it is not `sampled`, as in MRI.

    With `sensitivities`, an image of one channel is first multiplied by that of each coil, and the result has
    a channel for each coil. If `centred`, the origins of the image and of k-space lie in their middles, as
    after `fftshift`, and otherwise at index 0.
    """

    sampled: Shaped[ArrayLike, "*S"]
    sensitivities: Inexact[ArrayLike, "*S coils"] | None = None
    centred: bool = static(False)

    def __call__(self, image: Inexact[Array, "*S C"]) -> Complex[Array, "*S _"]:
        if (sides := jnp.shape(self.sampled)) != image.shape[:-1]:
            raise ValueError(f"k-space is sampled on a grid of {sides}, but the image has {image.shape[:-1]}")
        # FFTs are fastest along the last axes.
        planes, axes = jnp.moveaxis(image, -1, 0), tuple(range(1, image.ndim))
        if self.sensitivities is not None:
            if (coils := jnp.shape(self.sensitivities))[:-1] != sides:
                raise ValueError(f"the sensitivities need the sides {sides} and then the coils, not {coils}")
            with jax.numpy_dtype_promotion("standard"):
                planes = planes * jnp.moveaxis(jnp.asarray(self.sensitivities), -1, 0)
        spectra = jnp.fft.fftn(
            jnp.fft.ifftshift(planes, axes) if self.centred else planes, axes=axes, norm="ortho"
        )
        spectra = jnp.fft.fftshift(spectra, axes) if self.centred else spectra
        return jnp.moveaxis(jnp.where(jnp.asarray(self.sampled, bool)[None], spectra, 0), 0, -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlockMatrix(Operator):
    """The same M measurements of each square block of a picture, in each channel.

    `rows` has a row for each measurement, which weights a block's pixels in reading order. A picture that
    does not hold whole blocks is padded with zeros at its bottom and right.
    """

    rows: Inexact[ArrayLike, "M N"]

    def __call__(self, image: Inexact[Array, "H W C"]) -> Inexact[Array, "down across M C"]:
        rows = jnp.asarray(self.rows)
        side = math.isqrt(rows.shape[-1])
        if rows.ndim != 2 or side**2 != rows.shape[1]:
            raise ValueError(f"the matrix needs a column for each pixel of a square block, not {rows.shape}")
        height, width, channels = as_planes(image).shape
        padded = jnp.pad(image, ((0, -height % side), (0, -width % side), (0, 0)))
        blocks = padded.reshape(len(padded) // side, side, -1, side, channels)
        with jax.numpy_dtype_promotion("standard"):
            return jnp.einsum("mij,aibjc->abmc", rows.reshape(-1, side, side), blocks, precision="highest")
