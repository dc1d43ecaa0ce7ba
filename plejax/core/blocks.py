"""Patches sorted by Gaussian into equal blocks, so that per-Gaussian work is matrix products."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

Carry = TypeVar("Carry")

BLOCK_SIZE = 64
# A CPU is fastest on what fits its cache; an accelerator wants few, large launches.
_CPU_BLOCKS = 4
_ACCELERATOR_BLOCKS = 512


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
    labels = jnp.where((labels >= 0) & (labels < count), labels, count)
    if (count + 1) * total < 2**31:  # One key sorts four times faster than a key with a payload.
        order = jnp.sort(labels * total + jnp.arange(total), stable=False) % total
    else:
        order = jnp.argsort(labels)
    sizes = jnp.bincount(labels, length=count + 1)[:count]
    needed = -(-sizes // size)
    block_ends, patch_ends = jnp.cumsum(needed), jnp.cumsum(sizes)
    block = jnp.arange(total // size + min(count, total))
    owner = jnp.minimum((block[:, None] >= block_ends[None, :]).sum(axis=1), count - 1)
    first = (patch_ends - sizes)[owner] + (block - (block_ends - needed)[owner]) * size
    slots = first[:, None] + jnp.arange(size)[None, :]
    return Blocks(order[jnp.minimum(slots, total - 1)], slots < patch_ends[owner][:, None], owner)


def fold_blocks(function: Callable[[Carry, Blocks], Carry], carry: Carry, blocks: Blocks) -> Carry:
    """Feed the blocks in use to `function`, a few at a time. It must ignore slots that are not filled."""
    total = len(blocks.labels)
    chunk = min(total, _CPU_BLOCKS if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCKS)
    chunks = jax.tree.map(
        lambda field: jnp.pad(field, [(0, -total % chunk)] + [(0, 0)] * (field.ndim - 1)).reshape(
            -1, chunk, *field.shape[1:]
        ),
        blocks,
    )
    return lax.fori_loop(
        0,
        -(-blocks.filled[:, 0].sum() // chunk),
        lambda index, carry: function(carry, jax.tree.map(lambda field: field[index], chunks)),
        carry,
    )
