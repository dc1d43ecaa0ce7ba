"""Checking a caller's image and mask, and viewing them with their channels last."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from plejax.core.patterns import repeat_pattern
from plejax.io.document import Document
from plejax.spec.axes import stretched
from plejax.spec.checks import ChannelAxis, channels_last, check_layout
from plejax.spec.mosaic import read_pattern


class CheckedImage(NamedTuple):
    """A caller's image, viewed (not copied) with channels last."""

    values: Real[np.ndarray, "*S C"]
    missing: Bool[np.ndarray, "*S C"]
    """True where the mask is set, or a value is masked or not finite. It is often a broadcast view."""
    channel_axis: int | None = -1
    """Where the caller keeps channels; None if it has none."""


def read_image(
    image: Any, missing: Any, channel_axis: ChannelAxis, allow_empty_channels: bool = False
) -> CheckedImage:
    """Check an image and its mask, and return them with their channels last.

    A channel without any known value raises ValueError, unless `allow_empty_channels` is set.
    """
    values, mask = _as_array(image), None if missing is None else _as_array(missing, "L")
    axis = check_layout(values, mask, channel_axis)
    if np.ma.is_masked(image):
        values = np.ma.masked_array(values, image.mask)
    values = channels_last(values, axis)
    union = find_missing(values, None if mask is None else channels_last(mask, axis, values.ndim - 1))
    empty = [channel for channel in range(union.shape[-1]) if union[..., channel].all()]
    if empty and not allow_empty_channels:
        where = "the image" if len(empty) == union.shape[-1] else f"channel {empty[0]}"
        raise ValueError(f"nothing is known: every pixel of {where} is missing (is the mask inverted?)")
    return CheckedImage(np.asarray(values), np.broadcast_to(union, values.shape), axis)


def find_missing(
    values: Real[np.ndarray, "*S C"], mask: Real[np.ndarray, "*S _"] | None
) -> Bool[np.ndarray, "*_"]:
    """True where `mask` is non-zero, or `values` is not finite or is masked in a masked array.

    The result broadcasts to `values`, and may have axes of length 1 to save memory.
    """
    gaps, plain = [], np.asarray(values)
    if mask is not None:
        if mask.dtype.kind == "f" and np.isnan(mask).any():
            raise ValueError(
                "the mask holds NaN; use True or non-zero for missing pixels and 0 for known ones"
            )
        gaps.append(mask.astype(bool, copy=False))
    if plain.dtype.kind == "f" and not (np.isfinite(plain.min()) and np.isfinite(plain.max())):
        gaps.append(~np.isfinite(plain))
    if np.ma.is_masked(values):
        gaps.append(np.ma.getmaskarray(values))
    return functools.reduce(np.logical_or, gaps) if gaps else np.zeros((1,) * values.ndim, bool)


def read_mosaic(raw: Any, missing: Any, pattern: Any) -> tuple[CheckedImage, Bool[np.ndarray, "h w 3"]]:
    """A mosaic as an RGB image in which two of each pixel's three values are missing.

    Also returns one period of the pattern, which is True for the measured colours.
    """
    shape, cell = _as_array(raw).shape, read_pattern(pattern)
    if len(shape) != 2:
        raise ValueError(f"raw must be a mosaic of shape (H, W), not {shape}")
    mosaic = read_image(raw, missing, None)
    height, width, _ = mosaic.values.shape
    gaps = mosaic.missing | ~repeat_pattern(cell, (range(height), range(width)))
    if gaps.all(axis=(0, 1)).any():
        raise ValueError(
            f"a mosaic of shape {(height, width)} with these known pixels lacks one of the colours"
        )
    return CheckedImage(np.broadcast_to(mosaic.values, gaps.shape), gaps), cell


def missing_in_output(
    original: CheckedImage, size: tuple[int, ...], mosaic: bool
) -> Bool[np.ndarray, "*S C"]:
    """True for the values of a result of this `size` whose input value was missing.

    In a `mosaic`, a pixel counts only if its one measured colour was missing too.
    """
    missing = original.missing
    return stretched(
        np.broadcast_to(missing.all(axis=2, keepdims=True), missing.shape) if mosaic else missing, size
    )


def with_missing_kept(
    image: Real[np.ndarray, "*S C"], original: CheckedImage, mosaic: bool
) -> Real[np.ndarray, "*S C"]:
    """Copy the input's missing values back into the result, in place, for `keep_missing`.

    Returns a masked array, unless all those values are NaN or inf and so mark themselves.
    """
    size = image.shape[:-1]
    values, missing = stretched(original.values, size), missing_in_output(original, size, mosaic)
    np.copyto(image, values, where=missing)
    return np.ma.masked_array(image, missing) if np.isfinite(values[missing]).any() else image


def _as_array(value: Any, palette_mode: str = "RGB") -> np.ndarray:
    """The argument as a NumPy array. A Pillow palette image is first converted to the mode `palette_mode`."""
    if isinstance(value, Document):
        raise TypeError("only a task's own image can be a Document; pass its .image here")
    if getattr(value, "mode", None) in ("P", "PA") and hasattr(value, "getpalette"):
        # The indices of a palette image mean nothing as numbers.
        value = value.convert(palette_mode + "A" * (palette_mode == "RGB" and value.has_transparency_data))
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array
