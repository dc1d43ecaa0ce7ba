"""Reading a blur kernel from an image, an array or a text table."""

from pathlib import Path

import numpy as np
from jaxtyping import Float64

from plejax.io import formats
from plejax.io.codecs.table import parse_table
from plejax.io.convert import to_rgb
from plejax.io.picture import MAX_MEGAPIXELS, FilePath, blaming

# Room for 1000 x 1000 numbers at full precision.
_MAX_TABLE_BYTES = 64 * 2**20


def read_kernel(
    path: FilePath, *, max_megapixels: float = MAX_MEGAPIXELS
) -> Float64[np.ndarray, "rows columns"]:
    """The kernel's weights, not normalised. Colour is averaged, and transparent pixels weigh nothing."""
    with blaming(path := Path(path)):
        if formats.format_of(path) is None:
            if path.stat().st_size > _MAX_TABLE_BYTES:
                raise ValueError("not an image or an array, and too large for a table of numbers")
            return parse_table(path.read_bytes())
        picture, *others = formats.read(path, max_megapixels)
        if others:
            raise ValueError(f"holds {len(others) + 1} frames; a kernel is a single image")
        weights = (to_rgb(picture) if picture.cmyk else picture).pixels.mean(axis=2, dtype=np.float64)
        if picture.alpha is None:
            return weights
        # A stroke of black on a transparent layer has its shape in the alpha alone.
        covered = weights * picture.alpha
        return covered if covered.any() else picture.alpha.astype(np.float64)
