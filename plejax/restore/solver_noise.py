"""From a caller's `Noise` to the arrays that the solvers take."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.jpeg import BLOCK, Cells
from plejax.core.noise import NoiseModel
from plejax.measure.curve import Curve
from plejax.measure.model import Noise, covariance, stationary
from plejax.restore import presets
from plejax.restore.units import Units, known_samples


class SolverNoise(NamedTuple):
    """On the solvers' scale."""

    whitening: NoiseModel
    median: bool
    cells: Cells | None
    compression: float
    """The share of the cells' reach, at low frequencies, that is due to the JPEG and not to other noise."""


def mean_variances(
    noise: Noise, values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> Float[np.ndarray, " C"]:
    """Each channel's variance over the image, with what a JPEG's compression stands for."""
    pairs = zip(noise.curves, known_samples(values, missing), strict=True)
    return np.array([curve.at(known).mean() for curve, known in pairs]) + np.diag(_compression(noise))


def solver_noise(noise: Noise, variances: Float[np.ndarray, " C"], units: Units) -> SolverNoise:
    """`variances` are the `mean_variances`. A channel without noise weighs as the others do."""
    cells, share = None, 0.0
    if noise.jpeg is not None:
        colours, steps, subsampling, origin = noise.jpeg
        extra = _compression(noise)
        own = covariance(noise, np.maximum(variances - np.diag(extra), 0))
        pick = np.arange(BLOCK) * (len(own) - 1) // BLOCK
        power = np.einsum("ac,ijcd,ad->aij", colours, own[pick][:, pick], colours)
        reach = np.hypot(presets.JPEG_REACH * steps, presets.JPEG_NOISE_REACH * np.sqrt(power))
        share = float((presets.JPEG_REACH * steps / reach)[0, :3, :3].mean())
        cells = Cells(
            (colours * units.step).astype(np.float32), reach.astype(np.float32), subsampling, np.array(origin)
        )
        curves = [
            Curve(c.intensities, c.variances + v) for c, v in zip(noise.curves, np.diag(extra), strict=True)
        ]
        noise = dataclasses.replace(stationary(own + extra), curves=tuple(curves), median=noise.median)
    curves = [
        (curve if variance else Curve.constant(variances.mean())).converted(
            -offset / units.step, 1 / units.step
        )
        for curve, variance, offset in zip(noise.curves, variances, units.offset, strict=True)
    ]
    powers, axes = np.linalg.eigh(covariance(noise, np.ones(len(curves))))
    whitener = axes / np.sqrt(np.maximum(powers, presets.LEAST_POWER))[..., None, :] @ axes.swapaxes(2, 3)
    fields = (*zip(*(curve.extended() for curve in curves), strict=True), whitener)
    return SolverNoise(
        NoiseModel(*(np.asarray(field, np.float32) for field in fields)), noise.median, cells, share
    )


def _compression(noise: Noise) -> Float[np.ndarray, "C C"]:
    """The covariance of the white noise whose removal takes a JPEG's blocks and ringing with it."""
    if noise.jpeg is None:
        return np.zeros((len(noise.curves),) * 2)
    channels = np.linalg.inv(noise.jpeg.colours)
    return noise.strength**2 * channels * presets.jpeg_sigma(noise.jpeg.steps) ** 2 @ channels.T
