"""Estimating an unknown blur."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from plejax.restore import presets
from plejax.restore.arguments import ChannelAxis, Picture, number, read_picture
from plejax.restore.noise import white_sigma
from plejax.restore.statistics import known_patches
from plejax.restore.units import survey
from plejax.solvers.blur import fit_blur

_PATCH_SIZE = 10
_PATCHES = 2048


class Blur(NamedTuple):
    """What `estimate_blur` finds."""

    width: float
    """The standard deviation of the Gaussian blur in pixels; 0 for a picture that is already sharp."""
    sigma: float
    """The noise level in the image's units."""


def estimate_blur(
    image: ArrayLike, *, data_range: float | None = None, channel_axis: ChannelAxis = "auto"
) -> Blur:
    """Fit a Gaussian blur and white noise, for `deblur(image, gaussian_kernel(width), sigma=sigma)`.

    The image is assumed to have had sharp edges somewhere, and one blur, up to 5 pixels wide, all over. The
    keywords are as for `inpaint`.
    """
    values, missing, _ = read_picture(image, None, channel_axis)
    units, values, _ = survey(
        values, missing, None if data_range is None else number("data_range", data_range, positive=True)
    )
    if not units.step:
        return Blur(0.0, 0.0)
    patches = known_patches(values, missing, units, _PATCH_SIZE)
    if len(patches) < 100:
        raise ValueError("estimating a blur needs at least 20x20 pixels that are known and not constant")
    channels = values.shape[2]
    gray = patches.reshape(len(patches), -1, channels).mean(axis=2)
    # Half are the patches with most contrast, which tell the width; half are any, which tell the noise.
    busiest = gray[np.argsort(gray.var(axis=1))[-max(len(gray) // 5, 1) :]]
    chosen = np.concatenate(
        [part[np.linspace(0, len(part) - 1, _PATCHES // 2).astype(int)] for part in (gray, busiest)]
    )
    noise = white_sigma(Picture(values, missing, 2)) / units.step
    width, sigma = map(float, fit_blur(jnp.asarray(chosen, float), noise / math.sqrt(channels)))
    if not math.isfinite(width + sigma):
        raise FloatingPointError(
            "the fit of the blur lost precision; data_range may be far from the image's scale"
        )
    excess = math.sqrt(max(width**2 - presets.SHARP_WIDTH**2, 0)) if width > presets.LEAST_BLUR_WIDTH else 0.0
    return Blur(presets.BLUR_CAUTION * excess, sigma * math.sqrt(channels) * units.step)
