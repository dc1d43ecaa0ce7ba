"""The data of one tile, in the form that every task is reduced to."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from plejax.core.fill import known_density, smooth_fill
from plejax.core.linalg import AnyArray, namespace
from plejax.core.operators import static
from plejax.core.patterns import grid_pattern, repeat_pattern
from plejax.core.samples import NormalEquations
from plejax.core.varying import FilterFlow, KernelGrid
from plejax.functional import presets
from plejax.functional.noise import SolverNoise

Box = tuple[range, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Degradation:
    """A tile's degradation apart from its mask, on the solvers' scale."""

    sigma: Float[AnyArray, ""]
    noise: SolverNoise | None = None
    """A model of the noise, unless it is white noise of one level. `sigma` is then its typical level."""
    kernel: Float[AnyArray, "*k"] | None = None
    pattern: Bool[AnyArray, "*_ C"] | None = None
    """One period of the mask, True for known values, if the mask is periodic and there is no blur."""
    factor: tuple[int, ...] = static((1, 1))
    """How far apart the samples of a zoom lie along each axis."""
    least: Float[AnyArray, " C"] | None = None
    """A lower bound on each channel, from `black_level`. It is set only for the strong blur of a volume."""
    mosaic: bool = static(False)
    """Whether the pattern differs between channels."""
    varying: KernelGrid | FilterFlow | None = None
    """A blur that acts in place of `kernel`: the whole image's grid, which `observe` cuts to the tile."""


class Observation(NamedTuple):
    """y = known * (kernel * f) + noise, on the grid of f."""

    values: Float[AnyArray, "*S C"]
    """y. Its unknown pixels are filled smoothly if the solver starts from them."""
    known: Bool[AnyArray, "*S C"]
    density: Float[AnyArray, ""]
    """The mean share of known pixels around a missing one, from `known_density`."""
    degradation: Degradation
    """The rest of the degradation, with its pattern and its JPEG blocks aligned to this tile's corner."""
    equations: NormalEquations | None = None
    """For a merge, what the frames' samples say. `values` are then only a start."""

    def filled(self, guess: Float[AnyArray, "*S C"]) -> "Observation":
        """The observation with its unknown pixels taken from `guess`."""
        return self._replace(values=_where(self.known, self.values, guess))

    def with_sigma(self, sigma: Float[AnyArray, ""]) -> "Observation":
        """The observation with its noise replaced by white noise of this level."""
        return self._replace(degradation=dataclasses.replace(self.degradation, sigma=sigma, noise=None))


# `jnp.where` as one compiled program.
_where = jax.jit(jax.numpy.where)


def on_output_grid(
    values: Float[AnyArray, "*shape C"], known: Bool[AnyArray, "*shape C"], factor: tuple[int, ...], box: Box
) -> tuple[Float[AnyArray, "*box C"], Bool[AnyArray, "*box C"]]:
    """Place a zoom's input samples on a `box` of the output's grid, and return the values and their mask.

    Each pixel takes the value of the sample at or before it, and only the samples themselves are known. The
    arrays must start at the sample that covers the box's first pixel.
    """
    if max(factor) == 1:
        return values, known
    for axis, (pixels, step) in enumerate(zip(box, factor, strict=True)):
        index = np.arange(pixels.start, pixels.stop) // step - pixels.start // step
        values, known = values.take(index, axis), known.take(index, axis)
    return values, known & repeat_pattern(grid_pattern(factor, known.shape[-1]), box)


def observe(
    values: Float[AnyArray, "*shape C"],
    known: Bool[AnyArray, "*shape C"],
    inside: Box,
    box: Box,
    degradation: Degradation,
    radius: tuple[int, ...],
    fill: bool,
) -> Observation:
    """Build the observation of a tile, by padding the part of it that lies in the image.

    It works on NumPy arrays and on traced ones.

    Args:
        values: The values in `inside`, on the output's grid.
        known: Which of them are known.
        inside: The part of `box` that lies in the image.
        box: The tile.
        degradation: The degradation of the whole image.
        radius: How far the blur reaches along each axis.
        fill: Whether to fill the unknown pixels smoothly.
    """
    xp, density = namespace(values, known), np.ones((), values.dtype)
    # Mirroring breaks a periodic pattern, so the pattern's samples beyond the border need filled values too.
    if fill or (degradation.pattern is not None and box != inside):
        density = xp.asarray(known_density(known), values.dtype)
        iterations = xp.where(density > presets.DENSE, presets.DENSE_FILL, presets.SPARSE_FILL)
        values = smooth_fill(values, known, presets.SPARSE_FILL, limit=iterations)
    padding = [*((a.start - b.start, b.stop - a.stop) for a, b in zip(inside, box, strict=True)), (0, 0)]
    values = xp.pad(values, padding, "symmetric")
    noise, pattern = degradation.noise, degradation.pattern
    if degradation.kernel is None:
        known = xp.pad(known, padding, "symmetric")
    else:
        # Pixels beyond the image are unknown. So are those within `radius` of the tile's border, whose blur
        # depends on pixels outside the tile. This keeps the FFT's wrap-around from being compared with data.
        interior = np.pad(
            np.ones(np.subtract([*map(len, box)], 2 * np.array(radius)), bool), np.c_[radius, radius]
        )
        known = xp.pad(known, padding) & interior[..., None]
    if pattern is not None:
        pattern = repeat_pattern(
            pattern, [range(s.start, s.start + n) for s, n in zip(box, pattern.shape[:-1], strict=True)]
        )
    noise = noise and noise.on_tile(box)
    varying = degradation.varying.on_tile(box) if isinstance(degradation.varying, KernelGrid) else None
    on_tile = dataclasses.replace(degradation, noise=noise, pattern=pattern, varying=varying)
    return Observation(values, known, density, on_tile)


def black_level(samples: Float[AnyArray, "P *C"]) -> Float[AnyArray, "*C"]:
    """The value that means no light in each channel: 0, or minus infinity if the data are signed.

    They count as signed if their negative values are too large or too many to be noise around 0.
    """
    xp, low = namespace(samples), samples.min(axis=0)
    signed = (low < -0.25 * samples.max(axis=0)) | (xp.median(samples, axis=0) < 0.5 * low)
    return xp.where(signed, -np.inf, 0).astype(samples.dtype)


def whole(shape: Sequence[int]) -> Box:
    """The box that covers an image with channels last."""
    return tuple(map(range, shape[:-1]))


def slices(box: Box, within: Box | None = None) -> tuple[slice, ...]:
    """The index of `box` in the image, or in an array that covers `within`."""
    origin = [0] * len(box) if within is None else [side.start for side in within]
    return tuple(
        slice(side.start - start, side.stop - start) for side, start in zip(box, origin, strict=True)
    )
