"""FITS. The first image is restored, plane by plane; its header and the other HDUs are carried along."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits

from plejax.io.picture import FitsSource, Picture, Refusal, as_pixels, check_size

# These describe the stored numbers of the input and would be false of the output.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


def read(path: Path, limit: float) -> list[Picture]:
    with path.open("rb") as file, fits.open(file, memmap=False, lazy_load_hdus=False) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2]
        if not images:
            raise Refusal("holds no image, only tables, spectra or headers")
        check_size(sum(math.prod(hdu.shape) for hdu in images), limit)
        image, index = images[0], hdus.index(images[0])
        header = image.header.copy()
        try:
            data = image.data
            others = [hdu.copy() for hdu in hdus if hdu is not image]
        except (TypeError, ValueError) as error:  # astropy's ways to say that the data ends early
            raise EOFError from error

    # astropy turns BLANK into NaN, except in unsigned integers.
    blank = header.get("BLANK") if data.dtype.kind != "f" else None
    nodata = float(blank + header.get("BZERO", 0)) if isinstance(blank, int) else None
    source = FitsSource(header, data.shape[:-2], tuple(others[:index]), tuple(others[index:]))
    planes = data.reshape(-1, *data.shape[-2:])
    return [Picture(as_pixels(plane), nodata=nodata, fits=source) for plane in planes]


def encode(frames: Sequence[Picture]) -> bytes:
    stack = () if len(frames) == 1 else (len(frames),)
    source = frames[0].fits or FitsSource(fits.Header(), stack, (), ())
    height, width, channels = frames[0].pixels.shape
    # Colour becomes the third axis, which is where astronomy software looks for it.
    shape = (*source.leading_shape, *([channels] if channels > 1 else []), height, width)
    data = np.stack([np.moveaxis(frame.pixels, 2, 0) for frame in frames]).reshape(shape)
    if data.dtype == np.float16:
        data = data.astype(np.float32)

    header = source.header.copy()
    checksum = "CHECKSUM" in header
    for keyword in _STALE + (("BAYERPAT",) if channels > 1 else ()):
        header.remove(keyword, ignore_missing=True, remove_all=True)
    image = (fits.ImageHDU if source.before else fits.PrimaryHDU)(data, header)
    file = io.BytesIO()
    # Instruments write cards that break the standard; they should not cost the result.
    hdus = fits.HDUList([*source.before, image, *source.after])
    hdus.writeto(file, output_verify="silentfix+ignore", checksum=checksum)
    return file.getvalue()
