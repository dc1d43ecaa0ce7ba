"""Blur kernels, to and from images, arrays and text tables."""

from pathlib import Path

import numpy as np
from jaxtyping import Float, Float64

from plejax.io import atomic, files, formats
from plejax.io.codecs import npy
from plejax.io.codecs.table import parse_table
from plejax.io.convert import to_rgb
from plejax.io.document import Document
from plejax.io.errors import MAX_MEGAPIXELS, FilePath, blaming

# The largest file that is read whole as a text table. It holds 1000 x 1000 numbers at full precision.
_MAX_TABLE_BYTES = 64 * 2**20


def read_kernel(
    path: FilePath, *, volume: bool = False, max_megapixels: float = MAX_MEGAPIXELS
) -> Float64[np.ndarray, "*depth rows columns"]:
    """The kernel's weights, not normalised. Colour is averaged, and transparent pixels weigh nothing.

    With `volume`, a file of several frames gives a kernel with three axes. Without it, a NumPy file of four
    axes is a grid of kernels.

    Examples:
        >>> import pathlib, tempfile
        >>> import plejax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plejax.io.write_bytes(path := pathlib.Path(folder, "psf.csv"), b"1,2,1\\n2,4,2\\n1,2,1")
        ...     plejax.io.read_kernel(path)[1].tolist()
        [2.0, 4.0, 2.0]
    """
    with blaming(path := Path(path)):
        if formats.format_of(path) is None:
            if path.stat().st_size > _MAX_TABLE_BYTES:
                raise ValueError("not an image or an array, and too large for a table of numbers")
            return parse_table(path.read_bytes())
        if not volume and formats.extension_of(path) == ".npy" and (grid := _read_grid(path)) is not None:
            return grid
        kernel, *others = files.load(path, max_megapixels, None if volume else False)
        if others:
            raise ValueError(f"holds {len(others) + 1} frames; a picture's kernel is a single image")
        if kernel.is_volume and (kernel.pixels.ndim > 4 or kernel.channels > 1):
            raise ValueError("holds several volumes or channels; a kernel is a single one")
        weights = (to_rgb(kernel) if kernel.cmyk else kernel).pixels.mean(axis=-1, dtype=np.float64)
        if kernel.alpha is None:
            return weights
        # A black stroke on a transparent layer has no weight, so its shape is taken from the alpha alone.
        covered = weights * kernel.alpha
        return covered if covered.any() else kernel.alpha.astype(np.float64)


def _read_grid(path: Path) -> Float64[np.ndarray, "rows columns h w"] | None:
    """The array in a NumPy file, if it has four axes."""
    with path.open("rb") as file:
        shape, dtype = npy.read_header(file)
    if len(shape) != 4 or dtype.kind not in "biuf":
        return None
    return np.load(path, mmap_mode="r").astype(np.float64)


def write_kernel(path: Path, kernel: Float[np.ndarray, "rows columns"], overwrite: bool) -> None:
    """Write a kernel as an image, or as a text table if the extension names no image format.

    A format with floats gets the weights as they are. In any other they are scaled so that the peak is white.
    """
    if (format := formats.named_format(path)) is None:
        separator = "," if formats.extension_of(path) == ".csv" else " "
        table = "".join(separator.join(f"{weight:.8g}" for weight in row) + "\n" for row in kernel)
        return atomic.write_bytes(path, table.encode(), overwrite=overwrite)
    if format.depths is None:
        pixels = kernel.astype(np.float32)
    else:
        pixels = np.rint(kernel / kernel.max() * np.iinfo(format.depths[-1]).max).astype(format.depths[-1])
    files.save(path, [Document.of(pixels)], overwrite)
