"""Whitening of noise that is correlated or depends on the signal.

The model is y = U f + level(U f) * n. The level is a standard deviation that follows each channel's
intensity, and n is stationary noise, which may be correlated between pixels and between channels. Dividing by
the level and filtering by the inverse square root of n's power spectrum leaves white noise, the only kind
that the solvers handle. The noise is independent between the slices of a volume.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from plejax.core.bases import dct_matrix
from plejax.core.blur import WeightedBlur
from plejax.core.filters import along_axes, apply_filter, cosines, interpolate_table, mix, smooth
from plejax.core.linalg import matmul
from plejax.spec.axes import spatial

# The noise level is raised until a channel's range is at most this many standard deviations. With less noise,
# float32 cannot factor the covariances.
_MAX_RANGE_TO_NOISE = 4000.0
# `keep_median` replaces the sign of a residual by the smooth tanh(this * residual / noise level).
_MEDIAN_SHARPNESS = 4.0
# The number of intensity bins for which `keep_median` estimates separate corrections.
_MEDIAN_BINS = 5
# Added to the second derivative in the Newton step of `keep_median`, so that a bin with fewer than about this
# many pixels is hardly corrected.
_MEDIAN_DAMPING = 100.0


class NoiseModel(NamedTuple):
    """The noise's level and spectrum, as arrays that compiled code can take."""

    intensities: Float[ArrayLike, "C K"]
    """The knots of each channel's variance curve, in increasing order."""
    variances: Float[ArrayLike, "C K"]
    """level^2 at those intensities: positive, linear between them, and constant beyond."""
    whitener: Float[ArrayLike, "G G C C"]
    """The inverse square root of n's power spectrum, from 0 to 0.5 cycles per pixel; G is 1 if n is white."""
    gains: Float[ArrayLike, "*S 1"] | None = None
    """A factor on the level at each pixel, if the level also changes with place."""


class Whitening(NamedTuple):
    """The invertible affine map `filter(image / level + shift)`, which makes one image's noise white."""

    level: Float[Array, "*S C"]
    """The noise's standard deviation at each pixel, divided by `sigma`."""
    shift: Float[Array, "*S C"]
    """The offset at each pixel."""
    table: Float[Array, "G G C C"]
    """The filter's frequency response, as `apply_filter` takes it."""
    inverse: Float[Array, "G G C C"]
    """The frequency response of the inverse filter."""
    sigma: Float[Array, ""]
    """The standard deviation of the white noise in the mapped image."""


def _least_level(knots: Float[Array, " K"], variances: Float[Array, " K"], values: Array) -> Float[Array, ""]:
    """A floor for the noise level, under which the stabilised `values` span `_MAX_RANGE_TO_NOISE` at most.

    For a constant level it is their range over that limit. It is lower if the level rises with the intensity,
    so that the shadows of a picture with a high dynamic range keep their own small level.
    """
    span, shares = jnp.ptp(values), np.r_[0, np.geomspace(1e-6, 1, 48)].astype(values.dtype)
    levels = jnp.sqrt(jnp.interp(values.min() + span * shares[1:], knots, variances))
    floors = span / _MAX_RANGE_TO_NOISE * np.geomspace(1, 1e-3, 4, dtype=values.dtype)
    ranges = (span * np.diff(shares)[None] / jnp.maximum(levels[None], floors[:, None] + 1e-30)).sum(axis=1)
    return jnp.where(ranges < _MAX_RANGE_TO_NOISE, floors, floors[0]).min()


