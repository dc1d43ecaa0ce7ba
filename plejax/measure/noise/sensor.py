"""The noise of a mosaic: read noise, and photon noise with a variance proportional to the light.

Every pixel of a sensor has the same two, whatever its filter. So one line is fitted to the noise floors of
all the colours, which texture misleads far less than it does a curve for each.
"""

import numpy as np
from jaxtyping import Bool, Real

from plejax.measure.noise.blocks import TINY, ScaledImage, band_energies
from plejax.measure.noise.levels import Floor, best_line, fit_floor
from plejax.measure.sensor import find_clipped
from plejax.measure.units import known_samples
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, white_noise

# Near saturation, noise is cut off. So values above this share of the sensor's range are left out.
_MAX_SHARE = 0.9
# Fewer values under black than this may be dead pixels.
_MIN_BELOW_BLACK = 8


def measure_sensor_noise(
    values: Real[np.ndarray, "H W 3"],
    missing: Bool[np.ndarray, "H W 3"],
    levels: tuple[float, float] | None = None,
) -> Noise:
    """The noise of a mosaic, given as RGB that is partly missing.

    `levels` are the sensor's black and white. Without them, the range of the values is taken.
    """
    known = np.concatenate(list(known_samples(values, missing)))
    black, white = levels or (float(known.min()), float(known.max()))
    floors, step = [], (white - black) / 255
    for colour in range(3 if step else 0):
        plane, gaps = values[..., colour, None], missing[..., colour, None]
        if levels or find_clipped(plane, gaps).any():
            gaps = gaps | (plane > black + _MAX_SHARE * (white - black))
        if bands := band_energies(ScaledImage(plane, gaps, np.array([black]), np.array([step]))):
            floors.append(fit_floor(bands, True)[:3])
    if not floors:
        return white_noise(*[Curve.constant(0)] * 3)
    pooled = Floor._make((*np.concatenate(floors, axis=1), 0.0))
    lights = pooled.intensities.clip(0)
    variances = best_line(pooled, lights / (lights.max() + TINY))[1]
    gain = np.ptp(variances) / (np.ptp(lights) + TINY)
    ends = np.array([0.0, 255.0])
    # A line through bright floors says little of the read noise, but values under black are nothing else.
    below = (known[known < black].astype(float) - black) / step
    measured = np.mean(below**2) if len(below) >= _MIN_BELOW_BLACK else TINY
    line = Curve(ends, max(variances.min() - gain * lights.min(), measured) + gain * ends)
    return white_noise(*[line.converted(black, step)] * 3)
