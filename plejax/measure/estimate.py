"""From an image to a model of its noise."""

import dataclasses

import numpy as np

from plejax.measure import spectrum
from plejax.measure.blocks import Source, band_energies, transform, whole_blocks
from plejax.measure.curve import Curve
from plejax.measure.levels import fit_floor, simplest_curve, smooth_curve
from plejax.measure.model import Noise, mean_power, white_noise

_MOST_BLOCKS, _LEAST_BLOCKS = 1800, 60
# Weaker correlations between channels are taken for chance, or for the picture's own.
_LEAST_CORRELATION = 0.3


def fit_noise(source: Source, white: bool = False) -> Noise:
    """The noise of up to four channels that all vary and differ, on the source's scale of 0 to 255."""
    count = source.values.shape[2]
    bands = [band_energies(source.select(slice(channel, channel + 1))) for channel in range(count)]
    correlation = np.eye(count)
    blocks = [] if white or None in bands else whole_blocks(source, spectrum.SIDE, _MOST_BLOCKS)
    if len(blocks) >= _LEAST_BLOCKS:
        floors = [fit_floor(band, white=False) for band in bands]
        curves = [Curve(floor.intensities, smooth_curve(floor)) for floor in floors]
        coefficients = transform(blocks)
        means = coefficients[:, :, 0, 0].T / spectrum.SIDE
        levels = np.sqrt([curve.at(mean) for curve, mean in zip(curves, means, strict=True)], dtype=np.float32)
        power, found = spectrum.fit_spectrum(coefficients / levels.T[..., None, None])
        if power is not None:
            own = np.diagonal(power, axis1=2, axis2=3)
            variances = mean_power(own)
            return Noise(
                tuple(curve.scaled(v**0.5) for curve, v in zip(curves, variances, strict=True)),
                own / variances,
                spectrum.normalised(power),
            )
        if np.abs(found - correlation).max() > _LEAST_CORRELATION:
            correlation = found
    floors = [band and fit_floor(band, white=True) for band in bands]
    curves = [Curve(floor.intensities, simplest_curve(floor)) if floor else Curve.constant(0) for floor in floors]
    return dataclasses.replace(white_noise(*curves), coherence=correlation[None, None])
