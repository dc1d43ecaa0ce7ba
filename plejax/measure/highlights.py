"""Stars, beads and lamps: compact things so bright that a patch prior's small errors would swamp the rest.

They are taken out as a layer that is never negative and keeps its flux. The solvers restore what is left.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import cubic_zoom, enlarge, smooth_fill
from plejax.measure.sensor import find_clipped
from plejax.measure.units import known_samples

Plane = Float[np.ndarray, "H W"]
Marks = Bool[np.ndarray, "H W"]

# A channel has highlights if something is this many of its spreads (interquartile ranges) above its median.
HIGHLIGHT_CONTRAST = 60.0
# A highlight stands this many spreads above its background.
_HEIGHT = 4.0
# When there is only noise to remove, the solvers are left all highlights lower than this.
_DENOISED_HEIGHT = 300.0
# The background is what survives a morphological opening that is this many cells wide.
_CELLS = 5
# The side of such a cell in pixels.
_CELL = 8
# Something is left to the solvers if its brighter half is wider than this many pixels each way.
_WIDEST = 9
# A clipped pixel gets a light if the restoration falls short of it by this share of the range.
_SHORTFALL = 0.04


class Highlights(NamedTuple):
    """An image in two parts."""

    rest: Float[np.ndarray, "h w C"]
    layer: Float[np.ndarray, "H W C"]
    """Restored already, on the output's grid."""
    floor: Float[np.ndarray, "h w C"]
    """Anything in the restored rest that falls below this is ringing."""


