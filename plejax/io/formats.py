"""The table of formats, and reading by content."""

import importlib
import logging
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

from plejax.io.picture import MAX_MEGAPIXELS, FileError, Picture, Refusal, blaming


@dataclass(frozen=True)
class Format:
    """How a format is recognised and what it can hold.

    `module` has `reader(path, limit)` and `encoder(frames)`. It is imported on first use, as codecs are slow
    to load.
    """

    name: str
    extensions: tuple[str, ...]
    signature: bytes
    module: str
    encoder: str = "encode"
    depths: tuple[str, ...] | None = ("uint8",)  # ascending; None: every dtype
    channels: tuple[int, ...] | None = (1, 3)  # None: any number
    holds: frozenset[str] = frozenset()
    max_side: int = 2**31 - 1
    reader: str = "read"

    def codec(self) -> ModuleType:
        try:
            return importlib.import_module(f"plejax.io.codecs.{self.module}")
        except ModuleNotFoundError as error:
            if self.module != "fits":
                raise
            raise ValueError("FITS needs astropy: pip install 'plejax[fits]'") from error


ALPHA, CMYK, FRAMES = "alpha", "CMYK", "frames"
ICC, RESOLUTION, HEADER, TAGS = "ICC profile", "resolution", "FITS header", "TIFF tags"
EXIF, TEXT, MARKS = "EXIF", "PNG text", "marks of missing pixels"
# Whole numbers keep their values even if white is below their type's maximum.
VALUES = "values"

PNG = Format(
    "PNG",
    (".png",),
    rb"\x89PNG",
    "png",
    depths=("uint8", "uint16"),
    holds=frozenset({ALPHA, EXIF, ICC, RESOLUTION, TEXT}),
    max_side=1_000_000,
)
TIFF = Format(
    "TIFF",
    (".tif", ".tiff"),
    rb"II[*+]\0|MM\0[*+]",
    "tiff",
    depths=None,
    channels=None,
    holds=frozenset({ALPHA, CMYK, FRAMES, ICC, MARKS, RESOLUTION, TAGS}),
)
JPEG = Format(
    "JPEG",
    (".jpg", ".jpeg"),
    rb"\xff\xd8\xff",
    "pillow",
    "encode_jpeg",
    holds=frozenset({CMYK, EXIF, ICC, RESOLUTION}),
    max_side=65_500,
)
WEBP = Format(
    "WebP",
    (".webp",),
    rb"RIFF....WEBP",
    "pillow",
    "encode_webp",
    holds=frozenset({ALPHA, EXIF, ICC, RESOLUTION}),
    max_side=16_383,
)
BMP = Format(
    "BMP", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0\0\0", "pillow", "encode_bmp", holds=frozenset({RESOLUTION})
)
PNM = Format(
    "PPM",
    (".ppm", ".pnm"),
    rb"P[36][\s#]",
    "pnm",
    depths=("uint8", "uint16"),
    holds=frozenset({FRAMES, VALUES}),
)
PGM = replace(PNM, name="PGM", extensions=(".pgm",), signature=rb"P[25][\s#]", channels=(1,))
PBM = Format("PBM", (), rb"P[14][\s#]", "pnm")  # read only: a restored picture has more than one bit
NPY = Format(
    "NPY", (".npy",), rb"\x93NUMPY", "npy", depths=None, channels=None, holds=frozenset({ALPHA, CMYK, VALUES})
)
FITS = Format(
    "FITS",
    (".fits", ".fit", ".fts"),
    rb"SIMPLE *=",
    "fits",
    depths=None,
    channels=None,
    holds=frozenset({FRAMES, HEADER, MARKS, VALUES}),
)
_TILED_FITS = replace(FITS, extensions=(".fz",), encoder="encode_tiled")
_GZIP_FITS = replace(
    FITS,
    extensions=(".fits.gz", ".fit.gz", ".fts.gz"),
    signature=rb"\x1f\x8b",
    encoder="encode_gzip",
    reader="read_gzip",
)
FORMATS = (PNG, TIFF, JPEG, WEBP, BMP, PGM, PNM, PBM, NPY, FITS, _TILED_FITS, _GZIP_FITS)
EXTENSIONS = {extension: format for format in FORMATS for extension in format.extensions}


def extension_of(path: Path) -> str:
    """In lower case, and with what precedes a `.gz`."""
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffixes[-1:]).lower()


def format_for(path: Path) -> Format:
    """The format that an output's name asks for."""
    with blaming(path):
        if (format := EXTENSIONS.get(extension_of(path))) is None:
            raise ValueError(f"unknown output format; end the name with one of {', '.join(EXTENSIONS)}")
        format.codec()
    return format


def format_of(path: Path) -> Format | None:
    """The format that a file's first bytes announce. Names often lie."""
    with blaming(path):
        # Checked before opening, which would wait for ever on a pipe.
        if not stat.S_ISREG(path.stat().st_mode):
            raise ValueError("is a folder, not a file" if path.is_dir() else "is not a regular file")
        with path.open("rb") as file:
            if not (start := file.read(32)):
                raise ValueError("the file is empty")
    return next((format for format in FORMATS if re.match(format.signature, start, re.DOTALL)), None)


def read(path: Path, limit: float = MAX_MEGAPIXELS) -> list[Picture]:
    """The frames of an image file. More than `limit` megapixels are refused before anything is decoded."""
    if (format := format_of(path)) is None:
        raise FileError(
            path, f"not an image in a known format ({', '.join(dict.fromkeys(f.name for f in FORMATS))})"
        )
    with blaming(path):
        reader = getattr(format.codec(), format.reader)
        with damaged(format.name):
            return reader(path, limit)


@contextmanager
def damaged(name: str) -> Iterator[None]:
    """Run a decoder quietly, and blame its failures on the file."""
    try:
        with quiet_codecs():
            yield
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # decoders raise anything at all on damaged data
        detail = f" ({error})" if str(error) else ""
        raise ValueError(f"truncated or damaged {name} file{detail}") from error


@contextmanager
def quiet_codecs() -> Iterator[None]:
    """Silence the codecs' remarks on harmless oddities; what matters is raised."""
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(previous)
