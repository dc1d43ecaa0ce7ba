"""NPY arrays of (depth, height, width), and then channels."""

import io
from pathlib import Path

import numpy as np

from plejax.io.atomic import write_bytes
from plejax.io.codecs import npy
from plejax.io.picture import Refusal, check_size
from plejax.io.volumes.stack import Stack, in_order, needed_axes, plain_axes, with_axes


def read(path: Path, limit: float) -> Stack:
    def check(shape: tuple[int, ...]) -> None:
        plain_axes(shape)
        check_size(int(np.prod(shape[:3])), limit, int(np.prod(shape[3:])))

    try:
        array = npy.read_array(path, check)
    except EOFError as error:
        raise Refusal("truncated or damaged NPY file") from error
    return Stack(in_order(array, plain_axes(array.shape)))


def check(path: Path, stack: Stack) -> list[str]:
    return stack.beyond(spacing=False) + stack.marks()


def write(path: Path, stack: Stack, overwrite: bool) -> None:
    np.save(file := io.BytesIO(), np.asarray(with_axes(stack.filled(), needed_axes(stack.values, "TZYXC"))))
    write_bytes(path, file.getvalue(), overwrite=overwrite)
