"""Filling a hole with copies of the picture's own patches, at one scale.

It alternates two steps (Wexler, Shechtman and Irani 2007). Each patch that touches the hole is matched to an
intact one, and each pixel of the hole becomes a weighted mean of what the matches hold there. The search is
like PatchMatch's (Barnes et al. 2009), but all patches move at once, and all try one sample of the picture.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from plejax.core.compiling import quick_jit
from plejax.core.linalg import matmul
from plejax.core.loops import scan_chunks
from plejax.core.patches import add_patches, extract_patches, patch_window

# The side of a patch.
PATCH = 9
# Each round, all patches are compared with this many intact ones, drawn at random.
_SAMPLE_SIZE = 768
# Each also tries its own match, and that match moved by one pixel.
_NUDGES = np.array([[0, 0], [0, 1], [0, -1], [1, 0], [-1, 0]], np.int32)
# The width of the window under which matches are averaged. A wide one spreads structure.
_WINDOW = 3.0
# The last round's is narrow, since averaging would smooth the grain away.
_LAST_WINDOW = 1.0
# A match is weighted by the inverse of its distance, to which this share of the mean distance is added.
_DISTANCE_FLOOR = 0.1
# The number of patches that are searched for at once on a CPU.
_CPU_PATCHES = 128
# The same on an accelerator.
_ACCELERATOR_PATCHES = 8192


class Scale(NamedTuple):
    """A hole at one scale. Patches are named by their corners."""

    features: Float[ArrayLike, "H W F"]
    """The picture's channels and those of its texture, with a first guess in the hole."""
    hole: Bool[ArrayLike, "H W"]
    confidence: Float[ArrayLike, "H W"]
    """How much each pixel counts in a match."""
    is_intact: Bool[ArrayLike, "H W"]
    """Whether the patch at each corner is wholly known."""
    targets: Int[ArrayLike, "T 2"]
    """The patches that touch the hole."""
    neighbours: Int[ArrayLike, "T K"]
    """For each, the indices of some others nearby."""


@quick_jit
def synthesise(
    scale: Scale, matches: Int[Array, "T 2"], rounds: Int[ArrayLike, ""], from_matches: Bool[ArrayLike, ""]
) -> tuple[Float[Array, "H W F"], Int[Array, "T 2"]]:
    """The features with the hole filled, and each target's match.

    `matches` are intact patches to start from. With `from_matches`, they also replace the first guess.
    """
    features, hole, confidence, is_intact, targets, neighbours = map(jnp.asarray, scale)
    count, last_corner = features.shape[-1], np.array(hole.shape, np.int32) - PATCH
    weights = extract_patches(confidence[..., None], targets, PATCH)
    support, weights = weights.mean(axis=1), weights / weights.sum(axis=1, keepdims=True)
    intact_so_far = jnp.cumsum(is_intact.ravel())

    def vote(matches: Array, shares: Array, window: ArrayLike) -> Array:
        tapers = shares[:, None] * patch_window(PATCH, 1, window)[None]
        copies = extract_patches(features, matches, PATCH) * jnp.repeat(tapers, count, axis=1)
        total = add_patches(jnp.zeros_like(features), copies, targets)
        totals = add_patches(jnp.zeros_like(features[..., :1]), tapers, targets)
        return jnp.where(hole[..., None], total / jnp.maximum(totals, 1e-30), features)

    def drawn(index: Array) -> Array:
        """The corners of intact patches, the same ones on every run."""
        key = jax.random.fold_in(jax.random.key(0), index)
        places = jnp.searchsorted(
            intact_so_far, 1 + jax.random.randint(key, (_SAMPLE_SIZE,), 0, intact_so_far[-1])
        )
        return jnp.stack(jnp.divmod(places, hole.shape[1]), axis=1).astype(matches.dtype)

    def one_round(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (image, matches), sample = state, drawn(index)
        sampled = extract_patches(features, sample, PATCH)
        squares = (sampled.reshape(_SAMPLE_SIZE, -1, count) ** 2).sum(axis=2)
        # A patch tries the offsets of its neighbours' matches, so that whole regions come to be copied.
        followed = targets[:, None] + (matches - targets)[neighbours]
        nearby = jnp.concatenate([matches[:, None] + _NUDGES[None], followed], axis=1)

        def search(_: None, chunk: tuple[Array, Array, Array]) -> tuple[None, tuple[Array, Array]]:
            corners, nearby, weights = chunk
            patches, each = extract_patches(image, corners, PATCH), jnp.repeat(weights, count, axis=1)
            nearest = (matmul(weights, squares.T) - 2 * matmul(each * patches, sampled.T)).argmin(axis=1)
            tried = jnp.concatenate([nearby, sample[nearest][:, None]], axis=1).clip(
                0, last_corner[None, None]
            )
            differences = extract_patches(features, tried, PATCH) - patches[:, None]
            distances = (each[:, None] * differences**2).sum(axis=2)
            distances = jnp.where(is_intact[tried[..., 0], tried[..., 1]], distances, jnp.inf)
            return None, (tried[jnp.arange(len(tried)), distances.argmin(axis=1)], distances.min(axis=1))

        chunks = targets, nearby, weights
        matches, distances = scan_chunks(search, None, chunks, _CPU_PATCHES, _ACCELERATOR_PATCHES)[1]
        shares = support / (distances / jnp.maximum(distances.mean(), 1e-6) + _DISTANCE_FLOOR)
        return vote(matches, shares, jnp.where(index + 1 == rounds, _LAST_WINDOW, _WINDOW)), matches

    start = lax.cond(from_matches, lambda: vote(matches, support, _WINDOW), lambda: features)
    return lax.fori_loop(0, rounds, one_round, (start, matches))
