"""The patch priors of splitting, each as a linear denoiser of whole images.

Both learn Gaussians from a `pilot` image, build Wiener filters for white noise of a given level, and
average the filtered patches. Learning costs several times more than applying, so a denoiser is reused.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.bases import dct_basis, dct_matrix
from plejax.core.blocks import Blocks, fold_blocks, sort_into_blocks
from plejax.core.linalg import inverses, matmul, row_sums
from plejax.core.loops import scan_chunks
from plejax.core.mixture import Mixture
from plejax.core.patches import (
    add_to_canvas,
    blank_canvas,
    coverage,
    extract_patches,
    mean_projector,
    patch_window,
)
from plejax.core.selection import energies, penalties, select
from plejax.core.wiener import wiener_filters

Denoiser = Callable[[Float[Array, "*S C"]], Float[Array, "*S C"]]
Canvas = Float[Array, "*_"]

# Groups filtered at once. For a picture, `match_patches` returns a multiple of the first.
_GROUP_CHUNKS = 16, 8192
_TEXTURE_VARIANCE = 30.0
# A volume's patches are classified by so many of their lowest frequencies.
_VOLUME_ATOMS = 64


class Filtering(NamedTuple):
    """How patches are filtered and averaged. `Splitting` and `Refinement` describe the fields."""

    patch: tuple[int, ...]
    window: Float[ArrayLike, ""] = math.inf
    trust: Float[ArrayLike, ""] = 0.0
    sharpening: Float[ArrayLike, ""] | None = None
    across: bool = False
    centring: Float[ArrayLike, ""] | None = None
    ranking: Float[ArrayLike, ""] = 0.0


def selection_matrix(patch: tuple[int, ...], channels: int, chroma_atoms: int) -> Float[np.ndarray, "M N"]:
    """The orthonormal features a patch is classified by: all its luminance and its coarsest chroma.

    Means are left out. Selection costs the square of the number of features.
    """
    atoms, colours = dct_basis(patch).T[1 : _VOLUME_ATOMS if len(patch) > 2 else None], dct_matrix(channels)
    return np.concatenate([np.kron(atoms, colours[:1]), np.kron(atoms[:chroma_atoms], colours[1:])])


def by_symmetry(features: Float[np.ndarray, "M N"], channels: int) -> list[Float[np.ndarray, "_ N"]]:
    """The features that half a turn keeps, and those it negates. A stationary field does not tie the two."""
    turned = features.reshape(len(features), -1, channels)[:, ::-1].reshape(features.shape)
    even = (features * turned).sum(axis=1) > 0
    return [features[even], features[~even]]


def classify(
    mixture: Mixture,
    parts: Sequence[Float[Array, "_ N"]],
    patches: Float[Array, "P N"],
    noise: Float[ArrayLike, ""],
) -> Int[Array, " P"]:
    """Each patch's likeliest Gaussian under white noise, by sets of features that count as independent."""
    energy = penalties(mixture, 0 * mixture.weights, "marginal")[None]
    for part in parts:
        filters = wiener_filters(mixture, part, noise)
        energy = energy + energies(filters, filters.log_det, matmul(patches, part.T))
    return select(energy)


def roughness(mixture: Mixture, features: Float[Array, "M N"]) -> Float[Array, " K"]:
    """Each Gaussian's RMS amplitude, with fine features counting most; about 1 for ordinary texture."""
    ranks = jnp.arange(1, len(features) + 1, dtype=float)
    form = matmul(features.T * (ranks / ranks.sum())[None], features)
    return jnp.sqrt(
        jnp.maximum((mixture.covariances * form[None]).sum(axis=(1, 2)) / _TEXTURE_VARIANCE, 1e-4)
    )


def _trust(gains: Float[Array, "*batch D D"], power: Float[ArrayLike, ""]) -> Float[Array, "*batch"]:
    """A filter's weight in the average: the less it lets through, the less noise its estimate holds."""
    size = gains.shape[-1]
    return jnp.maximum(jnp.trace(gains, axis1=-2, axis2=-1) / size, 1 / size) ** -jnp.asarray(power)


def _gains(
    covariances: Float[Array, "B D D"], sharpening: Float[ArrayLike, ""] | None
) -> Float[Array, "B D D"]:
    """The Wiener filters for noise of level 1, with their eigenvalues pushed towards 0 and 1."""
    unit = jnp.eye(covariances.shape[-1], dtype=covariances.dtype)[None]
    gains = unit - inverses(covariances + unit)
    if sharpening is None:
        return gains
    for _ in range(2):
        gains = gains + sharpening * matmul(gains - matmul(gains, gains), 2 * gains - unit)
    return gains


