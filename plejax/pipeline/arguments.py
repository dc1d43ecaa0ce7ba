"""A caller's arrays, checked and viewed as the pipeline wants them."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from plejax.core.patterns import bayer_pattern, repeat_pattern
from plejax.io.document import Document
from plejax.spec.axes import repeated
from plejax.spec.checks import ChannelAxis, channels_last, check_layout, choice

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


class Image(NamedTuple):
    """A caller's image, viewed (not copied) with channels last."""

    values: Real[np.ndarray, "*S C"]
    missing: Bool[np.ndarray, "*S C"]
    """Often a broadcast view. Covers the mask, non-finite values and a masked array's own mask."""
    channel_axis: int | None = -1
    """Where the caller keeps channels; None if it has none."""


def read_image(image: Any, missing: Any, channel_axis: ChannelAxis, blanks: bool = False) -> Image:
    """Check an image and its mask. With `blanks`, a channel may be missing altogether."""
    values, mask = _array(image), None if missing is None else _array(missing, "L")
    axis = check_layout(values, mask, channel_axis)
    if np.ma.is_masked(image):
        values = np.ma.masked_array(values, image.mask)
    values = channels_last(values, axis)
    union = find_missing(values, None if mask is None else channels_last(mask, axis, values.ndim - 1))
    empty = [channel for channel in range(union.shape[-1]) if union[..., channel].all()]
    if empty and not blanks:
        where = "the image" if len(empty) == union.shape[-1] else f"channel {empty[0]}"
        raise ValueError(f"nothing is known: every pixel of {where} is missing (is the mask inverted?)")
    return Image(np.asarray(values), np.broadcast_to(union, values.shape), axis)


def find_missing(
    values: Real[np.ndarray, "*S C"], mask: Real[np.ndarray, "*S _"] | None
) -> Bool[np.ndarray, "*_"]:
    """What the mask marks, is not finite, or is masked in a masked array; as small as broadcasting allows."""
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


def read_mosaic(raw: Any, missing: Any, pattern: Any) -> tuple[Image, Bool[np.ndarray, "2 2 3"]]:
    """A Bayer mosaic as an RGB picture with two of three values missing, and its cell."""
    cell = bayer_pattern(
        choice("pattern", pattern.upper() if isinstance(pattern, str) else pattern, BAYER_PATTERNS)
    )
    if np.ndim(raw) != 2:
        raise ValueError(f"raw must be a mosaic of shape (H, W), not {np.shape(raw)}")
    mosaic = read_image(raw, missing, None)
    height, width, _ = mosaic.values.shape
    gaps = mosaic.missing | ~repeat_pattern(cell, (range(height), range(width)))
    if gaps.all(axis=(0, 1)).any():
        raise ValueError(
            f"a mosaic of shape {(height, width)} with these known pixels lacks one of the colours"
        )
    return Image(np.broadcast_to(mosaic.values, gaps.shape), gaps), cell


def gaps_in_output(original: Image, factor: tuple[int, ...], mosaic: bool) -> Bool[np.ndarray, "*S C"]:
    """The values of the result that stand for missing ones."""
    missing = original.missing
    return repeated(
        np.broadcast_to(missing.all(axis=2, keepdims=True), missing.shape) if mosaic else missing, factor
    )


def with_gaps(
    image: Real[np.ndarray, "*S C"], original: Image, factor: tuple[int, ...], mosaic: bool
) -> Real[np.ndarray, "*S C"]:
    """The result, with what the input held wherever it was missing; masked there, unless that is all NaN."""
    values, missing = repeated(original.values, factor), gaps_in_output(original, factor, mosaic)
    np.copyto(image, values, where=missing)
    return np.ma.masked_array(image, missing) if np.isfinite(values[missing]).any() else image


def _array(value: Any, palette: str = "RGB") -> np.ndarray:
    if isinstance(value, Document):
        raise TypeError("only a task's own image can be a Document; pass its .image here")
    if getattr(value, "mode", None) in ("P", "PA") and hasattr(value, "getpalette"):
        # A Pillow image of indices, which mean nothing as numbers.
        value = value.convert(palette + "A" * (palette == "RGB" and value.has_transparency_data))
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array
