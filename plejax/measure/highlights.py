"""Separating highlights, such as stars, beads and lamps, from the rest of an image.

Highlights are compact and so bright that a patch prior's small relative errors on them would swamp their
surroundings. They are therefore taken out as a non-negative layer, which is zoomed or deconvolved here in a
way that keeps its flux. The solvers restore the rest, and the two are added again. Brightness is measured
against a channel's "spread", which is the interquartile range of its values.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import cubic_zoom, enlarge, smooth_fill
from plejax.measure.sensor import find_clipped
from plejax.measure.units import known_samples
from plejax.spec.axes import surroundings
from plejax.spec.kernels import kernel_radius

Plane = Float[np.ndarray, "H W"]
PixelMask = Bool[np.ndarray, "H W"]

# A channel has highlights if its maximum lies more than this many spreads above its median.
HIGHLIGHT_CONTRAST = 60.0
# Highlights are rare. If this share of a channel is half as bright as its maximum, that is its subject.
_MAX_BRIGHT_SHARE = 0.05
# In a channel with highlights, whatever stands more than this many spreads above the local background is one.
_MIN_HEIGHT = 4.0
# Replaces `_MIN_HEIGHT` when there is only noise to remove, so that the solvers denoise all lower highlights.
_MIN_HEIGHT_WHEN_DENOISING = 300.0
# The width, in cells, of the morphological opening that removes highlights to leave the background.
_OPENING_CELLS = 5
# The side in pixels of the cells whose medians the background is estimated from.
_CELL_SIDE = 8
# An object is not deconvolved as a highlight if it stays above half its peak over a square of this side.
_MAX_WIDTH = 9
# Sources are fitted up to this many pixels beyond the part of a highlight that stands above the threshold.
_WING_RADIUS = 6
# Light is added at a clipped pixel if the blurred restoration falls short of it by more than this share of
# the channel's range.
_MIN_SHORTFALL = 0.04


class Highlights(NamedTuple):
    """An image that is split into its highlights and the rest."""

    rest: Float[np.ndarray, "h w C"]
    """The input without its highlights, still to be restored."""
    layer: Float[np.ndarray, "H W C"]
    """The highlights, already restored, on the output's grid."""
    floor: Float[np.ndarray, "h w C"]
    """A lower bound for the restored `rest`. Anything below it is ringing."""


