"""Recognising print, screenshots and line art, which have no noise at all.

Noise leaves no two pixels alike for long. So where exactly flat patches lie between the details, those
details are not noise. Padding and burnt-out skies are flat too, but they meet the rest only along a border.
"""

import numpy as np
from jaxtyping import Float

from plejax.measure.noise.blocks import BLOCK_SIDE, ScaledImage

# In a drawing, at least this share of the blocks with any detail also have a flat patch of 3x3 pixels.
_MIN_MIXED_SHARE = 0.5
# Strokes continue along some direction, so that adjacent pixels differ by at most this share of what pixels
# three apart do. Faint noise that is clipped to black has flat patches too, but no strokes.
_MAX_ADJACENT_SHARE = 0.75


def is_drawing(image: ScaledImage) -> bool:
    """Whether the image has only two values, or its details are strokes on exactly flat ground."""
    return _are_drawn(image.windows((BLOCK_SIDE, BLOCK_SIDE)))


def is_noiseless_drawing(image: ScaledImage) -> bool:
    """Whether the image is a drawing, even if its rows or its columns have offsets."""
    blocks = image.windows((BLOCK_SIDE, BLOCK_SIDE))
    # Along a stripe, the ground is still exactly flat. Noise leaves next to no equal neighbours.
    striped = [axis for axis in (2, 3) if 2 * np.count_nonzero(np.diff(blocks, axis=axis)) < blocks.size]
    return _are_drawn(blocks) or any(
        _are_drawn(blocks - np.sort(blocks, axis).take([BLOCK_SIDE // 2], axis)) for axis in striped
    )


def _are_drawn(blocks: Float[np.ndarray, "B C side side"]) -> bool:
    blocks = blocks[np.ptp(blocks, axis=(2, 3)).max(axis=1) > 0]  # This also drops those with NaN.
    if len(blocks) and ((blocks == blocks.min()) | (blocks == blocks.max())).all():
        return True
    down, across = ((np.diff(blocks, axis=axis) == 0).all(axis=1) for axis in (2, 3))
    flat_squares = down[:, :, 1:] & down[:, :, :-1] & across[:, 1:]
    flat = flat_squares[:, 1:] & flat_squares[:, :-1]
    if not len(blocks) or (flat[:, :, 1:] & flat[:, :, :-1]).any(axis=(1, 2)).mean() < _MIN_MIXED_SHARE:
        return False

    def adjacent_share(lines: np.ndarray) -> float:
        near, far = (
            np.abs(lines[..., lag : lag + BLOCK_SIDE - 3] - lines[..., :-3]).mean() for lag in (1, 3)
        )
        return float(near / far) if far else 0.0

    return min(map(adjacent_share, (blocks, blocks.swapaxes(2, 3)))) < _MAX_ADJACENT_SHARE
