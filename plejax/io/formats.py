"""The table of formats, and telling them from a file's content or from an output's name."""

import gzip
import importlib
import os
import re
import stat
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from plejax.io.errors import blaming


@dataclass(frozen=True)
class Format:
    """How a format is recognised and what it can hold.

    `reader(path, limit, volume)` gives a file's documents, and `writer(file, documents)` writes them. Each is
    named by its module in `codecs` and imported on first use, as codecs are slow to load.
    """

    name: str
    extensions: tuple[str, ...]
    signature: bytes | None
    reader: str
    writer: str
    depths: tuple[str, ...] | None = ("uint8",)  # ascending; None: every dtype
    channels: tuple[int, ...] | None = (1, 3)  # None: any number
    holds: frozenset[str] = frozenset()
    max_side: int = 2**31 - 1
    metadata: str | None = None  # the field of a document that holds this format's own
    extra: tuple[str, str] | None = None  # the packages that it needs, and the extra that brings them
    checker: str | None = None  # `checker(path, documents)` knows what the table does not
    gzipped: bool = False
    volumetric: bool = False  # several planes in it are always a volume, and never frames

    @property
    def holds_floats(self) -> bool:
        return self.depths is None

    def function(self, name: str) -> Callable[..., Any]:
        module, function = name.split(".")
        try:
            return getattr(importlib.import_module(f"plejax.io.codecs.{module}"), function)
        except ModuleNotFoundError as error:
            if self.extra is None:
                raise
            raise ValueError(
                f"{self.name} needs {self.extra[0]}: pip install 'plejax[{self.extra[1]}]'"
            ) from error


# What a format may hold, in the words of a warning.
ALPHA = "alpha"
CMYK = "CMYK"
EXIF = "EXIF"
FRAMES = "frames"
GRID = "voxel size"
ICC = "ICC profile"
MARKS = "marks of missing pixels"
RESOLUTION = "resolution"
TEXT = "PNG text"
VALUES = "values"  # Whole numbers keep their values even if white is below their type's maximum.
VOLUME = "volume"

PNG = Format(
    "PNG",
    (".png",),
    rb"\x89PNG",
    "png.read",
    "png.write",
    depths=("uint8", "uint16"),
    holds=frozenset({ALPHA, EXIF, ICC, RESOLUTION, TEXT}),
    max_side=1_000_000,
)
TIFF = Format(
    "TIFF",
    (".tif", ".tiff"),
    rb"II[*+]\0|MM\0[*+]",
    "tiff.read",
    "tiff_writer.write",
    depths=None,
    channels=None,
    holds=frozenset({ALPHA, CMYK, FRAMES, GRID, ICC, MARKS, RESOLUTION, VOLUME}),
    metadata="tiff",
    checker="tiff_writer.check",
)
JPEG = Format(
    "JPEG",
    (".jpg", ".jpeg"),
    rb"\xff\xd8\xff",
    "pillow.read",
    "pillow.write_jpeg",
    holds=frozenset({CMYK, EXIF, ICC, RESOLUTION}),
    max_side=65_500,
)
WEBP = Format(
    "WebP",
    (".webp",),
    rb"RIFF....WEBP",
    "pillow.read",
    "pillow.write_webp",
    holds=frozenset({ALPHA, EXIF, ICC, RESOLUTION}),
    max_side=16_383,
)
BMP = Format(
    "BMP",
    (".bmp",),
    rb"BM.{12}[\x0c-\x7c]\0\0\0",
    "pillow.read",
    "pillow.write_bmp",
    holds=frozenset({RESOLUTION}),
)
PNM = Format(
    "PPM",
    (".ppm", ".pnm"),
    rb"P[36][\s#]",
    "pnm.read",
    "pnm.write",
    depths=("uint8", "uint16"),
    holds=frozenset({FRAMES, VALUES, VOLUME}),
)
PGM = replace(PNM, name="PGM", extensions=(".pgm",), signature=rb"P[25][\s#]", channels=(1,))
# It is only read, since a restored picture has more than one bit.
PBM = replace(PNM, name="PBM", extensions=(), signature=rb"P[14][\s#]")
NPY = Format(
    "NPY",
    (".npy",),
    rb"\x93NUMPY",
    "npy.read",
    "npy.write",
    depths=None,
    channels=None,
    holds=frozenset({ALPHA, CMYK, VALUES, VOLUME}),
)
FITS = Format(
    "FITS",
    (".fits", ".fit", ".fts"),
    rb"SIMPLE *=",
    "fits.read",
    "fits.write",
    depths=None,
    channels=None,
    holds=frozenset({FRAMES, MARKS, VALUES, VOLUME}),
    metadata="fits",
    extra=("astropy", "fits"),
)
NIFTI = Format(
    "NIfTI",
    (".nii",),
    rb".{344}n\+1\0|.{4}n\+2\0",
    "nifti.read",
    "nifti.write",
    depths=None,
    channels=None,
    holds=frozenset({ALPHA, GRID, VALUES, VOLUME}),
    metadata="nifti",
    extra=("nibabel", "nifti"),
    volumetric=True,
)
# A store is a folder, so its writer takes a path and whether to overwrite, in place of an open file.
ZARR = Format(
    "Zarr",
    (".zarr",),
    None,
    "zarr.read",
    "zarr_writer.write",
    depths=None,
    channels=None,
    holds=frozenset({GRID, VALUES, VOLUME}),
    metadata="zarr",
    checker="zarr_writer.check",
    extra=("zarr, yaozarrs and Dask", "dask"),
    volumetric=True,
)


