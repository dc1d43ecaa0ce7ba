"""Restoring one tile: choosing the solvers that suit its data."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from plejax.core import Convolution, Mask
from plejax.restore import presets, whitening
from plejax.restore.fill import smooth_fill
from plejax.restore.kernels import square_kernel
from plejax.restore.options import Options
from plejax.restore.patterns import repeat_pattern
from plejax.restore.problem import Box, Problem, padding
from plejax.restore.solving import Restored, TileData, chroma
from plejax.restore.statistics import known_density

# Kernels are padded to a multiple of this radius, so that most share one compilation.
_RADIUS_STEP = 16


def restore_tile(problem: Problem, box: Box, options: Options) -> Restored:
    """Solve the square `box`, which may reach beyond the image."""
    inside = problem.clip(box)
    values, known = problem.read(inside)
    density, pad, noise = known_density(known), padding(inside, box), problem.noise
    data = TileData(
        np.pad(smooth_fill(values, known, presets.fill_iterations(density)), pad, mode="symmetric"),
        np.pad(known, pad, mode="symmetric"),
        problem.sigma,
        chroma(values, known, problem.sigma, problem.factor),
        density,
        options,
    )
    if problem.kernel is not None:
        return _deblur(problem, dataclasses.replace(data, known=np.pad(known, pad)))

    def fill(data: TileData) -> Restored:
        return data.fill() if noise is None else whitening.fill(data, noise)

    if problem.pattern is not None:
        if (repeat_pattern(problem.pattern, *inside) & ~known).any():
            # Damage on top of the pattern is filled first, and then stands in for samples.
            data = data.filled(fill(data).image)
        periodic = repeat_pattern(problem.pattern, *box)
        return fill(dataclasses.replace(data, known=periodic, period=problem.pattern.shape[:2]))

    if not (problem.sigma and known.all()):
        restored = fill(data)
        if not problem.sigma or known.mean() <= presets.MOSTLY_KNOWN:
            return restored
        data = data.filled(restored.image)
    return data.denoise() if noise is None else whitening.denoise(data, noise, box)


def _deblur(problem: Problem, data: TileData) -> Restored:
    assert problem.kernel is not None
    # Pixels beyond the image are unknowns. So that the FFT's wrap-around is never compared with data,
    # neither is any blurred pixel that draws on something beyond the tile.
    radius = problem.radius
    known = data.known & np.pad(np.ones((len(data.known) - 2 * radius,) * 2, bool), radius)[..., None]
    reach = max(-(-radius // _RADIUS_STEP), 1) * _RADIUS_STEP
    kernel = square_kernel(problem.kernel, reach).astype(np.float32)
    if problem.factor == 1:
        recipe, least, lost = data.recipes.blur, presets.LEAST_BLUR_SIGMA, 0.0
    else:
        recipe, least, lost = (
            data.recipes.blurred_zoom,
            presets.LEAST_ZOOM_SIGMA,
            presets.zoom_noise(problem.factor),
        )
    data = dataclasses.replace(data, known=known, sigma=max(data.sigma, least))
    if problem.noise is not None:
        return whitening.deblur(data, problem.noise, kernel, recipe, lost, least, problem.factor)
    equation = Mask(known) @ Convolution(kernel, "wrap"), jnp.asarray(data.values * known, float)
    return data.solve(recipe, data.sigma, lost, equation)
