"""Restoring Dask arrays block by block, without computing anything until asked."""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.restore.arguments import ChannelAxis, check_layout, read_picture
from plejax.restore.kernels import kernel_radius
from plejax.restore.options import Options
from plejax.restore.pipeline import restore
from plejax.restore.problem import Box
from plejax.restore.statistics import estimate_noise
from plejax.restore.tiling import Tile, context, plan_tiles
from plejax.restore.units import survey

# Units and noise are measured once, on a 3x3 grid of windows of this side, so that all blocks agree.
_WINDOW = 256
# Blocks overlap by at least this many pixels, so that both see across a hole of that width.
_LEAST_OVERLAP = 32
# The least side of a block in the output: tiles on the border between two are solved by both.
_BLOCK = 1024


class _Shared(NamedTuple):
    data_range: float | None
    sigma: float | None
    levels: Float[np.ndarray, " C"]
    """What fills a block in which nothing is known; NaN if the windows held nothing known either."""


def is_lazy(array: Any) -> bool:
    """Whether this is a Dask array. Dask is optional, and only a caller who has imported it can hold one."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(array, module.Array)


def restore_lazily(
    image: Any,
    missing: Any,
    channel_axis: ChannelAxis,
    sigma: float | None,
    options: Options,
    factor: int,
    kernel: Float[np.ndarray, "h w"] | None,
) -> Any:
    """A Dask array with the image's chunks, times `factor`."""
    import dask
    import dask.array as da

    if options.full_output or options.progress:
        raise ValueError(
            "full_output and progress do not work on a Dask array; compute it first, or leave them out"
        )
    mask = None if missing is None else da.asarray(missing)
    axis = check_layout(image, mask, channel_axis)

    def channels_last(array: Any) -> Any:
        return array[..., None] if array.ndim == 2 else da.moveaxis(array, axis or 0, 2)

    values = channels_last(image)
    gaps = (
        da.zeros((*values.shape[:2], 1), dtype=bool, chunks=(*values.chunks[:2], 1))
        if mask is None
        else channels_last(mask)
    )

    read_values, read_gaps = _reader(values), _reader(gaps)
    boxes = list(itertools.product(*map(_windows, values.shape[:2])))
    shared = dask.delayed(_measure)(
        [*map(read_values, boxes)], [*map(read_gaps, boxes)], sigma, options.data_range
    )
    task = functools.partial(_restore_block, options=options, factor=factor, kernel=kernel)
    # Blocks use the tiles that the whole image would have in memory, and so come out as it would.
    radius = 0 if kernel is None else kernel_radius(kernel)
    plan = plan_tiles(tuple(factor * side for side in values.shape[:2]), context(radius, factor), radius)
    strips = [list(dict.fromkeys((tile.box[axis], tile.core[axis]) for tile in plan)) for axis in (0, 1)]

    def block(*core: range) -> Any:
        box, kept, (down, across) = zip(*map(_cover, core, strips, (factor, factor)), strict=True)
        tiles = [Tile((row[0], column[0]), (row[1], column[1])) for row in down for column in across]
        restored = dask.delayed(task)(
            read_values(box), read_gaps(box), shared, dask.delayed(_Part(tiles, kept), traverse=False)
        )
        return da.from_delayed(
            restored, (factor * len(core[0]), factor * len(core[1]), values.shape[2]), values.dtype
        )

    # A block is a whole number of chunks, so that each output chunk comes from one block.
    rows, columns = (
        [range(start, min(start + step, length)) for start in range(0, length, step)]
        for length, chunk in zip(values.shape[:2], values.chunksize, strict=False)
        for step in [chunk * -(-_BLOCK // (factor * chunk))]
    )
    result = da.block([[[block(row, column)] for column in columns] for row in rows])
    result = result.rechunk((*(tuple(factor * side for side in sides) for sides in values.chunks[:2]), -1))
    return result[..., 0] if axis is None else da.moveaxis(result, 2, axis)


def _cover(span: range, strips: list[Box], factor: int) -> tuple[slice, slice, list[Box]]:
    """Along one axis: the input that a block reads; then, within that window, what it keeps and its tiles."""
    first, last = factor * span.start, factor * span.stop
    strips = [(box, core) for box, core in strips if core.start < last and core.stop > first]
    start = max(min(strips[0][0].start // factor, span.start - _LEAST_OVERLAP), 0)
    stop = max(-(-strips[-1][0].stop // factor), span.stop + _LEAST_OVERLAP)

    def shifted(pixels: range) -> range:
        return range(pixels.start - factor * start, pixels.stop - factor * start)

    kept = shifted(range(first, last))
    return (
        slice(start, stop),
        slice(kept.start, kept.stop),
        [(shifted(box), shifted(core)) for box, core in strips],
    )


class _Part(NamedTuple):
    tiles: list[Tile]
    kept: tuple[slice, ...]


class _Source:
    """A Dask array that the scheduler cannot see into."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def read(self, box: tuple[slice, ...]) -> np.ndarray:
        return self._array[box].compute(scheduler="synchronous")


def _reader(array: Any) -> Callable[[tuple[slice, ...]], Any]:
    """A function from a box to a lazy copy of it.

    Each block reads its own window. If blocks shared chunks, as with `map_overlap`, the scheduler would hold
    most of the image while it waited for neighbours. An array persisted on a cluster is held anyway.
    """
    import dask

    if (distributed := sys.modules.get("distributed")) and distributed.futures_of(array):
        # Unoptimised, the graph keeps the futures, and so the data, alive.
        return lambda box: array[box].rechunk(-1).to_delayed(optimize_graph=False).item()
    return functools.partial(dask.delayed(_Source.read), dask.delayed(_Source(array), traverse=False))


def _windows(length: int) -> list[slice]:
    if length <= 3 * _WINDOW:
        return [slice(None)]
    return [
        slice(middle - _WINDOW // 2, middle + _WINDOW // 2)
        for middle in (length * sixth // 6 for sixth in (1, 3, 5))
    ]


def _unknown(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    return np.ma.getmaskarray(values) | ~np.isfinite(np.asarray(values)) | (gaps != 0)


def _measure(
    windows: list[np.ndarray], masks: list[np.ndarray], sigma: float | None, data_range: float | None
) -> _Shared:
    values = np.concatenate([np.asarray(window) for window in windows])
    missing = np.concatenate([_unknown(*pair) for pair in zip(windows, masks, strict=True)])
    levels = np.ma.median(np.ma.masked_array(values, missing).astype(float), axis=(0, 1)).filled(np.nan)
    if not np.isnan(levels).any():
        units, values, _ = survey(values, missing, data_range)
        if units.step:
            sigma = estimate_noise(values, missing, units) * units.step if sigma is None else sigma
            data_range = data_range or 255 * units.step
    return _Shared(data_range, sigma, levels)


def _restore_block(
    values: np.ndarray,
    gaps: np.ndarray,
    shared: _Shared,
    part: _Part,
    *,
    options: Options,
    factor: int,
    kernel: np.ndarray | None,
) -> np.ndarray:
    empty = _unknown(values, gaps).all(axis=(0, 1)) & ~np.isnan(shared.levels)
    if empty.any():
        values, gaps = values.copy(), np.where(empty, 0, gaps)
        values[..., empty] = shared.levels[empty]
    options = options._replace(data_range=shared.data_range)
    return np.asarray(
        restore(
            read_picture(values, gaps, 2),
            shared.sigma,
            options,
            factor=factor,
            kernel=kernel,
            tiles=part.tiles,
        )
    )[part.kept]
