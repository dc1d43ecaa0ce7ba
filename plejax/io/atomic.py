"""Writing so that a file or a store is either complete or as it was before.

A new output is built beside its target as `.plejax-TOKEN.part`, while the writer holds `.plejax-TOKEN.lock`.
The entries that it replaces in a store wait in `.plejax-TOKEN.old` until the exchange is complete. A process
that is killed leaves these behind but drops its lock, which tells the next run that they can be cleared.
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

_EXISTS = "already exists; replace it with overwrite=True"
_LEFTOVER = re.compile(r"\.plejax-[0-9a-f]+\.(part|old|lock)")
# While this file exists among the old entries, their exchange is unfinished. It says how to undo it.
_JOURNAL = "journal.json"
_JOURNAL_VERSION = 1


def check_writable(path: Path, overwrite: bool, folder: bool = False) -> None:
    """Raise the `FileError` that writing a file or a `folder` would, without leaving anything behind."""
    # Permission bits do not tell of read-only mounts and network shares; only trying does.
    with blaming(path), _scratch(_target(path, overwrite, folder)) as scratch:
        scratch.touch(exist_ok=False)


def write_bytes(path: FilePath, data: bytes, *, overwrite: bool = False) -> None:
    """Write a file under a temporary name, and then move it into place."""
    with blaming(path), new_file(Path(path), overwrite) as file:
        file.write(data)


@contextmanager
def new_file(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """An open file, which takes the place of `path` once the block has filled it."""
    with _scratch(target := _target(path, overwrite)) as scratch:
        scratch.touch(exist_ok=False)
        with scratch.open("wb") as file:
            _copy_access(target, scratch)  # Before the data, so that a private file is never readable.
            yield file
            file.flush()
            os.fsync(file.fileno())
        if overwrite or not _linked(scratch, target):
            scratch.replace(target)


@contextmanager
def new_folder(path: Path, overwrite: bool, replaced: Callable[[Path], list[Path]]) -> Iterator[Path]:
    """A folder that becomes `path` once the block has filled it.

    If `path` exists, the new entries take the place of those that `replaced` lists, and all others stay.
    """
    with _scratch(target := _target(path, overwrite, True)) as scratch:
        scratch.mkdir(0o700 if target.exists() else 0o777)
        yield scratch
        if _target(path, overwrite, True).exists():
            _exchange(scratch, target, [entry.relative_to(path) for entry in replaced(path)])
        else:
            scratch.rename(target)


def clear_leftovers(folder: Path) -> None:
    """Remove what killed writers of this user have left in a folder. Running ones are not disturbed."""
    from filelock import FileLock

    with suppress(OSError):
        for entry in [entry for entry in folder.iterdir() if _LEFTOVER.fullmatch(entry.name)]:
            with suppress(OSError):  # A lock that is held raises a TimeoutError.
                if not hasattr(os, "getuid") or entry.lstat().st_uid == os.getuid():
                    with FileLock(entry.with_suffix(".lock"), blocking=False):
                        _discard(entry.with_suffix(".part"))
                    entry.with_suffix(".lock").unlink(missing_ok=True)


def _target(path: Path, overwrite: bool, folder: bool = False) -> Path:
    """What to create or replace: a symbolic link is written through, not replaced."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise ValueError(f"the folder {path.parent} does not exist")
    with suppress(FileNotFoundError):
        if not (stat.S_ISDIR if folder else stat.S_ISREG)(target.stat().st_mode):
            raise ValueError(f"exists and is not a {'Zarr store' if folder else 'regular file'}")
        if not overwrite:
            raise ValueError(_EXISTS)
        if not os.access(target, os.W_OK):
            raise ValueError("is read-only")
    return target


@contextmanager
def _scratch(target: Path) -> Iterator[Path]:
    from filelock import FileLock

    # In the target's folder, since a rename is atomic only within one file system.
    scratch = target.with_name(f".plejax-{secrets.token_hex(8)}.part")
    try:
        with ExitStack() as lock:
            with suppress(OSError):  # Where nothing can be locked, nothing is cleared either.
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
    """Undo an unfinished exchange, and remove what is then of no use. A failure to undo removes nothing."""
    old = scratch.with_suffix(".old")
    if (old / _JOURNAL).exists():
        journal = json.loads((old / _JOURNAL).read_text())
        if journal["version"] != _JOURNAL_VERSION:
            raise OSError("the journal was written by a newer plejax")
        target = scratch.with_name(journal["target"])
        for name in journal["new"]:
            if not os.path.lexists(scratch / name):
                (target / name).rename(scratch / name)
        for number, name in enumerate(journal["old"]):
            if os.path.lexists(old / str(number)):
                (old / str(number)).rename(target / name)
        (old / _JOURNAL).unlink()
    for path in (old, scratch):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _exchange(scratch: Path, target: Path, replaced: list[Path]) -> None:
    """Move the `replaced` entries out of `target`, and those of `scratch` in, with the same permissions."""
    new = sorted(entry.name for entry in scratch.iterdir())
    if clashing := [name for name in new if os.path.lexists(target / name) and Path(name) not in replaced]:
        raise ValueError(f"holds {clashing[0]}, which is in the way of the new image; write a new store")
    file_like = next(target / entry for entry in replaced if (target / entry).is_file())
    folder_like = next((target / entry for entry in replaced if (target / entry).is_dir()), target)
    for entry in scratch.rglob("*"):
        _copy_access(folder_like if entry.is_dir() else file_like, entry)

    (old := scratch.with_suffix(".old")).mkdir(0o700)
    journal = {
        "version": _JOURNAL_VERSION,
        "target": target.name,
        "old": list(map(str, replaced)),
        "new": new,
    }
    (draft := old / "draft").write_text(json.dumps(journal))
    draft.rename(old / _JOURNAL)
    for number, entry in enumerate(replaced):
        (target / entry).rename(old / str(number))
    for name in new:
        (scratch / name).rename(target / name)
    (old / _JOURNAL).unlink()


def _copy_access(source: Path, copy: Path) -> None:
    """The owner, group, mode and access control list, as far as this user and the file system allow."""
    with suppress(OSError):
        status = source.stat()
        for owner in (status.st_uid, -1) if hasattr(os, "chown") else ():
            with suppress(OSError):
                os.chown(copy, owner, status.st_gid)
                break
        shutil.copystat(source, copy)
        os.utime(copy)


def _linked(scratch: Path, target: Path) -> bool:
    """Unlike a rename, a link fails if the target has just appeared. FAT and some shares have no links."""
    try:
        os.link(scratch, target)
    except FileExistsError:
        raise ValueError(_EXISTS) from None
    except OSError:
        return False
    return True
