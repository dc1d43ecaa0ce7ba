"""PNG. libpng handles the pixels, because Pillow reduces 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import putchunk

from plejax.io.document import Document
from plejax.io.errors import Refusal, check_size
from plejax.io.grid import Resolution
from plejax.io.metadata import exif
from plejax.io.samples import as_pixels, split_alpha

_END_OF_HEADER = 33
_INCH = 0.0254
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_PLAIN_XMP = b"XML:com.adobe.xmp\0\0"  # the keyword, and the flag that says it is not compressed
_MAX_PROFILE_BYTES = 1 << 26


def read(path: Path, limit: float, volume: bool) -> list[Document]:
    with path.open("rb") as file:
        width, height = struct.unpack_from(">II", file.read(_END_OF_HEADER), 16)
    check_size((height, width, 1), limit)
    data = path.read_bytes()
    every = _chunks(data)
    chunks = dict(every)
    if b"acTL" in chunks:
        raise Refusal("animations are not supported; save the frames as a multi-page TIFF")
    pixels, alpha = split_alpha(as_pixels(imagecodecs.png_decode(data)))
    picture = Document(
        pixels,
        alpha,
        icc=_profile(bytes(chunks.get(b"iCCP", b""))),
        resolution=_resolution(bytes(chunks.get(b"pHYs", b""))),
        png_chunks=tuple(
            (name, bytes(body)) for name, body in every if name in _COLOUR_CHUNKS + _TEXT_CHUNKS
        ),
        unit=255 / (2 ** data[24] - 1) if data[24] < 8 and data[25] == 0 else 1.0,
    )
    return [picture.with_exif(bytes(chunks.get(b"eXIf", b"")))]


def write(file: BinaryIO, frames: Sequence[Document]) -> None:
    (picture,) = frames
    chunks = {name: body for name, body in picture.png_chunks if name in _COLOUR_CHUNKS}
    if picture.icc:
        chunks.pop(b"sRGB", None)  # the standard allows only one of the two
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.icc)
    if picture.resolution:
        x, y, absolute = picture.resolution
        if absolute:
            x, y = x / _INCH, y / _INCH
        elif not (x.is_integer() and y.is_integer()):
            x, y = 1e6 * x / max(x, y), 1e6 * y / max(x, y)  # only the ratio has a meaning
        chunks[b"pHYs"] = struct.pack(">IIB", *(min(round(n), 2**31 - 1) for n in (x, y)), absolute)
    if picture.exif and (block := exif.to_write(picture.exif, picture.pixels.shape, picture.resolution)):
        chunks[b"eXIf"] = block.removeprefix(exif.PREFIX)

    plain = imagecodecs.png_encode(np.ascontiguousarray(picture.samples()))
    file.write(plain[:_END_OF_HEADER])
    for name, body in (*chunks.items(), *(chunk for chunk in picture.png_chunks if chunk[0] in _TEXT_CHUNKS)):
        putchunk(file, name, exif.without_geometry(body) if body.startswith(_PLAIN_XMP) else body)
    file.write(plain[_END_OF_HEADER:])


def _chunks(data: bytes) -> list[tuple[bytes, memoryview]]:
    chunks, start = [], 8
    while start + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, start)
        chunks.append((name, memoryview(data)[start + 8 : start + 8 + length]))
        if name == b"IEND":
            return chunks
        start += length + 12
    raise EOFError


def _profile(chunk: bytes) -> bytes | None:
    with suppress(zlib.error):
        inflater = zlib.decompressobj()
        profile = inflater.decompress(chunk.partition(b"\0")[2][1:], _MAX_PROFILE_BYTES)
        if inflater.eof:
            return profile
    return None


def _resolution(chunk: bytes) -> Resolution | None:
    if len(chunk) != 9:
        return None
    x, y, per_metre = struct.unpack(">IIB", chunk)
    return Resolution.if_valid(x * _INCH, y * _INCH) if per_metre else Resolution.if_valid(x, y, False)
