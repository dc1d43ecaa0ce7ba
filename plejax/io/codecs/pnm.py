"""PBM, PGM and PPM, with any number of images. Pillow would read only the first, and rescale 12 bits."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from plejax.io.document import Document, stacked
from plejax.io.errors import Refusal, check_size
from plejax.io.samples import as_pixels

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,10})"
_HEADER = re.compile(rb"P([14])" + 2 * _NUMBER + rb"\s|P([2356])" + 3 * _NUMBER + rb"\s")
_NEXT = re.compile(rb"(?:\s|#[^\r\n]*+)*+(?=P[1-6][\s#])")
_TEXT = re.compile(rb"(?:[^#P]++|#[^\r\n]*+)*+")


def read(path: Path, limit: float, volume: bool) -> list[Document]:
    with path.open("rb") as file:
        _header(file.read(1 << 16), 0, 0, limit)
    data, start, pixels, frames = path.read_bytes(), 0, 0, []
    while following := _NEXT.match(data, start):
        kind, width, height, maxval, start = _header(data, following.end(), pixels, limit)
        count, dtype = height * width * (3 if kind in (3, 6) else 1), _dtype(maxval)
        if kind <= 3:
            text = _TEXT.match(data, start)
            assert text
            words = re.sub(rb"#[^\r\n]*", b"", text[0]).split()
            digits = np.frombuffer(b"".join(words), np.uint8)[:count] - ord("0") if kind == 1 else None
            values, start = np.array(words[:count], dtype) if digits is None else digits, text.end()
        else:
            size = height * -(-width // 8) if kind == 4 else count * dtype.itemsize
            if start + size > len(data):
                raise EOFError
            values, start = np.frombuffer(data, dtype, size // dtype.itemsize, start), start + size
            values = np.unpackbits(values.reshape(height, -1), axis=1, count=width) if kind == 4 else values
        if values.size < count:
            raise EOFError
        values, pixels = values.reshape(height, width, -1), pixels + height * width
        frames.append(Document(as_pixels(values == 0 if kind in (1, 4) else values)).with_white(maxval))
    return [stacked(frames)] if volume else frames


def _header(data: bytes, start: int, pixels: int, limit: float) -> tuple[int, int, int, int, int]:
    """The kind, width, height and white of the image at `start`, and where its samples begin."""
    header = _HEADER.match(data, start)
    kind, width, height, maxval, *_ = [*(int(n) for n in header.groups() if n), 255] if header else [0] * 4
    if header is None or not 0 < maxval < 2**16:
        raise Refusal("the PGM or PPM header is not valid")
    check_size((width * height and pixels + width * height, 1), limit)
    return kind, width, height, maxval, header.end()


def write(file: BinaryIO, documents: Sequence[Document]) -> None:
    for picture in (frame for document in documents for frame in document.parts("YXC")):
        height, width, channels = picture.pixels.shape
        maxval = picture.maxval or int(np.iinfo(picture.pixels.dtype).max)
        file.write(f"P{5 if channels == 1 else 6}\n{width} {height}\n{maxval}\n".encode())
        file.write(np.minimum(picture.pixels, maxval).astype(_dtype(maxval)).tobytes())


def _dtype(maxval: int) -> np.dtype:
    return np.dtype("u1" if maxval < 256 else ">u2")
