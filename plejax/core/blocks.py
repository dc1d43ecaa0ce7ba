"""Patches sorted by Gaussian into equal blocks, so that per-Gaussian work is matrix products."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from plejax.core.loops import scan_chunks

Carry = TypeVar("Carry")

BLOCK_SIZE = 64
# The blocks in one turn of a loop on a CPU, where they should fit the cache.
_CPU_BLOCKS = 4
# The same on an accelerator, where each turn is a launch.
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
    if (count + 1) * total < 2**31:  # One key sorts four times faster than a key with a payload.
        order = jnp.sort(labels * total + jnp.arange(total), stable=False) % total
    else:
        order = jnp.argsort(labels)
    sizes = jnp.bincount(labels, length=count + 1)[:count]
    needed = -(-sizes // size)
    block_ends, patch_ends = jnp.cumsum(needed), jnp.cumsum(sizes)
    most = min((total + count * (size - 1)) // size, total)
    block = jnp.arange(most + -most % _CPU_BLOCKS)
    owner = jnp.minimum((block[:, None] >= block_ends[None, :]).sum(axis=1), count - 1)
    first = (patch_ends - sizes)[owner] + (block - (block_ends - needed)[owner]) * size
    slots = first[:, None] + jnp.arange(size)[None, :]
    return Blocks(order[jnp.minimum(slots, total - 1)], slots < patch_ends[owner][:, None], owner)


def fold_blocks(function: Callable[[Carry, Blocks], Carry], carry: Carry, blocks: Blocks) -> Carry:
    """Feed the blocks to `function`, a few at a time. It must ignore slots that are not filled."""
    return scan_chunks(
        lambda carry, chunk: (function(carry, chunk), None), carry, blocks, _CPU_BLOCKS, _ACCELERATOR_BLOCKS
    )[0]
