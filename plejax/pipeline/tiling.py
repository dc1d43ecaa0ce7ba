"""Covering an image with overlapping tiles of a few fixed sizes.

Each tile learns its own mixture. With fixed sizes, few shapes are compiled and the working memory does not
grow with the image. Only a tile's core is kept. The halo is the context that a core needs on each side that
faces another tile, and the margin is how far a blur makes a tile reach beyond the image's border.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from plejax.functional import presets
from plejax.functional.observation import Box
from plejax.measure.slices import stacking_axis
from plejax.spec.kernels import blur_margins

# The sides that a picture's square tiles may have. All have small prime factors, for the FFT. Two of the
# largest, overlapping, cover 512 pixels.
_PICTURE_TILE_SIDES = (presets.SMALLEST_TILE, 96, 180, 240, 270)
# The cost that is added to each tile's area when tilings are compared, so that larger tiles are preferred. It
# stands for factorising the tile's Gaussians, and for the benefit of learning from more patches.
_TILE_OVERHEAD_PIXELS = 10_000
# The most voxels in a tile of a one-channel volume. With more channels, the limit is divided by their number.
_MAX_TILE_VOXELS = 80**3
# The most voxels in a tile under a periodic mask, whose exact solver holds every patch in memory at once.
_MAX_PERIODIC_TILE_VOXELS = 56**3
# The most voxels in a tile under a blur, whose wide halos would leave little core in a smaller tile.
_MAX_BLURRED_TILE_VOXELS = 96**3
# An unblurred volume with more voxels than this gets at least two tiles, so that a second CPU core is used.
_MAX_SINGLE_TILE_VOXELS = 50**3
# The least overlap around a volume's tile, in voxels. A repeating pattern of missing voxels, a zoom or a blur
# widens it.
_MIN_VOLUME_HALO = 4
# The shapes of a volume's tiles up to 56**3 voxels, as (depth, side of the square slices). All suit the FFT.
_SMALL_TILES = ((24, 24), (24, 48), (32, 56), (36, 64), (48, 48), (56, 56))
# The shapes of a volume's tiles above 56**3 voxels, as (depth, side of the square slices).
_LARGE_TILES = ((24, 144), (32, 120), (40, 112), (48, 96), (64, 64), (64, 84), (80, 80), (96, 96))
# The shapes of tiles for a volume with few slices, as (depth, side of the square slices).
_FLAT_TILES = ((16, 96), (16, 180))
# The tile sides for a stack of at most `presets.THIN_DEPTH` slices. Such tiles have the stack's own depth.
_THIN_TILE_SIDES = (24, 48, 96, 180)
# If no listed shape fits the halos and the voxel limit, a tile's sides are rounded up to a multiple of this.
_FALLBACK_SIDE_STEP = 24


class Tile(NamedTuple):
    """A box of the output that is restored, and the core of it that is kept."""

    box: Box
    """The range of pixels along each axis. It may reach beyond the image."""
    core: Box


def _picture_tile_sides(halo: int) -> list[int]:
    """The candidate sides of a picture's tiles, extended by doubling until one is at least four halos."""
    sizes = list(_PICTURE_TILE_SIDES)
    while sizes[-1] < 4 * halo:
        sizes.append(2 * sizes[-1])
    return sizes


