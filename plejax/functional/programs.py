"""`jax.jit` for the large stages, with a bound on the compiled code that is kept and a hook to store it."""

import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from plejax.core.compiling import quick_jit

Compiled = Callable[..., Any]
Store = Callable[[Hashable, Compiled, tuple[Any, ...]], Compiled]
"""Given a variant's key, its jitted function and its arguments, returns a function to call in its place."""

# The number of memory mappings that compiled code may take before the caches are cleared. By default Linux
# allows a process 65,530, and one that needs more aborts.
MAX_MEMORY_MAPS = 20_000
# The number of memory mappings that one compiled variant is assumed to take where they cannot be counted.
_MAPS_PER_VARIANT = 500


class _Variants:
    """The stages that have been compiled, one variant for each structure and shape of their arguments.

    JAX keeps compiled code for ever, and its caches can only be cleared whole. That is done here before a new
    variant is compiled, once the old ones have outgrown `MAX_MEMORY_MAPS`.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._compiled: dict[Hashable, Compiled] = {}
        self._maps_when_empty = 0
        self.store: Store | None = None

    def find(self, name: str, jitted: Compiled, arguments: tuple[Any, ...]) -> Compiled:
        """The function to call with these arguments: `jitted`, or what the store returns in its place."""
        leaves, structure = jax.tree.flatten(arguments)
        store = None if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else self.store
        key = name, structure, *map(jax.typeof, leaves)
        with self._lock:
            # Two functions may share a name, so `key` alone does not identify a variant.
            if (jitted, key, store) not in self._compiled:
                self._clear_if_full()
                self._compiled[jitted, key, store] = store(key, jitted, arguments) if store else jitted
            return self._compiled[jitted, key, store]

    def _clear_if_full(self) -> None:
        """Drop all compiled code if it takes more than `MAX_MEMORY_MAPS` mappings."""
        if self._compiled and self._memory_maps() - self._maps_when_empty > MAX_MEMORY_MAPS:
            self._compiled.clear()
            jax.clear_caches()
            gc.collect()  # Reference cycles keep compiled code alive.
        if not self._compiled:
            self._maps_when_empty = self._memory_maps()

    def _memory_maps(self) -> int:
        """The number of memory mappings of this process, or an estimate on systems that do not list them."""
        try:
            return Path("/proc/self/maps").read_bytes().count(b"\n")
        except OSError:
            return _MAPS_PER_VARIANT * len(self._compiled)


# The one registry of the process, because JAX's caches are global too.
_VARIANTS = _Variants()


def program(function: Callable[..., Any]) -> Compiled:
    """`jax.jit`, for a function that takes long to trace and compiles to much code."""
    jitted = quick_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return _VARIANTS.find(function.__name__, jitted, arguments)(*arguments)

    return call


@contextmanager
def stored_in(store: Store | None) -> Iterator[None]:
    """Within the block, and on every thread, new variants go through `store`."""
    previous, _VARIANTS.store = _VARIANTS.store, store
    try:
        yield
    finally:
        _VARIANTS.store = previous
