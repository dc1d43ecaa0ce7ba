"""Cutting an image into tiles of a few fixed sizes.

Each tile learns its own mixture. Fixed sizes keep compilations few and memory flat.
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

# All have small prime factors, for the FFT. Two of the largest cover 512 pixels.
_SIZES = (presets.SMALLEST_TILE, 96, 180, 240, 270)
# A tile's fixed cost (its Gaussians' factors) and the worth of learning from more patches, in pixels.
_OVERHEAD = 10_000
# The most voxels in a volume's tile.
_VOXELS = 80**3
# Fewer under a periodic mask, whose exact solver holds every patch at once.
_PERIODIC_VOXELS = 56**3
# More under a blur, whose wide margins would leave little of a tile.
_BLURRED_VOXELS = 96**3
# A larger volume than this gets two tiles at least, and so a second core.
_ONE_TILE = 50**3
_VOLUME_HALO = 4
# The shapes of a volume's tiles, as (depth, side of the square slices). All suit the FFT.
_SMALL_TILES = ((24, 24), (24, 48), (32, 56), (36, 64), (48, 48), (56, 56))
_LARGE_TILES = ((24, 144), (32, 120), (40, 112), (48, 96), (64, 64), (64, 84), (80, 80), (96, 96))
_FLAT_TILES = ((16, 96), (16, 180))
# A thin stack keeps its depth, and its tiles have one of these sides.
_THIN_SIDES = (24, 48, 96, 180)
# Where none of those can hold the halos, the sides are multiples of this.
_SIDE_STEP = 24


class Tile(NamedTuple):
    """A box that is solved, and the part of it that is kept."""

    box: Box
    """May reach beyond the image."""
    core: Box


def _sizes(halo: int) -> list[int]:
    sizes = list(_SIZES)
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
    """The cheapest cover of the output by equal tiles; or half-overlapped ones whose side is `region`.

    Tiles whose cores hold none of the `wanted` pixels cost nothing. A volume's tiles are smaller if its known
    voxels have a `period`, and the more `channels` it has.
    """
    if region:
        return _product(_regions(length, region) for length in shape)
    # Pixels that are needed beyond the image's border, and around a core elsewhere.
    margins = (0,) * len(shape) if kernel is None else blur_margins(kernel)
    if len(shape) == 2:
        halos = [halo := max(12, 2 * margins[0] + 8, 3 * max(factor))] * 2
        least = min(3 * halo, max(shape) + 2 * margins[0])
        choices: list[tuple[int, ...]] = [(size, size) for size in _sizes(halo) if size >= least]
    else:
        halos = volume_halos(period or factor, margins)
        most = _BLURRED_VOXELS if kernel is not None else _PERIODIC_VOXELS if period else _VOXELS
        if kernel is None and math.prod(shape) > _ONE_TILE:
            most = min(most, channels * (math.prod(shape) - 1))
        choices = _volume_tiles(shape, halos, margins, most // channels)
    plans = []
    for sides in choices:
        strips = list(map(_cut, shape, sides, halos, margins))
        needed = np.ones(list(map(len, strips)), bool) if wanted is None else wanted
        for axis, pairs in enumerate(() if wanted is None else strips):
            parts = np.split(needed, [core.start for _, core in pairs[1:]], axis)
            needed = np.stack([part.any(axis) for part in parts], axis)
        plans.append((needed.sum() * (math.prod(sides) + _OVERHEAD), strips, needed))
    _, strips, needed = min(plans, key=lambda plan: plan[0])
    return list(itertools.compress(_product(strips), needed.flat))


def volume_halos(period: tuple[int, ...], margins: tuple[int, ...]) -> list[int]:
    """The voxels that a tile needs around its core, along each axis."""
    return [
        max(_VOLUME_HALO, 2 * gap) + margin + margin // 2 for gap, margin in zip(period, margins, strict=True)
    ]


def _volume_tiles(
    shape: tuple[int, ...], halos: list[int], margins: tuple[int, ...], most: int
) -> list[tuple[int, ...]]:
    """The tile shapes that can cover this volume, with at most `most` voxels if the halos allow it."""
    lengths, depth_axis = np.add(shape, 2 * np.array(margins)), stacking_axis((*shape, 1))
    own_depth = int(lengths[depth_axis])
    thin = [(own_depth, side) for side in _THIN_SIDES if own_depth <= presets.THIN_DEPTH]
    shapes = [
        tuple(depth if axis == depth_axis else side for axis in range(3))
        for depth, side in thin or (*_SMALL_TILES, *_LARGE_TILES, *_FLAT_TILES)
    ]
    # A tile either spans an axis, or keeps a core that is as wide as its halo.
    least = np.minimum(lengths, 3 * np.array(halos))
    if usable := [sides for sides in shapes if math.prod(sides) <= most and (sides >= least).all()]:
        return usable
    sides = np.minimum(lengths, 4 * np.array(halos))
    return [tuple((sides + -sides % _SIDE_STEP).tolist())]


def _product(strips: Iterable[list[tuple[range, range]]]) -> list[Tile]:
    return [Tile(*zip(*pairs, strict=True)) for pairs in itertools.product(*strips)]


def _regions(length: int, region: int) -> list[tuple[range, range]]:
    last, side = max(length - region, 0), min(length, region)
    return [
        (range(start, start + max(side, presets.LARGEST_PATCH)), range(start, start + side))
        for start in (*range(0, last, region // 2), last)
    ]


def _cut(length: int, size: int, halo: int, margin: int) -> list[tuple[range, range]]:
    """Evenly spread (tile, core) pairs along one axis."""
    travel = max(length + 2 * margin - size, 0)
    hops = -(-travel // (size - 2 * halo)) if travel else 0
    starts = [travel * hop // max(hops, 1) - margin for hop in range(hops + 1)]
    cuts = [0, *((left + size + right) // 2 for left, right in itertools.pairwise(starts)), length]
    return [
        (range(start, start + size), range(*core))
        for start, core in zip(starts, itertools.pairwise(cuts), strict=True)
    ]
