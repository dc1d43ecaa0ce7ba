"""FITS files. Only the first image is restored; the other HDUs (header-data units) are copied as bytes."""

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

# The header keywords that are removed on writing, because they describe the input's stored numbers.
_STALE_KEYWORDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
# FITS pads every header and every data section to a multiple of this length.
_BLOCK_BYTES = 2880


def read(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    with path.open("rb") as file:
        return _read(file, max_megapixels, volume)


def read_gzip(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    """Decompress a gzipped FITS file into memory, checking its size on the way, and read it."""
    with gzip.open(path) as file, io.BytesIO() as inflated:
        first = fits.Header.fromfile(file)
        if (count := first.get("NAXIS", 0)) >= 2:
            check_size((*(first[f"NAXIS{axis + 1}"] for axis in range(count)), 1), max_megapixels)
        file.seek(0)
        # The first header says nothing of an image in an extension, so the decompressed size is limited too,
        # at 8 bytes a pixel plus 100 blocks for headers.
        while chunk := file.read(2**24):
            inflated.write(chunk)
            check_size((max(inflated.tell() // 8 - 100 * _BLOCK_BYTES, 1), 1), max_megapixels)
        inflated.seek(0)
        return _read(inflated, max_megapixels, volume)


def _read(file: IO[bytes], max_megapixels: float, volume: bool) -> list[Document]:
    """The first image of an open FITS file: a document for each plane, or with `volume` one for the cube."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    with fits.open(file, memmap=False, lazy_load_hdus=False) as hdus:
        index = next((index for index, hdu in enumerate(hdus) if hdu.is_image and len(hdu.shape) >= 2), None)
        if index is None:
            raise Refusal("holds no image, only tables, spectra or headers")
        image, offsets = hdus[index], hdus[index].fileinfo()
        check_size((*image.shape, 1), max_megapixels)
        if offsets["datLoc"] + offsets["datSpan"] - _BLOCK_BYTES >= size:
            raise EOFError
        header, image_count = image.header.copy(), sum(bool(hdu.is_image and hdu.shape) for hdu in hdus)
        try:
            data = image.data
        except (TypeError, ValueError) as error:  # astropy raises these when the data ends early.
            raise EOFError from error
        file.seek(0)
        before = file.read(offsets["hdrLoc"])
        file.seek(offsets["datLoc"] + offsets["datSpan"])
        after, last = file.read(), hdus[-1].fileinfo()
        if file.tell() <= last["datLoc"] + last["datSpan"] - _BLOCK_BYTES:
            raise EOFError

    # astropy turns BLANK into NaN, except in unsigned integers.
    blank = header.get("BLANK") if data.dtype.kind != "f" else None
    nodata = float(blank + header.get("BZERO", 0)) if isinstance(blank, int) else None
    hdu_metadata = Hdu(header, data.shape[:-2], before, after, image_count > 1)
    if not data.dtype.isnative:
        data = data.byteswap(inplace=data.flags.writeable).view(data.dtype.newbyteorder())
    depth = data.shape[-hdu_metadata.numbers["Z"]] if "Z" in hdu_metadata.numbers else 1
    cube = as_pixels(data.reshape(-1, depth, *data.shape[-2:], 1))
    axes = significant_axes("TZYXC", cube.shape)
    whole = Document(rearranged(cube, "TZYXC", axes), nodata=nodata, fits=hdu_metadata, axes=axes)
    frames = list(replace(whole, bayer=bayer_pattern(header)).parts("YXC"))
    if any(str(value(header, key)).strip().upper() == "RGB" for key in ("CTYPE3", "COLORSPC")):
        frames = as_colour(frames)
    return [replace(whole, grid=hdu_metadata.grid())] if volume and len(frames) > 1 else frames


def write(file: BinaryIO, documents: Sequence[Document], tiled: bool = False) -> None:
    """Write the documents as one image HDU, between the input's other HDUs. `tiled` compresses it."""
    first = documents[0]
    *leading, height, width, channels = first.pixels.shape
    source = first.fits or Hdu(fits.Header(), (len(documents),) if len(documents) > 1 else tuple(leading))
    if math.prod(source.leading_shape) != len(documents) * math.prod(leading):
        # Only some of the input cube's planes are written, so its shape no longer applies.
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
    for keyword in _STALE_KEYWORDS + ("BAYERPAT",) * (
        first.bayer is None and bayer_pattern(header) is not None
    ):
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

    # astropy writes empty HDUs of one block each in place of those before and after the image, and the
    # input's own bytes then replace them. "silentfix+ignore" tolerates cards that break the standard.
    lead, tail = [fits.PrimaryHDU()] * bool(source.before or tiled), [fits.ImageHDU()] * bool(source.after)
    hdus = fits.HDUList([*lead, image, *tail])
    hdus.writeto(
        buffer := io.BytesIO() if source.before or source.after else file,
        "silentfix+ignore",
        checksum=checksum,
    )
    if isinstance(buffer, io.BytesIO):
        image_bytes = buffer.getbuffer()[_BLOCK_BYTES * bool(source.before) : -_BLOCK_BYTES if tail else None]
        file.writelines([source.before, image_bytes, source.after])


def write_tiled(file: BinaryIO, documents: Sequence[Document]) -> None:
    """Write a losslessly tile-compressed FITS file, for the extension `.fz`."""
    write(file, documents, tiled=True)