def plan_tiles(
    shape: tuple[int, ...],
    factor: tuple[int, ...] = (1, 1),
    kernel: Float[np.ndarray, "*k"] | None = None,
    region: int | None = None,
    wanted: Bool[np.ndarray, "*S"] | None = None,
    period: tuple[int, ...] | None = None,
    channels: int = 1,
) -> list[Tile]:
    """Cover an output of this `shape` with equal tiles, of the size that gives the least total cost.

    The zoom `factor` and the blur `kernel` set how far tiles overlap. If `wanted` is given, tiles whose cores
    hold none of those pixels are left out and cost nothing. A volume's tiles are smaller if its mask has a
    `period`, and the more `channels` it has.

    With `region`, the result is instead the paper's regions: tiles of that side that overlap by half.
    """
    if region:
        return _tiles_from_strips(_region_strips(length, region) for length in shape)
    # A tile needs `margins` pixels beyond the image's border, and `halos` pixels around its core elsewhere.
    margins = (0,) * len(shape) if kernel is None else blur_margins(kernel)
    if len(shape) == 2:
        halos = [halo := max(12, 2 * margins[0] + 8, 3 * max(factor))] * 2
        min_side = min(3 * halo, max(shape) + 2 * margins[0])
        choices: list[tuple[int, ...]] = [
            (size, size) for size in _picture_tile_sides(halo) if size >= min_side
        ]
    else:
        halos = volume_halos(period or factor, margins)
        max_voxels = (
            _MAX_BLURRED_TILE_VOXELS
            if kernel is not None
            else _MAX_PERIODIC_TILE_VOXELS
            if period
            else _MAX_TILE_VOXELS
        )
        if kernel is None and math.prod(shape) > _MAX_SINGLE_TILE_VOXELS:
            max_voxels = min(max_voxels, channels * (math.prod(shape) - 1))
        choices = _volume_tile_shapes(shape, halos, margins, max_voxels // channels)
    plans = []
    for sides in choices:
        strips = list(map(_strips, shape, sides, halos, margins))
        # The mask of wanted pixels is reduced, axis by axis, to one flag for each tile.
        needed = np.ones(list(map(len, strips)), bool) if wanted is None else wanted
        for axis, pairs in enumerate(() if wanted is None else strips):
            parts = np.split(needed, [core.start for _, core in pairs[1:]], axis)
            needed = np.stack([part.any(axis) for part in parts], axis)
        plans.append((needed.sum() * (math.prod(sides) + _TILE_OVERHEAD_PIXELS), strips, needed))
    _, strips, needed = min(plans, key=lambda plan: plan[0])
    return list(itertools.compress(_tiles_from_strips(strips), needed.flat))


def volume_halos(period: tuple[int, ...], margins: tuple[int, ...]) -> list[int]:
    """The halo of a volume's tile along each axis, for a mask's or zoom's `period` and blur `margins`."""
    return [
        max(_MIN_VOLUME_HALO, 2 * gap) + margin + margin // 2
        for gap, margin in zip(period, margins, strict=True)
    ]


def _volume_tile_shapes(
    shape: tuple[int, ...], halos: list[int], margins: tuple[int, ...], max_voxels: int
) -> list[tuple[int, ...]]:
    """The listed tile shapes that can cover this volume with at most `max_voxels` voxels each.

    If there is none, the result is one shape that is made to fit the halos, and may be larger.
    """
    lengths, depth_axis = np.add(shape, 2 * np.array(margins)), stacking_axis((*shape, 1))
    full_depth = int(lengths[depth_axis])
    thin = [(full_depth, side) for side in _THIN_TILE_SIDES if full_depth <= presets.THIN_DEPTH]
    shapes = [
        tuple(depth if axis == depth_axis else side for axis in range(3))
        for depth, side in thin or (*_SMALL_TILES, *_LARGE_TILES, *_FLAT_TILES)
    ]
    # A tile either spans an axis, or keeps a core that is as wide as its halo.
    min_sides = np.minimum(lengths, 3 * np.array(halos))
    if usable := [sides for sides in shapes if math.prod(sides) <= max_voxels and (sides >= min_sides).all()]:
        return usable
    sides = np.minimum(lengths, 4 * np.array(halos))
    return [tuple((sides + -sides % _FALLBACK_SIDE_STEP).tolist())]


def _tiles_from_strips(strips: Iterable[list[tuple[range, range]]]) -> list[Tile]:
    """The grid of tiles from each axis's strips. A strip is a tile's (box, core) ranges along one axis."""
    return [Tile(*zip(*pairs, strict=True)) for pairs in itertools.product(*strips)]


def _region_strips(length: int, region: int) -> list[tuple[range, range]]:
    """The (box, core) ranges of the paper's half-overlapping regions along one axis.

    A core is the whole region. A box is longer only if the axis is shorter than the largest patch.
    """
    last, side = max(length - region, 0), min(length, region)
    return [
        (range(start, start + max(side, presets.LARGEST_PATCH)), range(start, start + side))
        for start in (*range(0, last, region // 2), last)
    ]


def _strips(length: int, size: int, halo: int, margin: int) -> list[tuple[range, range]]:
    """The (box, core) ranges of the fewest evenly spaced tiles of this `size` that cover one axis.

    Neighbours overlap by at least two halos, and their cores meet in the middle of the overlap.
    """
    last_offset = max(length + 2 * margin - size, 0)
    n_steps = -(-last_offset // (size - 2 * halo)) if last_offset else 0
    starts = [last_offset * index // max(n_steps, 1) - margin for index in range(n_steps + 1)]
    cuts = [0, *((left + size + right) // 2 for left, right in itertools.pairwise(starts)), length]
    return [
        (range(start, start + size), range(*core))
        for start, core in zip(starts, itertools.pairwise(cuts), strict=True)
    ]
