"""The two patch priors of splitting, each as a linear denoiser of whole images.

One has a Gaussian for each cluster of a mixture, and the other for each group of similar patches. Both build
Wiener filters for white noise of a given level, and average the filtered patches. Building the filters costs
several times more than applying them, so a denoiser is reused.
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

# The number of groups filtered at once on a CPU. For a picture, `match_patches` returns a multiple of it.
_CPU_GROUPS = 16
# The number of groups filtered at once on an accelerator, where each chunk costs a kernel launch.
_ACCELERATOR_GROUPS = 8192
# The weighted variance of ordinary texture on a scale of 0 to 255, at which `roughness` is 1.
_TEXTURE_VARIANCE = 30.0
# A volume's patches are classified by only this many of their lowest DCT frequencies, to bound the cost.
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
    """The orthonormal features by which a patch is classified, as rows.

    They are the DCT atoms of the luminance, and the lowest `chroma_atoms` atoms of each colour difference.
    The constant atoms are left out. The cost of selection grows with the square of the number of features.
    """
    atoms, colours = dct_basis(patch).T[1 : _VOLUME_ATOMS if len(patch) > 2 else None], dct_matrix(channels)
    return np.concatenate([np.kron(atoms, colours[:1]), np.kron(atoms[:chroma_atoms], colours[1:])])


def split_by_symmetry(features: Float[np.ndarray, "M N"], channels: int) -> list[Float[np.ndarray, "_ N"]]:
    """Split the features into those that are even and those that are odd under a rotation by 180 degrees.

    In a stationary field the two sets are uncorrelated, so they can be scored separately.
    """
    rotated = features.reshape(len(features), -1, channels)[:, ::-1].reshape(features.shape)
    even = (features * rotated).sum(axis=1) > 0
    return [features[even], features[~even]]


def classify(
    mixture: Mixture,
    parts: Sequence[Float[Array, "_ N"]],
    patches: Float[Array, "P N"],
    noise: Float[ArrayLike, ""],
) -> Int[Array, " P"]:
    """Each patch's most probable Gaussian, under white noise of standard deviation `noise`.

    Each matrix in `parts` gives a set of features. The sets are treated as independent, so their energies
    add.
    """
    energy = penalties(mixture, 0 * mixture.weights, "marginal")[None]
    for part in parts:
        filters = wiener_filters(mixture, part, noise)
        energy = energy + energies(filters, filters.log_det, matmul(patches, part.T))
    return select(energy)


def roughness(mixture: Mixture, features: Float[Array, "M N"]) -> Float[Array, " K"]:
    """Each Gaussian's RMS amplitude over the features, scaled to be about 1 for ordinary texture.

    The n-th feature's variance has a weight proportional to n, so high frequencies count most.
    """
    ranks = jnp.arange(1, len(features) + 1, dtype=float)
    quadratic_form = matmul(features.T * (ranks / ranks.sum())[None], features)
    return jnp.sqrt(
        jnp.maximum((mixture.covariances * quadratic_form[None]).sum(axis=(1, 2)) / _TEXTURE_VARIANCE, 1e-4)
    )


def _aggregation_weights(
    gains: Float[Array, "*batch D D"], power: Float[ArrayLike, ""]
) -> Float[Array, "*batch"]:
    """The aggregation weight (trace(W) / D)^-power of each Wiener filter W.

    A filter that passes less leaves less noise in its estimate, which therefore gets more weight.
    """
    size = gains.shape[-1]
    return jnp.maximum(jnp.trace(gains, axis1=-2, axis2=-1) / size, 1 / size) ** -jnp.asarray(power)


def _wiener_gains(
    covariances: Float[Array, "B D D"], sharpening: Float[ArrayLike, ""] | None
) -> Float[Array, "B D D"]:
    """The Wiener filters I - (Sigma + I)^-1, for white noise of variance 1.

    With `sharpening`, each eigenvalue g is pushed towards 0 or 1 by two steps of
    `g += sharpening * g (1 - g) (2 g - 1)`.
    """
    identity = jnp.eye(covariances.shape[-1], dtype=covariances.dtype)[None]
    # A drawing's patches repeat exactly. Under faint noise, rounding would make their covariance indefinite.
    rounding = 2 * jnp.finfo(covariances.dtype).eps * jnp.trace(covariances, axis1=1, axis2=2)
    gains = identity - inverses(covariances + (1 + rounding[:, None, None]) * identity)
    if sharpening is None:
        return gains
    for _ in range(2):
        gains = gains + sharpening * matmul(gains - matmul(gains, gains), 2 * gains - identity)
    return gains


def mixture_denoiser(
    mixture: Mixture,
    labels: Int[Array, " P"],
    corners: Int[Array, "P A"],
    shape: tuple[int, ...],
    noise: Float[Array, " K"],
    extra_weights: Float[Array, " K"],
    filtering: Filtering,
) -> Denoiser:
    """A denoiser that filters each patch with the zero-mean Gaussian it is labelled with, and averages them.

    The mean of each channel of a patch passes unchanged. For each Gaussian, `noise` is the standard deviation
    that its filter assumes, and `extra_weights` multiplies its patches' aggregation weight.
    """
    patch = filtering.patch
    dc_projector = jnp.asarray(mean_projector(math.prod(patch), shape[-1]))
    gains = _wiener_gains(mixture.covariances / noise[:, None, None] ** 2, filtering.sharpening)
    gains = gains + matmul(dc_projector, jnp.eye(len(dc_projector))[None] - gains)
    weights = _aggregation_weights(gains, filtering.trust) * extra_weights
    gains = gains * weights[:, None, None] * patch_window(patch, shape[-1], filtering.window)[None, None]
    totals = coverage(weights[labels], corners, shape, patch, filtering.window)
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
    filtering: Filtering,
    reused: bool = True,
) -> Denoiser:
    """A denoiser that filters each group of similar patches with a Gaussian learned from `pilot`.

    The Gaussian is over a patch's N values, with the group's M patches as samples (as in NL-Bayes, Lebrun et
    al. 2013). With `filtering.across` it is over the M patches, with pixels as samples, once for each
    decorrelated channel (as in NL-Ridge, Herbreteau and Kervrann 2022).

    `noise` is the standard deviation for each group, and `floor * noise^2` is added to the diagonal of its
    covariance. Unless the denoiser will be `reused`, its filters are built as they are applied and never
    stored.
    """
    patch, channels = filtering.patch, pilot.shape[-1]
    if filtering.across and channels > 1:
        colours = jnp.asarray(dct_matrix(channels), pilot.dtype)
        planes = [
            group_denoiser(plane[..., None], groups, noise, floor, filtering, reused)
            for plane in jnp.unstack(matmul(pilot, colours.T), axis=-1)
        ]

        def denoise_planes(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
            rotated = matmul(image, colours.T)
            results = [plane(rotated[..., index : index + 1]) for index, plane in enumerate(planes)]
            return matmul(jnp.concatenate(results, axis=-1), colours)

        return denoise_planes

    pixels, members = math.prod(patch), groups.shape[1]
    window, blank = patch_window(patch, channels, filtering.window), blank_canvas(pilot.shape, pilot.dtype)
    channel_averager = jnp.asarray(np.tile(np.eye(channels) / pixels, (pixels, 1)), pilot.dtype)
    rank_weights = jnp.arange(1, members + 1, dtype=pilot.dtype)[None] ** -jnp.asarray(filtering.ranking)

    def tile_means(means: Float[Array, "B _ C"]) -> Float[Array, "B _ _"]:
        return means if channels == 1 else jnp.tile(means, (1, 1, pixels))

    def learn(where: Int[Array, "B M A"], noise: Float[Array, " B"]) -> tuple[Array, ...]:
        """For a chunk of groups: the means to subtract, the Wiener filters and the aggregation weights."""
        patches = extract_patches(pilot, where, patch)
        patch_means = matmul(patches, channel_averager)
        means = patch_means.mean(axis=1, keepdims=True)
        means = means if filtering.centring is None else means + filtering.centring * (patch_means - means)
        samples = (patches - tile_means(means)) / noise[:, None, None]
        samples = samples if filtering.across else samples.mT
        moments = matmul(samples, samples.mT) / samples.shape[2] + floor * jnp.eye(samples.shape[1])[None]
        gains = _wiener_gains(moments, filtering.sharpening)
        if filtering.across:
            weights = jnp.clip(row_sums(gains**2)[..., 0], 1 / members, 1) ** -jnp.asarray(filtering.trust)
        else:
            weights = _aggregation_weights(gains, filtering.trust)[:, None]
        return means, gains, weights * rank_weights

    def stack(_: None, chunk: tuple[Array, Array]) -> tuple[None, tuple[Array, ...]]:
        return None, learn(*chunk)

    def total_weights(weights: Float[Array, "G M"]) -> Float[Array, "*S 1"]:
        return coverage(weights, groups, pilot.shape, patch, filtering.window)

    stored = (
        scan_chunks(stack, None, (groups, noise), _CPU_GROUPS, _ACCELERATOR_GROUPS)[1] if reused else None
    )
    stored_totals = stored and total_weights(stored[2])

    def denoise(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        def add(total: Canvas, chunk: tuple[Any, ...]) -> tuple[Canvas, Array | None]:
            where, noise, kept = chunk
            means, gains, weights = kept or learn(where, noise)
            patches = extract_patches(image, where, patch) - tile_means(means)
            estimates = tile_means(means) + (
                matmul(gains, patches) if filtering.across else matmul(patches, gains)
            )
            total = add_to_canvas(total, estimates * weights[..., None] * window[None, None], where, patch)
            return total, None if reused else weights

        total, weights = scan_chunks(add, blank, (groups, noise, stored), _CPU_GROUPS, _ACCELERATOR_GROUPS)
        return total.reshape(image.shape) / (stored_totals if reused else total_weights(weights))

    return denoise