def spreads(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Float[np.ndarray, " C"]:
    """Each channel's ordinary variation; 0 if it has no highlights."""
    found = []
    for channel, known in enumerate(known_samples(values, missing, 256)):
        low, middle, high = np.quantile(known, (0.25, 0.5, 0.75))
        plane, gaps = values[..., channel], missing[..., channel]
        peak = float(np.max(plane, where=~gaps, initial=plane.dtype.type(known[0]))) - middle
        # Whole numbers vary by one at least. A drawing on a flat ground has no spread, and is no highlight.
        spread = max(high - low, 1.0 * np.array_equal(known, np.rint(known)), peak * 1e-6)
        bright = peak > HIGHLIGHT_CONTRAST * spread and (high > low or peak > 1000 * spread)
        found.append(spread if bright and known.size >= 16 * 16 else 0.0)
    return np.array(found)


def separate(
    values: Real[np.ndarray, "h w C"],
    missing: Bool[np.ndarray, "h w C"],
    spread: Float[np.ndarray, " C"],
    factor: int,
    kernel: Float[np.ndarray, "_ _"] | None,
    only_noise: bool,
) -> Highlights:
    """Take the highlights out and undo their share of the damage."""
    from scipy import ndimage

    from plejax.measure.sources import SampledConvolution, blocks, deconvolve, scaled

    heights = spread * (_DENOISED_HEIGHT if only_noise else _HEIGHT)
    rest, floor = values.astype(np.float64), np.full(values.shape, -np.inf, np.float32)
    layer = np.zeros((factor * len(values), factor * values.shape[1], values.shape[2]))
    for channel in np.flatnonzero(spread):
        plane, known, height = rest[..., channel], ~missing[..., channel], heights[channel]
        whole = _filled(plane, known, height)
        background = _background(whole)
        lowest = np.minimum(ndimage.minimum_filter(whole, 5), background)
        floor[..., channel] = lowest - spread[channel]
        excess = whole - background
        if kernel is None:
            # A smooth split, so that both parts interpolate well.
            above = np.maximum(excess - height, 0)
            bright = above - height * np.tanh(above / height)
            plane -= bright
            layer[..., channel] = _enlarged(bright, factor)
            continue
        at_least = find_clipped(values[..., channel, None], ~known[..., None])[..., 0]
        support = _compact(excess, height)
        for box, core in blocks(support, factor, kernel):
            blur, large = (
                SampledConvolution(kernel, whole[box].shape, factor),
                support[box].repeat(factor, 0).repeat(factor, 1),
            )
            sources, under = deconvolve(
                whole[box], known[box], at_least[box], background[box], large, blur, height, True
            )
            # What is left under a highlight is mostly its own noise and the kernel's error, which would ring.
            light = np.maximum(blur(sources), 0)
            plane[box][core] = (under + (whole[box] - light - under) / (1 + light / height))[core]
            layer[..., channel][scaled(box, factor)][scaled(core, factor)] = sources[scaled(core, factor)]
    return Highlights(rest, layer, floor)


def _filled(plane: Plane, known: Marks, height: float) -> Plane:
    """Filled on a logarithmic scale, on which a star is nearly a parabola."""
    if known.all():
        return plane.copy()
    level = np.median(plane[known])
    logs = np.arcsinh((np.where(known, plane, level) - level) / height)
    filled = smooth_fill(logs[..., None], known[..., None], 40, 1e-4)[..., 0]
    return np.where(known, plane, level + height * np.sinh(np.minimum(filled, logs.max() + 2)))


def _background(plane: Plane) -> Plane:
    from scipy import ndimage

    padded = np.pad(plane, [(0, -side % _CELL) for side in plane.shape], "symmetric")
    cells = np.median(padded.reshape(len(padded) // _CELL, _CELL, -1, _CELL), axis=(1, 3))
    opened = ndimage.grey_opening(cells, _CELLS, mode="nearest")
    return enlarge(opened[..., None], _CELL, *map(np.arange, plane.shape))[..., 0]


def _enlarged(bright: Plane, factor: int) -> Plane:
    """Through the samples, and with each object's flux. A spline of the root is never negative."""
    from scipy import ndimage

    if factor == 1:
        return bright
    labels = ndimage.label(ndimage.maximum_filter(bright > 0, 5))[0]
    large = labels.repeat(factor, 0).repeat(factor, 1)
    between = np.maximum(cubic_zoom(np.sqrt(bright)[..., None], factor)[..., 0], 0) ** 2 * (large > 0)
    between[::factor, ::factor] = 0
    wanted, found = np.bincount(labels.ravel(), bright.ravel()), np.bincount(large.ravel(), between.ravel())
    between *= ((factor**2 - 1) * wanted / np.maximum(found, 1e-300))[large]
    between[::factor, ::factor] = bright
    return between


def _compact(excess: Plane, height: float) -> Marks:
    """Where the bright things are that are not wide."""
    from scipy import ndimage

    labels, count = ndimage.label(ndimage.maximum_filter(excess > height, 3))
    peaks, plateaus = (
        ndimage.maximum(image, labels, np.arange(count + 1))
        for image in (excess, ndimage.minimum_filter(excess, _WIDEST))
    )
    return (labels > 0) & (plateaus < peaks / 2)[labels]


def spill(plane: Plane, top: float, clipped: Marks) -> None:
    """Pour what lies above `top` into the nearest pixels with room, unless it was `clipped` to begin with."""
    from scipy import ndimage

    labels = ndimage.label(plane > top)[0]
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        own = labels[box] == label
        if clipped[box][own].any():
            continue
        excess = (plane[box][own] - top).sum()
        plane[box][own] = top
        reach = int((excess / top) ** (1 / plane.ndim)) + 2
        around = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in box)
        room = np.maximum(top - plane[around], 0)
        rings = np.unique(ndimage.distance_transform_edt(labels[around] != label), return_inverse=True)[1]
        rooms = np.bincount(rings.ravel(), room.ravel()) + 1e-9
        plane[around] += room * np.clip((excess - rooms.cumsum()) / rooms + 1, 0, 1)[rings]


def clipped_lights(
    values: Real[np.ndarray, "h w C"],
    missing: Bool[np.ndarray, "h w C"],
    clipped: Bool[np.ndarray, "h w C"],
    restored: Real[np.ndarray, "H W C"],
    kernel: Float[np.ndarray, "_ _"],
) -> Iterator[tuple[tuple[Any, ...], Float[np.ndarray, "_ _"]]]:
    """Where to add how much to an image restored without its clipped pixels, for it to clip them too."""
    from plejax.measure.sources import SampledConvolution, blocks, deconvolve, scaled

    factor = len(restored) // len(values)
    for channel, known in enumerate(known_samples(values, missing, 64)):
        height = _SHORTFALL * (
            float(values[..., channel][clipped[..., channel]].max(initial=known.max())) - known.min()
        )
        for box, core in blocks(clipped[..., channel], factor, kernel):
            plane, seen, at_least = (array[..., channel][box] for array in (values, ~missing, clipped))
            blur, estimate = (
                SampledConvolution(kernel, plane.shape, factor),
                restored[..., channel][scaled(box, factor)],
            )
            background = blur(estimate.astype(float)) / np.maximum(blur(np.ones(estimate.shape)), 1e-6)
            plane = np.where(seen, plane, background)
            short = at_least & (plane - background > height)
            support = (blur.adjoint(at_least * 1.0) > 0.5) & (blur.adjoint(short * 1.0) > 0.25)
            if height and support.any():
                lights = deconvolve(plane, seen, at_least, background, support, blur, height, False)[0]
                corner = (slice(b.start + c.start, b.start + c.stop) for b, c in zip(box, core, strict=True))
                yield (*scaled(tuple(corner), factor), channel), lights[scaled(core, factor)]
