"""Stored samples as arrays: their types, and the names of their axes."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Num, Shaped

from plejax.io.errors import Refusal

Pixels = Num[np.ndarray, "*axes channels"]
Mask = Bool[np.ndarray, "*axes _channels"]
Alpha = Num[np.ndarray, "*axes"]

AXES = "TZYXC"
"""Time, depth, height, width and channels, in the order that a document has them."""


def as_pixels(samples: Shaped[np.ndarray, "*axes"]) -> Pixels:
    """Give decoded samples the machine's byte order, and a plane a channel axis. Bits become 0 and 255."""
    if samples.dtype.kind == "b":
        samples = np.where(samples, np.uint8(255), np.uint8(0))
    if samples.dtype.kind not in "uif":
        raise Refusal(f"holds {samples.dtype} values; only integers and real numbers are supported")
    samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
    return samples[..., None] if samples.ndim == 2 else samples


def split_alpha(samples: Pixels) -> tuple[Num[np.ndarray, "*axes _"], Alpha | None]:
    """Separate gray + alpha or RGB + alpha; anything else has no alpha."""
    return (samples[..., :-1], samples[..., -1]) if samples.shape[-1] in (2, 4) else (samples, None)


def opaque(dtype: np.dtype) -> int:
    """The alpha of a pixel that hides what lies behind it."""
    return 1 if dtype.kind == "f" else int(np.iinfo(dtype).max)


def cast(values: Num[np.ndarray, "*shape"], dtype: np.dtype) -> Num[np.ndarray, "*shape"]:
    """Convert to `dtype`, rounding and saturating for integers."""
    if dtype.kind != "f":
        values = np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def equals(pixels: Pixels, value: float) -> Mask:
    """NumPy rounds a Python float to the pixels' precision, as the file's writer did."""
    with np.errstate(over="ignore"):
        return pixels == value


def placeholder(shape: tuple[int, ...], dtype: Any) -> Shaped[np.ndarray, "*shape"]:
    """Zeros that take no memory, to stand for values that are yet to be computed."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def rearranged(array: Any, axes: str, wanted: str) -> Any:
    """A view of a NumPy or Dask array with the `wanted` axes. Those that come or go have length 1."""
    added = [axis for axis in wanted if axis not in axes]
    index = (*(slice(None) if axis in wanted else 0 for axis in axes), *[None] * len(added))
    order = [*(axis for axis in axes if axis in wanted), *added]
    return array[index].transpose(*map(order.index, wanted))


def significant_axes(axes: str, shape: tuple[int, ...]) -> str:
    """The axes of a document that holds such an array. A single slice is no depth, and one moment no time."""
    lengths = dict(zip(axes, shape, strict=True))
    return "".join(axis for axis in AXES if axis in "YXC" or lengths.get(axis, 1) > 1)


def unnamed_axes(shape: tuple[int, ...], volume: bool) -> str:
    """What the axes are taken to be in an array that does not name them."""
    axes = "ZYXC" if volume else "YXC"
    has_channels = len(shape) == len(axes)
    # A stack that was taken for colours would be restored into nonsense.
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
