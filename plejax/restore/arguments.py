"""Checks on what callers pass. Each failure names its cause, and the remedy if there is one."""

import math
import numbers
from collections.abc import Collection
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

ChannelAxis = int | Literal["auto"] | None

# Past this, a last axis is more likely a volume's or a channels-first image's than channels.
_MOST_AUTO_CHANNELS = 16


class Picture(NamedTuple):
    """A caller's image, viewed (not copied) with channels last."""

    values: Real[np.ndarray, "H W C"]
    missing: Bool[np.ndarray, "H W C"]
    """Often a broadcast view. Covers the mask, non-finite values and a masked array's own mask."""
    channel_axis: int | None
    """Where the caller keeps channels; None for a two-dimensional image."""

    def layout(self, image: Real[np.ndarray, "h w C"]) -> Real[np.ndarray, "..."]:
        """`image` with the caller's axes."""
        return image[..., 0] if self.channel_axis is None else np.moveaxis(image, 2, self.channel_axis)


def distinct_planes(missing: Bool[np.ndarray, "H W C"]) -> Bool[np.ndarray, "H W _"]:
    """A mask without the copies of itself that broadcasting over channels made."""
    return missing[..., :1] if missing.strides[2] == 0 else missing


def check_layout(image: Any, mask: Any, channel_axis: ChannelAxis) -> int | None:
    """Check the dtypes and shapes of two arrays without reading them, and return the channel axis."""
    _check_kind("image", image, "iuf")
    axis = _channel_axis(image.shape, channel_axis)
    if image.size == 0:
        raise ValueError(f"image is empty: its shape is {image.shape}")
    if mask is not None:
        _check_kind("missing", mask, "biuf")
        plane = tuple(side for index, side in enumerate(image.shape) if index != axis)
        single = tuple(1 if index == axis else side for index, side in enumerate(image.shape))
        if mask.shape not in (image.shape, plane, single):
            raise ValueError(f"the mask's shape {mask.shape} does not match the image's shape {image.shape}")
    return axis


def read_picture(image: Any, missing: Any, channel_axis: ChannelAxis) -> Picture:
    """Check an image and its mask."""
    values, mask = _array(image), None if missing is None else _array(missing)
    axis = check_layout(values, mask, channel_axis)

    def channels_last(array: np.ndarray) -> np.ndarray:
        return array[..., None] if array.ndim == 2 else np.moveaxis(array, axis or 0, 2)

    gaps = []
    if mask is not None:
        if mask.dtype.kind == "f" and np.isnan(mask).any():
            raise ValueError(
                "the mask holds NaN; use True or non-zero for missing pixels and 0 for known ones"
            )
        gaps.append(mask.astype(bool, copy=False))
    if values.dtype.kind == "f" and not (np.isfinite(values.min()) and np.isfinite(values.max())):
        gaps.append(~np.isfinite(values))
    if np.ma.is_masked(image):
        gaps.append(np.ma.getmaskarray(image))

    values = channels_last(values)
    union = channels_last(gaps[0]) if gaps else np.zeros((1, 1, 1), bool)
    for gap in gaps[1:]:
        union = union | channels_last(gap)
    empty = [channel for channel in range(union.shape[2]) if union[..., channel].all()]
    if empty:
        where = "the image" if len(empty) == union.shape[2] else f"channel {empty[0]}"
        raise ValueError(f"nothing is known: every pixel of {where} is missing (is the mask inverted?)")
    return Picture(values, np.broadcast_to(union, values.shape), axis)


def _array(value: Any) -> np.ndarray:
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def _check_kind(name: str, array: Any, kinds: str) -> None:
    if array.dtype.kind not in kinds:
        found = f"dtype {array.dtype}" if array.ndim else type(np.asarray(array).item()).__name__
        raise TypeError(f"{name} must be an array of integers or floats, not {found}")


def _channel_axis(shape: tuple[int, ...], axis: ChannelAxis) -> int | None:
    if axis is not None and axis != "auto":
        axis = integer("channel_axis", axis, -3)
        if axis > 2:
            raise ValueError(f"channel_axis {axis} is out of range for an image of shape {shape}")
    if len(shape) == 2:
        return None
    if len(shape) < 2:
        raise ValueError(f"image must have shape (H, W) or (H, W, C), not {shape}")
    if len(shape) > 3 or axis is None:
        raise ValueError(
            f"shape {shape} is a volume or a stack; restore one (H, W) or (H, W, C) image at a time"
        )
    if axis == "auto":
        if shape[2] > _MOST_AUTO_CHANNELS:
            raise ValueError(
                f"shape {shape} looks like a volume, which is not supported; "
                "if one of its axes holds channels, pass channel_axis"
            )
        return 2
    return axis % 3


def read_kernel(psf: Any) -> Float[np.ndarray, "h w"]:
    """Check a blur kernel and scale it to sum to 1."""
    _check_kind("psf", _array(psf), "biuf")
    kernel = np.asarray(psf, np.float64)
    if kernel.ndim != 2 or kernel.size == 0:
        raise ValueError(f"psf must be a non-empty 2-D kernel, not shape {kernel.shape}")
    if not np.isfinite(kernel).all():
        raise ValueError("psf holds NaN or inf")
    if abs(kernel.sum()) <= 1e-6 * np.abs(kernel).sum():
        raise ValueError("psf sums to zero, so it is not a blur: the image's brightness cannot be recovered")
    return kernel / kernel.sum()


def _scalar(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite float that is not negative, and with `positive` not zero either."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    value = float(value)
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    if value < 0 or (positive and value == 0):
        raise ValueError(f"{name} must {'be positive' if positive else 'not be negative'}; got {value:g}")
    return value


def integer(name: str, value: Any, least: int) -> int:
    """A whole number that is at least `least`."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value}")
    return int(float(value))


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
