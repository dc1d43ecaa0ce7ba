"""Patches sorted by Gaussian into equal blocks, so that per-Gaussian work is matrix products."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from plejax.core.loops import scan_chunks

Carry = TypeVar("Carry")

# The default number of patches in a block, all of which are filtered by one matrix product.
BLOCK_SIZE = 64
# The number of blocks per loop iteration on a CPU, few enough to fit its cache.
_CPU_BLOCKS = 4
# The number of blocks per loop iteration on an accelerator, where each iteration costs a kernel launch.
_ACCELERATOR_BLOCKS = 1024


class Blocks(NamedTuple):
    """B blocks of S slots. All the patches in a block have the same Gaussian."""

    members: Int[Array, "B S"]
    """The index of the patch in each slot."""
    filled: Bool[Array, "B S"]
    """False where a slot is padding. Blocks that are all padding come last."""
    labels: Int[Array, " B"]
    """The Gaussian of each block."""


def sort_into_blocks(labels: Int[Array, " P"], count: int, size: int = BLOCK_SIZE) -> Blocks:
    """Group patches by label. Labels outside `range(count)`, such as -1, leave their patch out."""
    total = len(labels)
    labels = jnp.where((labels >= 0) & (labels < count), labels, count).astype(int)
    if (count + 1) * total < 2**31:
        # Sorting label and index packed into one integer is four times faster than `argsort`.
        order = jnp.sort(labels * total + jnp.arange(total), stable=False) % total
    else:
        order = jnp.argsort(labels)
    sizes = jnp.bincount(labels, length=count + 1)[:count]
    block_counts = -(-sizes // size)
    block_ends, patch_ends = jnp.cumsum(block_counts), jnp.cumsum(sizes)
    # Shapes must be static, so there are as many blocks as any labelling could need.
    max_blocks = min((total + count * (size - 1)) // size, total)
    block = jnp.arange(max_blocks + -max_blocks % _CPU_BLOCKS)
    block_labels = jnp.minimum((block[:, None] >= block_ends[None, :]).sum(axis=1), count - 1)
    first_slots = (patch_ends - sizes)[block_labels] + (
        block - (block_ends - block_counts)[block_labels]
    ) * size
    slots = first_slots[:, None] + jnp.arange(size)[None, :]
    return Blocks(
        order[jnp.minimum(slots, total - 1)], slots < patch_ends[block_labels][:, None], block_labels
    )


def fold_blocks(function: Callable[[Carry, Blocks], Carry], carry: Carry, blocks: Blocks) -> Carry:
    """Accumulate `carry = function(carry, chunk)` over chunks of the blocks.

    `function` must ignore the slots that are not filled.
    """
    return scan_chunks(
        lambda carry, chunk: (function(carry, chunk), None), carry, blocks, _CPU_BLOCKS, _ACCELERATOR_BLOCKS
    )[0]
