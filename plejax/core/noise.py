"""Noise that is not white and even, and the linear maps that make it so.

The model is y = U f + level(U f) * n. The level follows each channel's intensity, and n is
stationary, with a spectrum that may tie channels together. Dividing by the level and filtering by the
spectrum's inverse root leaves white noise, which is all that the solvers have to know about. The slices of a
volume are independent.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from plejax.core.bases import dct_matrix
from plejax.core.filters import along_axes, apply_filter, cosines, mix, smooth, tabulated
from plejax.core.linalg import matmul
from plejax.core.operators import Operator, in_fourier, transfer
from plejax.spec.axes import spatial

# A level is at least a channel's range over this: float32 cannot factor covariances with a lower floor.
_MOST_CONTRAST = 4000.0
# The median is found with tanh(this * residual / sigma), a smooth stand-in for the sign.
_MEDIAN_SHARPNESS = 4.0
# The ranges of intensity that each get a correction of their own.
_MEDIAN_BINS = 5
# A range with fewer pixels than this is hardly corrected.
_MEDIAN_INERTIA = 100.0


class NoiseModel(NamedTuple):
    """All that the solvers know about noise."""

    intensities: Float[ArrayLike, "C K"]
    """Rising, for each channel."""
    variances: Float[ArrayLike, "C K"]
    """level^2 at those intensities: positive, linear between them, and constant beyond."""
    whitener: Float[ArrayLike, "G G C C"]
    """The inverse root of n's spectrum, from 0 to 0.5 cycles per pixel; G is 1 if n is white."""


class Whitening(NamedTuple):
    """An invertible affine map of one image, after which its noise is white."""

    level: Float[Array, "*S C"]
    """The noise's level at each pixel, over `sigma`."""
    shift: Float[Array, "*S C"]
    table: Float[Array, "G G C C"]
    """The filter that follows."""
    inverse: Float[Array, "G G C C"]
    """The filter that undoes it."""
    sigma: Float[Array, ""]
    """The level of the white noise that is left."""


@jax.jit
def stabilising(model: NoiseModel, image: Float[Array, "*S C"], width: Float[ArrayLike, ""]) -> Whitening:
    """The map that evens out the level alone, and so keeps every pixel to itself.

    This is the variance-stabilising transform (the integral of 1 / level), linearised at the image blurred
    to this `width`. Being linear, it is undone without bias whatever the noise's distribution.
    """

    def channel(knots: Array, variances: Array, guess: Array) -> tuple[Array, Array]:
        variances = jnp.maximum(variances, (jnp.ptp(guess) / _MOST_CONTRAST) ** 2)
        roots = jnp.sqrt(variances)
        integrals = jnp.cumsum(2 * jnp.diff(knots, prepend=knots[:1]) / (roots + jnp.roll(roots, 1)))
        guess = jnp.clip(guess, knots[0], knots[-1])
        below = jnp.clip(jnp.searchsorted(knots, guess, method="compare_all") - 1, 0, len(knots) - 2)
        slopes = jnp.diff(variances) / jnp.maximum(jnp.diff(knots), 1e-20)
        beyond = guess - knots[below]
        level = jnp.sqrt(jnp.maximum(variances[below] + slopes[below] * beyond, variances.min()))
        return level, integrals[below] + 2 * beyond / (roots[below] + level) - guess / level

    knots, variances = (jnp.asarray(field, image.dtype) for field in model[:2])
    level, shift = jax.vmap(channel, in_axes=(0, 0, -1), out_axes=-1)(knots, variances, smooth(image, width))
    sigma, unit = jnp.sqrt((level**2).mean()), jnp.eye(image.shape[-1], dtype=image.dtype)[None, None]
    return Whitening(level / sigma, shift * sigma, unit, unit, sigma)


@jax.jit
def whitening(model: NoiseModel, image: Float[Array, "*S C"], width: Float[ArrayLike, ""]) -> Whitening:
    """The map that also flattens the spectrum."""
    table = jnp.asarray(model.whitener, image.dtype)
    return stabilising(model, image, width)._replace(table=table, inverse=jnp.linalg.inv(table))


