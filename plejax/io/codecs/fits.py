"""FITS. The first image is restored; its header is carried along, and the other HDUs byte for byte."""

import gzip
import io
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from astropy.io import fits

from plejax.io.document import Document, as_colour
from plejax.io.errors import Refusal, check_size
from plejax.io.metadata.fits import Hdu, bayer_pattern, value
from plejax.io.samples import as_pixels, rearranged, significant_axes

# These describe the stored numbers of the input and would be false of the output.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_BLOCK = 2880


def read(path: Path, limit: float, volume: bool) -> list[Document]:
    with path.open("rb") as file:
        return _read(file, limit, volume)


def read_gzip(path: Path, limit: float, volume: bool) -> list[Document]:
    with gzip.open(path) as file, io.BytesIO() as inflated:
        first = fits.Header.fromfile(file)
        if (count := first.get("NAXIS", 0)) >= 2:
            check_size((*(first[f"NAXIS{axis + 1}"] for axis in range(count)), 1), limit)
        file.seek(0)
        # An image in an extension has its header further in, so what is inflated is held to the limit too.
        while chunk := file.read(2**24):
            inflated.write(chunk)
            check_size((max(inflated.tell() // 8 - 100 * _BLOCK, 1), 1), limit)
        inflated.seek(0)
        return _read(inflated, limit, volume)


def _read(file: IO[bytes], limit: float, volume: bool) -> list[Document]:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    with fits.open(file, memmap=False, lazy_load_hdus=False) as hdus:
        index = next((index for index, hdu in enumerate(hdus) if hdu.is_image and len(hdu.shape) >= 2), None)
        if index is None:
            raise Refusal("holds no image, only tables, spectra or headers")
        image, place = hdus[index], hdus[index].fileinfo()
        check_size((*image.shape, 1), limit)
        if place["datLoc"] + place["datSpan"] - _BLOCK >= size:
            raise EOFError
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
    source = Hdu(header, data.shape[:-2], before, after, images > 1)
    if not data.dtype.isnative:
        data = data.byteswap(inplace=data.flags.writeable).view(data.dtype.newbyteorder())
    depth = data.shape[-source.numbers["Z"]] if "Z" in source.numbers else 1
    cube = as_pixels(data.reshape(-1, depth, *data.shape[-2:], 1))
    axes = significant_axes("TZYXC", cube.shape)
    whole = Document(rearranged(cube, "TZYXC", axes), nodata=nodata, fits=source, axes=axes)
    frames = list(replace(whole, bayer=bayer_pattern(header)).parts("YXC"))
    if any(str(value(header, key)).strip().upper() == "RGB" for key in ("CTYPE3", "COLORSPC")):
        frames = as_colour(frames)
    return [replace(whole, grid=source.grid())] if volume and len(frames) > 1 else frames


def write(file: BinaryIO, documents: Sequence[Document], tiled: bool = False) -> None:
    first = documents[0]
    *leading, height, width, channels = first.pixels.shape
    source = first.fits or Hdu(fits.Header(), (len(documents),) if len(documents) > 1 else tuple(leading))
    if math.prod(source.leading_shape) != len(documents) * math.prod(
        leading
    ):  # Only some of a cube's planes.
        source = source._replace(leading_shape=(len(documents),) if len(documents) > 1 else ())
    # Colour becomes the third axis, which is where astronomy software looks for it.
    shape = (*source.leading_shape, *([channels] if channels > 1 else []), height, width)
    data = np.stack([np.moveaxis(document.pixels, -1, -3) for document in documents]).reshape(shape)
    nodata = first.nodata
    if any(document.invalid is not None for document in documents):  # One BLANK has to serve all planes.
        missing = np.stack([np.moveaxis(document.missing, -1, -3) for document in documents]).reshape(shape)
        marked = Document(data, nodata=nodata, invalid=missing).with_nodata()
        data, nodata = marked.pixels, marked.nodata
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
    if nodata is not None and data.dtype.kind != "f":
        image.header["BLANK"] = int(nodata) - int(image.header.get("BZERO", 0))

    # Empty HDUs of one block stand in for the others. A card that breaks the standard is no reason to fail.
    lead, tail = [fits.PrimaryHDU()] * bool(source.before or tiled), [fits.ImageHDU()] * bool(source.after)
    hdus = fits.HDUList([*lead, image, *tail])
    hdus.writeto(
        buffer := io.BytesIO() if source.before or source.after else file,
        "silentfix+ignore",
        checksum=checksum,
    )
    if isinstance(buffer, io.BytesIO):
        own = buffer.getbuffer()[_BLOCK * bool(source.before) : -_BLOCK if tail else None]
        file.writelines([source.before, own, source.after])


def write_tiled(file: BinaryIO, documents: Sequence[Document]) -> None:
    write(file, documents, tiled=True)
