"""Restoring Dask arrays block by block, without computing anything until asked."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.measure.diagnosis import not_picture
from plejax.measure.highlights import spreads
from plejax.measure.units import survey
from plejax.pipeline.arguments import find_missing, read_image
from plejax.pipeline.call import Call
from plejax.pipeline.run import restore, settled
from plejax.pipeline.sizes import Target
from plejax.pipeline.tiling import Tile, plan_tiles, volume_halos
from plejax.spec.axes import spans, spatial, zoomed
from plejax.spec.checks import callers_layout
from plejax.spec.kernels import blur_margins
from plejax.spec.noise import for_image
from plejax.threads import serial_blas

# The fewest input pixels that a picture's block reads beyond its own, so that neighbouring blocks both see
# across a hole of that width. A volume's block reads at least this many voxels along each axis, if it can.
_MIN_OVERLAP = 32
# The smallest side of a picture's block, in output pixels. Blocks are large because a tile on the border
# between two is restored by both.
_BLOCK = 1024
# The largest side of a volume's block, in output voxels for one channel. It is about two tiles.
_VOLUME_BLOCK = 144


class _SharedEstimates(NamedTuple):
    """What is estimated once, from sample windows of the image, and used by every block."""

    call: Call
    """The call without its pixels, with the noise and the data range filled in where they were found."""
    levels: Float[np.ndarray, " C"]
    """Each channel's median, which fills a block with no known value; NaN if the windows had none."""


