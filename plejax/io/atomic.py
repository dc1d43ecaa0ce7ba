"""Writing so that a file is either complete or as it was before."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from plejax.io.picture import FilePath, blaming

_EXISTS = "already exists; replace it with overwrite=True"


def check_writable(path: Path, overwrite: bool) -> None:
    """Raise the `FileError` that writing would, without leaving anything behind."""
    with blaming(path):
        target = _target(path, overwrite)
        # Permission bits do not tell of read-only mounts and network shares; only trying does.
        with _scratch(target) as scratch:
            scratch.touch(exist_ok=False)


def write_bytes(path: FilePath, data: bytes, *, overwrite: bool = False) -> None:
    """Write a file under a temporary name, and then move it into place."""
    with blaming(path):
        target = _target(Path(path), overwrite)
        with _scratch(target) as scratch:
            with scratch.open("xb") as file:
                with suppress(OSError):  # before the data, so that a private file is never readable
                    shutil.copymode(target, scratch)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if overwrite or not _linked(scratch, target):
                scratch.replace(target)


def check_store(path: Path, overwrite: bool) -> None:
    """As `check_writable`, for a Zarr store. No other folder is ever replaced."""
    with blaming(path):
        if os.path.lexists(path) and not overwrite:
            raise ValueError(_EXISTS)
        if os.path.lexists(path) and not any(
            (path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray")
        ):
            raise ValueError("exists and is not a Zarr store")
        if not path.resolve().parent.is_dir():
            raise ValueError(f"the folder {path.parent} does not exist")
        with _scratch(path.resolve()) as scratch:
            scratch.touch(exist_ok=False)


@contextmanager
def folder_in_place(path: Path, overwrite: bool) -> Iterator[Path]:
    """A new folder, which takes the place of the store at `path` once the block has filled it."""
    with _scratch(target := path.resolve()) as scratch, _scratch(target) as old:
        scratch.mkdir()
        yield scratch
        check_store(path, overwrite)
        if target.exists():
            target.rename(old)
        try:
            scratch.rename(target)
        except BaseException:
            with suppress(OSError):
                old.rename(target)
            raise


def _target(path: Path, overwrite: bool) -> Path:
    """The file to create or replace: a symbolic link is written through, not replaced."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise ValueError(f"the folder {path.parent} does not exist")
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(target.stat().st_mode):
            raise ValueError("exists and is not a regular file")
        if not overwrite:
            raise ValueError(_EXISTS)
        if not os.access(target, os.W_OK):
            raise ValueError("is read-only")
    return target


@contextmanager
def _scratch(target: Path) -> Iterator[Path]:
    # In the target's folder, since a rename is atomic only within one file system.
    scratch = target.with_name(f".plejax-{secrets.token_hex(8)}.part")
    try:
        yield scratch
    finally:
        with suppress(OSError):
            shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink()


def _linked(scratch: Path, target: Path) -> bool:
    """Unlike a rename, a link fails if the target has just appeared. FAT and some shares have no links."""
    try:
        os.link(scratch, target)
    except FileExistsError:
        raise ValueError(_EXISTS) from None
    except OSError:
        return False
    return True
