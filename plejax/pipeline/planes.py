"""The pixels of a document as the arrays that the tasks take, and back."""

import io
from typing import Any

import numpy as np

from plejax.io.document import Document, as_image
from plejax.io.samples import Mask, Pixels
from plejax.spec.axes import is_lazy
from plejax.spec.checks import ChannelAxis


def bayer_planes(mosaic: np.ndarray) -> np.ndarray:
    """A mosaic's four positions as the channels of a picture of half the size."""
    height, width, _ = mosaic.shape
    even = np.pad(mosaic[..., 0], ((0, height % 2), (0, width % 2)), "reflect")
    return even.reshape(len(even) // 2, 2, -1, 2).swapaxes(1, 2).reshape(len(even) // 2, -1, 4)


def mosaic_from_planes(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `bayer_planes`: the four channels interleaved into a mosaic of this shape."""
    rows = planes.reshape(len(planes), -1, 2, 2).swapaxes(1, 2)
    return rows.reshape(2 * len(planes), -1, 1)[: shape[0], : shape[1]]


def array_and_axis(pixels: Pixels, missing: Mask | None) -> tuple[Any, dict[str, Any]]:
    """An image as the tasks take it, and the keyword that tells them where its channels are."""
    image = as_image(pixels, missing)
    return image, {"channel_axis": -1 if image.ndim == pixels.ndim else None} if image.ndim > 2 else {}


def as_pixels(array: Any, ndim: int) -> Pixels:
    """A task's result as an unmasked array with `ndim` axes, the last of which is its channels."""
    array = array.map_blocks(np.asarray, dtype=array.dtype) if is_lazy(array) else np.asarray(array)
    return array if array.ndim == ndim else array[..., None]


def first_image(document: Document) -> tuple[Any, ChannelAxis, io.BytesIO | None]:
    """A document's first picture or volume as the tasks take it, its channel axis, and its JPEG file, if any.

    A Bayer mosaic is given as its four planes, as it is denoised.
    """
    first = next(document.parts(document.image_axes + "C"))
    pixels, missing = first.pixels, first.missing if first.may_be_missing else None
    if first.bayer and min(pixels.shape[:2]) > 1:
        pixels, missing = bayer_planes(pixels), None if missing is None else bayer_planes(missing)
    image, axis_keyword = array_and_axis(pixels, missing)
    return (
        image,
        axis_keyword.get("channel_axis", "auto"),
        None if first.jpeg is None else io.BytesIO(first.jpeg),
    )
