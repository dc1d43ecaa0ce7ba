"""From a checked picture to a restored one: units, tiles, and putting the result together."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from plejax.core import Mixture
from plejax.restore import mixtures, presets
from plejax.restore.arguments import Picture, distinct_planes
from plejax.restore.fill import fill_holes
from plejax.restore.options import Options
from plejax.restore.paper import printed_kernel, restore_as_printed
from plejax.restore.patterns import find_pattern, grid_pattern
from plejax.restore.pooling import MixturePool
from plejax.restore.problem import Box, Problem, slices
from plejax.restore.noise import measure_noise, Noise
from plejax.restore.whitening import variances
from plejax.restore.channels import channel_groups
from plejax.restore.tiles import Restored, restore_tile
from plejax.restore.tiling import Tile, context, plan_tiles
from plejax.restore.units import survey
from plejax.restore.workers import run_jobs


@dataclasses.dataclass(frozen=True)
class Restoration:
    """What a task returns with `full_output=True`."""

    image: Real[np.ndarray, "..."]
    """The restored image."""
    mixture: Mixture | None
    """The learned Gaussians in the image's units, pooled over tiles; None if there was nothing to learn."""
    labels: Int[np.ndarray, "H W"]
    """The Gaussian selected for the patch centred nearest each pixel; -1 where none was needed."""
    sigma: float
    """The noise level, given or estimated, in the image's units."""


def restore(
    picture: Picture,
    sigma: float | None,
    options: Options,
    *,
    factor: int = 1,
    kernel: Float[np.ndarray, "h w"] | None = None,
    pattern: Bool[np.ndarray, "p q C"] | None = None,
    tiles: list[Tile] | None = None,
) -> Real[np.ndarray, "..."] | Restoration:
    """Undo a blur by `kernel`, a subsampling by `factor`, the picture's mask and noise of `sigma`.

    A `sigma` of None is estimated. With a sigma of 0 and no kernel, known pixels come back exactly.
    Given `tiles`, only their cores are restored.
    """
    printed = options.preset.name == "paper"
    if printed and kernel is not None:
        kernel = printed_kernel(kernel)
    source, missing = picture.values, picture.missing
    units, values, hot = survey(source, missing, options.data_range)
    shape = (factor * source.shape[0], factor * source.shape[1], source.shape[2])
    output = np.empty(shape, source.dtype)
    labels = np.full(shape[:2] if options.full_output else (0, 0), -1, np.int32)
    mixture, level = None, 0.0
    if units.step == 0:
        output[...] = units.offset
    else:
        noise = measure_noise(values, missing) if sigma is None else sigma if isinstance(sigma, Noise) else None
        if noise is not None:
            sigma = float(np.sqrt(variances(noise, values, missing).mean()))
        level = sigma / units.step
        level = level if level >= presets.NEGLIGIBLE_SIGMA else 0.0
        if kernel is None and pattern is None:
            pattern = find_pattern(missing) if factor == 1 else grid_pattern(factor, shape[2])
        problem = Problem(
            values, missing, units, fill_holes(values, missing, units), level, factor, kernel, pattern, noise if level else None
        )
        if options.mixture is not None:
            first = units.select(channel_groups(shape[2])[0])
            options = options._replace(
                mixture=mixtures.to_solver(options.mixture, first, centred=not printed)
            )
        pool = MixturePool()
        for core, channels, restored in _pieces(problem, options, tiles):
            output[(*slices(core), channels)] = units.select(channels).to_caller(restored.image, output.dtype)
            if options.full_output:
                pool.add(mixtures.to_caller(restored.mixture, units.select(channels), centred=not printed))
                if channels.start == 0:
                    labels[slices(core)] = restored.labels
        mixture = pool.mixture()

    samples = output[::factor, ::factor]
    if not level and kernel is None:
        np.copyto(samples, source, where=~missing)
    samples[hot] = source[hot]
    image = picture.layout(output)
    return Restoration(image, mixture, labels, sigma or 0.0) if options.full_output else image


def _pieces(
    problem: Problem, options: Options, tiles: list[Tile] | None
) -> Iterator[tuple[Box, slice, Restored]]:
    """Restored parts of the output: where each goes, and which channels it holds."""
    groups = channel_groups(problem.shape[2])
    only_gaps = not problem.sigma and problem.kernel is None and problem.factor == 1
    if only_gaps and not problem.missing.any():
        return
    if options.preset.name == "paper":
        whole = range(problem.shape[0]), range(problem.shape[1])
        for channels in groups:
            yield whole, channels, restore_as_printed(problem.select(channels), options)
        return

    wanted = np.asarray(distinct_planes(problem.missing).any(axis=2)) if only_gaps else None
    if tiles is None:
        tiles = plan_tiles(problem.shape, context(problem.radius, problem.factor), problem.radius, wanted)
    elif wanted is not None:
        tiles = [tile for tile in tiles if wanted[slices(tile.core)].any()]

    def solve(job: tuple[Tile, slice]) -> tuple[Box, slice, Restored]:
        (box, core), channels = job
        image, mixture, labels = restore_tile(problem.select(channels), box, options)
        return core, channels, Restored(image[slices(core, box)], mixture, labels[slices(core, box)])

    yield from run_jobs(solve, [(tile, channels) for tile in tiles for channels in groups], options.progress)
