"""Rice's distribution: that of |f + n| for complex Gaussian noise n, as in a magnitude MR image."""

import math

import numpy as np
from jaxtyping import Float

from plejax.spec.curve import Curve

FLOOR = math.sqrt(math.pi / 2)
"""The mean magnitude where there is no signal, in units of the sigma of each part of n."""
# The signals, in units of sigma, at the knots of the variance curve. Beyond them it is within 1 % of sigma^2.
_KNOT_SIGNALS = np.array([0, 1, 1.5, 2, 2.6, 3.5, 5, 8])


def mean(signal: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The mean magnitude, sqrt(pi / 2) * L_{1/2}(-signal^2 / 2), with both in units of sigma."""
    from scipy import special

    x = signal**2 / 4
    return FLOOR * ((1 + 2 * x) * special.i0e(x) + 2 * x * special.i1e(x))


def sigma_of(level: float, variance: float) -> float:
    """The sigma at which magnitudes have this mean and variance; at most that of which it is the floor."""
    signals = np.linspace(0, 2 * _KNOT_SIGNALS[-1], 200)
    means = mean(signals)
    deviations = np.sqrt(2 + signals**2 - means**2)
    deviation = np.interp(-(variance**0.5) / level, -deviations / means, deviations)
    return float(min(variance**0.5 / deviation, level / FLOOR))


def variance_curve(sigma: float) -> Curve:
    """The magnitude's variance against its mean. The first knot is at the floor, and the end is level."""
    if not sigma:
        return Curve.constant(0)
    means = mean(_KNOT_SIGNALS)
    variances = 2 + _KNOT_SIGNALS**2 - means**2
    return Curve(np.r_[means, 2 * means[-1], 3 * means[-1]], np.r_[variances, 1, 1]).converted(0, sigma)