def spreads(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Float[np.ndarray, " C"]:
    """The spread (interquartile range) of each channel that has highlights, and 0 for the other channels."""
    result = []
    for channel, known in enumerate(known_samples(values, missing, 256)):
        low, middle, high = np.quantile(known, (0.25, 0.5, 0.75))
        plane, plane_missing = values[..., channel], missing[..., channel]
        peak = float(np.max(plane, where=~plane_missing, initial=plane.dtype.type(known[0]))) - middle
        # Counts, in whatever units, are given a spread of at least one count.
        steps = np.diff(np.unique(known)) if high == low else np.zeros(0)
        resolution = min(steps) if len(steps) > 1 else 1.0 * np.array_equal(known, np.rint(known))
        spread = max(high - low, resolution, peak * 1e-6)
        # A drawing on a flat background has an interquartile range of 0 too, so that case needs more
        # contrast.
        bright = peak > HIGHLIGHT_CONTRAST * spread and (high > low or peak > 1000 * spread)
        rare = (known > middle + peak / 2).mean() < _MAX_BRIGHT_SHARE
        result.append(spread if bright and rare and known.size >= 16 * 16 else 0.0)
    return np.array(result)


def separate(
    values: Real[np.ndarray, "h w C"],
    missing: Bool[np.ndarray, "h w C"],
    spread: Float[np.ndarray, " C"],
    factor: int,
    kernel: Float[np.ndarray, "_ _"] | None,
    only_noise: bool,
) -> Highlights:
    """Split the image into highlights and the rest, and zoom or deconvolve the highlights.

    Args:
        values: The picture.
        missing: True for its unknown values.
        spread: The result of `spreads`. Channels for which it is 0 are left whole.
        factor: The zoom factor along both axes.
        kernel: The blur to undo, on the output's grid, if any.
        only_noise: Whether noise is the only damage.
    """
    from scipy import ndimage

    from plejax.measure.sources import blocks_near, scaled_box

    heights = spread * (_MIN_HEIGHT_WHEN_DENOISING if only_noise else _MIN_HEIGHT)
    rest, floor = values.astype(np.float64), np.full(values.shape, -np.inf, np.float32)
    layer = np.zeros((factor * len(values), factor * values.shape[1], values.shape[2]))
    for channel in np.flatnonzero(spread):
        plane, known, height = rest[..., channel], ~missing[..., channel], heights[channel]
        filled = _filled(plane, known, height)
        background = _background(filled)
        lowest = np.minimum(ndimage.minimum_filter(filled, 5), background)
        floor[..., channel] = lowest - spread[channel]
        excess = filled - background
        if kernel is None:
            # The split is a smooth function of the brightness, so that both parts interpolate well.
            above = np.maximum(excess - height, 0)
            bright = above - height * np.tanh(above / height)
            plane -= bright
            layer[..., channel] = _zoom_highlights(bright, factor)
            continue
        clipped = find_clipped(values[..., channel, None], ~known[..., None])[..., 0]
        support = _compact_objects(excess, height)
        for box, core in blocks_near(support, factor, kernel):
            others, sources = _without_sources(
                filled[box], known[box], clipped[box], background[box], support[box], kernel, factor, height
            )
            plane[box][core] = others[core]
            layer[..., channel][scaled_box(box, factor)][scaled_box(core, factor)] = sources[
                scaled_box(core, factor)
            ]
    return Highlights(rest, layer, floor)


def _without_sources(
    plane: Plane,
    known: PixelMask,
    clipped: PixelMask,
    background: Plane,
    support: PixelMask,
    kernel: Float[np.ndarray, "_ _"],
    factor: int,
    height: float,
) -> tuple[Plane, Float[np.ndarray, "_ _"]]:
    """Deconvolve the highlights on `support`. Return the plane without them, and them on the output's grid.

    A highlight at the border may lie partly beyond it, so sources are also fitted in an unknown margin.
    """
    from scipy import ndimage

    from plejax.measure.sources import SampledConvolution, bright_part, deconvolve, scaled_box

    margin = -(-kernel_radius(kernel) // factor)
    inside = tuple(slice(margin, margin + side) for side in plane.shape)
    plane, background, support = (np.pad(array, margin, "edge") for array in (plane, background, support))
    known, clipped = np.pad(known, margin), np.pad(clipped, margin)
    # Faint wings and neighbours are fitted too. Otherwise their light would pile up at the support's rim.
    support = ndimage.maximum_filter(support, 2 * _WING_RADIUS + 1)
    blur, output_support = (
        SampledConvolution(kernel, plane.shape, factor),
        support.repeat(factor, 0).repeat(factor, 1),
    )
    sources, background = deconvolve(plane, known, clipped, background, output_support, blur, height, True)
    # The residual under a highlight is mostly the highlight's own noise and the kernel's error. It would ring
    # when deblurred, so it is attenuated where the highlight is bright.
    light = blur(sources)
    others = background + (plane - light - background) / (1 + np.abs(light) / height)
    # Faint sources are blurred again, and left to the solvers.
    bright = bright_part(sources, blur, height)
    return (others + blur(sources - bright))[inside], bright[scaled_box(inside, factor)]


def _filled(plane: Plane, known: PixelMask, height: float) -> Plane:
    """Fill missing pixels smoothly on a logarithmic (asinh) scale, on which a star is nearly a parabola."""
    if known.all():
        return plane.copy()
    level = np.median(plane[known])
    logs = np.arcsinh((np.where(known, plane, level) - level) / height)
    filled = smooth_fill(logs[..., None], known[..., None], 40, 1e-4)[..., 0]
    return np.where(known, plane, level + height * np.sinh(np.minimum(filled, logs.max() + 2)))


def _background(plane: Plane) -> Plane:
    """The plane without its highlights: the medians of cells, opened morphologically and interpolated."""
    from scipy import ndimage

    padded = np.pad(plane, [(0, -side % _CELL_SIDE) for side in plane.shape], "symmetric")
    cells = np.median(padded.reshape(len(padded) // _CELL_SIDE, _CELL_SIDE, -1, _CELL_SIDE), axis=(1, 3))
    opened = ndimage.grey_opening(cells, _OPENING_CELLS, mode="nearest")
    return enlarge(opened[..., None], _CELL_SIDE, *map(np.arange, plane.shape))[..., 0]


def _zoom_highlights(bright: Plane, factor: int) -> Plane:
    """Zoom the layer of highlights, keeping both its samples and each object's flux per unit area.

    The square root is interpolated by a cubic spline and then squared, so the result is never negative.
    """
    from scipy import ndimage

    if factor == 1:
        return bright
    labels = ndimage.label(ndimage.maximum_filter(bright > 0, 5))[0]
    output_labels = labels.repeat(factor, 0).repeat(factor, 1)
    between = np.maximum(cubic_zoom(np.sqrt(bright)[..., None], factor)[..., 0], 0) ** 2 * (output_labels > 0)
    between[::factor, ::factor] = 0
    input_flux, interpolated_flux = (
        np.bincount(labels.ravel(), bright.ravel()),
        np.bincount(output_labels.ravel(), between.ravel()),
    )
    between *= ((factor**2 - 1) * input_flux / np.maximum(interpolated_flux, 1e-300))[output_labels]
    between[::factor, ::factor] = bright
    return between


def _compact_objects(excess: Plane, height: float) -> PixelMask:
    """The mask of the objects that stand more than `height` above the background and are not too wide."""
    from scipy import ndimage

    labels, count = ndimage.label(ndimage.maximum_filter(excess > height, 3))
    peaks, plateaus = (
        ndimage.maximum(image, labels, np.arange(count + 1))
        for image in (excess, ndimage.minimum_filter(excess, _MAX_WIDTH))
    )
    return (labels > 0) & (plateaus < peaks / 2)[labels]


def spill(plane: Plane, ceiling: float, clipped: PixelMask) -> None:
    """Cap `plane` at `ceiling` in place, and move the excess to the nearest pixels that are below it.

    This keeps the flux of a star that no longer fits the dtype. Objects that touch a pixel that was already
    `clipped` in the input are left as they are.
    """
    from scipy import ndimage

    labels = ndimage.label(plane > ceiling)[0]
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        inside = labels[box] == label
        if clipped[box][inside].any():
            continue
        excess = (plane[box][inside] - ceiling).sum()
        plane[box][inside] = ceiling
        reach = int((excess / ceiling) ** (1 / plane.ndim)) + 2
        around = surroundings(box, reach)
        headroom = np.maximum(ceiling - plane[around], 0)
        rings = np.unique(ndimage.distance_transform_edt(labels[around] != label), return_inverse=True)[1]
        ring_headroom = np.bincount(rings.ravel(), headroom.ravel()) + 1e-9
        plane[around] += (
            headroom * np.clip((excess - ring_headroom.cumsum()) / ring_headroom + 1, 0, 1)[rings]
        )


def clipped_lights(
    values: Real[np.ndarray, "h w C"],
    missing: Bool[np.ndarray, "h w C"],
    clipped: Bool[np.ndarray, "h w C"],
    restored: Real[np.ndarray, "H W C"],
    kernel: Float[np.ndarray, "_ _"],
) -> Iterator[tuple[tuple[Any, ...], Float[np.ndarray, "_ _"]]]:
    """Find the light that a restoration lacks because it was made without the clipped pixels.

    Blurring `restored` should give at least the clipping level at every clipped pixel. Where it falls short,
    non-negative sources are fitted to the difference.

    Returns:
        For each block that needs light, its index in `restored` and the values to add there.
    """
    from plejax.measure.sources import SampledConvolution, blocks_near, bright_part, deconvolve, scaled_box

    factor = len(restored) // len(values)
    for channel, known in enumerate(known_samples(values, missing, 64)):
        height = _MIN_SHORTFALL * (
            float(values[..., channel][clipped[..., channel]].max(initial=known.max())) - known.min()
        )
        for box, core in blocks_near(clipped[..., channel], factor, kernel):
            plane, block_known, block_clipped = (
                array[..., channel][box] for array in (values, ~missing, clipped)
            )
            blur, estimate = (
                SampledConvolution(kernel, plane.shape, factor),
                restored[..., channel][scaled_box(box, factor)],
            )
            background = blur(estimate.astype(float)) / np.maximum(blur(np.ones(estimate.shape)), 1e-6)
            plane = np.where(block_known, plane, background)
            too_dark = block_clipped & (plane - background > height)
            support = (blur.adjoint(block_clipped * 1.0) > 0.5) & (blur.adjoint(too_dark * 1.0) > 0.25)
            if height and support.any():
                lights = deconvolve(
                    plane, block_known, block_clipped, background, support, blur, height, False
                )[0]
                core_box = (
                    slice(b.start + c.start, b.start + c.stop) for b, c in zip(box, core, strict=True)
                )
                yield (
                    (*scaled_box(tuple(core_box), factor), channel),
                    bright_part(lights, blur, height)[scaled_box(core, factor)],
                )
