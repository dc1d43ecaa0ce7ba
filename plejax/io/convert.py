"""Fitting documents into what an output format can hold, and saying what that loses."""

import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from PIL import ImageCms

from plejax.io import formats
from plejax.io.codecs.pillow import to_image
from plejax.io.document import Document
from plejax.io.errors import warn
from plejax.io.formats import Format
from plejax.io.metadata import exif
from plejax.io.samples import cast, opaque


def check_holds(format: Format, documents: Sequence[Document]) -> None:
    """Refuse what `format` cannot hold and warn of what it would lose.

    Pixel values are not looked at, so this can be asked before they are computed.
    """
    first = documents[0]
    if any(document.is_volume for document in documents):
        if formats.VOLUME not in format.holds:
            raise ValueError(f"{format.name} cannot hold a volume; write a .tif")
        if len(documents) > 1:
            raise ValueError("a volume needs a file of its own")
    if len(documents) > 1 and formats.FRAMES not in format.holds:
        raise ValueError(f"{format.name} cannot hold {len(documents)} frames; write a .tif")
    if format.metadata == "fits" and len({document.pixels.shape for document in documents}) > 1:
        raise ValueError("FITS cannot hold frames of different sizes; write a .tif")
    if format.channels and (3 if first.cmyk else first.channels) not in format.channels:
        raise ValueError(f"{format.name} cannot hold {first.channels} channels; write a .tif")
    if max(first.pixels.shape[-3:-1]) > format.max_side:
        raise ValueError(f"{format.name} cannot hold more than {format.max_side} pixels a side; write a .tif")

    if format.depths and first.pixels.dtype.name not in format.depths:
        bits = 8 * np.dtype(format.depths[-1]).itemsize
        warn(f"{format.name} reduces {first.pixels.dtype} samples to {bits} bits; a .tif would keep them")
    if first.cmyk and formats.CMYK not in format.holds:
        warn(f"{format.name} cannot hold CMYK, so it is converted to 8-bit RGB; a .tif would keep it")
    if gone := dict.fromkeys(name for document in documents for name in document.lost):
        warn(f"no output gets the input's {', '.join(gone)}")
    if _is_stretched(first, format) and format.depths != ("uint8",):
        warn(f"values are scaled from a white of {first.maxval} to that of {format.name}, 65535")
    if lost := _losses(format, documents):
        warn(f"{format.name} cannot hold the input's {' or '.join(lost)}")
    if first.grid and not first.grid.in_header and format.metadata in first.metadata():
        warn("the input's header is kept, and does not get the spacing that was given")
    if format is formats.WEBP and first.icc and first.channels == 1:
        warn("WebP stores gray as RGB and cannot hold the input's gray ICC profile")


def _losses(format: Format, documents: Sequence[Document]) -> list[str]:
    """What the documents carry that this format has no place for."""
    first, own = documents[0], documents[0].metadata()
    carried = {
        formats.ALPHA: first.alpha is not None,
        formats.ICC: first.icc and not first.cmyk,
        formats.RESOLUTION: first.resolution and not first.grid,
        formats.GRID: first.grid and format.metadata not in own,
        formats.EXIF: first.exif and exif.says_more(first.exif),
        formats.TEXT: any(name[1:] in (b"EXt", b"TXt") for name, _ in first.png_chunks),
        formats.MARKS: any(map(_needs_marks, documents)),
    }
    lost = [name for name, present in carried.items() if present and name not in format.holds]
    lost += [name for field, metadata in own.items() if field != format.metadata for name in metadata.names()]
    return [name.replace("pixels", "voxels") for name in lost] if first.is_volume else lost


def _needs_marks(document: Document) -> bool:
    """Whether it says by other means than NaN which pixels are missing."""
    if document.nodata is not None:
        return bool(np.isfinite(document.nodata))
    return document.invalid is not None and document.pixels.dtype.kind != "f"


def to_rgb(picture: Document) -> Document:
    """A CMYK picture as 8-bit sRGB, through its profile if it has a usable one."""
    picture = _with_depth(picture, np.dtype(np.uint8))
    # One tall picture stands for the slices of a volume.
    inks = to_image(replace(picture, pixels=picture.pixels.reshape(-1, *picture.pixels.shape[-2:])))
    rgb = inks.convert("RGB")
    if picture.icc:
        with suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            rgb = ImageCms.profileToProfile(inks, io.BytesIO(picture.icc), srgb, outputMode="RGB") or rgb
    return replace(
        picture, pixels=np.asarray(rgb).reshape(*picture.pixels.shape[:-1], 3), cmyk=False, icc=None
    )


def fitted(picture: Document, format: Format) -> Document:
    """The document as a format that has passed `check_holds` stores it."""
    if formats.ALPHA not in format.holds:
        picture = replace(picture, alpha=None)
    if picture.cmyk and formats.CMYK not in format.holds:
        picture = to_rgb(picture)
    if format.depths and picture.pixels.dtype.name not in format.depths:
        picture = _with_depth(picture, np.dtype(format.depths[-1]))
    elif _is_stretched(picture, format):
        picture = _with_depth(picture, picture.pixels.dtype)
    # Demosaicing and WebP turn gray into RGB, and viewers reject a profile of the wrong kind.
    if picture.icc and picture.icc[16:20] == b"GRAY" and (picture.channels > 1 or format is formats.WEBP):
        picture = replace(picture, icc=None)
    return picture


def _is_stretched(picture: Document, format: Format) -> bool:
    """Whether white would turn gray in this format. A TIFF of 10 or 12 bits is written as one."""
    return bool(
        picture.maxval
        and formats.VALUES not in format.holds
        and not (format is formats.TIFF and picture.tiff)
    )


def _with_depth(picture: Document, dtype: np.dtype) -> Document:
    top = opaque(dtype)
    black, white = _black_and_white(picture, top)
    pixels = cast(np.nan_to_num((picture.pixels.astype(np.float64) - black) * (top / (white - black))), dtype)
    nodata = picture.nodata and float(
        np.clip(np.rint((picture.nodata - black) * top / (white - black)), 0, top)
    )
    alpha = picture.alpha
    if alpha is not None:
        alpha = cast(alpha.astype(np.float64) * (top / (picture.maxval or opaque(alpha.dtype))), dtype)
    return replace(picture, pixels=pixels, alpha=alpha, maxval=None, nodata=nodata)


def _black_and_white(picture: Document, top: int) -> tuple[float, float]:
    """The values that become 0 and `top`."""
    pixels = picture.pixels
    if pixels.dtype in (np.uint8, np.uint16):
        return 0.0, float(picture.maxval or opaque(pixels.dtype))
    known = pixels[~picture.missing]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    # Floats are never clipped, so a picture that was in 0..1 overshoots a little once restored.
    if pixels.dtype.kind == "f" and low >= -0.5 and 0.01 <= high <= 1.5:
        return 0.0, 1.0
    if low == high or (pixels.dtype.kind != "f" and low >= 0 and high <= top):
        return 0.0, float(top)
    return low, high
