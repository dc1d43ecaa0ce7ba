"""A call of a task, and the problem that it becomes once the image has been measured."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import cubic_zoom, smooth_fill
from plejax.core.operators import square_kernel
from plejax.core.patterns import grid_pattern
from plejax.functional import presets
from plejax.functional.method import channel_groups
from plejax.functional.noise import solver_noise
from plejax.functional.observation import Box, Degradation, darkest, spread, whole
from plejax.measure.holes import Holes, fill_holes
from plejax.measure.patterns import find_pattern
from plejax.measure.units import Units, known_samples
from plejax.pipeline.options import Options
from plejax.pipeline.tiling import Tile
from plejax.spec.axes import zoomed
from plejax.spec.kernels import blur_margins
from plejax.spec.noise import Noise, select

# Kernels are padded to a multiple of this radius, so that most share one compilation.
_RADIUS_STEP = 16


class Call(NamedTuple):
    """What a task is to undo, in the caller's units."""

    picture: Any
    """A `Picture`, or a `LazyPicture`."""
    options: Options
    noise: float | Noise | Literal["auto"]
    """A float is the sigma of white noise."""
    factor: tuple[int, ...]
    kernel: Float[np.ndarray, "*k"] | None = None
    pattern: Bool[np.ndarray, "*_ C"] | None = None
    """The cell in which known pixels repeat, if the task knows it."""
    tiles: list[Tile] | None = None
    """If given, only their cores are restored."""
    spacing: tuple[float, ...] | None = None
    """The sides of a volume's output voxels, if they are known."""
    resized: bool = False
    """Whether the kernel stands for a resizer that is yet to be fitted."""

    @property
    def zooms(self) -> bool:
        """Whether the output has more pixels than the input."""
        return max(self.factor) > 1

    @property
    def printed(self) -> bool:
        """Whether the preset is the paper's."""
        return self.options.preset.name == "paper"


class Problem(NamedTuple):
    """Channels that are solved together. They stay in their own dtype; only a tile is ever converted."""

    values: Real[np.ndarray, "*s C"]
    missing: Bool[np.ndarray, "*s C"]
    units: Units
    holes: Holes | None
    degradation: Degradation
    radius: tuple[int, ...]
    """How far the blur reaches along each axis."""

    def read(self, box: Box) -> tuple[Float[np.ndarray, "*S C"], Bool[np.ndarray, "*S C"]]:
        """The values in a box of the output, and which are known. So is the smooth fill of large holes."""
        factor = self.degradation.factor
        samples = tuple(
            slice(side.start // step, -(-side.stop // step)) for side, step in zip(box, factor, strict=True)
        )
        known = ~self.missing[samples]
        values = self.units.to_solver(self.values[samples], known)
        if self.holes is not None:
            deep, fill = self.holes.read(samples)
            values, known = np.where(deep, fill, values), known | deep
        return spread(values, known, factor, box)

    def clip(self, box: Box) -> Box:
        """The part of `box` inside the output."""
        sides = zip(box, zoomed(self.values.shape, self.degradation.factor), strict=False)
        return tuple(range(max(r.start, 0), min(r.stop, side)) for r, side in sides)


def pose(call: Call, units: Units, variances: Float[np.ndarray, " _"]) -> Iterator[tuple[slice, Problem]]:
    """Each group of channels as a problem. `variances` are the typical values of a `Noise`'s curves."""
    (values, missing, _), options, noise, factor, kernel, pattern = call[:6]
    count, dtype, radius = values.shape[-1], jnp.result_type(float), (0,) * len(factor)
    holes = fill_holes(values, missing, units)
    if kernel is not None:
        radius = blur_margins(kernel)
        reach = (
            presets.PRINTED_RADIUS if call.printed else max(-(-radius[0] // _RADIUS_STEP), 1) * _RADIUS_STEP
        )
        kernel = (square_kernel(kernel, reach) if kernel.ndim == 2 else kernel).astype(dtype)
    elif pattern is None:
        gridded = call.zooms or (call.printed and not missing.any())
        pattern = grid_pattern(factor, count) if gridded else find_pattern(missing)

    for channels in channel_groups(count, options.preset, kernel is not None):
        own, model = units.select(channels), None
        if isinstance(noise, Noise):
            model, sigma = solver_noise(
                select(noise, list(range(count))[channels]), variances[channels], *own
            )
        else:
            sigma = float(noise) / units.step
        cell = None if pattern is None else pattern[..., channels]
        least, mosaic = None, cell is not None and bool((cell != cell[..., :1]).any())
        if kernel is not None and kernel.ndim > 2:
            black = np.array([*map(darkest, known_samples(values[..., channels], missing[..., channels]))])
            least = ((black - own.offset) / own.step).astype(dtype)
        problem = Problem(
            values[..., channels],
            missing[..., channels],
            own,
            holes and Holes._make(field[..., channels] for field in holes),
            Degradation(np.asarray(sigma, dtype), model, kernel, cell, factor, least, mosaic),
            radius,
        )
        yield channels, _interpolated(problem) if call.printed and kernel is not None else problem


def _interpolated(problem: Problem) -> Problem:
    """The paper deblurs an image that has every pixel, and zooms it by a cubic spline first."""
    degradation = dataclasses.replace(problem.degradation, factor=(1, 1))
    values, known = problem._replace(degradation=degradation).read(whole(problem.values.shape))
    values = smooth_fill(values, known, presets.SPARSE_FILL)
    if max(problem.degradation.factor) > 1:
        values = cubic_zoom(values, problem.degradation.factor)
    values = problem.units.to_caller(values, np.dtype(np.float64))
    return Problem(values, np.broadcast_to(False, values.shape), problem.units, None, degradation, (0, 0))