@jax.jit
def stabilising_map(model: NoiseModel, image: Float[Array, "*S C"], width: Float[ArrayLike, ""]) -> Whitening:
    """The map that makes the noise's variance uniform. It has no filter, so it acts on each pixel alone.

    This is the variance-stabilising transform (the integral of 1 / level), linearised around the image after
    a Gaussian blur of this `width`. Being linear, it is inverted without bias whatever the noise's
    distribution.
    """

    def channel(knots: Array, variances: Array, guess: Array) -> tuple[Array, Array]:
        """One channel's level and shift: x / level + shift is the transform's tangent at `guess`."""
        variances = jnp.maximum(variances, _least_level(knots, variances, guess) ** 2)
        knot_levels = jnp.sqrt(variances)
        integrals = jnp.cumsum(
            2 * jnp.diff(knots, prepend=knots[:1]) / (knot_levels + jnp.roll(knot_levels, 1))
        )
        guess = jnp.clip(guess, knots[0], knots[-1])
        segment = jnp.clip(jnp.searchsorted(knots, guess, method="compare_all") - 1, 0, len(knots) - 2)
        variance_slopes = jnp.diff(variances) / jnp.maximum(jnp.diff(knots), 1e-20)
        past_knot = guess - knots[segment]
        level = jnp.sqrt(
            jnp.maximum(variances[segment] + variance_slopes[segment] * past_knot, variances.min())
        )
        return level, integrals[segment] + 2 * past_knot / (knot_levels[segment] + level) - guess / level

    knots, variances = (jnp.asarray(field, image.dtype) for field in model[:2])
    level, shift = jax.vmap(channel, in_axes=(0, 0, -1), out_axes=-1)(knots, variances, smooth(image, width))
    if model.gains is not None:
        # The stabilised image is centred first, so that its mean does not take on the shape of the gains.
        centre = (image / level + shift).mean(spatial(image), keepdims=True)
        level, shift = level * model.gains, (shift - centre) / model.gains
    sigma, identity = jnp.sqrt((level**2).mean()), jnp.eye(image.shape[-1], dtype=image.dtype)[None, None]
    return Whitening(level / sigma, shift * sigma, identity, identity, sigma)


@jax.jit
def whitening_map(model: NoiseModel, image: Float[Array, "*S C"], width: Float[ArrayLike, ""]) -> Whitening:
    """The map of `stabilising_map`, followed by the filter that flattens the noise's spectrum."""
    table = jnp.asarray(model.whitener, image.dtype)
    return stabilising_map(model, image, width)._replace(table=table, inverse=jnp.linalg.inv(table))


