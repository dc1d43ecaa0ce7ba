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

# One row for each field: its angle, and its correlation lengths in pixels along and across that direction.
# The first field is isotropic.
_FIELDS = np.array([(0, 6, 6), *((angle, 30, 6) for angle in np.linspace(0, np.pi, 6, endpoint=False))])
# Each field appears at each of these variances, which cover weak to strong contrast on a scale of 0 to 255.
_VARIANCES = (10.0, 100.0, 1000.0, 10000.0)
# Each field also appears under a Gaussian blur of each of these widths in pixels, since parts of a sharp
# picture are out of focus.
_DEFOCUS = (0.0, 1.5)
# The total mixture weight of the Gaussians at each width in `_DEFOCUS`. If these were fitted, the defocused
# fields could explain the blur that is to be measured.
_DEFOCUS_WEIGHTS = (0.8, 0.2)
# The radius in pixels at which the blur of an autocovariance is cut off: enough for widths up to 5.
_BLUR_RADIUS = 22

# The number of Gaussians in the mixture, which are ordered by defocus, then variance, then field.
N_GAUSSIANS = len(_FIELDS) * len(_VARIANCES) * len(_DEFOCUS)


def _correlations(lags: Float[np.ndarray, " L"]) -> Float[np.ndarray, "F L L"]:
    """Each field's exponential autocorrelation, on the square grid of these lags."""
    (down, right), (angle, along, across) = np.meshgrid(lags, lags, indexing="ij"), _FIELDS.T[..., None, None]
    cos, sin = np.cos(angle), np.sin(angle)
    return np.exp(-np.hypot((right * cos - down * sin) / along, (down * cos + right * sin) / across))


def blurred_covariances(size: int, width: Float[Array, ""]) -> Float[Array, "K N N"]:
    """The mixture's covariances over square patches of side `size`, after a Gaussian blur of this `width`."""
    fields = jnp.asarray(
        _correlations(np.arange(1.0 - size - _BLUR_RADIUS, size + _BLUR_RADIUS)), width.dtype
    )
    lags = np.arange(1 - size, size)[:, None] - (np.arange(fields.shape[1]) - fields.shape[1] // 2)[None]
    rows, columns = np.indices((size, size)).reshape(2, -1)
    stacks = []
    for defocus in _DEFOCUS:
        # Blurring a field by a Gaussian blurs its autocovariance by one of twice the variance.
        blur_matrix = jax.nn.softmax(-(lags**2) / (4 * (width**2 + defocus**2)), axis=1)
        blurred = matmul(matmul(blur_matrix, fields), blur_matrix.T)
        correlation = blurred[:, rows[:, None] - rows + size - 1, columns[:, None] - columns + size - 1]
        stacks += [variance * correlation for variance in _VARIANCES]
    return jnp.concatenate(stacks)


@functools.cache
def blurred_spectra(side: int, width: float) -> Float[np.ndarray, "K side _"]:
    """Each Gaussian's power spectrum after a Gaussian blur of this `width`, laid out as by `rfft2`."""
    lags = np.fft.fftfreq(4 * side, 1 / (4 * side))
    unit_spectra = np.fft.rfft2(_correlations(lags)).real[:, ::4, ::4]
    blurs = [np.exp(-np.add.outer(lags**2, lags**2) / (4 * (width**2 + defocus**2))) for defocus in _DEFOCUS]
    gains = [np.abs(np.fft.rfft2(blur / blur.sum()))[::4, ::4] for blur in blurs]
    return frozen(
        np.concatenate([variance * gain * np.abs(unit_spectra) for gain in gains for variance in _VARIANCES])
    )


def fitted_weights(shares: Float[Array, " K"]) -> Float[Array, " K"]:
    """The M-step for the mixture's weights, from the share of the patches that each Gaussian explains.

    The shares are rescaled so that each defocus width keeps its fixed total weight.
    """
    shares = shares.reshape(len(_DEFOCUS), -1)
    return (shares * jnp.array(_DEFOCUS_WEIGHTS)[:, None] / shares.sum(axis=1, keepdims=True)).ravel()
