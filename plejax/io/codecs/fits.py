"""FITS. The first image is restored; its header is carried along, and the other HDUs byte for byte."""

import gzip
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from plejax.io.codecs.fits_header import bayer_pattern, value
from plejax.io.picture import FitsSource, Picture, Refusal, as_colour, as_pixels, check_size

# These describe the stored numbers of the input and would be false of the output.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_BLOCK = 2880


def read(path: Path, limit: float) -> list[Picture]:
    with path.open("rb") as file:
        return _read(file, limit)


def read_gzip(path: Path, limit: float) -> list[Picture]:
    inflated = io.BytesIO()
    with gzip.open(path) as file:
        if file.peek(6)[:6] != b"SIMPLE":
            raise Refusal("is compressed by gzip, and holds no FITS file; unpack it first")
        while chunk := file.read(2**24):
            inflated.write(chunk)
            check_size(max(inflated.tell() // 8 - 100 * _BLOCK, 1), limit)
    inflated.seek(0)
    return _read(inflated, limit)


def _read(file: IO[bytes], limit: float) -> list[Picture]:
    with fits.open(file, memmap=False, lazy_load_hdus=False) as hdus:
        index = next((index for index, hdu in enumerate(hdus) if hdu.is_image and len(hdu.shape) >= 2), None)
        if index is None:
            raise Refusal("holds no image, only tables, spectra or headers")
        image, place = hdus[index], hdus[index].fileinfo()
        check_size(math.prod(image.shape), limit)
        header, images = image.header.copy(), sum(bool(hdu.is_image and hdu.shape) for hdu in hdus)
        try:
            data = image.data
        except (TypeError, ValueError) as error:  # astropy's ways to say that the data ends early
            raise EOFError from error
        file.seek(0)
        before = file.read(place["hdrLoc"])
        file.seek(place["datLoc"] + place["datSpan"])
        after, last = file.read(), hdus[-1].fileinfo()
        if file.tell() <= last["datLoc"] + last["datSpan"] - _BLOCK:
            raise EOFError

    # astropy turns BLANK into NaN, except in unsigned integers.
    blank = header.get("BLANK") if data.dtype.kind != "f" else None
    nodata = float(blank + header.get("BZERO", 0)) if isinstance(blank, int) else None
    source = FitsSource(header, data.shape[:-2], before, after, images > 1)
    planes = data.reshape(-1, *data.shape[-2:])
    frames = [
        Picture(as_pixels(plane), nodata=nodata, bayer=bayer_pattern(header), fits=source) for plane in planes
    ]
    says_colour = any(str(value(header, key)).strip().upper() == "RGB" for key in ("CTYPE3", "COLORSPC"))
    return as_colour(frames) if says_colour else frames


def encode(frames: Sequence[Picture], tiled: bool = False) -> bytes:
    first, stack = frames[0], () if len(frames) == 1 else (len(frames),)
    source = first.fits or FitsSource(fits.Header(), stack)
    height, width, channels = first.pixels.shape
    # Colour becomes the third axis, which is where astronomy software looks for it.
    shape = (*source.leading_shape, *([channels] if channels > 1 else []), height, width)
    data = np.stack([np.moveaxis(frame.pixels, 2, 0) for frame in frames]).reshape(shape)
    if data.dtype == np.float16:
        data = data.astype(np.float32)

    header = source.header.copy()
    checksum = "CHECKSUM" in header
    for keyword in _STALE + ("BAYERPAT",) * (first.bayer is None and bayer_pattern(header) is not None):
        header.remove(keyword, ignore_missing=True, remove_all=True)
    if channels == 3 and not source.leading_shape and "CTYPE3" not in header:
        header["COLORSPC"] = "RGB"
    if first.history:
        header.add_history(first.history.encode("ascii", "replace").decode())
    lossless: dict[str, Any] = {"compression_type": "GZIP_2", "quantize_level": 0} if tiled else {}
    image = (fits.CompImageHDU if tiled else fits.ImageHDU if source.before else fits.PrimaryHDU)(
        data, header, **lossless
    )
    if first.nodata is not None and data.dtype.kind != "f":
        image.header["BLANK"] = int(first.nodata) - int(image.header.get("BZERO", 0))

    # Empty HDUs of one block stand in for the others. A card that breaks the standard is no reason to fail.
    lead, tail = [fits.PrimaryHDU()] * bool(source.before or tiled), [fits.ImageHDU()] * bool(source.after)
    fits.HDUList([*lead, image, *tail]).writeto(file := io.BytesIO(), "silentfix+ignore", checksum=checksum)
    own = file.getvalue()[_BLOCK * bool(source.before) : -_BLOCK if tail else None]
    return source.before + own + source.after


def encode_gzip(frames: Sequence[Picture]) -> bytes:
    return gzip.compress(encode(frames), 6, mtime=0)


def encode_tiled(frames: Sequence[Picture]) -> bytes:
    return encode(frames, tiled=True)
