"""Loops whose chunk size suits the platform that the program is compiled for.

A CPU is fastest on chunks that fit its cache. On an accelerator each iteration costs a kernel launch, so its
chunks are as large as memory allows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int


def scan_chunks(
    function: Callable[[Any, Any], tuple[Any, Any]], carry: Any, items: Any, cpu: int, accelerator: int
) -> tuple[Any, Any]:
    """`lax.scan` over chunks of `items`, a pytree of arrays that share their first axis.

    `function(carry, chunk)` returns the next carry and an output for each item of the chunk. `cpu` and
    `accelerator` are the largest chunk sizes on those platforms.
    """
    total = len(jax.tree.leaves(items)[0])

    def in_chunks(size: int, carry: Any, items: Any) -> tuple[Any, Any]:
        if total <= size:
            return function(carry, items)
        whole = total - total % size
        chunks = jax.tree.map(lambda field: field[:whole].reshape(-1, size, *field.shape[1:]), items)
        carry, outputs = lax.scan(function, carry, chunks)
        outputs = jax.tree.map(lambda field: field.reshape(whole, *field.shape[2:]), outputs)
        if whole == total:
            return carry, outputs
        carry, rest = function(carry, jax.tree.map(lambda field: field[whole:], items))
        return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)

    return lax.platform_dependent(
        carry, items, cpu=functools.partial(in_chunks, cpu), default=functools.partial(in_chunks, accelerator)
    )


def fold_selected(
    function: Callable[[Any, Int[Array, " S"]], Any],
    carry: Any,
    selected: Bool[Array, " P"],
    cpu: int,
    accelerator: int,
) -> Any:
    """Accumulate `carry = function(carry, indices)` over chunks of the indices where `selected` is true.

    `cpu` and `accelerator` are the chunk sizes on those platforms. The last chunk is padded with the
    out-of-range index P. The number of chunks depends on the data, so there is no reverse-mode derivative.
    """
    total = len(selected)

    def in_chunks(size: int, carry: Any) -> Any:
        chunks = jnp.nonzero(selected, size=total + -total % size, fill_value=total)[0].reshape(-1, size)
        return lax.fori_loop(
            0, -(-selected.sum() // size), lambda i, carry: function(carry, chunks[i]), carry
        )

    small, large = (functools.partial(in_chunks, min(size, total)) for size in (cpu, accelerator))
    return lax.platform_dependent(carry, cpu=small, default=large)


def map_each(function: Callable[..., Any], *stacks: Any, accelerator: int | None = None) -> Any:
    """Map `function` over the first axis of `stacks`: by a loop on a CPU, and by `vmap` elsewhere.

    `accelerator` bounds the number of entries that `vmap` takes at once.

    Every factorisation goes through this. A batched LAPACK call waits for XLA's thread pool from inside that
    pool, so one such call on every core is a deadlock, and tiles do run on a thread for every core.
    """
    traced_once = jax.jit(function)

    def loop(batch: int | None, *arrays: Any) -> Any:
        return lax.map(lambda entry: traced_once(*entry), arrays, batch_size=batch)

    fits = accelerator is None or len(stacks[0]) <= accelerator
    return lax.platform_dependent(
        *stacks,
        cpu=functools.partial(loop, None),
        default=jax.vmap(traced_once) if fits else functools.partial(loop, accelerator),
    )
