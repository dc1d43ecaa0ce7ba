"""Atomic writing: a file or a Zarr store is either written completely or left as it was.

A new output is built beside its target as `.plejax-TOKEN.part`, while the writer holds `.plejax-TOKEN.lock`.
The entries that it replaces in a store are moved to `.plejax-TOKEN.old` until the exchange is complete. A
process that is killed leaves these files behind, but its lock is released, which tells the next run that they
can be removed.
"""

import json
import os
import re
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from plejax.io.errors import FilePath, blaming

# The error for a target that exists, which is raised both before writing and when the file is put in place.
_EXISTS_MESSAGE = "already exists; replace it with overwrite=True"
# The names of this module's temporary files. `clear_leftovers` removes nothing else.
_TEMPORARY_NAME = re.compile(r"\.plejax-[0-9a-f]+\.(part|old|lock)")
# The file in the `.old` folder that records how to undo an exchange of a store's entries. It exists only
# while the exchange is unfinished.
_JOURNAL_NAME = "journal.json"
# The version of the journal's format. A journal of another version is not acted on.
_JOURNAL_VERSION = 1


def check_writable(path: Path, overwrite: bool, folder: bool = False) -> None:
    """Raise the `FileError` that writing a file (or a `folder`) to `path` would. Nothing is left behind."""
    # Permission bits do not reveal read-only mounts and network shares, so a file is really created.
    with blaming(path), _scratch_path(_checked_target(path, overwrite, folder)) as scratch:
        scratch.touch(exist_ok=False)


def write_bytes(path: FilePath, data: bytes, *, overwrite: bool = False) -> None:
    """Write a file under a temporary name, and then move it into place.

    Examples:
        >>> import pathlib, tempfile
        >>> import plejax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plejax.io.write_bytes(path := pathlib.Path(folder, "notes.txt"), b"sigma 5")
        ...     path.read_text()
        'sigma 5'
    """
    with blaming(path), new_file(Path(path), overwrite) as file:
        file.write(data)


