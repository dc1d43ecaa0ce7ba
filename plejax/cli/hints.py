"""Telling the user of an option that is off by default, where it would probably do better."""

import numpy as np

from plejax.io import Document
from plejax.pipeline.requests import Request
from plejax.spec.axes import is_lazy

# The side of a square of missing pixels for which the command mentions --texture.
_LARGE_HOLE = 16


def hint_for(request: Request, document: Document) -> str | None:
    """One line that names such an option for this document; None if there is none."""
    keywords = request.keywords
    if document.is_volume or is_lazy(document.pixels):
        return None
    if request.task == "inpaint" and not keywords.get("texture") and _has_large_hole(document):
        return "a large hole is filled smoothly; --texture would make up texture for it"
    is_cornered = request.task == "zoom" and keywords["align"] is None and not request.zoom(document).centred
    if is_cornered and _is_photograph(document):
        return "--align center would also undo the blur of a camera or a resizer, and not shift the picture"
    return None


def _is_photograph(document: Document) -> bool:
    """Whether it is a JPEG, has a camera's tags, or is in ordinary colour without any coordinates."""
    is_plain_colour = document.channels == 3 and document.pixels.dtype == np.uint8 and not document.grid
    return is_plain_colour or document.lossy or bool(document.exif)


def _has_large_hole(document: Document) -> bool:
    """Whether a picture has a square of missing pixels, on a grid, that is too large for patches to fill."""
    lost = np.asarray(document.missing.all(axis=-1))
    rows, columns = (side // _LARGE_HOLE for side in lost.shape)
    cells = lost[: rows * _LARGE_HOLE, : columns * _LARGE_HOLE].reshape(
        rows, _LARGE_HOLE, columns, _LARGE_HOLE
    )
    return bool(cells.all(axis=(1, 3)).any())
