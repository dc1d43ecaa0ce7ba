"""From a checked picture to a restored one: units, tiles, and putting the result together."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Int, Real

from plejax.core import Mixture
from plejax.measure.model import Noise, scaled, select
from plejax.restore import mixtures, presets
from plejax.restore.arguments import Picture, distinct_planes
from plejax.restore.channels import MOST_TOGETHER, channel_groups, compare_channels, take
from plejax.restore.fill import fill_holes
from plejax.restore.noise import settle_noise
from plejax.restore.options import Options
from plejax.restore.paper import printed_kernel, restore_as_printed
from plejax.restore.patterns import find_pattern, grid_pattern
from plejax.restore.pooling import MixturePool
from plejax.restore.problem import Box, Degradation, Problem, slices
from plejax.restore.solver_noise import mean_variances, solver_noise
from plejax.restore.solving import Restored
from plejax.restore.tiles import restore_tile
from plejax.restore.tiling import Tile, context, plan_tiles
from plejax.restore.units import survey
from plejax.restore.workers import run_jobs, two_passes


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
    """The noise level, given or estimated, in the image's units: its root mean square, where it varies."""


def restore(
    picture: Picture, degradation: Degradation, options: Options, tiles: list[Tile] | None = None
) -> Any:
    """Undo a degradation and the picture's mask. Given `tiles`, only their cores are restored."""
    if options.preset.name == "paper" and degradation.kernel is not None:
        degradation = degradation._replace(kernel=printed_kernel(degradation.kernel))
    noise = settle_noise(picture, degradation, options)
    degradation = degradation._replace(noise=noise)
    if isinstance(noise, Noise) and (passes := _in_two_passes(noise, degradation)):
        with two_passes(options.progress) as (early, late):
            first = options._replace(progress=early, mixture=None, full_output=False)
            clean = _restore_channels(picture, Degradation(passes[0]), first, None)
            whole = Picture(clean.image, np.broadcast_to(False, clean.image.shape), 2)
            rest = degradation._replace(noise=passes[1])
            result = _restore_channels(whole, rest, options._replace(progress=late), tiles)
        result = dataclasses.replace(result, sigma=math.hypot(clean.sigma, result.sigma))
    else:
        result = _restore_channels(picture, degradation, options, tiles)
    image = picture.layout(result.image)
    return dataclasses.replace(result, image=image) if options.full_output else image


def _in_two_passes(noise: Noise, degradation: Degradation) -> tuple[Noise, float | Noise] | None:
    """The noise to remove first, and the noise that is left. Blocks and grain belong to the input's grid."""
    if degradation.kernel is None:
        return (noise, 0.0) if degradation.factor > 1 else None
    if degradation.factor > 1 and len(noise.power) > 1:
        return noise, 0.0
    if noise.jpeg is None:
        return None
    return (
        dataclasses.replace(scaled(noise, 0), strength=presets.EARLY_DEBLOCKING * noise.strength),
        dataclasses.replace(
            scaled(noise, presets.NOISE_LEFT), strength=presets.COMPRESSION_LEFT * noise.strength
        ),
    )


def _restore_channels(
    picture: Picture, degradation: Degradation, options: Options, tiles: list[Tile] | None
) -> Restoration:
    """Solve the channels that need it. Copies, constants and channels without noise come out exact."""
    (values, missing, _), (noise, factor, kernel, pattern) = picture, degradation
    count = values.shape[2]
    output = np.empty((factor * values.shape[0], factor * values.shape[1], count), values.dtype)
    if options.preset.name == "paper":
        return _solve(picture, degradation, options, tiles, output)

    channels = compare_channels(values, missing)
    exact = []
    if isinstance(noise, Noise) and noise.jpeg is None and kernel is None:
        exact = [channel for channel, curve in enumerate(noise.curves) if not curve.variances.any()]
    wanted = [c for c in channels.distinct if c not in exact or factor > 1 or missing[..., c].any()]
    if not 0 < len(wanted) < count <= MOST_TOGETHER or (getattr(noise, "jpeg", None) and len(wanted) > 1):
        result = _solve(picture, degradation, options, tiles, output)
    else:
        if options.mixture is not None:
            options = options._replace(mixture=mixtures.recombined(options.mixture, np.eye(count)[wanted]))
        result = _solve(
            Picture(take(values, wanted), take(missing, wanted), 2),
            degradation._replace(
                noise=select(noise, wanted) if isinstance(noise, Noise) else noise,
                pattern=None if pattern is None else take(pattern, wanted),
            ),
            options,
            tiles,
            part := take(output, wanted),
        )
        spread = np.equal.outer(channels.originals, wanted)
        for channel, source in np.argwhere(spread):
            output[..., channel] = part[..., source]
        mixture = result.mixture and mixtures.recombined(result.mixture, spread.astype(float))
        result = dataclasses.replace(result, image=output, mixture=mixture)
    for channel in exact:
        np.copyto(output[::factor, ::factor, channel], values[..., channel], where=~missing[..., channel])
    for channel, value in channels.constants.items():
        output[..., channel] = value
    return result


