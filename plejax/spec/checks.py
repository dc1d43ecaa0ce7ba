"""Checks on single arguments. Each failure names its cause, and the remedy if there is one."""

import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any, Literal

ChannelAxis = int | Literal["auto"] | None

# With channel_axis="auto", a last axis that is longer than this is refused: it more likely belongs to a
# volume or a channels-first image than holds channels.
_MAX_AUTO_CHANNELS = 16


class InputWarning(UserWarning):
    """Something that the caller should know about an input that could be used all the same."""


def warn(message: str) -> None:
    """Issue an `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=3)


def _scalar(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """Check that `value` is a finite number, at least 0 or with `positive` above 0; return it as a float."""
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
    """Check that `value` is a whole number of at least `least`, and return it as an int."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value}")
    return int(float(value))


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Check that `value` is one of `choices`, and return it."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def integers(name: str, value: Any, least: int, axes: int) -> tuple[int, ...]:
    """Check one whole number, or one for each axis, as `integer` does. Returns one for each axis."""
    return tuple(integer(name, part, least) for part in each_axis(name, value, axes))


def each_axis(name: str, value: Any, axes: int) -> list[Any]:
    """A list of `axes` values: a single value repeated, or a sequence whose length is checked."""
    if not (isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0):
        return [value] * axes
    if len(value) != axes:
        raise ValueError(f"{name} must have one value for each of the {axes} axes, not {len(value)}")
    return list(value)


def check_layout(image: Any, mask: Any, channel_axis: ChannelAxis) -> int | None:
    """Check the dtypes and shapes of two arrays without reading them, and return the channel axis."""
    check_kind("image", image, "iuf")
    axis = _channel_axis(image.shape, channel_axis)
    if image.size == 0:
        raise ValueError(f"image is empty: its shape is {image.shape}")
    if mask is not None:
        check_kind("missing", mask, "biuf")
        plane = tuple(side for index, side in enumerate(image.shape) if index != axis)
        single = tuple(1 if index == axis else side for index, side in enumerate(image.shape))
        if mask.shape not in (image.shape, plane, single):
            raise ValueError(f"the mask's shape {mask.shape} does not match the image's shape {image.shape}")
    return axis


def check_volume(values: Any, allowed: bool, spacing: Any) -> tuple[float, ...] | None:
    """Check the arguments that concern volumes, and return the voxels' sides if `spacing` gives them.

    `values` has its channels last. `allowed` says whether the preset can restore a volume.
    """
    if values.ndim == 3:
        if spacing is not None:
            raise ValueError("spacing is for volumes; mark one with channel_axis=None")
        return None
    if not allowed:
        raise ValueError("the paper's bases are two-dimensional; use another preset for a volume")
    if spacing is None:
        return None
    return tuple(number("spacing", side, positive=True) for side in each_axis("spacing", spacing, 3))


def channels_last(array: Any, axis: int | None, axes: int | None = None) -> Any:
    """A view of an array, from any array library, with its channel axis `axis` moved to the end.

    A channel axis of length 1 is added if `axis` is None, or if the array has only the `axes` spatial axes,
    as a mask may.
    """
    if axis is None or array.ndim == axes:
        return array[..., None]
    return array.transpose(*(index for index in range(array.ndim) if index != axis), axis)


def callers_layout(image: Any, axis: int | None) -> Any:
    """The reverse of `channels_last`."""
    order = list(range(image.ndim - 1))
    order.insert((axis or 0) % image.ndim, len(order))
    return image[..., 0] if axis is None else image.transpose(*order)


def check_kind(name: str, array: Any, kinds: str) -> None:
    """Raise a `TypeError` unless the array's `dtype.kind` is one of the letters in `kinds`."""
    if array.dtype.kind not in kinds:
        found = f"dtype {array.dtype}" if array.ndim else type(array.item()).__name__
        raise TypeError(f"{name} must be an array of integers or floats, not {found}")


def _channel_axis(shape: tuple[int, ...], axis: ChannelAxis) -> int | None:
    """The non-negative index of the channel axis, or None if there is none. Ambiguous shapes are refused."""
    rank = max(len(shape), 3)
    if axis is not None and axis != "auto":
        axis = integer("channel_axis", axis, -rank)
        if axis >= rank:
            raise ValueError(f"channel_axis {axis} is out of range for an image of shape {shape}")
    if len(shape) == 2 or (len(shape) == 3 and axis is None):
        return None
    if len(shape) < 2:
        raise ValueError(f"image must have shape (H, W) or (H, W, C), not {shape}")
    if len(shape) > 4 or axis is None:
        raise ValueError(f"shape {shape} has too many axes for a volume; restore one volume at a time")
    if axis != "auto":
        return axis % rank
    if len(shape) == 4:
        raise ValueError(f"if shape {shape} is a volume with channels, pass their axis as channel_axis")
    if shape[2] > _MAX_AUTO_CHANNELS:
        raise ValueError(
            f"shape {shape} looks like a volume; pass channel_axis=None if it is one, "
            "or the axis that holds its channels if it is not"
        )
    return 2
