"""Fitting pictures into what an output format can hold, and saying what that loses."""

import io
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from PIL import ImageCms

from plejax.io import formats
from plejax.io.codecs import exif
from plejax.io.codecs.pillow import to_image
from plejax.io.formats import Format
from plejax.io.picture import Picture, cast, opaque, warn


def check_holds(format: Format, frames: Sequence[Picture]) -> None:
    """Refuse what `format` cannot hold and warn of what it would lose.

    Pixel values are not looked at, so this can be asked before they are computed.
    """
    if len(frames) > 1 and formats.FRAMES not in format.holds:
        raise ValueError(f"{format.name} cannot hold {len(frames)} frames; write a .tif")
    if format.module == "fits" and len({frame.pixels.shape for frame in frames}) > 1:
        raise ValueError("FITS cannot hold frames of different sizes; write a .tif")
    picture = frames[0]
    if format.channels and (3 if picture.cmyk else picture.channels) not in format.channels:
        raise ValueError(f"{format.name} cannot hold {picture.channels} channels; write a .tif")
    if max(picture.pixels.shape[:2]) > format.max_side:
        raise ValueError(f"{format.name} cannot hold more than {format.max_side} pixels a side; write a .tif")

    if format.depths and picture.pixels.dtype.name not in format.depths:
        bits = 8 * np.dtype(format.depths[-1]).itemsize
        warn(f"{format.name} reduces {picture.pixels.dtype} samples to {bits} bits; a .tif would keep them")
    if picture.cmyk and formats.CMYK not in format.holds:
        warn(f"{format.name} cannot hold CMYK, so it is converted to 8-bit RGB; a .tif would keep it")
    carried = {
        formats.ALPHA: picture.alpha is not None,
        formats.ICC: picture.icc and not picture.cmyk,
        formats.RESOLUTION: picture.resolution,
        formats.HEADER: picture.fits,
        formats.EXIF: picture.exif and exif.says_more(picture.exif),
        formats.TEXT: any(name[1:] in (b"EXt", b"TXt") for name, _ in picture.png_chunks),
        formats.MARKS: any(
            f.invalid is not None or (f.nodata is not None and np.isfinite(f.nodata)) for f in frames
        ),
    }
    if picture.tiff and formats.TAGS not in format.holds:
        from plejax.io.codecs import tiff_tags

        carried |= dict.fromkeys(tiff_tags.names(picture.tiff), True)
    if gone := dict.fromkeys(name for frame in frames for name in frame.lost):
        warn(f"no output gets the input's {', '.join(gone)}")
    if _is_stretched(picture, format) and format.depths != ("uint8",):
        warn(f"values are scaled from a white of {picture.maxval} to that of {format.name}, 65535")
    if lost := [name for name, present in carried.items() if present and name not in format.holds]:
        warn(f"{format.name} cannot hold the input's {' or '.join(lost)}")
    if format is formats.WEBP and picture.icc and picture.channels == 1:
        warn("WebP stores gray as RGB and cannot hold the input's gray ICC profile")


def encode(format: Format, frames: Sequence[Picture]) -> bytes:
    """The bytes of a file, for frames that passed `check_holds`."""
    with formats.quiet_codecs():
        return getattr(format.codec(), format.encoder)([_fitted(frame, format) for frame in frames])


def to_rgb(picture: Picture) -> Picture:
    """A CMYK picture as 8-bit sRGB, through its profile if it has a usable one."""
    picture = _with_depth(picture, np.dtype(np.uint8))
    inks = to_image(picture)
    rgb = inks.convert("RGB")
    if picture.icc:
        with suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            rgb = ImageCms.profileToProfile(inks, io.BytesIO(picture.icc), srgb, outputMode="RGB") or rgb
    return replace(picture, pixels=np.asarray(rgb), cmyk=False, icc=None)


def _fitted(picture: Picture, format: Format) -> Picture:
    if formats.ALPHA not in format.holds:
        picture = replace(picture, alpha=None)
    if picture.cmyk and formats.CMYK not in format.holds:
        picture = to_rgb(picture)
    if format.depths and picture.pixels.dtype.name not in format.depths:
        picture = _with_depth(picture, np.dtype(format.depths[-1]))
    elif _is_stretched(picture, format):
        picture = _with_depth(picture, picture.pixels.dtype)
    if format.module == "fits" and picture.invalid is not None and picture.pixels.dtype.kind != "f":
        blank = replace(picture, nodata=float(np.iinfo(picture.pixels.dtype).min))
        picture = blank.marked(picture.pixels, picture.invalid)
    # Demosaicing and WebP turn gray into RGB, and viewers reject a profile of the wrong kind.
    if picture.icc and picture.icc[16:20] == b"GRAY" and (picture.channels > 1 or format is formats.WEBP):
        picture = replace(picture, icc=None)
    return picture


def _is_stretched(picture: Picture, format: Format) -> bool:
    """Whether white would turn gray in this format. A TIFF of 10 or 12 bits is written as one."""
    return bool(
        picture.maxval
        and formats.VALUES not in format.holds
        and not (format is formats.TIFF and picture.tiff)
    )


def _with_depth(picture: Picture, dtype: np.dtype) -> Picture:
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


def _black_and_white(picture: Picture, top: int) -> tuple[float, float]:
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