def _solve(
    picture: Picture,
    degradation: Degradation,
    options: Options,
    tiles: list[Tile] | None,
    output: Real[np.ndarray, "H W C"],
) -> Restoration:
    """Write into `output`. Without noise or blur, known pixels come back exactly."""
    (source, missing, _), (noise, factor, kernel, pattern) = picture, degradation
    printed = options.preset.name == "paper"
    units, values, hot = survey(source, missing, options.data_range)
    labels = np.full(output.shape[:2] if options.full_output else (0, 0), -1, np.int32)
    if isinstance(noise, Noise):
        variances = mean_variances(noise, values, missing)
        sigma = float(np.sqrt(variances.mean()))
    else:
        sigma = float(noise)
    mixture, level = None, 0.0
    if units.step == 0:
        output[...] = units.offset
    else:
        level = sigma / units.step if sigma / units.step >= presets.NEGLIGIBLE_SIGMA else 0.0
        if kernel is None and pattern is None:
            pattern = find_pattern(missing) if factor == 1 else grid_pattern(factor, output.shape[2])
        problem = Problem(
            values, missing, units, fill_holes(values, missing, units), level, factor, kernel, pattern
        )
        parts = [(channels, problem.select(channels)) for channels in channel_groups(output.shape[2])]
        if level and isinstance(noise, Noise):
            indices = list(range(output.shape[2]))
            parts = [
                (
                    c,
                    dataclasses.replace(
                        part, noise=solver_noise(select(noise, indices[c]), variances[c], part.units)
                    ),
                )
                if variances[c].any()
                else (c, dataclasses.replace(part, sigma=0.0))
                for c, part in parts
            ]
        if options.mixture is not None:
            options = options._replace(
                mixture=mixtures.to_solver(options.mixture, parts[0][1].units, centred=not printed)
            )
        counts = bool(level) and isinstance(noise, Noise) and not noise.median and noise.jpeg is None
        pool = MixturePool()
        for core, channels, restored in _pieces(problem, parts, options, tiles):
            own = units.select(channels)
            output[(*slices(core), channels)] = own.to_caller(restored.image, output.dtype, counts)
            if options.full_output:
                pool.add(mixtures.to_caller(restored.mixture, own, centred=not printed))
                if channels.start == 0:
                    labels[slices(core)] = restored.labels
        mixture = pool.mixture()

    samples = output[::factor, ::factor]
    if not level and kernel is None:
        np.copyto(samples, source, where=~missing)
    samples[hot] = source[hot]
    return Restoration(output, mixture, labels, sigma)


def _pieces(
    problem: Problem, parts: list[tuple[slice, Problem]], options: Options, tiles: list[Tile] | None
) -> Iterator[tuple[Box, slice, Restored]]:
    """Restored parts of the output: where each goes, and which channels it holds."""
    only_gaps = not problem.sigma and problem.kernel is None and problem.factor == 1
    if only_gaps and not problem.missing.any():
        return
    if options.preset.name == "paper":
        whole = range(problem.shape[0]), range(problem.shape[1])
        for channels, part in parts:
            yield whole, channels, restore_as_printed(part, options)
        return

    wanted = np.asarray(distinct_planes(problem.missing).any(axis=2)) if only_gaps else None
    if tiles is None:
        tiles = plan_tiles(problem.shape, context(problem.radius, problem.factor), problem.radius, wanted)
    elif wanted is not None:
        tiles = [tile for tile in tiles if wanted[slices(tile.core)].any()]

    def solve(job: tuple[Tile, tuple[slice, Problem]]) -> tuple[Box, slice, Restored]:
        (box, core), (channels, part) = job
        image, mixture, labels = restore_tile(part, box, options)
        return core, channels, Restored(image[slices(core, box)], mixture, labels[slices(core, box)])

    yield from run_jobs(solve, [(tile, part) for tile in tiles for part in parts], options.progress)
