"""From a caller's `Noise` to the solvers' `NoiseModel`."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.noise import NoiseModel
from plejax.measure.curve import Curve
from plejax.measure.model import Noise
from plejax.restore import presets
from plejax.restore.units import Units, known_samples


def scaled(noise: Noise, strength: float) -> Noise:
    return dataclasses.replace(noise, curves=tuple(curve.scaled(strength) for curve in noise.curves))


def variances(noise: Noise, values, missing) -> Float[np.ndarray, " C"]:
    """Each channel's mean variance over the image."""
    return np.array([curve.at(known).mean() for curve, known in zip(noise.curves, known_samples(values, missing), strict=True)])


def noise_model(noise: Noise, units: Units, sigma: float) -> NoiseModel:
    """On the solvers' scale. A channel without noise is given `sigma`, so that it weighs as the others do."""
    curves = [
        (curve.converted(-offset / units.step, 1 / units.step) if curve.variances.any() else Curve.constant(sigma**2)).extended()
        for curve, offset in zip(noise.curves, units.offset, strict=True)
    ]
    amplitude = np.sqrt(noise.power)
    powers, axes = np.linalg.eigh(amplitude[..., :, None] * noise.coherence * amplitude[..., None, :])
    whitener = axes / np.sqrt(np.maximum(powers, presets.LEAST_POWER))[..., None, :] @ axes.swapaxes(2, 3)
    return NoiseModel(*(np.asarray(field, np.float32) for field in (*zip(*curves, strict=True), whitener)))
