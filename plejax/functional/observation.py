"""One tile's data, in the form that every task reduces to."""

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
from plejax.functional import presets
from plejax.functional.noise import SolverNoise

Box = tuple[range, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Degradation:
    """What a tile has been through besides its mask, on the solvers' scale."""

    sigma: Float[AnyArray, ""]
    noise: SolverNoise | None = None
    """A model of the noise, if it is more than a sigma; `sigma` is then its typical level."""
    kernel: Float[AnyArray, "*k"] | None = None
    pattern: Bool[AnyArray, "*_ C"] | None = None
    """The cell in which known pixels repeat, if they do and nothing is blurred."""
    factor: tuple[int, ...] = static((1, 1))
    """How far apart the samples of a zoom lie along each axis."""
    least: Float[AnyArray, " C"] | None = None
    """The value of no light, if a blur is so strong that it must be known."""
    mosaic: bool = static(False)
    """Whether the channels have patterns of their own."""


class Observation(NamedTuple):
    """y = known * (kernel * f) + noise, on the grid of f."""

    values: Float[AnyArray, "*S C"]
    """Filled smoothly where they are not known, if a solver starts from there."""
    known: Bool[AnyArray, "*S C"]
    density: Float[AnyArray, ""]
    """The share of pixels known around a missing one."""
    degradation: Degradation
    """Its pattern and its JPEG blocks start at this tile's corner."""

    def filled(self, guess: Float[AnyArray, "*S C"]) -> "Observation":
        """With a better guess of the pixels that are not known."""
        return self._replace(values=_where(self.known, self.values, guess))

    def with_sigma(self, sigma: Float[AnyArray, ""]) -> "Observation":
        """With white noise of this level."""
        return self._replace(degradation=dataclasses.replace(self.degradation, sigma=sigma, noise=None))


_where = jax.jit(jax.numpy.where)


def spread(
    values: Float[AnyArray, "*shape C"], known: Bool[AnyArray, "*shape C"], factor: tuple[int, ...], box: Box
) -> tuple[Float[AnyArray, "*box C"], Bool[AnyArray, "*box C"]]:
    """A box of the zoomed grid, from the samples that its pixels are nearest after."""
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
    """The tile `box`, from the data of its part `inside` the image. It runs on the host, or traced.

    `radius` is how far the blur reaches along each axis, and `fill` whether a smooth start is wanted.
    """
    xp, density = namespace(values, known), np.ones((), values.dtype)
    # The mirror image of a pattern is not the pattern, so its samples beyond the border come from the fill.
    if fill or (degradation.pattern is not None and box != inside):
        density = xp.asarray(known_density(known), values.dtype)
        effort = xp.where(density > presets.DENSE, presets.DENSE_FILL, presets.SPARSE_FILL)
        values = smooth_fill(values, known, presets.SPARSE_FILL, limit=effort)
    padding = [*((a.start - b.start, b.stop - a.stop) for a, b in zip(inside, box, strict=True)), (0, 0)]
    values = xp.pad(values, padding, "symmetric")
    noise, pattern = degradation.noise, degradation.pattern
    if degradation.kernel is None:
        known = xp.pad(known, padding, "symmetric")
    else:
        # Pixels beyond the image are unknowns. So that the FFT's wrap-around is never compared with data,
        # neither is any blurred pixel that draws on something beyond the tile.
        interior = np.pad(
            np.ones(np.subtract([*map(len, box)], 2 * np.array(radius)), bool), np.c_[radius, radius]
        )
        known = xp.pad(known, padding) & interior[..., None]
    if pattern is not None:
        pattern = repeat_pattern(
            pattern, [range(s.start, s.start + n) for s, n in zip(box, pattern.shape[:-1], strict=True)]
        )
    noise = noise and noise.moved([side.start for side in box])
    return Observation(values, known, density, dataclasses.replace(degradation, noise=noise, pattern=pattern))


def darkest(samples: Float[AnyArray, "P *C"]) -> Float[AnyArray, "*C"]:
    """The value of no light: 0, or minus infinity if negative values are more than noise about it."""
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
