"""What every solver returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from plejax.core.mixture import Mixture
from plejax.core.patches import patch_shape


class Solution(NamedTuple):
    """A solver's result."""

    image: Inexact[Array, "*S C"]
    """The restored image."""
    mixture: Mixture
    """The mixture after the last M-step."""
    labels: Int[Array, "*S"]
    """The Gaussian last selected for the patch centred nearest each pixel."""
    ok: Bool[Array, ""]
    """False after a numerical failure, which compiled code cannot raise."""


def solution(image: Inexact[Array, "*S C"], mixture: Mixture, labels: Int[Array, "*S"]) -> Solution:
    """A `Solution` whose `ok` says whether the image and the covariances are finite."""
    ok = jnp.isfinite(image).all() & jnp.isfinite(mixture.covariances).all()
    return Solution(image, mixture, labels, ok)


def label_map(
    labels: Int[Array, " P"], corners: Int[Array, "*grid A"], patch: tuple[int, ...], shape: tuple[int, ...]
) -> Int[Array, "*S"]:
    """Give each pixel the label of the grid's patch whose centre is nearest to it."""
    spread = labels.reshape(corners.shape[:-1])
    for axis, side in enumerate(patch):
        starts = corners[(*(slice(None) if other == axis else 0 for other in range(len(patch))), axis)]
        nearest = jnp.abs(jnp.arange(shape[axis])[:, None] - (starts + side // 2)[None, :]).argmin(axis=1)
        spread = spread[(*[slice(None)] * axis, nearest)]
    return spread


def checked_patch(
    mixture: Mixture, shape: tuple[int, ...], patch: tuple[int, ...] | None, margin: int = 0
) -> tuple[int, ...]:
    """The sides of the patches `mixture` describes, checked against an image grown by `margin`."""
    if len(shape) not in (3, 4):
        raise ValueError(
            f"solvers take (H, W, C) images and (D, H, W, C) volumes, not shape {shape}; "
            "add an axis with [..., None]"
        )
    patch = patch_shape(mixture.means.shape[1], shape[-1], len(shape) - 1, patch)
    if any(side > length + margin for side, length in zip(patch, shape, strict=False)):
        raise ValueError(f"{'x'.join(map(str, patch))} patches do not fit an image of shape {shape}")
    return patch
