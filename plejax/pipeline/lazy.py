"""Restoring Dask arrays block by block, without computing anything until asked."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.measure.highlights import spreads
from plejax.measure.units import survey
from plejax.pipeline.arguments import find_missing, read_image
from plejax.pipeline.call import Call
from plejax.pipeline.run import restore, settled
from plejax.pipeline.tiling import Tile, plan_tiles, volume_halos
from plejax.spec.axes import spans, spatial, zoomed
from plejax.spec.checks import callers_layout
from plejax.spec.kernels import blur_margins
from plejax.threads import serial_blas

# Blocks overlap by at least this many pixels, so that both see across a hole of that width.
_LEAST_OVERLAP = 32
# The least side of a block in the output: tiles on the border between two are solved by both.
_BLOCK = 1024
# The most for a volume: two tiles a side.
_VOLUME_BLOCK = 144


class _Shared(NamedTuple):
    call: Call
    levels: Float[np.ndarray, " C"]
    """What fills a block in which nothing is known; NaN if the windows held nothing known either."""


def restore_lazily(call: Call) -> Any:
    """A Dask array with a picture's chunks, times `factor`; or with a volume's blocks as its chunks."""
    import dask
    import dask.array as da

    if call.options.full_output or call.options.progress:
        raise ValueError(
            "full_output and progress do not work on a Dask array; compute it first, or leave them out"
        )
    (values, read_values, read_gaps, axis), factor = call.values, call.damage.factor
    # Pure tasks are named after their arguments, so that Dask computes equal calls once.
    delayed = functools.partial(dask.delayed, pure=True)
    shared = delayed(_measure)(delayed(call._replace(values=None), traverse=False), call.values.sample())
    cut = _cut_picture if values.ndim == 3 else _cut_volume
    pieces, part_for = cut(call)

    def block(core: tuple[range, ...]) -> Any:
        box, part = part_for(core)
        restored = delayed(_restore_block)(
            read_values(box), read_gaps(box), shared, delayed(part, traverse=False)
        )
        return da.from_delayed(restored, zoomed((*map(len, core), values.shape[-1]), factor), values.dtype)

    def nested(core: tuple[range, ...]) -> list[Any]:
        return (
            [nested((*core, span)) for span in pieces[len(core)]]
            if len(core) < len(pieces)
            else [block(core)]
        )

    result = da.block(nested(()))
    if values.ndim == 3:
        result = result.rechunk(
            (
                *(
                    zoomed(sides, (step,) * len(sides))
                    for sides, step in zip(values.chunks, factor, strict=False)
                ),
                -1,
            )
        )
    return callers_layout(result, axis)


class _Part(NamedTuple):
    tiles: list[Tile] | None
    kept: tuple[slice, ...]
    origin: tuple[int, ...]


# The blocks' spans along each axis, and a function from one block's to the box that it reads and its part.
_Cut = tuple[list[list[range]], Callable[[tuple[range, ...]], tuple[tuple[slice, ...], _Part]]]


def _cut_picture(call: Call) -> _Cut:
    """Blocks are whole chunks. With the tiles of the image in memory, they come out as it would."""
    values, factor = call.values.array, call.damage.factor
    plan = plan_tiles(zoomed(values.shape[:2], factor), factor, call.damage.psf, call.options.rules.region)
    strips = [list(dict.fromkeys((tile.box[axis], tile.core[axis]) for tile in plan)) for axis in (0, 1)]

    def part_for(core: tuple[range, ...]) -> tuple[tuple[slice, ...], _Part]:
        box, kept, (down, across) = zip(*map(_cover, core, strips, factor), strict=True)
        tiles = [Tile((row[0], column[0]), (row[1], column[1])) for row in down for column in across]
        return box, _Part(tiles, kept, (box[0].start, box[1].start))

    sides = zip(values.shape, values.chunksize, factor, strict=False)
    return [spans(length, chunk * -(-_BLOCK // (step * chunk))) for length, chunk, step in sides], part_for


def _cut_volume(call: Call) -> _Cut:
    """Blocks are near cubes with tiles of their own, since chunks are often whole slices."""
    shape, factor = call.values.array.shape, call.damage.factor
    halos = volume_halos(factor, (0, 0, 0) if call.damage.psf is None else blur_margins(call.damage.psf))
    halos = [-(-halo // step) for halo, step in zip(halos, factor, strict=True)]
    most = round(_VOLUME_BLOCK / shape[-1] ** (1 / 3))

    def part_for(core: tuple[range, ...]) -> tuple[tuple[slice, ...], _Part]:
        box, kept = [], []
        for span, halo, step in zip(core, halos, factor, strict=True):
            # A sliver at the far end reads further back, so that it has enough to learn from.
            start = max(min(span.start - halo, span.stop - _LEAST_OVERLAP), 0)
            box.append(slice(start, span.stop + halo))
            kept.append(slice(step * (span.start - start), step * (span.stop - start)))
        return tuple(box), _Part(None, tuple(kept), ())

    sides = zip(shape, factor, strict=False)
    return [spans(length, max(most // step, 1)) for length, step in sides], part_for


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


@serial_blas
def _measure(call: Call, sample: tuple[np.ndarray, np.ndarray]) -> _Shared:
    """Units, noise and a resizer are measured once, so that all blocks agree."""
    (values, missing), options = sample, call.options
    levels = np.ma.median(np.ma.masked_array(values, missing).astype(float), spatial(values)).filled(np.nan)
    if not np.isnan(levels).any() and (step := survey(values, missing, options.data_range).units.step):
        call = settled(call.changed(values=values, missing=missing))
        # With highlights, the scale that matters is that of what each block has left without them.
        scale = None if spreads(values, missing).any() else 255 * step
        call = call.changed(values=None, missing=None, data_range=options.data_range or scale)
    return _Shared(call, levels)


def _restore_block(values: np.ndarray, gaps: np.ndarray, shared: _Shared, part: _Part) -> np.ndarray:
    call, levels = shared
    empty = find_missing(values, gaps).all(axis=spatial(values)) & ~np.isnan(levels)
    if empty.any() and not call.options.keep_missing:
        values, gaps = values.copy(), np.where(empty, 0, gaps)
        values[..., empty] = levels[empty]
    if (noise := call.damage.noise) is not None and noise.jpeg is not None:
        noise = dataclasses.replace(noise, jpeg=noise.jpeg.moved(*part.origin))
    values, missing, _ = read_image(values, gaps, -1, call.options.keep_missing)
    block = call.changed(values=values, missing=missing, noise=noise, channel_axis=-1, tiles=part.tiles)
    (image,) = restore([block])
    return image[part.kept]
