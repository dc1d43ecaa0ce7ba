"""From an image to a model of its noise."""

import dataclasses

import numpy as np
from jaxtyping import Float

from plejax.measure import spectrum
from plejax.measure.blocks import Source, band_energies, transform, whole_blocks
from plejax.measure.curve import Curve
from plejax.measure.levels import Floor, fit_floor, simplest_curve, smooth_curve
from plejax.measure.model import Noise, stationary, white_noise

_MOST_BLOCKS, _LEAST_BLOCKS = 1800, 60
# Weaker correlations between channels are taken for chance, or for the picture's own.
_LEAST_CORRELATION = 0.3
# Photon noise rises with the signal. A level that keeps this share, going from bright to dark, does not.
_LEVEL_SHARE = 0.85
# With this share of pixels at its extremes, or a level that falls this much, a picture has been bent.
_CLIPPED, _FALL = 0.005, 1.3
# Strong noise drowns texture and leaves little doubt. A level is at most this, over the square of the doubt.
_CREDIBLE = 80.0


def fit_noise(source: Source, kernel: Float[np.ndarray, "h w"] | None = None, white: bool = False) -> Noise:
    """The noise of up to four channels that all vary and differ, on the source's scale of 0 to 255."""
    count = source.values.shape[2]
    planes = [source.select(slice(channel, channel + 1)) for channel in range(count)]
    bands = [band_energies(plane) for plane in planes]
    known = [band for band in bands if band]
    correlation, noise = np.eye(count), None
    blocks = (
        whole_blocks(source, spectrum.SIDE, _MOST_BLOCKS)
        if len(known) == count and not white
        else np.zeros(0)
    )
    floors: list[Floor | None]
    if len(blocks) >= _LEAST_BLOCKS:
        floors = [*(free := [fit_floor(band, white=False) for band in known])]
        curves = [Curve(floor.intensities, smooth_curve(floor)) for floor in free]
        coefficients = transform(blocks)
        means = coefficients[:, :, 0, 0].T / spectrum.SIDE
        levels = np.sqrt(
            [curve.at(mean) for curve, mean in zip(curves, means, strict=True)], dtype=np.float32
        )
        power, found, doubt = spectrum.fit_spectrum(coefficients / levels.T[..., None, None])
        if power is not None:
            shape = stationary(power)
            sigma = np.sqrt(np.mean(shape.sigma() ** 2 * (levels**2).mean(axis=1)))
            credit = min(_CREDIBLE / max(doubt, 0.1) ** 2 / sigma, 1)
            pairs = zip(curves, credit * shape.sigma(), strict=True)
            noise = dataclasses.replace(shape, curves=tuple(curve.scaled(gain) for curve, gain in pairs))
        elif np.abs(found - correlation).max() > _LEAST_CORRELATION:
            correlation = found
    if noise is None:
        floors = [band and fit_floor(band, white=True) for band in bands]
        curves = [
            Curve(floor.intensities, simplest_curve(floor)) if floor else Curve.constant(0)
            for floor in floors
        ]
        noise = dataclasses.replace(white_noise(*curves), coherence=correlation[None, None])
    bent = [floor is not None and _is_bent(plane, floor) for plane, floor in zip(planes, floors, strict=True)]
    return dataclasses.replace(noise, median=_is_developed(noise) or 2 * sum(bent) > count)


def _is_developed(noise: Noise) -> bool:
    """Demosaicking ties the channels' finest noise together, and a camera's tone curve follows it."""
    count, side = len(noise.curves), len(noise.coherence)
    if count < 3 or side == 1:
        return False
    ties = (noise.coherence.sum(axis=(2, 3)) - count) / (count * (count - 1))
    low, high = ties[: side // 4, : side // 4].mean(), ties[side // 2 :, side // 2 :].mean()
    return bool(high > max(_LEAST_CORRELATION, low + 0.2))


def _is_bent(plane: Source, floor: Floor) -> bool:
    """Whether noise that is no count of photons has been clipped, or has been through a gamma curve."""
    values = plane.windows((1, 1), 20_000)
    values, levels = values[np.isfinite(values)], np.sqrt(floor.variances)
    if not values.size:
        return False
    low, high = values.min(), values.max()
    clear = np.flatnonzero((floor.intensities - 2 * levels > low) & (floor.intensities + 2 * levels < high))
    if len(clear) < 2 or np.ptp(floor.intensities[clear]) < 2 * levels[clear].mean():
        return False
    share = levels[clear[0]] / levels[clear[-1]]
    return bool(
        share > _FALL or (share > _LEVEL_SHARE and ((values == low) | (values == high)).mean() > _CLIPPED)
    )
