"""Converting a caller's `Noise` to the arrays that the solvers take."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from plejax.core.jpeg import QuantisationBounds
from plejax.core.noise import NoiseModel
from plejax.core.operators import static
from plejax.functional import presets
from plejax.spec.curve import Curve
from plejax.spec.jpeg import BLOCK
from plejax.spec.levelmap import LevelMap
from plejax.spec.noise import Noise, covariance, stationary


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolverNoise:
    """A model of noise as a pytree, on the solvers' scale."""

    whitening: NoiseModel
    bounds: QuantisationBounds | None = None
    """The quantisation bounds of the JPEG that the image came from, if any."""
    median: bool = static(False)
    """Whether the result keeps the median of the noisy values instead of their mean, as in `Noise.median`."""
    compressed: bool = static(False)
    """Whether the JPEG's quantisation is large enough, beside other noise, to call for the recipe for
    JPEGs."""
    map_gains: Float[ArrayLike, "*cells"] | None = None
    """The gains of the noise's `LevelMap`, if it has one. A tile has them in `whitening` instead."""
    map_shape: tuple[int, ...] = static(())
    """The sides of the image that those gains cover, on the output's grid."""

    @property
    def is_white(self) -> bool:
        """Whether the noise is independent from pixel to pixel."""
        return np.shape(self.whitening.whitener)[0] == 1

    def on_tile(self, box: Sequence[range]) -> "SolverNoise":
        """The model for one box of the image, with a JPEG's block grid and the level map aligned to it."""
        corner, whitening = np.array([side.start for side in box]), self.whitening
        bounds = self.bounds and self.bounds._replace(origin=self.bounds.origin + corner)
        if self.map_gains is not None:
            level_map = LevelMap(cast(np.ndarray, self.map_gains), self.map_shape)
            whitening = whitening._replace(gains=level_map.at(box)[..., None])
        return SolverNoise(whitening, bounds, self.median, self.compressed)


def noise_per_channel(sigmas: Float[Array, " C"]) -> SolverNoise:
    """The model of white noise with one sigma for each channel. The sigmas may be traced."""
    variances = jnp.tile(jnp.maximum(sigmas, presets.NEGLIGIBLE_SIGMA)[:, None] ** 2, (1, 2))
    knots = jnp.zeros_like(variances).at[:, 1].set(1)
    return SolverNoise(NoiseModel(knots, variances, jnp.eye(len(sigmas))[None, None]))


def total_variances(noise: Noise, variances: Float[np.ndarray, " C"]) -> Float[np.ndarray, " C"]:
    """Each channel's typical noise variance plus the variance that stands for a JPEG's artefacts."""
    return variances + np.diag(_artefact_covariance(noise))


def solver_noise(
    noise: Noise, variances: Float[np.ndarray, " C"], offsets: Float[np.ndarray, " C"], step: float
) -> tuple[SolverNoise | None, float]:
    """Convert `noise` to the solvers' scale, and return its model and its typical sigma.

    `variances` are the channels' typical noise variances, and a value of the image is `offsets` + `step` *
    the solvers' value. Negligible noise gives (None, 0). A channel without noise is given the mean variance
    of all channels, so that whitening weights it like the others.
    """
    totals, dtype = total_variances(noise, variances), jnp.result_type(float)
    if (sigma := float(np.sqrt(totals.mean()) / step)) < presets.NEGLIGIBLE_SIGMA:
        return None, 0.0
    bounds, jpeg_share, level_map = None, 0.0, noise.level_map
    if noise.jpeg is not None:
        # A DCT coefficient's bound combines its quantisation step with the other noise at its frequency. The
        # artefacts are then added to the model as white noise.
        colours, steps, subsampling, origin = noise.jpeg
        artefacts = _artefact_covariance(noise)
        measured = covariance(noise, variances)
        indices = np.arange(BLOCK) * (len(measured) - 1) // BLOCK
        power = np.einsum("ac,ijcd,ad->aij", colours, measured[indices][:, indices], colours)
        reach = np.hypot(presets.JPEG_REACH * steps, presets.JPEG_NOISE_REACH * np.sqrt(power))
        jpeg_share = float((presets.JPEG_REACH * steps / reach)[0, :3, :3].mean())
        bounds = QuantisationBounds(
            (colours * step).astype(dtype), reach.astype(dtype), subsampling, np.array(origin)
        )
        curves = [
            Curve(c.intensities, c.variances + v)
            for c, v in zip(noise.curves, np.diag(artefacts), strict=True)
        ]
        noise = dataclasses.replace(
            stationary(measured + artefacts), curves=tuple(curves), median=noise.median
        )
    curves = [
        (curve if variance else Curve.constant(totals.mean())).converted(-offset / step, 1 / step)
        for curve, variance, offset in zip(noise.curves, totals, offsets, strict=True)
    ]
    powers, axes = np.linalg.eigh(covariance(noise, np.ones(len(curves))))
    whitener = axes / np.sqrt(np.maximum(powers, presets.MIN_POWER))[..., None, :] @ axes.swapaxes(2, 3)
    fields = (*zip(*(curve.extended() for curve in curves), strict=True), whitener)
    model = NoiseModel(*(np.asarray(field, dtype) for field in fields))
    converted = SolverNoise(model, bounds, noise.median, jpeg_share >= presets.MOSTLY_COMPRESSION)
    if level_map is not None:
        converted = dataclasses.replace(
            converted, map_gains=level_map.gains.astype(dtype), map_shape=level_map.shape
        )
    return converted, sigma


def _artefact_covariance(noise: Noise) -> Float[np.ndarray, "C C"]:
    """The covariance between channels of the white noise that stands for a JPEG's blocking and ringing."""
    if noise.jpeg is None:
        return np.zeros((len(noise.curves),) * 2)
    to_channels = np.linalg.inv(noise.jpeg.colours)
    return noise.strength**2 * to_channels * presets.jpeg_sigma(noise.jpeg.steps) ** 2 @ to_channels.T
