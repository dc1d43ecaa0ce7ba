"""Converting between a signal and its mean magnitude under Rician noise.

The solvers estimate the mean of the noisy values. For magnitudes that lies above the signal, and never below
a floor. So the signal is read from the restored mean afterwards.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from plejax.core.linalg import namespace
from plejax.spec import rice
from plejax.spec.noise import Noise

# The signals, in units of sigma, at which the mean is tabulated. Beyond them it equals the signal in float32.
_SIGNALS = np.r_[0, np.geomspace(0.02, 1e4, 600)]
# A restored background scatters about the floor, where the inverse of the mean is infinitely steep. So the
# signal fades in between these multiples of sigma, at which the mean is 2 % and 12 % above the floor.
_FADE_SIGNALS = 0.3, 0.7


def to_means(signals: Float[np.ndarray, "*S C"], noise: Noise) -> Float[np.ndarray, "*S C"]:
    """The mean magnitudes of these signals."""
    return _looked_up(signals, noise, _SIGNALS, rice.mean(_SIGNALS))


def to_signals(means: Float[Any, "*S C"], noise: Noise, fade: bool = True) -> Float[Any, "*S C"]:
    """The signals that have these mean magnitudes, in NumPy or JAX. They are 0 at the floor and below it.

    With `fade`, those that are too faint to be told from the floor become 0 too.
    """
    shares = np.interp(_SIGNALS, _FADE_SIGNALS, (0, 1)) if fade else 1
    return _looked_up(means, noise, rice.mean(_SIGNALS), shares * _SIGNALS)


def _looked_up(
    values: Float[Any, "*S C"],
    noise: Noise,
    inputs: Float[np.ndarray, " K"],
    outputs: Float[np.ndarray, " K"],
) -> Float[Any, "*S C"]:
    """The values through a table that is in units of each channel's sigma, and the identity beyond its end.

    Noise that is only partly removed keeps a part of its floor. A `strength` above 1 removes no more of it.
    """
    xp, planes = namespace(values), []
    for channel, curve in enumerate(noise.curves):
        plane, sigma = values[..., channel], min(noise.strength, 1) * float(curve.intensities[0]) / rice.FLOOR
        if sigma:
            looked_up = xp.interp(plane, sigma * inputs, sigma * outputs).astype(values.dtype)
            plane = xp.where(plane < sigma * inputs[-1], looked_up, plane)
        planes.append(plane)
    return xp.stack(planes, axis=-1)
