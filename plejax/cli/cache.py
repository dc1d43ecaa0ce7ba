"""The command's use of the compilation cache, whose failures never reach its user."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from plejax.cli.startup import prepare_process
from plejax.pipeline import cache

# JAX's warning about an entry that it cannot read or write. The groups are the action and the function's
# name.
_JAX_CACHE_WARNING = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


@contextmanager
def compilation_cache() -> Iterator[Callable[[], None]]:
    """Turn the cache on. Within the `with` block, its failures are repaired or ignored without a message.

    It first calls `prepare_process`, whose settings must precede any compiling. The cache is trimmed when the
    block ends. The function that is yielded trims it sooner, for a long run.
    """
    prepare_process()
    from plejax.cli.traces import Traces
    from plejax.functional import programs

    folder = cache.cache_compilations()

    def trim() -> None:
        if folder:
            cache.trim(folder)

    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if not (cache_warning := _JAX_CACHE_WARNING.match(str(message))):
                show_others(message, *details, **more)
            elif folder and cache_warning[1] == "reading":
                _forget(folder, cache_warning[2])

        # A warning is JAX's only report of a bad entry.
        warnings.filterwarnings("always", _JAX_CACHE_WARNING.pattern)
        warnings.showwarning = show
        with programs.stored_in(Traces(folder) if folder else None):
            yield trim
        trim()


def _forget(folder: Path, function: str) -> None:
    """Remove a function's entries: JAX recompiles a corrupt one but never writes over it."""
    with suppress(OSError):
        for entry in folder.iterdir():
            if entry.name.startswith(f"{function}-") and entry.name.endswith(cache.CODE_SUFFIX):
                entry.unlink(missing_ok=True)
