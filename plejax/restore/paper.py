"""The paper preset: the algorithm as printed, with the paper's constants."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from plejax.core import Convolution, Mask, edge_mixture, position_mixture
from plejax.restore.fill import smooth_fill
from plejax.restore.kernels import square_kernel
from plejax.restore.mixtures import patch_side
from plejax.restore.options import Options
from plejax.restore.patterns import most_observed, repeat_pattern
from plejax.restore.pooling import MixturePool
from plejax.restore.problem import Problem, slices
from plejax.restore.solving import Restored, fetch
from plejax.restore.workers import run_jobs
from plejax.solvers import MapEM, Solution, hierarchical_em, map_em

_REGION = 128
_DIRECTIONS = 18
_SIGMA, _BLUR_SIGMA = 3.0, 1.0
_PATCH, _COLOUR_PATCH, _SPARSE_PATCH = 8, 6, 12
# Midway between the paper's 30 % known, which has small patches, and its 20 %, which has large ones.
_SPARSE = 0.25
_KERNEL_RADIUS = 2
# A Gaussian of width 1, which the paper cuts to 5x5 for zooming, has 2 % of its weight outside.
_MOST_CUT = 0.025


def printed_kernel(kernel: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "5 5"]:
    """The kernel on the paper's 5x5 support."""
    cut = square_kernel(kernel, _KERNEL_RADIUS)
    if np.abs(cut).sum() < (1 - _MOST_CUT) * np.abs(kernel).sum():
        raise ValueError(
            "the paper's deblurring needs a kernel that fits 5x5, and this one does not; "
            "the default preset, 'balanced', takes any size"
        )
    return cut / cut.sum()


class _Method(NamedTuple):
    """How regions are solved, and the data to cut them from."""

    values: Float[np.ndarray, "H W C"]
    known: Bool[np.ndarray, "H W C"]
    channels: list[slice]
    """The channels that are solved together."""
    solve: Callable[[jax.Array, np.ndarray], Solution]


def restore_as_printed(problem: Problem, options: Options) -> Restored:
    """Solve half-overlapped regions separately and average them. The whole image is held in memory."""
    whole = range(problem.shape[0]), range(problem.shape[1])
    values, known = problem.read(whole)
    directions = _DIRECTIONS if options.directions is None else options.directions
    printed, preset = MapEM(), options.preset
    settings = MapEM(
        iterations=preset.iterations or printed.iterations,
        epsilon=printed.epsilon if preset.epsilon is None else preset.epsilon,
    )
    method = (_masking if problem.kernel is None else _deblurring)(
        problem, values, known, options, directions, settings
    )

    def solve(job: tuple[slice, slice, slice]) -> Restored:
        return fetch(method.solve(jnp.asarray(method.values[job], float), method.known[job]))

    shape = method.values.shape
    total, count = np.zeros(shape), np.zeros(shape)
    labels, pool = np.zeros(shape[:2], np.int32), MixturePool()
    jobs = list(itertools.product(_regions(shape[0]), _regions(shape[1]), method.channels))
    for job, restored in zip(jobs, run_jobs(solve, jobs, options.progress), strict=True):
        total[job] += restored.image
        count[job] += 1
        pool.add(restored.mixture)
        if job[2].start == 0:
            labels[job[:2]] = restored.labels
    pooled = pool.mixture()
    assert pooled is not None
    return Restored((total / count)[slices(whole)], pooled, labels[slices(whole)])


def _regions(length: int) -> list[slice]:
    last = max(length - _REGION, 0)
    return [slice(start, start + _REGION) for start in (*range(0, last, _REGION // 2), last)]


def _grow(array: np.ndarray, side: int) -> np.ndarray:
    """Mirror an image that is smaller than a patch."""
    return np.pad(
        array, [*((0, max(side - length, 0)) for length in array.shape[:2]), (0, 0)], mode="symmetric"
    )


def _masking(
    problem: Problem,
    values: np.ndarray,
    known: np.ndarray,
    options: Options,
    directions: int,
    settings: MapEM,
) -> _Method:
    """Inpainting, zooming and denoising."""
    channels = values.shape[2]
    period = (1, 1) if known.all() else None if problem.pattern is None else problem.pattern.shape[:2]
    if options.mixture is None:
        sparse = period is None and known.mean() < _SPARSE
        size = options.preset.patch_size or (
            _COLOUR_PATCH if channels > 1 else _SPARSE_PATCH if sparse else _PATCH
        )
        mixture = jax.device_get(edge_mixture(size, channels, directions))
    else:
        size, mixture = patch_side(options.mixture, channels), options.mixture
    # The fill is seen only where a periodic mask's sample is itself missing.
    values, known = _grow(smooth_fill(values, known, 2), size), _grow(known, size)
    if problem.pattern is not None:
        known = repeat_pattern(problem.pattern, range(known.shape[0]), range(known.shape[1]))
    # Rounded up, so that masks of one kind share a compilation.
    settings = dataclasses.replace(settings, max_observed=8 * math.ceil(most_observed(known, size) / 8))
    sigma = problem.sigma or _SIGMA

    def solve(observed: jax.Array, mask: np.ndarray) -> Solution:
        return map_em(observed, Mask(mask, period), mixture, sigma, settings)

    return _Method(values, known, [slice(0, channels)], solve)


def _deblurring(
    problem: Problem,
    values: np.ndarray,
    known: np.ndarray,
    options: Options,
    directions: int,
    settings: MapEM,
) -> _Method:
    """Deblurring, after a cubic spline if the image is also subsampled. Channels are solved one by one."""
    if options.mixture is not None:
        raise ValueError(
            "the paper's deblurring starts from two layers of bases, not a mixture; use another preset"
        )
    assert problem.kernel is not None
    factor, blur = problem.factor, Convolution(problem.kernel.astype(np.float32))
    samples = smooth_fill(values[::factor, ::factor], known[::factor, ::factor], 10)
    planes = [
        ndimage.affine_transform(
            plane, [1 / factor] * 2, output_shape=values.shape[:2], order=3, mode="reflect"
        )
        for plane in np.moveaxis(samples, 2, 0)
    ]
    size = (options.preset.patch_size or _PATCH) + 2 * _KERNEL_RADIUS
    values = _grow(np.stack(planes, axis=2), size)
    first, second = jax.device_get((edge_mixture(size, 1, directions), position_mixture(size, directions)))
    sigma = problem.sigma or _BLUR_SIGMA

    def solve(observed: jax.Array, _: np.ndarray) -> Solution:
        return hierarchical_em(
            observed, blur, first, second, sigma, iterations=settings.iterations, epsilon=settings.epsilon
        )[1]

    channels = [slice(channel, channel + 1) for channel in range(len(planes))]
    return _Method(values, np.ones(values.shape, bool), channels, solve)
