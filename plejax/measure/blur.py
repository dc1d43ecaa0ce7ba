"""Estimating the width of an unknown Gaussian blur, together with the noise level."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real
from numpy.lib.stride_tricks import sliding_window_view

from plejax.functional import presets
from plejax.measure.noise.channels import white_sigma
from plejax.measure.units import Units, survey
from plejax.solvers.blur import fit_blur

# At most this many patches are sampled from the image, to choose those that are fitted.
_MAX_SAMPLED_PATCHES = 20_000
# The side in pixels of the patches whose likelihood is maximised.
_PATCH_SIZE = 10
# The number of patches that are fitted. It is fixed, so that the fit is compiled only once.
_N_FITTED_PATCHES = 2048


class Blur(NamedTuple):
    """What `estimate_blur` finds."""

    width: float
    """The standard deviation of the Gaussian blur in pixels; 0 for a picture that is already sharp."""
    sigma: float
    """The noise level in the image's units."""


def measure_blur(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], data_range: float | None
) -> Blur:
    """Fit a Gaussian blur and white noise to gray patches of the image, by maximum likelihood.

    The blur that even a sharp photograph has is subtracted from the fitted width, in quadrature.
    """
    units, values, _ = survey(values, missing, data_range)
    if not units.step:
        return Blur(0.0, 0.0)
    patches = _known_patches(values, missing, units, _PATCH_SIZE)
    if len(patches) < 100:
        raise ValueError("estimating a blur needs at least 20x20 pixels that are known and not constant")
    channels = values.shape[2]
    gray = patches.reshape(len(patches), -1, channels).mean(axis=2)
    # Half of the fitted patches come from the fifth with the most contrast, which determine the width. The
    # other half come from all patches, and determine the noise.
    busiest = gray[np.argsort(gray.var(axis=1))[-max(len(gray) // 5, 1) :]]
    chosen = np.concatenate(
        [part[np.linspace(0, len(part) - 1, _N_FITTED_PATCHES // 2).astype(int)] for part in (gray, busiest)]
    )
    noise = white_sigma(values, missing) / units.step
    width, sigma = map(float, fit_blur(jnp.asarray(chosen, float), noise / math.sqrt(channels)))
    if not math.isfinite(width + sigma):
        raise FloatingPointError(
            "the fit of the blur lost precision; data_range may be far from the image's scale"
        )
    excess = math.sqrt(max(width**2 - presets.SHARP_WIDTH**2, 0)) if width > presets.MIN_BLUR_WIDTH else 0.0
    return Blur(presets.BLUR_CAUTION * excess, sigma * math.sqrt(channels) * units.step)


def _known_patches(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], units: Units, size: int
) -> Float[np.ndarray, "P N"]:
    """A random sample of complete patches that are not constant, flattened and on the solvers' scale."""
    rows, columns = (max(side - size + 1, 0) for side in values.shape[:2])
    length = size * size * values.shape[2]
    if not rows * columns:
        return np.zeros((0, length))
    chosen = np.random.default_rng(0).choice(
        rows * columns, min(rows * columns, _MAX_SAMPLED_PATCHES), replace=False
    )
    patches, patch_missing = (
        np.moveaxis(sliding_window_view(array, (size, size), axis=(0, 1))[np.divmod(chosen, columns)], 1, 3)
        for array in (values, missing)
    )
    patches = units.to_solver(patches, ~patch_missing)[~patch_missing.any(axis=(1, 2, 3))]
    # Padding and saturated areas hold no noise, so they are not typical of the image.
    constant = (patches == patches[:, :1, :1]).mean(axis=(1, 2)).min(axis=1, initial=1) > 0.9
    return patches[~constant].reshape(-1, length).astype(np.float64)
