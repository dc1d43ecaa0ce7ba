"""Running a recipe on a tile whose noise follows a model: whiten, solve, and map back."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from plejax.core import Identity, Mixture, noise
from plejax.core.filters import apply_filter, merge_scales, shrink
from plejax.core.jpeg import confine
from plejax.measure.model import normalised
from plejax.restore import presets
from plejax.restore.mixtures import mapped, patch_side, recombined
from plejax.restore.problem import Box
from plejax.restore.recipes import Recipe
from plejax.restore.solver_noise import SolverNoise
from plejax.restore.solving import Restored, TileData, chroma
from plejax.restore.tiling import smaller_size
from plejax.solvers import refine


def fill(data: TileData, model: SolverNoise) -> Restored:
    """A filter needs every pixel, so only the level is evened out."""
    sparsity = 1 / math.sqrt(max(data.known.mean(), 0.01))
    map = noise.stabilising(model.whitening, data.values, sparsity * presets.PILOT_WIDTH)
    return _unbiased(data, model, map, _through(map, data, TileData.fill), sparsity)


def denoise(data: TileData, model: SolverNoise, box: Box) -> Restored:
    """`box` is where the tile lies, which matters to a JPEG's blocks."""
    map, solve = noise.whitening(model.whitening, data.values, presets.PILOT_WIDTH), _at_two_scales
    if data.values.shape[2] > 1:
        detail = noise.colour_detail(map, data.values)
        if _are_unrelated(np.asarray(detail)):
            solve = _one_by_one
        else:
            map = noise.turned(map, detail)

    def confined(image: np.ndarray | jax.Array) -> Float[np.ndarray, "H W C"]:
        if model.cells is None:
            return np.asarray(image)
        cells = model.cells._replace(origin=np.add(model.cells.origin, [side.start for side in box]))
        return np.where(data.known, data.values + confine(cells, data.known * (image - data.values)), image)

    if model.compression < presets.MOSTLY_COMPRESSION:
        restored = _unbiased(data, model, map, _through(map, data, solve))
        return restored._replace(image=confined(restored.image))
    recipe = data.recipes.compressed
    first = dataclasses.replace(recipe, refinements=())
    restored = _through(map, data, lambda white: white.solve(first, white.sigma))
    image = confined(restored.image)
    for stage in recipe.refinements:
        white = noise.whiten(map, image)
        change = refine(white, Identity(), map.sigma, white, stage.at(float(map.sigma))) - white
        image = confined(noise.unwhiten(map, image, change))
    return restored._replace(image=image)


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
    fine = data.solve(data.recipes.whitened, data.sigma)
    small = np.asarray(shrink(data.values, smaller_size(len(data.values))))
    known = np.ones(small.shape, bool)
    shrunk = dataclasses.replace(data, values=small, known=known, chroma=chroma(small, known, data.sigma))
    coarse = shrunk.solve(data.recipes.whitened, data.sigma)
    merged = merge_scales(fine.image, coarse.image, presets.COARSE_SHARE, presets.COARSE_REACH)
    return fine._replace(image=np.asarray(merged))


def _are_unrelated(detail: Float[np.ndarray, "C C"]) -> bool:
    """Whether the channels show different things, as stains can. Sharing Gaussians then does harm."""
    shown = np.diag(detail) > presets.CLEAR_DETAIL
    signal = detail[shown][:, shown] - np.eye(shown.sum())
    return bool(shown.sum() > 1 and np.linalg.eigvalsh(normalised(signal))[0] > presets.UNRELATED)


def _one_by_one(data: TileData) -> Restored:
    parts, options = [], data.options
    for channel, row in enumerate(np.eye(data.values.shape[2])[:, None]):
        values, known = (array[..., channel, None] for array in (data.values, data.known))
        own = options._replace(mixture=options.mixture and recombined(options.mixture, row))
        part = _at_two_scales(dataclasses.replace(data, values=values, known=known, chroma=1.0, options=own))
        parts.append(part._replace(mixture=recombined(part.mixture, row.T)))
    images, mixtures, labels = zip(*parts, strict=True)
    means, covariances, weights = jax.tree.map(lambda *fields: np.sum(fields, axis=0), *mixtures)
    return Restored(np.dstack(images), Mixture(means, covariances, weights / len(parts)), labels[0])


def _unbiased(
    data: TileData, model: SolverNoise, map: noise.Whitening, restored: Restored, sparsity: float = 1.0
) -> Restored:
    if model.median:
        image = noise.keep_median(map, data.values, data.known, restored.image)
    else:
        image = noise.keep_flux(map, data.values, data.known, restored.image, sparsity * presets.FLUX_WIDTH)
    return restored._replace(image=np.asarray(image))
