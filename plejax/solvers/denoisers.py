"""The patch priors of splitting, each as a linear denoiser of whole images.

Both learn Gaussians from a `pilot` image, build Wiener filters for white noise of a given level, and
average the filtered patches. Learning costs several times more than applying, so a denoiser is reused.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.bases import dct_basis, dct_matrix
from plejax.core.blocks import Blocks, fold_blocks, sort_into_blocks
from plejax.core.linalg import matmul
from plejax.core.loops import map_each, scan_chunks
from plejax.core.mixture import Mixture
from plejax.core.patches import add_to_canvas, blank_canvas, extract_patches, mean_projector, patch_shape
from plejax.core.wiener import wiener_filter, wiener_filters
from plejax.spec.axes import Size

Denoiser = Callable[[Float[Array, "*S C"]], Float[Array, "*S C"]]
Canvas = Float[Array, "*_"]

# Groups filtered at once. For a picture, `match_patches` returns a multiple of the first.
_GROUP_CHUNKS = 16, 8192
_TEXTURE_VARIANCE = 30.0
# A volume's patches are classified by so many of their lowest frequencies.
_VOLUME_ATOMS = 64


def selection_matrix(patch: tuple[int, ...], channels: int, chroma_atoms: int) -> Float[np.ndarray, "M N"]:
    """The orthonormal features a patch is classified by: all its luminance and its coarsest chroma.

    Means are left out. Selection costs the square of the number of features.
    """
    atoms, colours = dct_basis(patch).T[1 : _VOLUME_ATOMS if len(patch) > 2 else None], dct_matrix(channels)
    return np.concatenate([np.kron(atoms, colours[:1]), np.kron(atoms[:chroma_atoms], colours[1:])])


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


def mixture_denoiser(
    mixture: Mixture,
    labels: Int[Array, " P"],
    corners: Int[Array, "P A"],
    shape: tuple[int, ...],
    patch: tuple[int, ...],
    noise: Float[Array, " K"],
    windows: Float[Array, "K N"],
    trust: Float[ArrayLike, ""],
) -> Denoiser:
    """Filter each mean-removed patch with the zero-mean Gaussian it is labelled with."""
    means = jnp.asarray(mean_projector(math.prod(patch), shape[-1]))
    gains = wiener_filters(mixture, None, noise).gain
    gains = gains + matmul(means, jnp.eye(len(means))[None] - gains)
    weights = _trust(gains, trust)[:, None] * windows
    gains = gains * weights[:, None, :]
    blank = blank_canvas(shape, gains.dtype)
    coverage = add_to_canvas(blank, weights[labels], corners, patch)
    sorted_patches = sort_into_blocks(labels, len(gains))

    def denoise(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        def add(total: Canvas, blocks: Blocks) -> Canvas:
            where = corners[blocks.members]
            estimates = matmul(extract_patches(image, where, patch), gains[blocks.labels])
            return add_to_canvas(total, jnp.where(blocks.filled[..., None], estimates, 0), where, patch)

        return (fold_blocks(add, blank, sorted_patches) / coverage).reshape(shape)

    return denoise


def group_denoiser(
    pilot: Float[Array, "*S C"],
    groups: Int[Array, "G M A"],
    noise: Float[ArrayLike, ""],
    window: Float[Array, " N"],
    trust: Float[ArrayLike, ""],
    epsilon: Float[ArrayLike, ""],
    across: bool,
    size: Size | None = None,
) -> Denoiser:
    """Filter each group of similar patches with a Gaussian of its own.

    The Gaussian is over a patch's N values, with the group's S patches as samples (as in NL-Bayes, Lebrun
    et al. 2013). With `across` it is over the S patches, with pixels as samples, once for each decorrelated
    channel (as in NL-Ridge, Herbreteau and Kervrann 2022).
    """
    channels = pilot.shape[-1]
    patch = patch_shape(len(window), channels, pilot.ndim - 1, size)
    colours = jnp.asarray(dct_matrix(channels), pilot.dtype)
    if across and channels > 1:
        planes = [
            group_denoiser(plane[..., None], groups, noise, window[::channels], trust, epsilon, across, patch)
            for plane in jnp.unstack(matmul(pilot, colours.T), axis=-1)
        ]

        def denoise_planes(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
            rotated = matmul(image, colours.T)
            results = [plane(rotated[..., index : index + 1]) for index, plane in enumerate(planes)]
            return matmul(jnp.concatenate(results, axis=-1), colours)

        return denoise_planes

    def learn(coverage: Canvas, where: Int[Array, "B M A"]) -> tuple[Canvas, tuple[Array, ...]]:
        patches = extract_patches(pilot, where, patch)
        level = jnp.tile(patches.reshape(len(where), -1, channels).mean(axis=1), (1, math.prod(patch)))[
            :, None
        ]
        samples = (patches - level).mT if across else patches - level
        moments = matmul(samples.mT, samples) / samples.shape[1] + epsilon * jnp.eye(samples.shape[2])[None]
        gains = map_each(lambda moment: wiener_filter(0 * moment[0], moment, None, noise).gain, moments)
        if across:
            weights = jnp.clip((gains**2).sum(axis=2), 1 / where.shape[1], 1) ** -jnp.asarray(trust)
        else:
            weights = jnp.broadcast_to(_trust(gains, trust)[:, None], where.shape[:2])
        coverage = add_to_canvas(coverage, weights[..., None] * window[None, None], where, patch)
        return coverage, (level, gains, weights)

    blank = blank_canvas(pilot.shape, pilot.dtype)
    coverage, filters = scan_chunks(learn, blank, groups, *_GROUP_CHUNKS)

    def denoise(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        def add(total: Canvas, chunk: tuple[Array, ...]) -> tuple[Canvas, None]:
            where, level, gains, weights = chunk
            patches = extract_patches(image, where, patch) - level
            estimates = level + (matmul(gains, patches) if across else matmul(patches, gains))
            return add_to_canvas(
                total, estimates * weights[..., None] * window[None, None], where, patch
            ), None

        return (scan_chunks(add, blank, (groups, *filters), *_GROUP_CHUNKS)[0] / coverage).reshape(
            image.shape
        )

    return denoise
