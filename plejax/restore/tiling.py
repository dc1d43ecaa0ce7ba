"""Cutting an image into tiles of a few fixed sizes.

Each tile learns its own mixture. Fixed sizes keep compilations few and memory flat.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from plejax.functional import presets
from plejax.functional.observation import Box
from plejax.spec.kernels import kernel_radius

# All have small prime factors, for the FFT. Two of the largest cover 512 pixels.
_SIZES = (presets.SMALLEST_TILE, 96, 180, 240, 270)
# A tile's fixed cost (its Gaussians' factors) and the worth of learning from more patches, in pixels.
_OVERHEAD = 10_000
_REGION = 128


class Tile(NamedTuple):
    """A square that is solved, and the part of it that is kept."""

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
    factor: int = 1,
    kernel: Float[np.ndarray, "h w"] | None = None,
    printed: bool = False,
    wanted: Bool[np.ndarray, "H W"] | None = None,
) -> list[Tile]:
    """The cheapest cover of the output by equal tiles; or, if `printed`, the paper's half-overlapped regions.

    Tiles whose cores hold none of the `wanted` pixels cost nothing.
    """
    if printed:
        return [Tile(*zip(*pairs, strict=True)) for pairs in itertools.product(*map(_regions, shape))]
    # Pixels that are needed beyond the image's border, and around a core elsewhere.
    margin = 0 if kernel is None else kernel_radius(kernel)
    halo = max(12, 2 * margin + 8, 3 * factor)
    plans = []
    for size in _sizes(halo):
        if size < 3 * halo and size < max(shape[:2]) + 2 * margin:
            continue
        rows, columns = (_cut(shape[axis], size, halo, margin) for axis in (0, 1))
        used = np.ones((len(rows), len(columns)), bool)
        if wanted is not None:
            strips = np.stack([wanted[core.start : core.stop].any(axis=0) for _, core in rows])
            used = np.logical_or.reduceat(strips, [core.start for _, core in columns], axis=1)
        plans.append((used.sum() * (size**2 + _OVERHEAD), rows, columns, used))
    _, rows, columns, used = min(plans, key=lambda plan: plan[0])
    return [Tile((rows[i][0], columns[j][0]), (rows[i][1], columns[j][1])) for i, j in np.argwhere(used)]


def _regions(length: int) -> list[tuple[range, range]]:
    last, side = max(length - _REGION, 0), min(length, _REGION)
    return [
        (range(start, start + max(side, presets.LARGEST_PATCH)), range(start, start + side))
        for start in (*range(0, last, _REGION // 2), last)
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