@contextmanager
def new_file(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a temporary file, which is moved to `path` if the `with` block ends without an error."""
    with _scratch_path(target := _checked_target(path, overwrite)) as scratch:
        scratch.touch(exist_ok=False)
        with scratch.open("wb") as file:
            # The permissions are set before the data is written, so that private data is never exposed.
            _copy_permissions(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if overwrite or not _try_hard_link(scratch, target):
            scratch.replace(target)


@contextmanager
def new_folder(path: Path, overwrite: bool, replaced: Callable[[Path], list[Path]]) -> Iterator[Path]:
    """Yield a temporary folder, which is moved to `path` if the `with` block ends without an error.

    If `path` exists, only the entries that `replaced(path)` lists give way to the new ones; all others stay.
    """
    with _scratch_path(target := _checked_target(path, overwrite, True)) as scratch:
        scratch.mkdir(0o700 if target.exists() else 0o777)
        yield scratch
        if _checked_target(path, overwrite, True).exists():
            _exchange(scratch, target, [entry.relative_to(path) for entry in replaced(path)])
        else:
            scratch.rename(target)


def clear_leftovers(folder: Path) -> None:
    """Remove the temporary files that this user's killed processes have left in a folder.

    The files of a process that is still writing are locked, and are skipped.
    """
    from filelock import FileLock

    with suppress(OSError):
        for entry in [entry for entry in folder.iterdir() if _TEMPORARY_NAME.fullmatch(entry.name)]:
            with suppress(OSError):  # A lock that is held raises a TimeoutError.
                if not hasattr(os, "getuid") or entry.lstat().st_uid == os.getuid():
                    with FileLock(entry.with_suffix(".lock"), blocking=False):
                        _discard(entry.with_suffix(".part"))
                    entry.with_suffix(".lock").unlink(missing_ok=True)


def _checked_target(path: Path, overwrite: bool, folder: bool = False) -> Path:
    """The path to create or replace, with symbolic links followed. Raises ValueError if it is unwritable."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise ValueError(f"the folder {path.parent} does not exist")
    with suppress(FileNotFoundError):
        if not (stat.S_ISDIR if folder else stat.S_ISREG)(target.stat().st_mode):
            raise ValueError(f"exists and is not a {'Zarr store' if folder else 'regular file'}")
        if not overwrite:
            raise ValueError(_EXISTS_MESSAGE)
        if not os.access(target, os.W_OK):
            raise ValueError("is read-only")
    return target


@contextmanager
def _scratch_path(target: Path) -> Iterator[Path]:
    """Yield an unused temporary path beside `target` and hold its lock; afterwards remove what is there."""
    from filelock import FileLock

    # It must lie in the target's folder, since a rename is atomic only within one file system.
    scratch = target.with_name(f".plejax-{secrets.token_hex(8)}.part")
    try:
        with ExitStack() as lock:
            # On a file system without locks the write goes ahead, since `clear_leftovers` removes nothing
            # there.
            with suppress(OSError):
                lock.enter_context(FileLock(scratch.with_suffix(".lock")))
            try:
                yield scratch
            finally:
                with suppress(OSError):
                    _discard(scratch)
    finally:
        with suppress(OSError):
            scratch.with_suffix(".lock").unlink()


def _discard(scratch: Path) -> None:
    """Roll back an unfinished exchange, then remove `scratch` and its `.old` folder.

    If the rollback fails, nothing is removed, so the old entries can still be recovered.
    """
    old = scratch.with_suffix(".old")
    if (old / _JOURNAL_NAME).exists():
        journal = json.loads((old / _JOURNAL_NAME).read_text())
        if journal["version"] != _JOURNAL_VERSION:
            raise OSError("the journal was written by a newer plejax")
        target = scratch.with_name(journal["target"])
        for name in journal["new"]:
            if not os.path.lexists(scratch / name):
                (target / name).rename(scratch / name)
        for number, name in enumerate(journal["old"]):
            if os.path.lexists(old / str(number)):
                (old / str(number)).rename(target / name)
        (old / _JOURNAL_NAME).unlink()
    for path in (old, scratch):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _exchange(scratch: Path, target: Path, replaced: list[Path]) -> None:
    """Move the `replaced` entries out of `target`, and move the entries of `scratch` into it.

    The new entries get the permissions of the old ones. A journal is written first, so that `_discard` can
    roll back an interrupted exchange.
    """
    new = sorted(entry.name for entry in scratch.iterdir())
    if clashing := [name for name in new if os.path.lexists(target / name) and Path(name) not in replaced]:
        raise ValueError(f"holds {clashing[0]}, which is in the way of the new image; write a new store")
    model_file = next(target / entry for entry in replaced if (target / entry).is_file())
    model_folder = next((target / entry for entry in replaced if (target / entry).is_dir()), target)
    for entry in scratch.rglob("*"):
        _copy_permissions(model_folder if entry.is_dir() else model_file, entry)

    (old := scratch.with_suffix(".old")).mkdir(0o700)
    journal = {
        "version": _JOURNAL_VERSION,
        "target": target.name,
        "old": list(map(str, replaced)),
        "new": new,
    }
    (draft := old / "draft").write_text(json.dumps(journal))
    draft.rename(old / _JOURNAL_NAME)
    for number, entry in enumerate(replaced):
        (target / entry).rename(old / str(number))
    for name in new:
        (scratch / name).rename(target / name)
    (old / _JOURNAL_NAME).unlink()


def _copy_permissions(source: Path, copy: Path) -> None:
    """Copy the owner, group, mode and access control list, as far as the user and file system allow."""
    with suppress(OSError):
        status = source.stat()
        for owner in (status.st_uid, -1) if hasattr(os, "chown") else ():
            with suppress(OSError):
                os.chown(copy, owner, status.st_gid)
                break
        shutil.copystat(source, copy)
        os.utime(copy)


def _try_hard_link(scratch: Path, target: Path) -> bool:
    """Create `target` as a hard link to `scratch`, and return whether that was possible.

    Unlike a rename, a link fails if another process has just created the target. FAT and some network shares
    have no hard links.
    """
    try:
        os.link(scratch, target)
    except FileExistsError:
        raise ValueError(_EXISTS_MESSAGE) from None
    except OSError:
        return False
    return True