def _gzipped(format: Format) -> Format:
    extensions = tuple(f"{extension}.gz" for extension in format.extensions)
    return replace(format, extensions=extensions, reader=f"{format.reader}_gzip", gzipped=True)


FORMATS = (
    *(PNG, TIFF, JPEG, WEBP, BMP, PGM, PNM, PBM, NPY, FITS),
    replace(FITS, extensions=(".fz",), writer="fits.write_tiled"),
    *(_gzipped(FITS), NIFTI, _gzipped(NIFTI), ZARR),
)
EXTENSIONS = {extension: format for format in FORMATS for extension in format.extensions}
# Every signature, those of foreign formats too, lies within this many bytes.
SIGNATURE_BYTES = 348
GZIP = b"\x1f\x8b"


def extension_of(path: Path) -> str:
    """In lower case, and with what precedes a `.gz`."""
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffixes[-1:]).lower()


def is_store(path: Path) -> bool:
    """Whether this is a Zarr store or a part of one, or would be if it were written."""

    def is_node(folder: Path) -> bool:
        return any(os.path.isfile(folder / name) for name in ("zarr.json", ".zgroup", ".zarray"))

    if (extension := extension_of(path)) == ".zarr" or is_node(path):
        return True
    return not os.path.lexists(path) and extension not in EXTENSIONS and is_node(path.parent)


def named_format(path: Path) -> Format | None:
    """The format that an output of this name would have."""
    return ZARR if is_store(path) else EXTENSIONS.get(extension_of(path))


def format_for(path: Path) -> Format:
    """The format that an output's name asks for, if it can be written."""
    with blaming(path):
        if (format := named_format(path)) is None:
            raise ValueError(f"unknown output format; end the name with one of {', '.join(EXTENSIONS)}")
        format.function(format.writer)
    return format


def format_of(path: Path) -> Format | None:
    """The format that a file's first bytes announce. Names often lie."""
    with blaming(path):
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode) and is_store(path):
            return ZARR
        # Checked before opening, which would wait for ever on a pipe.
        if not stat.S_ISREG(mode):
            raise ValueError("is a folder, not a file" if path.is_dir() else "is not a regular file")
        with path.open("rb") as file:
            if not (start := file.read(SIGNATURE_BYTES)):
                raise ValueError("the file is empty")
        if gzipped := start.startswith(GZIP):
            with suppress(EOFError, zlib.error, gzip.BadGzipFile), gzip.open(path) as inflated:
                start = inflated.read(SIGNATURE_BYTES)
    for format in FORMATS:
        if format.signature and format.gzipped == gzipped and re.match(format.signature, start, re.DOTALL):
            return format
    return None
