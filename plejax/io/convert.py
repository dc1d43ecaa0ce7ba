"""Converting documents to what an output format can store, and warning of what that loses."""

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
from plejax.io.samples import opaque
from plejax.spec.rounding import cast


def check_holds(format: Format, documents: Sequence[Document]) -> None:
    """Raise ValueError if `format` cannot store the documents, and warn of anything that it would lose.

    Pixel values are not read, so this can be called before they are computed.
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
    if never_kept := dict.fromkeys(name for document in documents for name in document.lost):
        warn(f"no output gets the input's {', '.join(never_kept)}")
    if _needs_full_range(first, format) and format.depths != ("uint8",):
        warn(f"values are scaled from a white of {first.maxval} to that of {format.name}, 65535")
    if lost := _lost_metadata(format, documents):
        warn(f"{format.name} cannot hold the input's {' or '.join(lost)}")
    if first.grid and not first.grid.in_header and format.metadata in first.metadata():
        warn("the input's header is kept, and does not get the spacing that was given")
    if format is formats.WEBP and first.icc and first.channels == 1:
        warn("WebP stores gray as RGB and cannot hold the input's gray ICC profile")


def _lost_metadata(format: Format, documents: Sequence[Document]) -> list[str]:
    """The names of the documents' metadata that this format cannot store, for a warning."""
    first, headers = documents[0], documents[0].metadata()
    carried = {
        formats.ALPHA: first.alpha is not None,
        formats.ICC: first.icc and not first.cmyk,
        formats.RESOLUTION: first.resolution and not first.grid,
        formats.GRID: first.grid and format.metadata not in headers,
        formats.EXIF: first.exif and exif.says_more(first.exif),
        formats.TEXT: any(name[1:] in (b"EXt", b"TXt") for name, _ in first.png_chunks),
        "raw file's pattern, levels and colours": first.camera,
        formats.MARKS: any(map(_has_mask_or_nodata, documents)),
    }
    lost = [name for name, present in carried.items() if present and name not in format.holds]
    lost += [
        name for field, metadata in headers.items() if field != format.metadata for name in metadata.names()
    ]
    return [name.replace("pixels", "voxels") for name in lost] if first.is_volume else lost


def _has_mask_or_nodata(document: Document) -> bool:
    """Whether the document marks missing pixels by a finite no-data value, or by a mask on integers."""
    if document.nodata is not None:
        return bool(np.isfinite(document.nodata))
    return document.invalid is not None and document.pixels.dtype.kind != "f"


def to_rgb(picture: Document) -> Document:
    """A CMYK picture as 8-bit sRGB, through its profile if it has a usable one."""
    picture = _rescaled_to_dtype(picture, np.dtype(np.uint8))
    # Pillow takes only pictures, so a volume's slices are stacked vertically into one.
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
    """The document converted to the alpha, colour model and bit depth that `format` can store.

    It must have passed `check_holds`.
    """
    if formats.ALPHA not in format.holds:
        picture = replace(picture, alpha=None)
    if picture.cmyk and formats.CMYK not in format.holds:
        picture = to_rgb(picture)
    if format.depths and picture.pixels.dtype.name not in format.depths:
        picture = _rescaled_to_dtype(picture, np.dtype(format.depths[-1]))
    elif _needs_full_range(picture, format):
        picture = _rescaled_to_dtype(picture, picture.pixels.dtype)
    # Demosaicing and WebP turn gray into RGB, and viewers reject a profile of the wrong kind.
    if picture.icc and picture.icc[16:20] == b"GRAY" and (picture.channels > 1 or format is formats.WEBP):
        picture = replace(picture, icc=None)
    return picture


def _needs_full_range(picture: Document, format: Format) -> bool:
    """Whether the values must be scaled up because the format cannot record a `maxval` as white.

    Unscaled, a 12-bit picture would look dark in a 16-bit file. A TIFF of 10 or 12 bits is written back at
    its own depth, so it needs no scaling.
    """
    return bool(
        picture.maxval
        and formats.VALUES not in format.holds
        and not (format is formats.TIFF and picture.tiff)
    )


def _rescaled_to_dtype(picture: Document, dtype: np.dtype) -> Document:
    """The picture with its pixels, alpha and no-data value mapped linearly to an unsigned integer dtype."""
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
    """The input values to map to 0 and to `top`, the largest value of the output's dtype."""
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
