"""How one channel's noise level follows its intensity."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Knots in an extended curve; a fixed number, so that all curves share one compilation.
KNOTS = 12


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
        """The curve carried on where it rises: down to a tenth of its first variance, and up without end."""
        intensities, variances = self
        if not self.is_constant:
            first, last = (np.diff(variances) / np.diff(intensities))[[0, -1]]
            span, rise = np.ptp(intensities), variances[-1] - variances[0]
            below = min(0.9 * variances[0] / first, span) if first > 0 else 0.0
            slope = max(min(last, rise / span), 0.0)
            intensities = np.r_[intensities[0] - below, intensities, intensities[-1] + 1e6 * span]
            variances = np.r_[variances[0] - below * first, variances, variances[-1] + 1e6 * span * slope]
        return Curve(
            *(np.pad(field, (0, KNOTS - len(field)), mode="edge") for field in (intensities, variances))
        )

    def at(self, intensities: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The variance at any intensities."""
        return np.interp(intensities, *self.extended())

    def scaled(self, gain: float) -> "Curve":
        """With noise `gain` times as strong."""
        return Curve(self.intensities, gain**2 * self.variances)

    def converted(self, offset: float, step: float) -> "Curve":
        """For the values `offset + step * intensity`."""
        return Curve(offset + step * self.intensities, step**2 * self.variances)
