"""Restoring Dask arrays block by block, without computing anything until asked."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.measure.highlights import spreads
from plejax.measure.units import survey
from plejax.restore.arguments import Picture, find_missing, read_picture
from plejax.restore.pipeline import restore, settle_noise
from plejax.restore.problem import Call
from plejax.restore.tiling import Tile, plan_tiles
from plejax.spec.checks import callers_layout
from plejax.spec.noise import Noise

# Blocks overlap by at least this many pixels, so that both see across a hole of that width.
_LEAST_OVERLAP = 32
# The least side of a block in the output: tiles on the border between two are solved by both.
_BLOCK = 1024


class _Shared(NamedTuple):
    call: Call
    levels: Float[np.ndarray, " C"]
    """What fills a block in which nothing is known; NaN if the windows held nothing known either."""


def restore_lazily(call: Call) -> Any:
    """A Dask array with the image's chunks, times `factor`."""
    import dask
    import dask.array as da

    if call.options.full_output or call.options.progress:
        raise ValueError(
            "full_output and progress do not work on a Dask array; compute it first, or leave them out"
        )
    (values, read_values, read_gaps, axis), factor = call.picture, call.factor
    shared = dask.delayed(functools.partial(_measure, call._replace(picture=None)))(call.picture.sample())
    # Blocks use the tiles that the whole image would have in memory, and so come out as it would.
    plan = plan_tiles(tuple(factor * side for side in values.shape[:2]), factor, call.kernel, call.printed)
    strips = [list(dict.fromkeys((tile.box[axis], tile.core[axis]) for tile in plan)) for axis in (0, 1)]

    def block(*core: range) -> Any:
        box, kept, (down, across) = zip(*map(_cover, core, strips, (factor, factor)), strict=True)
        tiles = [Tile((row[0], column[0]), (row[1], column[1])) for row in down for column in across]
        part = dask.delayed(_Part(tiles, kept, (box[0].start, box[1].start)), traverse=False)
        restored = dask.delayed(_restore_block)(read_values(box), read_gaps(box), shared, part)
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
    return callers_layout(result, axis)


def _cover(
    span: range, strips: list[tuple[range, range]], factor: int
) -> tuple[slice, slice, list[tuple[range, range]]]:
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
    origin: tuple[int, int]


def _measure(call: Call, sample: tuple[np.ndarray, np.ndarray]) -> _Shared:
    """Units and noise are measured once, so that all blocks agree."""
    (values, missing), options = sample, call.options
    levels = np.ma.median(np.ma.masked_array(values, missing).astype(float), axis=(0, 1)).filled(np.nan)
    if not np.isnan(levels).any() and (step := survey(values, missing, options.data_range).units.step):
        noise = settle_noise(call._replace(picture=Picture(values, missing)))
        # With highlights, the scale that matters is that of what each block has left without them.
        scale = None if spreads(values, missing).any() else 255 * step
        options = options._replace(data_range=options.data_range or scale, strength=1.0)
        call = call._replace(noise=noise, options=options)
    return _Shared(call, levels)


def _restore_block(values: np.ndarray, gaps: np.ndarray, shared: _Shared, part: _Part) -> np.ndarray:
    call, levels = shared
    empty = find_missing(values, gaps).all(axis=(0, 1)) & ~np.isnan(levels)
    if empty.any() and not call.options.keep_missing:
        values, gaps = values.copy(), np.where(empty, 0, gaps)
        values[..., empty] = levels[empty]
    if isinstance(noise := call.noise, Noise) and noise.jpeg is not None:
        noise = dataclasses.replace(noise, jpeg=noise.jpeg.moved(*part.origin))
    (image,) = restore(
        [
            call._replace(
                picture=read_picture(values, gaps, 2, call.options.keep_missing),
                noise=noise,
                tiles=part.tiles,
            )
        ]
    )
    return image[part.kept]
