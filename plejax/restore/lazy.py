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
from plejax.restore.statistics import estimate_noise
from plejax.restore.tiling import context, exact_cover
from plejax.restore.units import survey

# Units and noise are measured once, on a 3x3 grid of windows of this side, so that all blocks agree.
_WINDOW = 256
# Blocks overlap by at least this many pixels, so that both see across a hole of that width.
_LEAST_OVERLAP = 32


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

    boxes = list(itertools.product(*map(_windows, values.shape[:2])))
    windows = [[array[box] for box in boxes] for array in (values, gaps)]
    shared = dask.delayed(_measure)(*windows, sigma, options.data_range)

    # Blocks are sized so that whole tiles cover them, with their overlap, without waste.
    halo = context(0 if kernel is None else kernel_radius(kernel), factor)
    overlap = -(-max(halo, _LEAST_OVERLAP) // factor)
    depth, chunks = {}, {2: -1}
    for index in (0, 1):
        wanted = factor * (max(values.chunksize[index], 2 * overlap) + 2 * overlap)
        chunks[index] = exact_cover(wanted, halo) // factor - 2 * overlap
        depth[index] = overlap if values.shape[index] > chunks[index] else 0
    blocks = [da.overlap.overlap(array.rechunk(chunks), depth, "none") for array in (values, gaps)]
    task: Callable[..., np.ndarray] = functools.partial(
        _restore_block, options=options, factor=factor, kernel=kernel
    )

    def scaled(array: Any) -> tuple[tuple[int, ...], ...]:
        return (
            *(tuple(factor * length for length in array.chunks[index]) for index in (0, 1)),
            values.shape[2:],
        )

    result = da.map_blocks(
        task, *blocks, shared, chunks=scaled(blocks[0]), meta=np.empty((0, 0, 0), values.dtype)
    )
    result = da.overlap.trim_overlap(result, {index: factor * depth[index] for index in depth}, "none")
    result = result.rechunk(scaled(values))
    return result[..., 0] if axis is None else da.moveaxis(result, 2, axis)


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
        restore(read_picture(values, gaps, 2), shared.sigma, options, factor=factor, kernel=kernel)
    )
