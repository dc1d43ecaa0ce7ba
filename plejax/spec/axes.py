"""Handling the axes of a picture or a volume alike. Arrays have their channels last."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

Size = int | tuple[int, ...]
"""One number for all axes, or one for each."""


def is_lazy(array: Any) -> bool:
    """Whether this is a Dask array. Dask is optional, and only a caller who has imported it can hold one."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(array, module.Array)


def per_axis(size: Size, axes: int = 2) -> tuple[int, ...]:
    """`size` as a tuple. A single number is repeated for each of `axes` axes."""
    return tuple(size) if np.ndim(size) else (size,) * axes  # type: ignore[arg-type, return-value]


def spatial(array: Any) -> tuple[int, ...]:
    """The indices of the spatial axes, which are all but the last."""
    return tuple(range(array.ndim - 1))


def samples(factor: tuple[int, ...]) -> tuple[slice, ...]:
    """The slices that take every `factor`-th pixel, which is where a zoom's input lies in its output."""
    return tuple(slice(None, None, step) for step in factor)


def zoomed(shape: tuple[int, ...], factor: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a zoom's output; further axes stay as they are."""
    return (*(step * side for step, side in zip(factor, shape, strict=False)), *shape[len(factor) :])


def repeated(array: Any, factor: tuple[int, ...]) -> Any:
    """Enlarge an array by repeating each pixel `factor` times along each axis."""
    for axis, step in enumerate(factor):
        array = array.repeat(step, axis)
    return array


def nearest_old(old: int, new: int) -> Int[np.ndarray, " new"]:
    """For each of `new` pixels, the one of `old` pixels over the same length in which its centre lies."""
    return (2 * np.arange(new) + 1) * old // (2 * new)


def stretched(array: Any, size: Sequence[int]) -> Any:
    """Enlarge an array's leading axes to this size, by giving each pixel the value of the nearest old one."""
    for axis, (old, new) in enumerate(zip(array.shape, size, strict=False)):
        array = np.take(array, nearest_old(old, new), axis) if new % old else array.repeat(new // old, axis)
    return array


def as_picture(array: Any) -> Any:
    """Stack a volume's slices vertically into one picture, for measurements that work within slices."""
    return array.reshape(-1, *array.shape[-2:])


def spans(length: int, step: int) -> list[range]:
    """Cut `range(length)` into consecutive ranges of `step` pixels. The last may be shorter."""
    return [range(start, min(start + step, length)) for start in range(0, length, step)]


def widened(span: range, reach: int, length: int) -> range:
    """The span with `reach` more pixels at each end, as far as they lie in `range(length)`."""
    return range(max(span.start - reach, 0), min(span.stop + reach, length))


def surroundings(box: tuple[slice, ...], reach: int) -> tuple[slice, ...]:
    """The index of the box and of the pixels within `reach` of it along each axis."""
    return tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in box)
