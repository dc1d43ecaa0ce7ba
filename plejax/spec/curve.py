"""How one channel's noise level follows its intensity."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Every extended curve is padded to this many knots, so that all curves share one compiled program.
N_KNOTS = 12


class Curve(NamedTuple):
    """Variance against intensity, linear between knots."""

    intensities: Float[np.ndarray, " K"]
    variances: Float[np.ndarray, " K"]

    @classmethod
    def constant(cls, variance: float) -> "Curve":
        return cls(np.zeros(1), np.full(1, float(variance)))

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.variances) <= 1e-9 * self.variances.max())

    def extended(self) -> "Curve":
        """The curve extrapolated linearly at both ends, and padded to `N_KNOTS` knots.

        Towards lower intensities the variance may only fall, to no less than a tenth of its first value.
        Towards higher ones it may only rise, practically without limit, and no faster than its average slope.
        """
        intensities, variances = self
        if not self.is_constant:
            first_slope, last_slope = (np.diff(variances) / np.diff(intensities))[[0, -1]]
            span, rise = np.ptp(intensities), variances[-1] - variances[0]
            below = min(0.9 * variances[0] / first_slope, span) if first_slope > 0 else 0.0
            slope = max(min(last_slope, rise / span), 0.0)
            intensities = np.r_[intensities[0] - below, intensities, intensities[-1] + 1e6 * span]
            variances = np.r_[
                variances[0] - below * first_slope, variances, variances[-1] + 1e6 * span * slope
            ]
        return Curve(
            *(np.pad(field, (0, N_KNOTS - len(field)), mode="edge") for field in (intensities, variances))
        )

    def at(self, intensities: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The variance at any intensities."""
        return np.interp(intensities, *self.extended())

    def scaled(self, gain: float) -> "Curve":
        """The curve of noise whose standard deviation is `gain` times as large."""
        return Curve(self.intensities, gain**2 * self.variances)

    def converted(self, offset: float, step: float) -> "Curve":
        """The curve of the same noise after the change of units `offset + step * intensity`."""
        return Curve(offset + step * self.intensities, step**2 * self.variances)
