"""Noticing salt-and-pepper noise, which a Gaussian model of noise cannot describe."""

import numpy as np
from jaxtyping import Bool, Real

from plejax.measure.noise.blocks import BLOCK_SIDE, ScaledImage, neighbour_medians

# An impulse is more than this share of the image's range away from the median of its neighbours.
_MIN_CONTRAST = 0.25
# An image with fewer distinct values than this is mostly extremes anyway, so none counts as an impulse.
_MIN_LEVELS = 16


def impulse_share(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> float:
    """The share of the values that are lone pixels of exactly the image's lowest or highest value.

    Only those count that are in excess of the lone pixels which are nearly as extreme, since strong noise,
    photon counts and fine print have both kinds. Images of a few levels only have none.
    """
    image = ScaledImage.unscaled(values, missing)
    blocks = image.windows((BLOCK_SIDE, BLOCK_SIDE), 500)
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2, 3))]
    if len(np.unique(blocks[::4])) < _MIN_LEVELS:
        return 0.0
    low, high = blocks.min(), blocks.max()
    lone = np.abs(blocks - neighbour_medians(blocks)) > _MIN_CONTRAST * (high - low)
    extreme = (blocks == low) | (blocks == high)
    # Two values are not counted, because any sample has a lowest and a highest one. They alone would make up
    # a large share if gaps leave few whole blocks.
    return float(((lone & extreme).sum() - 2 - (lone & ~extreme).sum()) / blocks.size)