@jax.jit
def detail_covariance(transform: Whitening, image: Float[Array, "*S C"]) -> Float[Array, "C C"]:
    """The covariance between the whitened channels after a band-pass filter. Pure noise gives about I."""
    down, across = (jnp.arange(side // 2, dtype=image.dtype) / (2 * side) for side in image.shape[-3:-1])
    rows, columns = (cosines(side)[: side // 2] for side in image.shape[-3:-1])
    coefficients = along_axes(rows, columns, image / transform.level + transform.shift)
    white = mix(interpolate_table(transform.table, down, across), coefficients)
    # The filter is a difference of Gaussians of widths 1 and 3. It passes little above a quarter of a cycle
    # per pixel, so only the lower half of each axis's frequencies is computed.
    squares = 2 * np.pi**2 * (down[:, None, None] ** 2 + across[None, :, None] ** 2)
    band = jnp.broadcast_to(jnp.exp(-squares) - jnp.exp(-9 * squares), (*white.shape[:-1], 1))
    detail = (band * white).reshape(-1, image.shape[-1]) / transform.sigma
    return matmul(detail.T, detail) / (band**2).sum()


@jax.jit
def rotate_colours(transform: Whitening, detail: Float[Array, "C C"]) -> Whitening:
    """Append to the map a rotation of the channels onto the principal axes of `detail`.

    The colour with the most detail goes to the first DCT vector over channels, which the solvers treat as
    luminance, and the others to the following vectors. A rotation leaves white noise white.
    """
    axes = jnp.linalg.eigh(jax.lax.stop_gradient(detail))[1][:, ::-1]
    # An eigenvector's sign is arbitrary; this one keeps an ordinary photograph's colours nearly as they are.
    target = jnp.asarray(dct_matrix(len(detail)), detail.dtype)
    signs = jnp.where((axes.T * target).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    rotation = matmul(target.T, signs * axes.T)[None, None]
    return transform._replace(
        table=matmul(rotation, transform.table), inverse=matmul(transform.inverse, rotation.swapaxes(2, 3))
    )


@jax.jit
def whiten(transform: Whitening, image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
    """Apply the map."""
    return apply_filter(transform.table, image / transform.level + transform.shift)


@jax.jit
def unwhiten(
    transform: Whitening,
    image: Float[Array, "*S C"],
    white: Float[Array, "*S C"],
    changed: Float[Array, "*S C"],
) -> Float[Array, "*S C"]:
    """Map `changed` back to the image's domain, given that `white` is `whiten(transform, image)`."""
    return image + transform.level * apply_filter(transform.inverse, changed - white)


@jax.jit
def whiten_blur(
    model: NoiseModel,
    kernel: Float[Array, "*k"],
    image: Float[Array, "*S C"],
    known: Bool[Array, "*S C"],
    width: Float[ArrayLike, ""],
) -> tuple[Whitening, WeightedBlur, Float[Array, "*S C"]]:
    """Rewrite a deblurring problem so that its noise is about white.

    A noise level that varies from pixel to pixel does not commute with a blur. So the noise is whitened in
    the data term, and the unknown image is only scaled by a constant for each channel.

    Returns:
        The map that scales the channels, the operator on the scaled image, and the whitened observation.
    """
    stabiliser, table = stabilising_map(model, image, width), jnp.asarray(model.whitener, image.dtype)
    typical = jnp.sqrt((stabiliser.level**2).mean(axis=spatial(image), keepdims=True))
    scaling = stabiliser._replace(level=jnp.broadcast_to(typical, image.shape), shift=jnp.zeros_like(image))
    *slices, rows, columns, channels = image.shape
    whitener = interpolate_table(
        table, jnp.fft.fftfreq(rows, dtype=image.dtype), jnp.fft.rfftfreq(columns, dtype=image.dtype)
    )
    whitener = jnp.moveaxis(whitener, (2, 3), (0, 1)).reshape(
        channels, channels, *[1] * len(slices), rows, -1
    )
    # Exact whitening would weight each pixel by typical / level. The square root of that is used, capped at
    # 1, because a few conjugate-gradient steps cannot cope with a wider range of weights.
    weights = jnp.where(known, jnp.minimum(jnp.sqrt(typical / stabiliser.level), 1), 0)
    return scaling, WeightedBlur(kernel, weights, whitener), weights * apply_filter(table, image / typical)


@jax.jit
def keep_flux(
    transform: Whitening,
    observed: Float[Array, "*S C"],
    known: Bool[Array, "*S C"],
    estimate: Float[Array, "*S C"],
    width: Float[ArrayLike, ""],
) -> Float[Array, "*S C"]:
    """Give `estimate` the local mean of the known pixels, changing it most where the noise is highest.

    Variance stabilisation weights dark pixels more than bright ones, which would dim a faint image.
    """
    variance = transform.level**2
    mean_residual, mean_variance = (
        smooth(jnp.where(known, part, 0), width) for part in (observed - estimate, variance)
    )
    return estimate + variance * mean_residual / (mean_variance + 1e-6)


@jax.jit
def keep_median(
    transform: Whitening,
    observed: Float[Array, "*S C"],
    known: Bool[Array, "*S C"],
    estimate: Float[Array, "*S C"],
) -> Float[Array, "*S C"]:
    """Shift `estimate` so that its residuals have a median of zero in each bin of intensity.

    A gamma curve or clipping biases the mean of noisy values, but the median commutes with any increasing
    function. The shift is one Newton step on a smoothed absolute error over the known pixels.
    """
    level, guess = transform.sigma * transform.level, smooth(estimate, 1.0)
    soft_signs = jnp.tanh(_MEDIAN_SHARPNESS * (observed - estimate) / level)
    sign_derivatives = _MEDIAN_SHARPNESS * (1 - soft_signs**2) + 0.1
    derivatives = jnp.stack([jnp.where(known, part, 0) for part in (soft_signs, sign_derivatives)])
    bins = jnp.arange(_MEDIAN_BINS, dtype=estimate.dtype)

    def shifts(intensities: Float[Array, " P"], derivatives: Float[Array, "2 P"]) -> Float[Array, " P"]:
        """The shift of each pixel of one channel, in units of its noise level."""
        span = jnp.maximum(jnp.ptp(intensities), 2 * transform.sigma)
        position = (intensities - intensities.min()) / span * (_MEDIAN_BINS - 1)
        bin_weights = jnp.maximum(1 - jnp.abs(position[None] - bins[:, None]), 0)
        descent, curvature = matmul(derivatives, bin_weights.T)
        return matmul(descent / (curvature + _MEDIAN_DAMPING), bin_weights)

    # With each channel's pixels in one row, the sums over pixels are matrix products, which are faster.
    channels = estimate.shape[-1]
    found = jax.vmap(shifts)(
        guess.reshape(-1, channels).T, jnp.moveaxis(derivatives, -1, 0).reshape(channels, 2, -1)
    )
    return estimate + level * found.T.reshape(estimate.shape)
