"""Reading boxes of a Dask array, and a sample of windows from which its noise and range are estimated."""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from plejax.pipeline.arguments import find_missing
from plejax.spec.checks import ChannelAxis, channels_last, check_layout

# The side of a sample window in a picture (2 axes) and in a volume (3 axes). The data range and the noise are
# estimated from three such windows along each axis, so that the whole array need not be computed.
_WINDOW_SIDES = {2: 256, 3: 48}

Reader = Callable[[tuple[slice, ...]], Any]
"""A function from a box, as a slice for each axis, to a `dask.delayed` NumPy array of its values."""


class LazyImage(NamedTuple):
    """A Dask array with its channels last, and the `Reader` of its values and that of its mask."""

    array: Any
    read_values: Reader
    read_gaps: Reader
    channel_axis: int | None

    @classmethod
    def read(cls, image: Any, missing: Any, channel_axis: ChannelAxis) -> "LazyImage":
        """Check a caller's Dask image and its mask, without computing either."""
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
        """A `dask.delayed` pair of the sample windows, joined into one image, and its missing mask."""
        import dask

        sides = self.array.shape[:-1]
        boxes = list(itertools.product(*(_windows(side, _WINDOW_SIDES[len(sides)]) for side in sides)))
        windows, masks = [*map(self.read_values, boxes)], [*map(self.read_gaps, boxes)]
        return dask.delayed(_join_windows, pure=True)(windows, masks)


def _join_windows(
    windows: list[np.ndarray], masks: list[np.ndarray]
) -> tuple[Real[np.ndarray, "*S C"], Bool[np.ndarray, "*S C"]]:
    """The windows concatenated along their first axis, and the mask of their missing values."""
    gaps = [np.broadcast_to(find_missing(w, mask), w.shape) for w, mask in zip(windows, masks, strict=True)]
    return np.concatenate([np.asarray(window) for window in windows]), np.concatenate(gaps)


class _OpaqueArray:
    """Hides a Dask array's graph from the scheduler, so that each `read` computes its own chunks."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def read(self, box: tuple[slice, ...]) -> np.ndarray:
        return self._array[box].compute(scheduler="synchronous")


def _reader(array: Any) -> Reader:
    """The `Reader` of a Dask array.

    Each box computes the chunks that it needs by itself. If boxes shared chunks, as with `map_overlap`, the
    scheduler would keep most of the image in memory while it waited for neighbours. An array that is
    persisted on a cluster is in memory anyway, so it is sliced directly.
    """
    import dask

    if (distributed := sys.modules.get("distributed")) and distributed.futures_of(array):
        # The graph is not optimised, so that it keeps its references to the futures, which keep the data
        # alive.
        return lambda box: array[box].rechunk(-1).to_delayed(optimize_graph=False).item()
    source = dask.delayed(_OpaqueArray(array), name=f"source-{array.name}", traverse=False)
    return functools.partial(dask.delayed(_OpaqueArray.read, pure=True), source)


def _windows(length: int, side: int) -> list[slice]:
    """Three windows of this side, centred in the thirds of an axis; or the whole axis if it is too short."""
    if length <= 3 * side:
        return [slice(None)]
    return [
        slice(middle - side // 2, middle + side // 2)
        for middle in (length * sixth // 6 for sixth in (1, 3, 5))
    ]
