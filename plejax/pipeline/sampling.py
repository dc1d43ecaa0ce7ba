"""Reading windows of a Dask array, and the few that stand for all of it."""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from plejax.pipeline.arguments import find_missing
from plejax.spec.checks import ChannelAxis, channels_last, check_layout

# Units and noise are measured on three windows along each axis, of this side in a picture and in a volume.
_WINDOWS = {2: 256, 3: 48}

Reader = Callable[[tuple[slice, ...]], Any]


class LazyImage(NamedTuple):
    """A Dask array with channels last, and functions from a box to a lazy copy of it and of its mask."""

    array: Any
    read_values: Reader
    read_gaps: Reader
    channel_axis: int | None

    @classmethod
    def read(cls, image: Any, missing: Any, channel_axis: ChannelAxis) -> "LazyImage":
        import dask.array as da

        mask = None if missing is None else da.asarray(missing)
        if np.isnan(image.size + (0 if mask is None else mask.size)):
            raise ValueError("the Dask array's chunk sizes are unknown; call its compute_chunk_sizes() first")
        axis = check_layout(image, mask, channel_axis)
        values = channels_last(image, axis)
        gaps = (
            da.zeros((*values.shape[:-1], 1), dtype=bool, chunks=(*values.chunks[:-1], 1))
            if mask is None
            else channels_last(mask, axis, values.ndim - 1)
        )
        return cls(values, _reader(values), _reader(gaps), axis)

    def sample(self) -> Any:
        """Lazily, the windows as one image, and its mask."""
        import dask

        sides = self.array.shape[:-1]
        boxes = list(itertools.product(*(_windows(side, _WINDOWS[len(sides)]) for side in sides)))
        windows, masks = [*map(self.read_values, boxes)], [*map(self.read_gaps, boxes)]
        return dask.delayed(_stack, pure=True)(windows, masks)


def _stack(
    windows: list[np.ndarray], masks: list[np.ndarray]
) -> tuple[Real[np.ndarray, "*S C"], Bool[np.ndarray, "*S C"]]:
    gaps = [np.broadcast_to(find_missing(w, mask), w.shape) for w, mask in zip(windows, masks, strict=True)]
    return np.concatenate([np.asarray(window) for window in windows]), np.concatenate(gaps)


class _Source:
    """A Dask array that the scheduler cannot see into."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def read(self, box: tuple[slice, ...]) -> np.ndarray:
        return self._array[box].compute(scheduler="synchronous")


def _reader(array: Any) -> Reader:
    """A function from a box to a lazy copy of it.

    Each block reads its own window. If blocks shared chunks, as with `map_overlap`, the scheduler would hold
    most of the image while it waited for neighbours. An array persisted on a cluster is held anyway.
    """
    import dask

    if (distributed := sys.modules.get("distributed")) and distributed.futures_of(array):
        # Unoptimised, the graph keeps the futures, and so the data, alive.
        return lambda box: array[box].rechunk(-1).to_delayed(optimize_graph=False).item()
    source = dask.delayed(_Source(array), name=f"source-{array.name}", traverse=False)
    return functools.partial(dask.delayed(_Source.read, pure=True), source)


def _windows(length: int, side: int) -> list[slice]:
    if length <= 3 * side:
        return [slice(None)]
    return [
        slice(middle - side // 2, middle + side // 2)
        for middle in (length * sixth // 6 for sixth in (1, 3, 5))
    ]
