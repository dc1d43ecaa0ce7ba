"""JAX's persistent compilation cache, which spares each new process seconds of compiling."""

import os
import re
import stat
from contextlib import suppress
from pathlib import Path

import platformdirs

from plejax.io import atomic

# The size to which the cache is trimmed, least recently used entries first. It holds several hundred
# programs.
MAX_BYTES = 500_000_000
# JAX ends the name of a file of compiled code with this.
CODE_SUFFIX = "-cache"
# The command ends the name of a file that holds a traced program with this.
TRACE_SUFFIX = "-trace"
# The file names of cache entries. Trimming removes nothing else, since the user may have chosen the folder.
_ENTRY_NAME = re.compile(rf".+-[0-9a-f]{{64}}({CODE_SUFFIX}|{TRACE_SUFFIX})")


def cache_compilations() -> Path | None:
    """Keep compiled programs on disk, so that later processes load them and do not compile them again.

    Call it once, before anything is compiled. It changes JAX's settings, so the process's other programs are
    kept too. The folder is `PLEJAX_CACHE_DIR` if that is set, and otherwise the user's own cache folder. The
    command keeps separate entries there. If `JAX_COMPILATION_CACHE_DIR` is set, JAX keeps using that.

    Returns:
        The folder, or None if plejax has chosen none. One that other users can write to is not used.

    Examples:
        >>> folder = cache_compilations()  # doctest: +SKIP
    """
    import jax

    folder = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else cache_folder()
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        atomic.clear_leftovers(folder)
        trim(folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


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


def trim(folder: Path) -> None:
    """Remove the least recently used entries until the rest take at most `MAX_BYTES`."""
    with suppress(OSError):  # Another run may be trimming it too.
        entries = {entry: entry.stat() for entry in folder.iterdir() if _ENTRY_NAME.fullmatch(entry.name)}
        excess = sum(status.st_size for status in entries.values()) - MAX_BYTES
        for entry in sorted(entries, key=lambda entry: max(entries[entry].st_atime, entries[entry].st_mtime)):
            if excess <= 0:
                break
            entry.unlink(missing_ok=True)
            excess -= entries[entry].st_size
