"""Files as volumes: stacks of pages or planes, NPY arrays, NIfTI and OME-Zarr."""

import importlib
from pathlib import Path
from types import ModuleType

import numpy as np

from plejax.io import formats
from plejax.io.picture import blaming, warn
from plejax.io.volumes.stack import Stack

# Formats that hold nothing but volumes: each one's module, what that needs, and the extra that brings it.
EXTENSIONS = {
    ".nii": ("nifti", "NIfTI needs nibabel", "nifti"),
    ".nii.gz": ("nifti", "NIfTI needs nibabel", "nifti"),
    ".zarr": ("ome_zarr", "Zarr needs zarr and Dask", "dask"),
}


def is_volume(path: Path) -> bool:
    """Whether the name alone says so."""
    return formats.extension_of(path) in EXTENSIONS


def is_store(path: Path) -> bool:
    """Whether this is named as a Zarr store, which is a folder."""
    return formats.extension_of(path) == ".zarr"


def is_deep(path: Path, limit: float) -> bool:
    """Whether a file that could hold a picture has more frames than one, or more axes than two."""
    if (format := formats.format_of(path)) is not formats.NPY:
        return bool(format) and len(formats.read(path, limit)) > 1
    with blaming(path), formats.damaged("NPY"):
        return np.load(path, mmap_mode="r", allow_pickle=False).ndim > 2


def codec(path: Path, reading: bool = False) -> ModuleType:
    """The module with `read(path, limit)`, `check(path, stack)` and `write(path, stack, overwrite)`."""
    with blaming(path):
        if is_volume(path):
            name, need, extra = EXTENSIONS[formats.extension_of(path)]
            try:
                return importlib.import_module(f"plejax.io.volumes.{name}")
            except ModuleNotFoundError as error:
                raise ValueError(f"{need}: pip install 'plejax[{extra}]'") from error
        format = formats.format_of(path) if reading else formats.format_for(path)
        return importlib.import_module(f"plejax.io.volumes.{'array' if format is formats.NPY else 'pages'}")


def read(path: Path, limit: float) -> Stack:
    """The volumes in a file. A Zarr store stays on the disk, and has no size limit."""
    with blaming(path):
        return codec(path, reading=True).read(path, limit)


def check(path: Path, stack: Stack) -> None:
    """Refuse what the output cannot hold, and warn of what it loses. Values are not looked at."""
    if lost := codec(path).check(path, stack):
        warn(f"the output cannot hold the input's {' or '.join(lost)}")
