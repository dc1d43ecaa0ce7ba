"""NumPy's own format. Nothing is ever unpickled."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from plejax.io.document import Document
from plejax.io.errors import Refusal, check_size
from plejax.io.samples import as_pixels, placeholder, rearranged, unnamed_axes


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and dtype of the array that follows."""
    is_version_1 = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(file)
    return shape, dtype


def read(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    """The array as one document. Its dtype and size are checked from the header before it is loaded."""
    with path.open("rb") as file:
        shape, dtype = read_header(file)
        if dtype.hasobject:
            raise Refusal("holds pickled Python objects, which are never loaded; save a numeric array")
        stored_axes = "X" if len(shape) == 1 else unnamed_axes(shape, volume and len(shape) > 2)
        axes = "ZYXC" if "Z" in stored_axes else "YXC"
        check_size(rearranged(placeholder(shape, bool), stored_axes, axes).shape, max_megapixels)
        if path.stat().st_size - file.tell() < math.prod(shape) * dtype.itemsize:
            raise EOFError
        file.seek(0)
        array = npy.read_array(file, allow_pickle=False)
    return [Document(as_pixels(rearranged(array, stored_axes, axes)), axes=axes)]


def write(file: BinaryIO, documents: Sequence[Document]) -> None:
    np.save(file, documents[0].samples(), allow_pickle=False)
