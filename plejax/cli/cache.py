"""JAX's persistent compilation cache, which spares each run of the command seconds of compiling."""

import os
import re
import stat
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

from plejax.io import atomic

# The size to which the cache is trimmed, least recently used entries first. It holds several hundred
# programs.
MAX_BYTES = 500_000_000
# The file names of cache entries. Trimming removes nothing else, since the user may have chosen the folder.
_ENTRY_NAME = re.compile(r".+-[0-9a-f]{64}-(cache|trace)")
# JAX's warning about an entry that it cannot read or write. The groups are the action and the function's
# name.
_JAX_CACHE_WARNING = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def cache_folder() -> Path | None:
    """The user's own cache folder, created if need be, or None if there is none that can be trusted."""
    chosen = os.environ.get("PLEJAX_CACHE_DIR")
    if chosen == "":
        return None
    try:
        folder = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("plejax", False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # RuntimeError: no home folder
        return None
    # The entries are machine code: whoever can write them can run anything as this user.
    if os.name == "posix" and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        return None
    return folder


@contextmanager
def compilation_cache() -> Iterator[Callable[[], None]]:
    """Turn the cache on. Within the `with` block, its failures are repaired or ignored without a message.

    The cache is trimmed to `MAX_BYTES` when the block ends. The function that is yielded trims it sooner, for
    a long run.
    """
    import jax

    from plejax.cli.traces import Traces
    from plejax.functional import programs

    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else cache_folder()
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        atomic.clear_leftovers(folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    def trim() -> None:
        if folder:
            _trim(folder)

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


def _trim(folder: Path) -> None:
    """Remove the least recently used entries until the rest take at most `MAX_BYTES`."""
    with suppress(OSError):  # Another run may be trimming it too.
        entries = {entry: entry.stat() for entry in folder.iterdir() if _ENTRY_NAME.fullmatch(entry.name)}
        excess = sum(status.st_size for status in entries.values()) - MAX_BYTES
        for entry in sorted(entries, key=lambda entry: max(entries[entry].st_atime, entries[entry].st_mtime)):
            if excess <= 0:
                break
            entry.unlink(missing_ok=True)
            excess -= entries[entry].st_size


def _forget(folder: Path, function: str) -> None:
    """Remove a function's entries: JAX recompiles a corrupt one but never writes over it."""
    with suppress(OSError):
        for entry in folder.iterdir():
            if entry.name.startswith(f"{function}-") and entry.name.endswith("-cache"):
                entry.unlink(missing_ok=True)
