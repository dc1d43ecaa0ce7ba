"""NumPy's own format. Nothing is ever unpickled."""

import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from plejax.io.picture import Picture, Refusal, as_pixels, check_size


def read(path: Path, limit: float) -> list[Picture]:
    def check(shape: tuple[int, ...]) -> None:
        height, width, channels = _axes(shape)
        check_size(height * width, limit, channels)

    array = read_array(path, check)
    return [Picture(as_pixels(array.reshape(_axes(array.shape))))]


def read_array(path: Path, check: Callable[[tuple[int, ...]], None]) -> np.ndarray:
    """The array, once `check` has passed its shape and the file has proved long enough."""
    with path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise Refusal("holds pickled Python objects, which are never loaded; save a numeric array")
        check(shape)
        if path.stat().st_size - file.tell() < math.prod(shape) * dtype.itemsize:
            raise EOFError
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def encode(frames: Sequence[Picture]) -> bytes:
    file = io.BytesIO()
    np.save(file, frames[0].samples(), allow_pickle=False)
    return file.getvalue()


def _axes(shape: tuple[int, ...]) -> tuple[int, int, int]:
    match shape:
        case (width,):
            return 1, width, 1
        case (height, width):
            return height, width, 1
        # The format does not name its axes, and a stack taken for colours would be restored into nonsense.
        case (height, width, channels) if channels <= 4 or channels < min(height, width):
            return height, width, channels
    raise Refusal(
        f"an array of shape {shape} is not an image: expected (height, width) or (height, width, channels); "
        "if it is a volume, give --volume"
    )
