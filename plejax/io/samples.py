"""Stored samples as arrays: their types, and the names of their axes."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Num, Shaped

from plejax.io.errors import Refusal

Pixels = Num[np.ndarray, "*axes channels"]
Mask = Bool[np.ndarray, "*axes _channels"]
Alpha = Num[np.ndarray, "*axes"]

ALL_AXES = "TZYXC"
"""Time, depth, height, width and channels, in the order that a document has them."""


def as_pixels(samples: Shaped[np.ndarray, "*axes"]) -> Pixels:
    """Decoded samples in native byte order, with a channel axis added if they are 2-D.

    Booleans become 0 and 255. Any other dtype but integers and real floats raises a `Refusal`.
    """
    if samples.dtype.kind == "b":
        samples = np.where(samples, np.uint8(255), np.uint8(0))
    if samples.dtype.kind not in "uif":
        raise Refusal(f"holds {samples.dtype} values; only integers and real numbers are supported")
    samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
    return samples[..., None] if samples.ndim == 2 else samples


def split_alpha(samples: Pixels) -> tuple[Num[np.ndarray, "*axes _"], Alpha | None]:
    """Split an array into its colours and its alpha, which is the last of two or four channels, or None."""
    return (samples[..., :-1], samples[..., -1]) if samples.shape[-1] in (2, 4) else (samples, None)


def opaque(dtype: np.dtype) -> int:
    """The alpha of a fully opaque pixel: 1 for floats, and the dtype's maximum for integers."""
    return 1 if dtype.kind == "f" else int(np.iinfo(dtype).max)


def equals(pixels: Pixels, value: float) -> Mask:
    """True where a sample equals `value`, once that is rounded to the pixels' floating-point precision.

    NumPy does this rounding for a Python float, just as the file's writer did when it stored the value.
    """
    with np.errstate(over="ignore"):
        return pixels == value


def placeholder(shape: tuple[int, ...], dtype: Any) -> Shaped[np.ndarray, "*shape"]:
    """Zeros that take no memory, to stand for values that are yet to be computed."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def rearranged(array: Any, axes: str, wanted: str) -> Any:
    """A view of a NumPy or Dask array, transposed from the named `axes` to the `wanted` ones.

    An axis that is only in `wanted` is added with length 1. One that is only in `axes` must have length 1,
    and is dropped.
    """
    added = [axis for axis in wanted if axis not in axes]
    index = (*(slice(None) if axis in wanted else 0 for axis in axes), *[None] * len(added))
    order = [*(axis for axis in axes if axis in wanted), *added]
    return array[index].transpose(*map(order.index, wanted))


def significant_axes(axes: str, shape: tuple[int, ...]) -> str:
    """The axes of the document for such an array: always "YXC", and T and Z if they are longer than 1."""
    lengths = dict(zip(axes, shape, strict=True))
    return "".join(axis for axis in ALL_AXES if axis in "YXC" or lengths.get(axis, 1) > 1)


def unnamed_axes(shape: tuple[int, ...], volume: bool) -> str:
    """Guess the axes of an array from its shape: "YX" or "YXC", or for a `volume` "ZYX" or "ZYXC"."""
    axes = "ZYXC" if volume else "YXC"
    has_channels = len(shape) == len(axes)
    # More than four channels are accepted only if theirs is the shortest axis, because a stack of slices that
    # was mistaken for channels would be restored into nonsense.
    if len(shape) == len(axes) - 1 or (
        has_channels and (shape[-1] <= 4 or shape[-1] < min(shape[:-1]) + volume)
    ):
        return axes[: len(shape)]
    if volume:
        raise Refusal(
            f"an array of shape {shape} is not a volume: expected (depth, height, width) and then channels"
        )
    raise Refusal(
        f"an array of shape {shape} is not an image: expected (height, width) or (height, width, channels); "
        "if it is a volume, give volume=True"
    )
