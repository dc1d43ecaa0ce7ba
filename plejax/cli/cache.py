"""JAX's persistent compilation cache, which spares each run of the command seconds of compiling."""

import os
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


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
def compilation_cache() -> Iterator[None]:
    """Turn the cache on and, within the block, repair or bypass its failures in silence."""
    import jax

    from plejax.cli.traces import Traces
    from plejax.functional import programs

    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else cache_folder()
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if not (complaint := _COMPLAINT.match(str(message))):
                show_others(message, *details, **more)
            elif folder and complaint[1] == "reading":
                _forget(folder, complaint[2])

        # A warning is JAX's only report of a bad entry.
        warnings.filterwarnings("always", _COMPLAINT.pattern)
        warnings.showwarning = show
        with programs.stored_in(Traces(folder) if folder else None):
            yield


def _forget(folder: Path, function: str) -> None:
    """Remove a function's entries: JAX recompiles a corrupt one but never writes over it."""
    with suppress(OSError):
        for entry in folder.iterdir():
            if entry.name.startswith(f"{function}-") and entry.name.endswith("-cache"):
                entry.unlink(missing_ok=True)
