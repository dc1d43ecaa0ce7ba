"""Running a recipe on a tile whose noise follows a model: whiten, solve, and map back."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from plejax.core import Mixture, noise
from plejax.core.filters import apply_filter, merge_scales, shrink
from plejax.core.jpeg import confine
from plejax.restore import presets
from plejax.restore.mixtures import mapped, patch_side
from plejax.restore.problem import Box
from plejax.restore.recipes import Recipe
from plejax.restore.solver_noise import SolverNoise
from plejax.restore.solving import Restored, TileData, chroma
from plejax.restore.tiling import smaller_size


def fill(data: TileData, model: SolverNoise) -> Restored:
    """A filter needs every pixel, so only the level is evened out."""
    sparsity = 1 / math.sqrt(max(data.known.mean(), 0.01))
    map = noise.stabilising(model.whitening, data.values, sparsity * presets.PILOT_WIDTH)
    return _unbiased(data, model, map, _through(map, data, TileData.fill), sparsity)


def denoise(data: TileData, model: SolverNoise, box: Box) -> Restored:
    map = noise.whitening(model.whitening, data.values, presets.PILOT_WIDTH)
    restored = _unbiased(data, model, map, _through(map, data, _at_two_scales))
    if model.cells is None:
        return restored
    cells = model.cells._replace(origin=np.add(model.cells.origin, [side.start for side in box]))
    confined = data.values + np.asarray(confine(cells, data.known * (restored.image - data.values)))
    return restored._replace(image=np.where(data.known, confined, restored.image))


def deblur(
    data: TileData,
    model: SolverNoise,
    kernel: Float[np.ndarray, "h h"],
    recipe: Recipe,
    lost: float,
    least: float,
    factor: int,
) -> Restored:
    """`lost` raises the recipe's noise levels, and `least` is the least sigma."""
    levels = model.whitening._replace(variances=np.maximum(model.whitening.variances, np.float32(least**2)))
    map, operator, observed = noise.whiten_blur(
        levels, jnp.asarray(kernel, float), data.values, data.known, factor * presets.PILOT_WIDTH
    )

    def solve(white: TileData) -> Restored:
        return white.solve(recipe, white.sigma, lost, (operator, observed))

    return _through(map, data, solve, factor)


def _through(
    map: noise.Whitening, data: TileData, solve: Callable[[TileData], Restored], factor: int = 1
) -> Restored:
    """Solve the mapped tile. Mixtures go in and out through the map too, if the caller has a use for them."""
    values, sigma, options = np.asarray(noise.whiten(map, data.values)), float(map.sigma), data.options
    if options.mixture is not None:
        options = options._replace(mixture=mapped(options.mixture, _on_patches(map, options.mixture)))
    share = chroma(values, data.known, sigma, factor)
    white = solve(dataclasses.replace(data, values=values, sigma=sigma, chroma=share, options=options))
    mixture = white.mixture
    if options.full_output:
        mixture = mapped(mixture, np.linalg.inv(_on_patches(map, mixture)))
    return Restored(np.asarray(noise.unwhiten(map, data.values, white.image - values)), mixture, white.labels)


def _on_patches(map: noise.Whitening, mixture: Mixture) -> Float[np.ndarray, "N N"]:
    """The map's linear part at its typical level, as a matrix on the mixture's patches."""
    level = np.sqrt((np.asarray(map.level) ** 2).mean(axis=(0, 1)))
    side = patch_side(mixture, len(level))
    impulses = np.eye(side**2 * len(level), dtype=level.dtype).reshape(-1, side, side, len(level)) / level
    return np.asarray(_filter_each(map.table, impulses), float).reshape(len(impulses), -1).T


_filter_each = jax.jit(jax.vmap(apply_filter, in_axes=(None, 0)))


def _at_two_scales(data: TileData) -> Restored:
    """Blotches that are wider than a patch fit in one when the tile is shrunk."""
    fine = data.denoise()
    small = np.asarray(shrink(data.values, smaller_size(len(data.values))))
    known = np.ones(small.shape, bool)
    coarse = dataclasses.replace(
        data, values=small, known=known, chroma=chroma(small, known, data.sigma)
    ).denoise()
    merged = merge_scales(fine.image, coarse.image, presets.COARSE_SHARE, presets.COARSE_REACH)
    return fine._replace(image=np.asarray(merged))


def _unbiased(
    data: TileData, model: SolverNoise, map: noise.Whitening, restored: Restored, sparsity: float = 1.0
) -> Restored:
    if model.median:
        image = noise.keep_median(map, data.values, data.known, restored.image)
    else:
        image = noise.keep_flux(map, data.values, data.known, restored.image, sparsity * presets.FLUX_WIDTH)
    return restored._replace(image=np.asarray(image))
