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

# The length of the signature and the IHDR chunk, after which the metadata chunks are inserted.
_HEADER_BYTES = 33
# PNG states its resolution per metre, and `Resolution` per inch.
_METRES_PER_INCH = 0.0254
# The chunks that describe the colour space, which are copied to a PNG output.
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
# The chunks that hold text, which are copied to a PNG output.
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
# How a text chunk with uncompressed XMP begins: the keyword, and a compression flag of 0. Its copies of the
# size and orientation are removed on writing.
_UNCOMPRESSED_XMP_PREFIX = b"XML:com.adobe.xmp\0\0"
# The most that an ICC profile may decompress to, so that a small chunk cannot exhaust the memory.
_MAX_PROFILE_BYTES = 1 << 26


def read(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    """The file's picture as one document, turned upright by its EXIF orientation."""
    with path.open("rb") as file:
        width, height = struct.unpack_from(">II", file.read(_HEADER_BYTES), 16)
    check_size((height, width, 1), max_megapixels)
    data = path.read_bytes()
    all_chunks = _chunks(data)
    chunks = dict(all_chunks)
    if b"acTL" in chunks:
        raise Refusal("animations are not supported; save the frames as a multi-page TIFF")
    pixels, alpha = split_alpha(as_pixels(imagecodecs.png_decode(data)))
    picture = Document(
        pixels,
        alpha,
        icc=_profile(bytes(chunks.get(b"iCCP", b""))),
        resolution=_resolution(bytes(chunks.get(b"pHYs", b""))),
        png_chunks=tuple(
            (name, bytes(body)) for name, body in all_chunks if name in _COLOUR_CHUNKS + _TEXT_CHUNKS
        ),
        # Bytes 24 and 25 are the bit depth and the colour type. libpng scales gray of under 8 bits to 8.
        unit=255 / (2 ** data[24] - 1) if data[24] < 8 and data[25] == 0 else 1.0,
    )
    return [picture.with_exif(bytes(chunks.get(b"eXIf", b"")))]


def write(file: BinaryIO, frames: Sequence[Document]) -> None:
    """Encode the pixels with libpng, and insert the metadata chunks after the header."""
    (picture,) = frames
    chunks = {name: body for name, body in picture.png_chunks if name in _COLOUR_CHUNKS}
    if picture.icc:
        chunks.pop(b"sRGB", None)  # The standard allows an sRGB chunk or an ICC profile, but not both.
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(picture.icc)
    if picture.resolution:
        x, y, absolute = picture.resolution
        if absolute:
            x, y = x / _METRES_PER_INCH, y / _METRES_PER_INCH
        elif not (x.is_integer() and y.is_integer()):
            # The chunk holds integers, and without a unit only their ratio matters.
            x, y = 1e6 * x / max(x, y), 1e6 * y / max(x, y)
        chunks[b"pHYs"] = struct.pack(">IIB", *(min(round(n), 2**31 - 1) for n in (x, y)), absolute)
    if picture.exif and (block := exif.to_write(picture.exif, picture.pixels.shape, picture.resolution)):
        chunks[b"eXIf"] = block.removeprefix(exif.PREFIX)

    plain = imagecodecs.png_encode(np.ascontiguousarray(picture.samples()))
    file.write(plain[:_HEADER_BYTES])
    for name, body in (*chunks.items(), *(chunk for chunk in picture.png_chunks if chunk[0] in _TEXT_CHUNKS)):
        putchunk(
            file, name, exif.without_geometry(body) if body.startswith(_UNCOMPRESSED_XMP_PREFIX) else body
        )
    file.write(plain[_HEADER_BYTES:])


def _chunks(data: bytes) -> list[tuple[bytes, memoryview]]:
    """The name and the body of each chunk, in order. Raises EOFError if the file ends before IEND."""
    chunks, start = [], 8
    while start + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, start)
        chunks.append((name, memoryview(data)[start + 8 : start + 8 + length]))
        if name == b"IEND":
            return chunks
        start += length + 12
    raise EOFError


def _profile(chunk: bytes) -> bytes | None:
    """The ICC profile in the body of an iCCP chunk; None if it is empty, damaged or too large."""
    with suppress(zlib.error):
        inflater = zlib.decompressobj()
        profile = inflater.decompress(chunk.partition(b"\0")[2][1:], _MAX_PROFILE_BYTES)
        if inflater.eof:
            return profile
    return None


def _resolution(chunk: bytes) -> Resolution | None:
    """The resolution in the body of a pHYs chunk; None if it is empty or not valid."""
    if len(chunk) != 9:
        return None
    x, y, per_metre = struct.unpack(">IIB", chunk)
    return (
        Resolution.if_valid(x * _METRES_PER_INCH, y * _METRES_PER_INCH)
        if per_metre
        else Resolution.if_valid(x, y, False)
    )