def mixture_denoiser(
    mixture: Mixture,
    labels: Int[Array, " P"],
    corners: Int[Array, "P A"],
    shape: tuple[int, ...],
    noise: Float[Array, " K"],
    emphasis: Float[Array, " K"],
    how: Filtering,
) -> Denoiser:
    """Filter each mean-removed patch with the zero-mean Gaussian it is labelled with."""
    patch = how.patch
    means = jnp.asarray(mean_projector(math.prod(patch), shape[-1]))
    gains = _gains(mixture.covariances / noise[:, None, None] ** 2, how.sharpening)
    gains = gains + matmul(means, jnp.eye(len(means))[None] - gains)
    weights = _trust(gains, how.trust) * emphasis
    gains = gains * weights[:, None, None] * patch_window(patch, shape[-1], how.window)[None, None]
    totals = coverage(weights[labels], corners, shape, patch, how.window)
    sorted_patches = sort_into_blocks(labels, len(gains))

    def denoise(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        def add(total: Canvas, blocks: Blocks) -> Canvas:
            where = corners[blocks.members]
            estimates = matmul(extract_patches(image, where, patch), gains[blocks.labels])
            return add_to_canvas(total, jnp.where(blocks.filled[..., None], estimates, 0), where, patch)

        return fold_blocks(add, blank_canvas(shape, gains.dtype), sorted_patches).reshape(shape) / totals

    return denoise


def group_denoiser(
    pilot: Float[Array, "*S C"],
    groups: Int[Array, "G M A"],
    noise: Float[Array, " G"],
    floor: Float[ArrayLike, ""],
    how: Filtering,
    reused: bool = True,
) -> Denoiser:
    """Filter each group of similar patches with a Gaussian of its own, whose diagonal gains `floor` noise^2.

    The Gaussian is over a patch's N values, with the group's M patches as samples (as in NL-Bayes, Lebrun
    et al. 2013). With `across` it is over the M patches, with pixels as samples, once for each decorrelated
    channel (as in NL-Ridge, Herbreteau and Kervrann 2022). Filters that are not `reused` are never stored.
    """
    patch, channels = how.patch, pilot.shape[-1]
    if how.across and channels > 1:
        colours = jnp.asarray(dct_matrix(channels), pilot.dtype)
        planes = [
            group_denoiser(plane[..., None], groups, noise, floor, how, reused)
            for plane in jnp.unstack(matmul(pilot, colours.T), axis=-1)
        ]

        def denoise_planes(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
            rotated = matmul(image, colours.T)
            results = [plane(rotated[..., index : index + 1]) for index, plane in enumerate(planes)]
            return matmul(jnp.concatenate(results, axis=-1), colours)

        return denoise_planes

    pixels, members = math.prod(patch), groups.shape[1]
    window, blank = patch_window(patch, channels, how.window), blank_canvas(pilot.shape, pilot.dtype)
    averaging = jnp.asarray(np.tile(np.eye(channels) / pixels, (pixels, 1)), pilot.dtype)
    precedence = jnp.arange(1, members + 1, dtype=pilot.dtype)[None] ** -jnp.asarray(how.ranking)

    def spread(levels: Float[Array, "B _ C"]) -> Float[Array, "B _ _"]:
        return levels if channels == 1 else jnp.tile(levels, (1, 1, pixels))

    def learn(where: Int[Array, "B M A"], noise: Float[Array, " B"]) -> tuple[Array, ...]:
        patches = extract_patches(pilot, where, patch)
        own = matmul(patches, averaging)
        levels = own.mean(axis=1, keepdims=True)
        levels = levels if how.centring is None else levels + how.centring * (own - levels)
        samples = (patches - spread(levels)) / noise[:, None, None]
        samples = samples if how.across else samples.mT
        moments = matmul(samples, samples.mT) / samples.shape[2] + floor * jnp.eye(samples.shape[1])[None]
        gains = _gains(moments, how.sharpening)
        if how.across:
            weights = jnp.clip(row_sums(gains**2)[..., 0], 1 / members, 1) ** -jnp.asarray(how.trust)
        else:
            weights = _trust(gains, how.trust)[:, None]
        return levels, gains, weights * precedence

    def stack(_: None, chunk: tuple[Array, Array]) -> tuple[None, tuple[Array, ...]]:
        return None, learn(*chunk)

    def totals(weights: Float[Array, "G M"]) -> Float[Array, "*S 1"]:
        return coverage(weights, groups, pilot.shape, patch, how.window)

    stored = scan_chunks(stack, None, (groups, noise), *_GROUP_CHUNKS)[1] if reused else None
    shared = stored and totals(stored[2])

    def denoise(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        def add(total: Canvas, chunk: tuple[Any, ...]) -> tuple[Canvas, Array | None]:
            where, noise, kept = chunk
            levels, gains, weights = kept or learn(where, noise)
            patches = extract_patches(image, where, patch) - spread(levels)
            estimates = spread(levels) + (matmul(gains, patches) if how.across else matmul(patches, gains))
            total = add_to_canvas(total, estimates * weights[..., None] * window[None, None], where, patch)
            return total, None if reused else weights

        total, weights = scan_chunks(add, blank, (groups, noise, stored), *_GROUP_CHUNKS)
        return total.reshape(image.shape) / (shared if reused else totals(weights))

    return denoise
