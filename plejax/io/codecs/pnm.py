"""PBM, PGM and PPM files. Pillow is not used: it reads only a file's first image, and rescales 12 bits."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from plejax.io.document import Document, stacked
from plejax.io.errors import Refusal, check_size
from plejax.io.samples import as_pixels

# One number of a header, with the white space and comments before it.
_HEADER_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,10})"
# A header: the magic number P1 to P6, the width, the height and, except in a bitmap (P1 and P4), the maxval.
_HEADER = re.compile(rb"P([14])" + 2 * _HEADER_NUMBER + rb"\s|P([2356])" + 3 * _HEADER_NUMBER + rb"\s")
# The white space and comments before a magic number. It matches only if another image follows.
_GAP_BEFORE_IMAGE = re.compile(rb"(?:\s|#[^\r\n]*+)*+(?=P[1-6][\s#])")
# The samples of a text image (P1 to P3): everything up to the next magic number, comments included.
_ASCII_SAMPLES = re.compile(rb"(?:[^#P]++|#[^\r\n]*+)*+")


def read(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    """A document for each image in the file, or with `volume` one that stacks them."""
    with path.open("rb") as file:
        _read_header(file.read(1 << 16), 0, 0, max_megapixels)
    data, start, pixel_count, frames = path.read_bytes(), 0, 0, []
    while following := _GAP_BEFORE_IMAGE.match(data, start):
        magic, width, height, maxval, start = _read_header(data, following.end(), pixel_count, max_megapixels)
        count, dtype = height * width * (3 if magic in (3, 6) else 1), _dtype(maxval)
        if magic <= 3:
            text = _ASCII_SAMPLES.match(data, start)
            assert text
            words = re.sub(rb"#[^\r\n]*", b"", text[0]).split()
            digits = np.frombuffer(b"".join(words), np.uint8)[:count] - ord("0") if magic == 1 else None
            values, start = np.array(words[:count], dtype) if digits is None else digits, text.end()
        else:
            size = height * -(-width // 8) if magic == 4 else count * dtype.itemsize
            if start + size > len(data):
                raise EOFError
            values, start = np.frombuffer(data, dtype, size // dtype.itemsize, start), start + size
            values = np.unpackbits(values.reshape(height, -1), axis=1, count=width) if magic == 4 else values
        if values.size < count:
            raise EOFError
        values, pixel_count = values.reshape(height, width, -1), pixel_count + height * width
        frames.append(Document(as_pixels(values == 0 if magic in (1, 4) else values)).with_white(maxval))
    return [stacked(frames)] if volume else frames


def _read_header(
    data: bytes, start: int, pixels_so_far: int, max_megapixels: float
) -> tuple[int, int, int, int, int]:
    """Parse the header at `start`: its magic number, width, height and maxval, and where it ends.

    `pixels_so_far` counts the file's earlier images, which share `max_megapixels` with this one.
    """
    header = _HEADER.match(data, start)
    magic, width, height, maxval, *_ = [*(int(n) for n in header.groups() if n), 255] if header else [0] * 4
    if header is None or not 0 < maxval < 2**16:
        raise Refusal("the PGM or PPM header is not valid")
    check_size((width * height and pixels_so_far + width * height, 1), max_megapixels)
    return magic, width, height, maxval, header.end()


def write(file: BinaryIO, documents: Sequence[Document]) -> None:
    """Write each picture or slice as a binary PGM or PPM image, one after another."""
    for picture in (frame for document in documents for frame in document.parts("YXC")):
        height, width, channels = picture.pixels.shape
        maxval = picture.maxval or int(np.iinfo(picture.pixels.dtype).max)
        file.write(f"P{5 if channels == 1 else 6}\n{width} {height}\n{maxval}\n".encode())
        file.write(np.minimum(picture.pixels, maxval).astype(_dtype(maxval)).tobytes())


def _dtype(maxval: int) -> np.dtype:
    return np.dtype("u1" if maxval < 256 else ">u2")