def restore_lazily(call: Call) -> Any:
    """The result as a Dask array, whose blocks are restored separately when they are computed.

    A picture's result has the input's chunks, times the zoom factor. A volume's has one chunk for each block.
    """
    import dask
    import dask.array as da

    if call.options.full_output or call.options.progress:
        raise ValueError(
            "full_output and progress do not work on a Dask array; compute it first, or leave them out"
        )
    if call.damage.psf_grid is not None:
        raise ValueError("a grid of kernels needs the whole picture in memory; compute it first")
    (values, read_values, read_gaps, axis), factor = call.values, call.damage.factor
    # Pure tasks are named after their arguments, so that Dask computes equal calls once.
    delayed = functools.partial(dask.delayed, pure=True)
    shared = delayed(_estimate_shared)(
        delayed(call._replace(values=None), traverse=False), call.values.sample(), values.shape
    )
    partition = _partition_picture if values.ndim == 3 else _partition_volume
    block_spans, layout_for = partition(call)

    size = call.target.enlargement.size if call.target else zoomed(call.sides, factor)

    def enlarged(axis: int, span: range) -> range:
        """The pixels of the result that belong to a span of the input."""
        return range(*(end * size[axis] // call.sides[axis] for end in (span.start, span.stop)))

    def block(core: tuple[range, ...]) -> Any:
        wanted = tuple(map(enlarged, range(len(core)), core))
        target = call.target and call.target._replace(box=wanted)
        box, layout = layout_for(core if target is None else target.needs())
        if target is not None:
            layout = layout._replace(kept=(), target=target._replace(origin=layout.origin))
        restored = delayed(_restore_block)(
            read_values(box), read_gaps(box), shared, delayed(layout, traverse=False)
        )
        return da.from_delayed(restored, (*map(len, wanted), values.shape[-1]), values.dtype)

    def nested(core: tuple[range, ...]) -> list[Any]:
        """The blocks whose leading spans are `core`, as nested lists for `da.block`."""
        return (
            [nested((*core, span)) for span in block_spans[len(core)]]
            if len(core) < len(block_spans)
            else [block(core)]
        )

    result = da.block(nested(()))
    if values.ndim == 3:
        ends = (np.cumsum([0, *values.chunks[axis]]) * size[axis] // call.sides[axis] for axis in (0, 1))
        result = result.rechunk((*(tuple(np.diff(part).tolist()) for part in ends), -1))
    return callers_layout(result, axis)


class _BlockLayout(NamedTuple):
    """Where a block lies within the larger box of the input that is read for it."""

    tiles: list[Tile] | None
    """The tiles to restore, in the coordinates of the restored box; None to let the box choose its own."""
    kept: tuple[slice, ...]
    """The part of the restored box that is the block itself."""
    origin: tuple[int, ...]
    """The box's first pixel in the image, which locates a JPEG's 8x8 grid and a level map in it."""
    target: Target | None = None
    """For a zoom by a factor that is not whole, the block's place in the result."""


# How an image is divided into blocks: the blocks' spans of input pixels along each axis, and a function from
# one block's spans to the box of the input that it reads and its layout.
_Partition = tuple[list[list[range]], Callable[[tuple[range, ...]], tuple[tuple[slice, ...], _BlockLayout]]]


def _partition_picture(call: Call) -> _Partition:
    """Divide a picture into blocks of whole chunks.

    The blocks use the tiles that the whole image would have in memory, so that they give the same result.
    """
    values, factor = call.values.array, call.damage.factor
    plan = plan_tiles(zoomed(values.shape[:2], factor), factor, call.damage.psf, call.options.rules.region)
    strips = [list(dict.fromkeys((tile.box[axis], tile.core[axis]) for tile in plan)) for axis in (0, 1)]

    def layout_for(core: tuple[range, ...]) -> tuple[tuple[slice, ...], _BlockLayout]:
        box, kept, (down, across) = zip(*map(_block_along_axis, core, strips, factor), strict=True)
        tiles = [Tile((row[0], column[0]), (row[1], column[1])) for row in down for column in across]
        return box, _BlockLayout(tiles, kept, (box[0].start, box[1].start))

    sides = zip(values.shape, values.chunksize, factor, strict=False)
    return [spans(length, chunk * -(-_BLOCK // (step * chunk))) for length, chunk, step in sides], layout_for


def _partition_volume(call: Call) -> _Partition:
    """Divide a volume into nearly cubic blocks, each of which chooses its own tiles.

    The blocks do not follow the chunks, because those are often whole slices.
    """
    shape, factor = call.values.array.shape, call.damage.factor
    halos = volume_halos(factor, (0, 0, 0) if call.damage.psf is None else blur_margins(call.damage.psf))
    halos = [-(-halo // step) for halo, step in zip(halos, factor, strict=True)]
    max_side = round(_VOLUME_BLOCK / shape[-1] ** (1 / 3))

    def layout_for(core: tuple[range, ...]) -> tuple[tuple[slice, ...], _BlockLayout]:
        box, kept = [], []
        for span, halo, step in zip(core, halos, factor, strict=True):
            # A thin last block reads further back, so that it has enough voxels to learn a mixture from.
            start = max(min(span.start - halo, span.stop - _MIN_OVERLAP), 0)
            box.append(slice(start, span.stop + halo))
            kept.append(slice(step * (span.start - start), step * (span.stop - start)))
        return tuple(box), _BlockLayout(None, tuple(kept), tuple(side.start for side in box))

    sides = zip(shape, factor, strict=False)
    return [spans(length, max(max_side // step, 1)) for length, step in sides], layout_for


def _block_along_axis(
    span: range, strips: list[tuple[range, range]], factor: int
) -> tuple[slice, slice, list[tuple[range, range]]]:
    """Lay out the block with this `span` of input pixels along one axis of a picture.

    `strips` holds the (box, core) ranges of all tiles along that axis, in output pixels. Returns the slice of
    the input to read, the slice of its restoration to keep, and the strips whose cores overlap the block. The
    last two count from the start of what is read.
    """
    first, last = factor * span.start, factor * span.stop
    strips = [(box, core) for box, core in strips if core.start < last and core.stop > first]
    start = max(min(strips[0][0].start // factor, span.start - _MIN_OVERLAP), 0)
    stop = max(-(-strips[-1][0].stop // factor), span.stop + _MIN_OVERLAP)

    def shifted(pixels: range) -> range:
        return range(pixels.start - factor * start, pixels.stop - factor * start)

    kept = shifted(range(first, last))
    return (
        slice(start, stop),
        slice(kept.start, kept.stop),
        [(shifted(box), shifted(core)) for box, core in strips],
    )


@serial_blas
def _estimate_shared(
    call: Call, sample: tuple[np.ndarray, np.ndarray], shape: tuple[int, ...]
) -> _SharedEstimates:
    """Estimate the data range, the noise and a zoom's kernel from the sample, so that all blocks agree."""
    (values, missing), options, unknown, given = sample, call.options, call.unknown, call.damage.noise
    levels = np.ma.median(np.ma.masked_array(values, missing).astype(float), spatial(values)).filled(np.nan)
    if not np.isnan(levels).any() and (step := survey(values, missing, options.data_range).units.step):
        call = settled(call.changed(values=values, missing=missing))
        if call.damage.overlay is not None:
            missing = not_picture(call.damage)
            step = survey(values, missing, options.data_range).units.step
        # With highlights such as stars, each block finds its own data range after it has separated them.
        scale = None if spreads(values, missing).any() else 255 * step
        call = call.changed(values=None, missing=None, data_range=options.data_range or scale or None)
        # Each block finds its own overlays.
        call = call.changed(overlay=None, unknown=unknown & {"overlay"})
    if (noise := call.damage.noise) is not None:
        # What belongs to places in the image is kept only if it was stated for it, or found in all of it.
        stated = for_image(noise if given is None else given, shape)
        call = call.changed(
            noise=dataclasses.replace(noise, level_map=stated.level_map, jpeg=stated.jpeg, jpeg_shape=None)
        )
    return _SharedEstimates(call, levels)


def _restore_block(
    values: np.ndarray, gaps: np.ndarray, shared: _SharedEstimates, layout: _BlockLayout
) -> np.ndarray:
    """Restore the box of values and mask that was read for one block, and return the block itself."""
    call, levels = shared
    empty = find_missing(values, gaps).all(axis=spatial(values)) & ~np.isnan(levels)
    if empty.any() and not call.options.keep_missing:
        values, gaps = values.copy(), np.where(empty, 0, gaps)
        values[..., empty] = levels[empty]
    if (noise := call.damage.noise) is not None and noise.jpeg is not None:
        noise = dataclasses.replace(noise, jpeg=noise.jpeg.moved(*layout.origin))
    if noise is not None and noise.level_map is not None:
        box = [range(start, start + side) for start, side in zip(layout.origin, values.shape, strict=False)]
        noise = dataclasses.replace(noise, level_map=noise.level_map.cropped(box))
    values, missing, _ = read_image(values, gaps, -1, call.options.keep_missing)
    block = call.changed(values=values, missing=missing, noise=noise, channel_axis=-1, tiles=layout.tiles)
    (image,) = restore([block.changed(target=layout.target)])
    return image[layout.kept]
