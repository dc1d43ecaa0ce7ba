"""The table of supported formats, and finding a format from a file's content or an output's name."""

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
from plejax.io.raws import is_raw


@dataclass(frozen=True)
class Format:
    """How a file format is recognised and what it can store.

    `reader`, `writer` and `checker` name functions as "module.function" within `plejax.io.codecs`. They are
    imported on first use, because codec libraries are slow to load.
    """

    name: str
    extensions: tuple[str, ...]
    signature: bytes | None
    """A regular expression for the first bytes of a file; None if the format is a folder."""
    reader: str
    """`reader(path, limit, volume)` returns the documents of a file of at most `limit` megapixels.

    With `volume`, it returns several planes as one volume and not as a document each.
    """
    writer: str
    """`writer(file, documents)` writes documents to an open binary file."""
    depths: tuple[str, ...] | None = ("uint8",)
    """The dtypes that it can store, from the smallest to the largest; None if it stores any."""
    channels: tuple[int, ...] | None = (1, 3)
    """The numbers of channels that it can store; None if it stores any number."""
    holds: frozenset[str] = frozenset()
    """What it can store besides pixels, as a set of the constants `ALPHA`, `CMYK` and so on below."""
    max_side: int = 2**31 - 1
    """The largest height or width, in pixels."""
    metadata: str | None = None
    """The field of `Document` that holds this format's own metadata."""
    extra: tuple[str, str] | None = None
    """The optional packages that it needs, and the pip extra of plejax that installs them."""
    checker: str | None = None
    """`checker(path, documents)` raises or warns of the limits that these fields cannot express."""
    gzipped: bool = False
    """Whether the whole file is compressed by gzip."""
    volumetric: bool = False
    """Whether several planes in a file are always a volume, and never separate frames."""

    @property
    def holds_floats(self) -> bool:
        return self.depths is None

    def function(self, name: str) -> Callable[..., Any]:
        """Import the codec function "module.function". A missing optional package raises ValueError."""
        module, function = name.split(".")
        try:
            return getattr(importlib.import_module(f"plejax.io.codecs.{module}"), function)
        except ModuleNotFoundError as error:
            if self.extra is None:
                raise
            raise ValueError(
                f"{self.name} needs {self.extra[0]}: pip install 'plejax[{self.extra[1]}]'"
            ) from error


# The members of `Format.holds`. Each string is what a warning calls the thing when an output loses it.
ALPHA = "alpha"  # An alpha channel.
CMYK = "CMYK"  # Four channels of ink, without a conversion to RGB.
EXIF = "EXIF"  # An EXIF block.
FRAMES = "frames"  # Several separate pictures in one file.
GRID = "voxel size"  # The physical size of a voxel, from `Document.grid`.
ICC = "ICC profile"  # A colour profile.
MARKS = "marks of missing pixels"  # A no-data value or a mask band.
RESOLUTION = "resolution"  # The pixel density, from `Document.resolution`.
TEXT = "PNG text"  # The text chunks of a PNG.
VALUES = "values"  # Integers as they are: 12-bit data in 16 bits need not be stretched to the full range.
VOLUME = "volume"  # A volume, and not only pictures.

# The formats follow. Each `max_side` is the limit of the format or of the library that writes it.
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
    holds=frozenset({ALPHA, CMYK, EXIF, FRAMES, GRID, ICC, MARKS, RESOLUTION, VOLUME}),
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
# PBM has no extension because it is never written: a restored picture needs more than one bit.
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
# A Zarr store is a folder, so its writer is called as `writer(path, documents, overwrite)`.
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
# A raw file is only read, and `raws.is_raw` recognises it.
RAW = Format("camera raw", (), None, "raw.read", "", extra=("rawpy", "raw"))


def _gzipped(format: Format) -> Format:
    """The variant of a format whose files are compressed by gzip and end in `.gz`."""
    extensions = tuple(f"{extension}.gz" for extension in format.extensions)
    return replace(format, extensions=extensions, reader=f"{format.reader}_gzip", gzipped=True)


# Every supported format. A file is read as the first one whose signature matches.
FORMATS = (
    *(PNG, TIFF, JPEG, WEBP, BMP, PGM, PNM, PBM, NPY, FITS),
    replace(FITS, extensions=(".fz",), writer="fits.write_tiled"),
    *(_gzipped(FITS), NIFTI, _gzipped(NIFTI), ZARR),
)
# The format that is written for each extension of an output's name.
EXTENSIONS = {extension: format for format in FORMATS for extension in format.extensions}
# The number of bytes that are read to identify a file. Every signature here and in `foreign.py` fits in them.
SIGNATURE_BYTES = 348
# The first bytes of a gzip file, which is decompressed before its signature is matched.
GZIP = b"\x1f\x8b"


def extension_of(path: Path) -> str:
    """The path's extension in lower case. For a gzipped file it has both parts, as in `.nii.gz`."""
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
    """The format in which to write `path`. Raises `FileError` if it is unknown or lacks a package."""
    with blaming(path):
        if (format := named_format(path)) is None:
            raise ValueError(f"unknown output format; end the name with one of {', '.join(EXTENSIONS)}")
        format.function(format.writer)
    return format


def format_of(path: Path) -> Format | None:
    """The format of an existing file, told from its first bytes because names are often wrong.

    Returns None if no signature matches. Raises `FileError` for a missing, empty or irregular file.
    """
    with blaming(path):
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode) and is_store(path):
            return ZARR
        # This is checked before the file is opened, because opening a pipe would block for ever.
        if not stat.S_ISREG(mode):
            raise ValueError("is a folder, not a file" if path.is_dir() else "is not a regular file")
        with path.open("rb") as file:
            if not (start := file.read(SIGNATURE_BYTES)):
                raise ValueError("the file is empty")
        if gzipped := start.startswith(GZIP):
            with suppress(EOFError, zlib.error, gzip.BadGzipFile), gzip.open(path) as inflated:
                start = inflated.read(SIGNATURE_BYTES)
    candidates = (format for format in FORMATS if format.signature and format.gzipped == gzipped)
    found = next(
        (format for format in candidates if re.match(format.signature or b"", start, re.DOTALL)), None
    )
    return RAW if found in (None, TIFF) and is_raw(path, start, found is TIFF) else found
