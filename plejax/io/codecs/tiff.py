"""TIFF of any sample type and compression; every full-size page is a frame."""

import io
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from jaxtyping import Num
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from plejax.io.codecs import exif
from plejax.io.picture import Picture, Pixels, Refusal, Resolution, as_pixels, cast, check_size, opaque

_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_PLAIN = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.CFA)
_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737)
_BIGTIFF_BYTES = 2**31


def read(path: Path, limit: float) -> list[Picture]:
    with tifffile.TiffFile(path) as file:
        every_page = [page.aspage() for page in file.pages]
        _check_complete(file, every_page)
        pages = [page for page in every_page if not (page.is_reduced or page.is_mask)]
        if not pages or any(page.subifds for page in every_page if page.is_reduced):
            raise Refusal("holds only a preview where the image should be; convert camera raw files first")
        if any(page.imagedepth > 1 for page in pages) or file.series[0].is_truncated:
            raise Refusal("holds a volume in one page; save it with one page for each frame")
        pixels = sum(page.imagelength * page.imagewidth for page in pages)
        check_size(pixels, limit, max(page.samplesperpixel for page in pages))
        imagej = pages[0].description if file.is_imagej else None
        return [_frame(page, imagej) for page in pages]


def encode(frames: Sequence[Picture]) -> bytes:
    file = io.BytesIO()
    big = sum(frame.pixels.nbytes for frame in frames) > _BIGTIFF_BYTES
    with tifffile.TiffWriter(file, bigtiff=big) as writer:
        for index, frame in enumerate(frames):
            photometric, colours = ("rgb", 3) if frame.channels == 3 else ("minisblack", 1)
            if frame.cmyk:
                photometric, colours = "separated", 4
            extras = ["unspecified"] * (frame.channels - colours) + ["unassalpha"] * (frame.alpha is not None)
            samples = frame.samples()
            # The tags are fractions of 32-bit integers.
            resolution = frame.resolution if frame.resolution and max(frame.resolution) < 2**32 else None
            writer.write(
                samples,
                photometric=photometric,
                planarconfig="contig" if samples.ndim == 3 else None,
                extrasamples=extras or None,
                compression="zlib",
                iccprofile=frame.icc,
                resolution=resolution[:2] if resolution else None,
                resolutionunit="inch" if resolution and resolution.absolute else "none",
                description=frame.imagej if index == 0 else None,
                extratags=frame.geotiff,
                metadata=None,
                software=False,
            )
    return file.getvalue()


def _check_complete(file: tifffile.TiffFile, pages: Sequence[tifffile.TiffPage]) -> None:
    """tifffile returns the pages that it can reach, so a file cut short would lose frames unnoticed."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset or 0)
    (next_page,) = struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))
    ends = (sum(strip) for page in pages for strip in zip(page.dataoffsets, page.databytecounts, strict=True))
    if next_page or max(ends, default=0) > handle.size:
        raise EOFError


def _frame(page: tifffile.TiffPage, imagej: str | None) -> Picture:
    # Samples lie in separate planes (first axis) or side by side (last axis), never both.
    planes = page.asarray(squeeze=False)[:, 0]
    samples = as_pixels(np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1))
    pixels, alpha = samples, None
    for index, kind in enumerate(page.extrasamples, samples.shape[2] - len(page.extrasamples)):
        if kind != EXTRASAMPLE.UNSPECIFIED:
            pixels, alpha = np.delete(samples, index, axis=2), samples[..., index]
            if kind == EXTRASAMPLE.ASSOCALPHA:
                coverage = np.where(alpha > 0, alpha / opaque(alpha.dtype), 1.0)
                pixels = cast(pixels / coverage[..., None], pixels.dtype)
            break
    pixels = _colours(pixels, page, imagej is not None)
    if alpha is not None and alpha.dtype != pixels.dtype:
        alpha = cast(alpha * (opaque(pixels.dtype) / opaque(alpha.dtype)), pixels.dtype)
    picture = Picture(
        pixels,
        alpha,
        cmyk=page.photometric == PHOTOMETRIC.SEPARATED and pixels.shape[2] == 4,
        lossy=page.compression in _JPEG,
        nodata=_nodata(page),
        icc=page.iccprofile,
        resolution=_resolution(page),
        imagej=imagej,
        geotiff=tuple(_copy(page.tags[code]) for code in _GEOTIFF_TAGS if code in page.tags),
    )
    return exif.upright(picture, page.tags.valueof("Orientation"))


def _colours(stored: Pixels, page: tifffile.TiffPage, imagej: bool) -> Num[np.ndarray, "height width _"]:
    """Stored samples as intensities or inks."""
    kind, bits = page.photometric, page.bitspersample
    # ImageJ's palettes only display measured values, and tifffile labels every boolean array "0 is white".
    from_booleans = bits == 1 and page.parent.pages.first.software.startswith("tifffile")
    if kind in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE) and (imagej or from_booleans):
        return stored
    if kind == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap.T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        return palette[np.minimum(stored[..., 0], len(palette) - 1)]
    if isinstance(bits, int) and 1 < bits < 8:
        stored = cast(stored * (255 / (2**bits - 1)), stored.dtype)
    if kind == PHOTOMETRIC.MINISWHITE:
        white = 2 ** max(bits, 8) - 1 if stored.dtype.kind == "u" else 0
        return white - stored
    if kind in (*_PLAIN, PHOTOMETRIC.SEPARATED) or (kind == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        return stored
    raise Refusal(f"the {getattr(kind, 'name', kind)} colour model is not supported; convert it to RGB")


def _resolution(page: tifffile.TiffPage) -> Resolution | None:
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        (x, per_x), (y, per_y) = page.tags["XResolution"].value, page.tags["YResolution"].value
        resolution = exif.tagged_resolution(x / per_x, y / per_y, page.tags.valueof("ResolutionUnit", 2))
        # Writers fill the obligatory tags with this when they know nothing.
        if resolution != (1, 1, False) or page.parent.is_imagej:
            return resolution
    return None


def _nodata(page: tifffile.TiffPage) -> float | None:
    with suppress(KeyError, TypeError, ValueError):
        return float(page.tags["GDAL_NODATA"].value)
    return None


def _copy(tag: tifffile.TiffTag) -> tuple[Any, ...]:
    return tag.code, tag.dtype, tag.count, tag.value, False
