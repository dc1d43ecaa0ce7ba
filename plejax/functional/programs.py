"""`jax.jit` for the large stages, which are compiled side by side, kept within a bound, and can be stored."""

import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np

from plejax.core.compiling import quick_jit
from plejax.threads import count_cores, with_jax_settings

Compiled = Callable[..., Any]
Store = Callable[[Hashable, Compiled, tuple[Any, ...]], Compiled]
"""Given a variant's key, its jitted function and its arguments, returns a function to call in its place."""

# The number of memory mappings that compiled code may take before the caches are cleared. By default Linux
# allows a process 65,530, and one that needs more aborts.
MAX_MEMORY_MAPS = 20_000
# The number of memory mappings that one compiled variant is assumed to take where they cannot be counted.
_MAPS_PER_VARIANT = 500


def _signature(arguments: tuple[Any, ...]) -> tuple[Hashable, ...]:
    """The structure and the shapes of some arguments, which decide the code that is compiled for them."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *map(jax.typeof, leaves)


def _are_traced(arguments: tuple[Any, ...]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))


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
        self.rehearsed: set[Hashable] = set()

    def find(self, name: str, jitted: Compiled, arguments: tuple[Any, ...]) -> Compiled:
        """The function to call with these arguments: `jitted`, or what the store returns in its place."""
        key, store = (name, *_signature(arguments)), None if _are_traced(arguments) else self.store
        with self._lock:
            if (jitted, key, store) not in self._compiled:
                self._clear_if_full()
                self._compiled[jitted, key, store] = store(key, jitted, arguments) if store else jitted
            return self._compiled[jitted, key, store]

    def _clear_if_full(self) -> None:
        """Drop all compiled code if it takes more than `MAX_MEMORY_MAPS` mappings."""
        if self._compiled and self._memory_maps() - self._maps_when_empty > MAX_MEMORY_MAPS:
            self._compiled.clear()
            self.rehearsed.clear()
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
# During a rehearsal, the threads that compile its programs.
_COMPILERS: ContextVar[ThreadPoolExecutor | None] = ContextVar("compilers", default=None)


def program(function: Callable[..., Any]) -> Compiled:
    """`jax.jit`, for a function that takes long to trace and compiles to much code."""
    jitted = quick_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        compilers = _COMPILERS.get()
        # The programs that this one calls are traced as parts of it, and not rehearsed.
        with _compiled_by(None):
            variant: Any = _VARIANTS.find(function.__name__, jitted, arguments)
            if compilers is None or _are_traced(arguments):
                return variant(*arguments)
            lowered = variant.trace(*arguments).lower()
        compilers.submit(with_jax_settings(lowered.compile))
        return jax.tree.map(lambda result: np.zeros(result.shape, result.dtype), lowered.out_info)

    return call


@contextmanager
def _compiled_by(compilers: ThreadPoolExecutor | None) -> Iterator[None]:
    token = _COMPILERS.set(compilers)
    try:
        yield
    finally:
        _COMPILERS.reset(token)


def rehearsed(function: Compiled) -> Compiled:
    """Decorate a function that calls several programs, so that they are compiled side by side.

    Its first call with each signature is rehearsed. In a rehearsal a program does not run: it hands its
    compilation to another thread, and returns zeros. So the function may not branch on a program's results.
    """
    lock = threading.Lock()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        key = function, _VARIANTS.store, *_signature(arguments)
        # Between programs, the zeros can give NaN, which would stop a caller who is looking for those.
        if key not in _VARIANTS.rehearsed and count_cores() > 1 and not jax.debug_nans.value:
            with lock:
                if key not in _VARIANTS.rehearsed:
                    with ThreadPoolExecutor(count_cores()) as compilers, _compiled_by(compilers):
                        function(*arguments)
                    _VARIANTS.rehearsed.add(key)
        return function(*arguments)

    return call


@contextmanager
def stored_in(store: Store | None) -> Iterator[None]:
    """Within the block, and on every thread, new variants go through `store`."""
    previous, _VARIANTS.store = _VARIANTS.store, store
    try:
        yield
    finally:
        _VARIANTS.store = previous
