"""From a caller's `Noise` to the arrays that the solvers take."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plejax.core.jpeg import QuantisationBounds
from plejax.core.noise import NoiseModel
from plejax.core.operators import static
from plejax.functional import presets
from plejax.spec.curve import Curve
from plejax.spec.jpeg import BLOCK
from plejax.spec.noise import Noise, covariance, stationary


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolverNoise:
    """On the solvers' scale."""

    whitening: NoiseModel
    cells: QuantisationBounds | None = None
    median: bool = static(False)
    compressed: bool = static(False)
    """Whether the cells' reach is mostly due to the JPEG, and not to other noise."""

    def moved(self, origin: Sequence[int]) -> "SolverNoise":
        """For the part of the image that starts at this pixel."""
        cells = self.cells and self.cells._replace(origin=self.cells.origin + np.array(origin))
        return dataclasses.replace(self, cells=cells)


def noise_per_channel(sigmas: Float[Array, " C"]) -> SolverNoise:
    """White noise of these levels, which may be traced."""
    variances = jnp.tile(jnp.maximum(sigmas, presets.NEGLIGIBLE_SIGMA)[:, None] ** 2, (1, 2))
    knots = jnp.zeros_like(variances).at[:, 1].set(1)
    return SolverNoise(NoiseModel(knots, variances, jnp.eye(len(sigmas))[None, None]))


def total_variances(noise: Noise, variances: Float[np.ndarray, " C"]) -> Float[np.ndarray, " C"]:
    """Typical values of the noise's curves, with what a JPEG's compression stands for."""
    return variances + np.diag(_compression(noise))


def solver_noise(
    noise: Noise, variances: Float[np.ndarray, " C"], offsets: Float[np.ndarray, " C"], step: float
) -> tuple[SolverNoise | None, float]:
    """The model and its typical sigma, from typical variances, for the units offset + step * value.

    A channel without noise weighs as the others do.
    """
    totals, dtype = total_variances(noise, variances), jnp.result_type(float)
    if (sigma := float(np.sqrt(totals.mean()) / step)) < presets.NEGLIGIBLE_SIGMA:
        return None, 0.0
    cells, share = None, 0.0
    if noise.jpeg is not None:
        colours, steps, subsampling, origin = noise.jpeg
        extra = _compression(noise)
        own = covariance(noise, variances)
        pick = np.arange(BLOCK) * (len(own) - 1) // BLOCK
        power = np.einsum("ac,ijcd,ad->aij", colours, own[pick][:, pick], colours)
        reach = np.hypot(presets.JPEG_REACH * steps, presets.JPEG_NOISE_REACH * np.sqrt(power))
        share = float((presets.JPEG_REACH * steps / reach)[0, :3, :3].mean())
        cells = QuantisationBounds(
            (colours * step).astype(dtype), reach.astype(dtype), subsampling, np.array(origin)
        )
        curves = [
            Curve(c.intensities, c.variances + v) for c, v in zip(noise.curves, np.diag(extra), strict=True)
        ]
        noise = dataclasses.replace(stationary(own + extra), curves=tuple(curves), median=noise.median)
    curves = [
        (curve if variance else Curve.constant(totals.mean())).converted(-offset / step, 1 / step)
        for curve, variance, offset in zip(noise.curves, totals, offsets, strict=True)
    ]
    powers, axes = np.linalg.eigh(covariance(noise, np.ones(len(curves))))
    whitener = axes / np.sqrt(np.maximum(powers, presets.LEAST_POWER))[..., None, :] @ axes.swapaxes(2, 3)
    fields = (*zip(*(curve.extended() for curve in curves), strict=True), whitener)
    model = NoiseModel(*(np.asarray(field, dtype) for field in fields))
    return SolverNoise(model, cells, noise.median, share >= presets.MOSTLY_COMPRESSION), sigma


def _compression(noise: Noise) -> Float[np.ndarray, "C C"]:
    """The covariance of the white noise whose removal takes a JPEG's blocks and ringing with it."""
    if noise.jpeg is None:
        return np.zeros((len(noise.curves),) * 2)
    channels = np.linalg.inv(noise.jpeg.colours)
    return noise.strength**2 * channels * presets.jpeg_sigma(noise.jpeg.steps) ** 2 @ channels.T
