"""How sharp and how noisy a frame is, for comparing it with others of the same scene."""

from typing import NamedTuple

import numpy as np

from plejax.measure.frames.images import Plane, smoothed

# Fine detail lies between blurs of these widths.
_FINE_BAND = (0.8, 1.6)
# Its energy is divided by that in this band, so that the exposure does not matter.
_COARSE_BAND = (2.5, 5.0)
# Noise counts as at least this sigma, on a scale of 0 to 255.
_MIN_SIGMA = 0.5
# A frame is blurred if it has less than this share of the reference's sharpness.
_BLURRED_SHARE = 0.65
# It must also lack this share of what noise adds to the sharpness, which is known no better.
_NOISE_MARGIN = 0.3


class Detail(NamedTuple):
    sharpness: float
    """The energy of fine detail, less that of the noise, over the energy of coarse detail."""
    from_noise: float
    """What was taken off for the noise."""
    variance: float
    """That of the noise, with whatever texture is as fine."""

    def is_blurred_beside(self, reference: "Detail") -> bool:
        margin = _NOISE_MARGIN * max(self.from_noise, reference.from_noise)
        return self.sharpness < min(_BLURRED_SHARE * reference.sharpness, reference.sharpness - margin)


def measure_detail(plane: Plane) -> Detail:
    def energy(image: Plane, band: tuple[float, float]) -> float:
        return float(np.square(smoothed(image, band[0]) - smoothed(image, band[1])).mean(dtype=float))

    # Under white noise, the median magnitude of these differences is 1.35 sigma. Zeros are of clipped areas.
    differences = np.abs(np.diff(np.diff(plane, axis=0)[::3], axis=1))
    variance = float(np.median(differences[differences > 0]) / 1.35) ** 2 if differences.any() else 0.0
    impulse, coarse = np.pad(np.ones((1, 1), np.float32), 16), energy(plane, _COARSE_BAND) or 1
    from_noise = variance * impulse.size * energy(impulse, _FINE_BAND) / coarse
    sharpness = max(energy(plane, _FINE_BAND) / coarse - from_noise, 0)
    return Detail(sharpness, from_noise, variance + _MIN_SIGMA**2)
