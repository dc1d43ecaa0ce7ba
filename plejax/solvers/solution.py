"""What every solver returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from plejax.core.mixture import Mixture
from plejax.core.patches import patch_side


class Solution(NamedTuple):
    """A solver's result."""

    image: Float[Array, "H W C"]
    mixture: Mixture
    """The mixture after the last M-step."""
    labels: Int[Array, "H W"]
    """The Gaussian last selected for the patch centred nearest each pixel."""
    ok: Bool[Array, ""]
    """False after a numerical failure, which compiled code cannot raise."""


def solution(image: Float[Array, "H W C"], mixture: Mixture, labels: Int[Array, "H W"]) -> Solution:
    """Bundle a result with its verdict."""
    ok = jnp.isfinite(image).all() & jnp.isfinite(mixture.covariances).all()
    return Solution(image, mixture, labels, ok)


def label_map(
    labels: Int[Array, "rows columns"],
    corners: Int[Array, "rows columns 2"],
    size: int,
    shape: tuple[int, ...],
) -> Int[Array, "H W"]:
    """Spread the labels of a patch grid over the pixels nearest each patch's centre."""
    rows, columns = (
        jnp.abs(jnp.arange(side)[:, None] - (starts + size // 2)[None, :]).argmin(axis=1)
        for side, starts in ((shape[0], corners[:, 0, 0]), (shape[1], corners[0, :, 1]))
    )
    return labels[rows][:, columns]


def patch_size(mixture: Mixture, shape: tuple[int, ...], margin: int = 0) -> int:
    """The side of the patches `mixture` describes, checked against an image grown by `margin`."""
    if len(shape) != 3:
        raise ValueError(f"solvers take (H, W, C) images, not shape {shape}; add an axis with [..., None]")
    size = patch_side(mixture.means.shape[1], shape[2])
    if size > min(shape[:2]) + margin:
        raise ValueError(f"{size}x{size} patches do not fit an image of shape {shape}")
    return size
