"""Adding EXIF to a TIFF.

tifffile refuses the tags that point to EXIF's directories. So it writes a stand-in for each, whose number is
one less and which therefore sorts alike. The directories are appended, and the stand-ins then point to them.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from io import SEEK_END, BytesIO
from typing import BinaryIO

import tifffile
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from plejax.io.document import Document
from plejax.io.metadata import exif
from plejax.io.metadata.tiff import Tag


@contextmanager
def adding(file: BinaryIO, picture: Document) -> Iterator[tuple[BinaryIO, list[Tag]]]:
    """Yield the stream to write the TIFF to, and tags for its first page. The file is complete afterwards."""
    tags = (
        exif.read_from_block(exif.to_write(picture.exif, picture.pixels.shape, None)) if picture.exif else {}
    )
    directories = {pointer: tags.pop(pointer) for pointer in exif.DIRECTORIES if pointer in tags}
    texts: list[Tag] = [
        (code, "s", 0, text, False) for code, text in tags.items() if isinstance(text, str | bytes)
    ]
    if not directories:
        yield file, texts
        return
    yield (buffer := BytesIO()), texts + [(pointer - 1, "I", 1, 0, False) for pointer in directories]

    header = bytes(buffer.getbuffer()[:16])
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as written:
        order, is_big = written.byteorder, written.is_bigtiff
        stand_ins = [written.pages.first.tags[pointer - 1] for pointer in directories]
    for stand_in, (pointer, values) in zip(stand_ins, directories.items(), strict=True):
        directory = ImageFileDirectory_v2(header[: 16 if is_big else 8], group=pointer)
        directory.update(values)
        buffer.write(bytes(buffer.seek(0, SEEK_END) % 2))  # A directory starts at an even offset.
        offset = buffer.tell()
        buffer.write(directory.tobytes(offset))
        buffer.seek(stand_in.offset)
        kind, layout = (tifffile.DATATYPE.LONG8, "HHQQ") if is_big else (tifffile.DATATYPE.LONG, "HHII")
        buffer.write(struct.pack(order + layout, pointer, kind, 1, offset))
    file.write(buffer.getbuffer())
