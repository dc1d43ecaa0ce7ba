"""The pages of a TIFF, the planes of a FITS cube or the images of a Netpbm file, as volumes."""

import io
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from plejax.io import convert, formats
from plejax.io.atomic import write_bytes
from plejax.io.picture import FitsSource, Picture, Refusal
from plejax.io.reshape import enlarged
from plejax.io.volumes.stack import SYMBOLS, Stack, needed_axes, with_axes


class _Pages(NamedTuple):
    frames: list[Picture]
    format: formats.Format
    axes: str
    """T, Z and C in the order in which the frames run through them, slowest first."""
    sides: tuple[int, ...]

    def names(self) -> list[str]:
        first = self.frames[0]
        held = {formats.HEADER: first.fits, formats.ICC: first.icc, formats.ALPHA: first.alpha is not None}
        names = [*first.lost, *(name for name, present in held.items() if present)]
        if first.tiff:
            from plejax.io.codecs import tiff_tags

            names += tiff_tags.names(first.tiff)
        return names


def read(path: Path, limit: float) -> Stack:
    frames, format = formats.read(path, limit), formats.format_of(path)
    assert format
    first, spacing, unit = frames[0], None, None
    if len(frames) == 1:
        raise Refusal("holds one picture and no volume; leave out --volume")
    if len({(frame.pixels.shape, frame.pixels.dtype) for frame in frames}) > 1:
        raise Refusal("its frames differ in size or type, so they are no volume")
    sides = {"Z": len(frames)}
    if first.tiff:
        from plejax.io.volumes import tiff_axes

        sides, spacing, unit = tiff_axes.read(path, first, len(frames))
    elif first.fits:
        from plejax.io.codecs import fits_header

        depth = next(side for side in reversed(first.fits.leading_shape) if side > 1)
        sides, spacing = {"T": len(frames) // depth, "Z": depth}, fits_header.spacing(first.fits.header)
    axes = "".join(axis for axis in "TZC" if axis not in sides) + "".join(sides)
    source = _Pages(frames, format, axes, tuple(sides.get(axis, 1) for axis in axes))

    def gathered(planes: list[np.ndarray]) -> np.ndarray:
        pages = np.stack(planes).reshape(*source.sides, *first.pixels.shape)
        pages = pages.transpose(axes.index("T"), axes.index("Z"), 3, 4, axes.index("C"), 5)
        return pages.reshape(*pages.shape[:4], -1)

    values = gathered([frame.pixels for frame in frames])
    if any(frame.nodata is not None or frame.invalid is not None for frame in frames):
        values = np.ma.masked_array(values, gathered([frame.missing for frame in frames]))
    return Stack(values, spacing, unit, source, first.nodata, first.unit)


def _keeps_metadata(path: Path, stack: Stack) -> bool:
    source = stack.source
    own = isinstance(source, _Pages) and source.format.module == formats.format_for(path).module
    return own and stack.factor[1] == stack.factor[2]


def _blank_frames(stack: Stack) -> tuple[list[Picture], tuple[int, ...]]:
    """The input's frames on the output's grid, and how many there are along each of their axes."""
    source, (depth, across, _) = stack.source, stack.factor
    assert isinstance(source, _Pages)
    frames = [replace(frame, history=stack.history, nodata=stack.nodata) for frame in source.frames]
    frames = enlarged(frames, across, "center" if stack.centred else "corner") if across > 1 else frames
    order = np.arange(len(frames)).reshape(source.sides).repeat(depth, source.axes.index("Z"))
    if depth == 1:
        return frames, order.shape
    first, frames = frames[0], [frames[index] for index in order.ravel()]
    if first.tiff:
        from plejax.io.volumes import tiff_axes

        bare = [
            replace(frame, tiff=frame.tiff and tiff_axes.without_layout(frame.tiff)) for frame in frames[1:]
        ]
        return [replace(first, tiff=tiff_axes.deepened(first.tiff, depth, len(frames))), *bare], order.shape
    if first.fits:
        from plejax.io.codecs import fits_header

        leading = list(first.fits.leading_shape)
        axis = max(index for index, side in enumerate(leading) if side > 1)
        leading[axis] *= depth
        header = fits_header.enlarged(first.fits.header, depth, stack.origin[0], (2 + len(leading) - axis,))
        fits = first.fits._replace(header=header, leading_shape=tuple(leading))
        frames = [replace(frame, fits=fits) for frame in frames]
    return frames, order.shape


def _plain_frames(stack: Stack, values: Any) -> Sequence[Picture]:
    times, depth, *plane = values.shape
    fits = None
    if depth > 1 and times > 1:
        from astropy.io.fits import Header

        fits = FitsSource(Header(), (times, depth))
    return [Picture(frame, nodata=stack.nodata, fits=fits) for frame in values.reshape(-1, *plane)]


def check(path: Path, stack: Stack) -> list[str]:
    format = formats.format_for(path)
    if _keeps_metadata(path, stack):
        convert.check_holds(format, _blank_frames(stack)[0])
        return []
    if format.module not in ("tiff", "fits"):
        raise ValueError(f"{format.name} cannot hold a volume; write a .tif")
    return stack.beyond(spacing=format is formats.TIFF) + (stack.marks() if stack.nodata is None else [])


def write(path: Path, stack: Stack, overwrite: bool) -> None:
    format = formats.format_for(path)
    if _keeps_metadata(path, stack):
        assert isinstance(stack.source, _Pages)
        (frames, sides), axes = _blank_frames(stack), stack.source.axes
        pages = stack.values.reshape(*stack.values.shape[:4], sides[axes.index("C")], -1)
        pages = pages.transpose(*("TZ..C".index(axis) for axis in axes), 2, 3, 5)
        pages = pages.reshape(math.prod(sides), *pages.shape[3:])
        content = convert.encode(
            format,
            [
                frame.marked(np.asarray(page), np.ma.getmaskarray(page))
                for frame, page in zip(frames, pages, strict=True)
            ],
        )
    elif format is formats.TIFF:
        content = _ome_tiff(stack)
    else:
        content = convert.encode(format, _plain_frames(stack, np.asarray(stack.filled())))
    write_bytes(path, content, overwrite=overwrite)


def _ome_tiff(stack: Stack) -> bytes:
    import tifffile

    from plejax.io.codecs.tiff_tags import nodata_tags

    axes = needed_axes(stack.values, "TCZYX")
    data = np.asarray(with_axes(stack.filled(), axes))
    # OME has no types for these.
    data = data.astype({"float16": "f4", "int64": "f8", "uint64": "f8"}.get(data.dtype.name, data.dtype))
    symbol = {name: symbol for symbol, name in SYMBOLS.items()}.get(stack.unit or "", "pixel")
    metadata: dict[str, Any] = {"axes": axes}
    for axis, side in zip("ZYX", stack.spacing or (), strict=False):
        metadata |= {f"PhysicalSize{axis}": side, f"PhysicalSize{axis}Unit": symbol}
    tifffile.imwrite(
        file := io.BytesIO(),
        data,
        photometric="minisblack",
        compression="zlib",
        ome=True,
        metadata=metadata,
        bigtiff=data.nbytes > 2**31,
        extratags=nodata_tags(stack.nodata),
    )
    return file.getvalue()
