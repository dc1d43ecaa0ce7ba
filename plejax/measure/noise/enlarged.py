"""Measuring the noise of a picture that was enlarged, or smoothed, after it got its noise.

Such a picture has nothing in the upper half of its frequencies. Its texture is then as smooth as its noise,
and no check can tell them apart. But every second pixel holds all of it, at the same variance and with a
nearly white noise again. So the noise is measured there, and its spectrum is unfolded onto the full grid.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from plejax.measure.noise.blocks import TINY
from plejax.measure.noise.spectrum import FloorSpectrum, ring_means
from plejax.spec.curve import Curve
from plejax.spec.noise import FREQUENCIES, Noise, mean_power

# A picture counts as enlarged if its floor's power falls by this factor from 0.23 to 0.47 cycles per pixel.
# That of a camera's own noise falls by up to 40, and that of noise enlarged twofold by 300 or more.
_MIN_FALL = 100.0


def is_enlarged(floor: FloorSpectrum) -> bool:
    """Whether the luminance has next to no power above a quarter of a cycle per pixel."""
    powers = ring_means(floor.powers[0])
    return bool(powers[2] > _MIN_FALL * powers[4])


def on_full_grid(
    noise: Noise, floor: FloorSpectrum, levels: Float[np.ndarray, " C"], shape: tuple[int, ...]
) -> Noise:
    """The noise of a picture of this `shape`, from the `noise` of every second pixel.

    Subsampling folds four frequencies onto one, and they share its power as they share that of the picture's
    own `floor`, whose channels were divided by `levels`.
    """
    powers = np.diagonal(floor.covariance(), axis1=2, axis2=3)
    # Subsampled, a periodic pattern can pass for noise. So the typical level may not exceed the floor's.
    typical = np.array([np.median(curve.variances) for curve in noise.curves])
    gains = np.minimum(levels * np.sqrt(mean_power(powers) / (typical + TINY)), 1)
    total = powers.sum(axis=2)
    shares = total / (total + total[::-1] + total[:, ::-1] + total[::-1, ::-1])
    last = len(FREQUENCIES) - 1
    folded = last - np.abs(last - 2 * np.arange(last + 1))

    def unfolded(table: np.ndarray) -> np.ndarray:
        return table if len(table) == 1 else table[np.ix_(folded, folded)]

    return dataclasses.replace(
        noise,
        curves=tuple(map(Curve.scaled, noise.curves, gains)),
        power=4 * shares[..., None] * unfolded(noise.power),
        coherence=unfolded(noise.coherence),
        level_map=noise.level_map and noise.level_map._replace(shape=shape),
    )