@jax.jit
def colour_detail(map: Whitening, image: Float[Array, "*S C"]) -> Float[Array, "C C"]:
    """The covariance between the mapped channels' detail, in units of what noise alone would give."""
    down, across = (jnp.arange(side // 2, dtype=image.dtype) / (2 * side) for side in image.shape[-3:-1])
    rows, columns = (cosines(side)[: side // 2] for side in image.shape[-3:-1])
    coefficients = along_axes(rows, columns, image / map.level + map.shift)
    white = mix(tabulated(map.table, down, across), coefficients)
    # A difference of Gaussians of widths 1 and 3, which passes little beyond these frequencies.
    squares = 2 * np.pi**2 * (down[:, None, None] ** 2 + across[None, :, None] ** 2)
    band = jnp.broadcast_to(jnp.exp(-squares) - jnp.exp(-9 * squares), (*white.shape[:-1], 1))
    detail = (band * white).reshape(-1, image.shape[-1]) / map.sigma
    return matmul(detail.T, detail) / (band**2).sum()


@jax.jit
def turned(map: Whitening, detail: Float[Array, "C C"]) -> Whitening:
    """The map, then the rotation that puts the colour with most detail where solvers expect brightness."""
    axes = jnp.linalg.eigh(jax.lax.stop_gradient(detail))[1][:, ::-1]
    # An eigenvector's sign is arbitrary; this one keeps an ordinary photograph's colours nearly as they are.
    target = jnp.asarray(dct_matrix(len(detail)), detail.dtype)
    signs = jnp.where((axes.T * target).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    turn = matmul(target.T, signs * axes.T)[None, None]
    return map._replace(table=matmul(turn, map.table), inverse=matmul(map.inverse, turn.swapaxes(2, 3)))


@jax.jit
def whiten(map: Whitening, image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
    """Apply the map."""
    return apply_filter(map.table, image / map.level + map.shift)


@jax.jit
def unwhiten(
    map: Whitening, image: Float[Array, "*S C"], white: Float[Array, "*S C"], changed: Float[Array, "*S C"]
) -> Float[Array, "*S C"]:
    """The image that whitens to `changed`, given that `image` whitens to `white`."""
    return image + map.level * apply_filter(map.inverse, changed - white)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WhitenedBlur(Operator):
    """A blur that wraps around, then a filter that flattens the noise's spectrum, then a weight per pixel."""

    response: Complex[Array, "C C *_"]
    weights: Float[Array, "*S C"]

    def __call__(self, image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        return self.weights * in_fourier(lambda spectra: (self.response * spectra[None]).sum(axis=1), image)


@jax.jit
def whiten_blur(
    model: NoiseModel,
    kernel: Float[Array, "*k"],
    image: Float[Array, "*S C"],
    known: Bool[Array, "*S C"],
    width: Float[ArrayLike, ""],
) -> tuple[Whitening, WhitenedBlur, Float[Array, "*S C"]]:
    """A map that scales each channel, and a blur of the scaled image and its data, whose noise is flat.

    A level that varies from pixel to pixel cannot be moved through a blur, so the noise is whitened in the
    data term, and the unknown stays an ordinary picture.
    """
    even, table = stabilising(model, image, width), jnp.asarray(model.whitener, image.dtype)
    typical = jnp.sqrt((even.level**2).mean(axis=spatial(image), keepdims=True))
    scaling = even._replace(level=jnp.broadcast_to(typical, image.shape), shift=jnp.zeros_like(image))
    *slices, rows, columns, channels = image.shape
    flatten = tabulated(
        table, jnp.fft.fftfreq(rows, dtype=image.dtype), jnp.fft.rfftfreq(columns, dtype=image.dtype)
    )
    flatten = jnp.moveaxis(flatten, (2, 3), (0, 1)).reshape(channels, channels, *[1] * len(slices), rows, -1)
    response = flatten.astype(complex) * transfer(kernel, image.shape[:-1])[None, None]
    # Only half of the level's logarithm is evened out, and only above the typical one: a few
    # conjugate-gradient steps cannot cope with a wider range of weights.
    weights = jnp.where(known, jnp.minimum(jnp.sqrt(typical / even.level), 1), 0)
    return scaling, WhitenedBlur(response, weights), weights * apply_filter(table, image / typical)


@jax.jit
def keep_flux(
    map: Whitening,
    observed: Float[Array, "*S C"],
    known: Bool[Array, "*S C"],
    estimate: Float[Array, "*S C"],
    width: Float[ArrayLike, ""],
) -> Float[Array, "*S C"]:
    """Give `estimate` the local mean of the known pixels, changing it most where the noise is highest.

    Evening out the level trusts dark pixels more than bright ones, which would dim a faint image.
    """
    variance = map.level**2
    lost, total = (smooth(jnp.where(known, part, 0), width) for part in (observed - estimate, variance))
    return estimate + variance * lost / (total + 1e-6)


@jax.jit
def keep_median(
    map: Whitening,
    observed: Float[Array, "*S C"],
    known: Bool[Array, "*S C"],
    estimate: Float[Array, "*S C"],
) -> Float[Array, "*S C"]:
    """Move `estimate` to the median of the known pixels that are about as bright.

    A gamma curve or clipping shifts the mean of noisy values, but no rising function moves their median.
    This is one Newton step on a smooth form of the absolute error.
    """
    level, guess = map.sigma * map.level, smooth(estimate, 1.0)
    signs = jnp.tanh(_MEDIAN_SHARPNESS * (observed - estimate) / level)
    slopes = _MEDIAN_SHARPNESS * (1 - signs**2) + 0.1
    low, span = guess.min(spatial(guess), keepdims=True), jnp.ptp(guess, spatial(guess), keepdims=True)
    position = (guess - low) / jnp.maximum(span, 2 * map.sigma) * (_MEDIAN_BINS - 1)
    shares = jnp.maximum(
        1 - jnp.abs(position[None] - jnp.arange(_MEDIAN_BINS, dtype=float).reshape(-1, *[1] * guess.ndim)), 0
    )
    pull, stiffness = (
        (shares * jnp.where(known, part, 0)[None]).sum(range(1, guess.ndim), keepdims=True)
        for part in (signs, slopes)
    )
    return estimate + level * (shares * pull / (stiffness + _MEDIAN_INERTIA)).sum(axis=0)
