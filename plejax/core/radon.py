"""Parallel-beam projection, by the Fourier slice theorem.

A projection's spectrum is a line through the origin of the image's. Those lines are read from an oversampled
FFT by a non-uniform FFT, with the kernel of Barnett, Magland and af Klinteberg (2019). That costs far
less than summing along every ray.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from plejax.core.linalg import AnyArray, namespace
from plejax.core.operators import Operator, each_part, static

# The FFT's grid is this many times as fine as the image's own spectrum.
_OVERSAMPLING = 2
# The kernel's width in cells of that grid, which gives about four correct digits.
_TAPS = 5
# The kernel's shape parameter, which is the best one for this width and oversampling.
_BETA = 2.3 * _TAPS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Radon(Operator):
    """Line integrals along parallel rays: a sinogram of shape (views, detectors, C), for each slice.

    The pixels are samples of a band-limited image, and are as far apart as the detectors. The image turns
    about the pixel at `side // 2`, and its first view is of the sums of its columns if the angle is 0. So the
    sinogram is that of `skimage.transform.radon`, transposed.
    """

    angles: Float[ArrayLike, " views"]
    """In radians."""
    detectors: int | None = static(None)
    """By default, as many as the image has columns. That covers only the circle inside it."""
    offset: Float[ArrayLike, ""] = 0.0
    """The axis of rotation is projected onto the detector `detectors // 2 + offset`."""

    @each_part
    def __call__(self, image: Inexact[Array, "*slices H W C"]) -> Inexact[Array, "*slices views detectors C"]:
        height, width = image.shape[-3:-1]
        detectors = width if self.detectors is None else self.detectors
        # Projections are periodic. This period keeps their copies off the detectors, even with an offset.
        period = 2 * math.ceil(3 / 8 * (math.hypot(height, width) + detectors))
        frequencies = jnp.fft.rfftfreq(period, dtype=image.dtype)[None]
        angles = jnp.asarray(self.angles, image.dtype)[:, None]
        planes = jnp.moveaxis(image, -1, -3)
        spectra = _spectrum_at(planes, -jnp.sin(angles) * frequencies, jnp.cos(angles) * frequencies)
        phases = -2 * jnp.pi * frequencies * (detectors // 2 + self.offset)
        shift = jnp.broadcast_to(jax.lax.complex(jnp.cos(phases), jnp.sin(phases)), spectra.shape)
        return jnp.moveaxis(jnp.fft.irfft(spectra * shift, period)[..., :detectors], -3, -1)


def _kernel(offsets: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """The exponential of a semicircle, at offsets of up to half of `_TAPS`."""
    xp = namespace(offsets)
    return xp.exp(_BETA * (xp.sqrt(xp.maximum(1 - (2 * offsets / _TAPS) ** 2, 1e-6)) - 1))


def _apodisation(side: int) -> Float[np.ndarray, " side"]:
    """What interpolating the spectrum multiplies each pixel by, which is the kernel's Fourier transform."""
    nodes, weights = (_TAPS / 2 * part for part in np.polynomial.legendre.leggauss(4 * _TAPS))
    positions = (np.arange(side) - side // 2) / (_OVERSAMPLING * side)
    return np.cos(2 * np.pi * np.outer(positions, nodes)) @ (weights * _kernel(nodes))


def _spectrum_at(
    planes: Float[Array, "*batch H W"], down: Float[Array, "A K"], across: Float[Array, "A K"]
) -> Complex[Array, "*batch A K"]:
    """The planes' Fourier transforms about their middles, at these frequencies in cycles per pixel."""
    sides = planes.shape[-2:]
    grid = tuple(_OVERSAMPLING * side for side in sides)
    apodisation = jnp.asarray(np.outer(*map(_apodisation, sides)), planes.dtype)
    corrected = planes.reshape(-1, *sides) / apodisation[None]
    padded = jnp.pad(corrected, [(0, 0), *((0, (_OVERSAMPLING - 1) * side) for side in sides)])
    spectra = jnp.fft.fft2(jnp.roll(padded, [-(side // 2) for side in sides], (1, 2)))

    def taps(frequencies: Float[Array, "A K"], cells: int) -> tuple[Array, Array]:
        places = cells * frequencies[..., None]
        nearest = jnp.ceil(places - _TAPS / 2) + jnp.arange(_TAPS, dtype=places.dtype)[None, None]
        return nearest.astype(int) % cells, _kernel(nearest - places)

    (rows, row_weights), (columns, column_weights) = map(taps, (down, across), grid)
    cells = rows[..., :, None] * grid[1] + columns[..., None, :]
    weights = (row_weights[..., :, None] * column_weights[..., None, :]).astype(spectra.dtype)
    values = (spectra.reshape(len(spectra), -1)[:, cells] * weights[None]).sum(axis=(-2, -1))
    return values.reshape(*planes.shape[:-2], *down.shape)
