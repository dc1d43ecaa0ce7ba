"""PGM and PPM. Pillow would rescale 12-bit samples and reduce 16-bit colour to 8 bits."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from plejax.io.picture import Picture, Refusal, as_pixels, cast, check_size

_HEADER = re.compile(rb"P([2356])" + 3 * rb"(?:\s|#[^\r\n]*+)++(\d{1,10})" + rb"\s")
_MAX_HEADER_BYTES = 1 << 16


def read(path: Path, limit: float) -> list[Picture]:
    with path.open("rb") as file:
        header = _HEADER.match(file.read(_MAX_HEADER_BYTES))
        if header is None or not 0 < int(header[4]) < 2**16:
            raise Refusal("the PGM or PPM header is not valid")
        kind, width, height, maxval = map(int, header.groups())
        check_size(width * height, limit)
        file.seek(header.end())
        body = file.read()

    count = height * width * (3 if kind in (3, 6) else 1)
    dtype = _dtype(maxval)
    if kind in (2, 3):
        values = np.array(re.sub(rb"#[^\r\n]*", b"", body).split()[:count], dtype)
    else:
        values = np.frombuffer(body, dtype, min(count, len(body) // dtype.itemsize))
    if values.size < count:
        raise EOFError
    pixels = as_pixels(values.reshape(height, width, -1))
    if maxval <= 255:
        return [Picture(pixels if maxval == 255 else cast(pixels * (255 / maxval), dtype))]
    return [Picture(pixels, maxval=maxval)]


def encode(frames: Sequence[Picture]) -> bytes:
    (picture,) = frames
    height, width, channels = picture.pixels.shape
    maxval = picture.maxval or int(np.iinfo(picture.pixels.dtype).max)
    header = f"P{5 if channels == 1 else 6}\n{width} {height}\n{maxval}\n"
    return header.encode() + np.minimum(picture.pixels, maxval).astype(_dtype(maxval)).tobytes()


def _dtype(maxval: int) -> np.dtype:
    return np.dtype("u1" if maxval < 256 else ">u2")
