"""A mixture that describes sharp pictures, against which an unknown blur is measured.

Its Gaussians are stationary fields whose spectrum falls as a step edge's does. Softer copies of every field
account for what is out of focus, so the blur that is measured is that of the sharper parts.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plejax.core.bases import frozen
from plejax.core.linalg import matmul

# Each field's angle, and how far it is correlated along and across it.
_FIELDS = np.array([(0, 6, 6), *((angle, 30, 6) for angle in np.linspace(0, np.pi, 6, endpoint=False))])
_VARIANCES = (10.0, 100.0, 1000.0, 10000.0)
# The widths of extra blurs, since parts of a sharp picture are out of focus.
_DEFOCUS = (0.0, 1.5)
# Their shares are fixed, or the soft fields could stand in for the blur that is to be found.
_SHARES = (0.8, 0.2)
# How far a blurred autocovariance is followed, in pixels: enough for widths up to 5.
_REACH = 22

COUNT = len(_FIELDS) * len(_VARIANCES) * len(_DEFOCUS)


def _correlations(lags: Float[np.ndarray, " L"]) -> Float[np.ndarray, "F L L"]:
    (down, right), (angle, along, across) = np.meshgrid(lags, lags, indexing="ij"), _FIELDS.T[..., None, None]
    cos, sin = np.cos(angle), np.sin(angle)
    return np.exp(-np.hypot((right * cos - down * sin) / along, (down * cos + right * sin) / across))


def blurred_covariances(size: int, width: Float[Array, ""]) -> Float[Array, "K N N"]:
    """Of square patches, under a Gaussian blur of this width."""
    fields = jnp.asarray(_correlations(np.arange(1.0 - size - _REACH, size + _REACH)), width.dtype)
    lags = np.arange(1 - size, size)[:, None] - (np.arange(fields.shape[1]) - fields.shape[1] // 2)[None]
    rows, columns = np.indices((size, size)).reshape(2, -1)
    stacks = []
    for defocus in _DEFOCUS:
        # Blurring a field by a Gaussian blurs its autocovariance by one of twice the variance.
        smooth = jax.nn.softmax(-(lags**2) / (4 * (width**2 + defocus**2)), axis=1)
        blurred = matmul(matmul(smooth, fields), smooth.T)
        unit = blurred[:, rows[:, None] - rows + size - 1, columns[:, None] - columns + size - 1]
        stacks += [variance * unit for variance in _VARIANCES]
    return jnp.concatenate(stacks)


@functools.cache
def blurred_spectra(side: int, width: float) -> Float[np.ndarray, "K side _"]:
    """The same fields' power at the frequencies of `rfft2`."""
    lags = np.fft.fftfreq(4 * side, 1 / (4 * side))
    unit = np.fft.rfft2(_correlations(lags)).real[:, ::4, ::4]
    blurs = [np.exp(-np.add.outer(lags**2, lags**2) / (4 * (width**2 + defocus**2))) for defocus in _DEFOCUS]
    gains = [np.abs(np.fft.rfft2(blur / blur.sum()))[::4, ::4] for blur in blurs]
    return frozen(
        np.concatenate([variance * gain * np.abs(unit) for gain in gains for variance in _VARIANCES])
    )


def fitted_weights(shares: Float[Array, " K"]) -> Float[Array, " K"]:
    """EM's weights, from how much of a picture each Gaussian explains."""
    shares = shares.reshape(len(_DEFOCUS), -1)
    return (shares * jnp.array(_SHARES)[:, None] / shares.sum(axis=1, keepdims=True)).ravel()
