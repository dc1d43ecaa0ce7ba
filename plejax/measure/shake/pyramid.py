"""Fitting a blur kernel to a picture's edges, from coarse scales to fine ones.

Each scale is sqrt(2) times as fine as the previous one. That one's kernel is enlarged and given a
slightly larger support, and `fit_to_edges` refits it on the most informative crop. A kernel's "typical
weight" is the sum of its squared weights, which is their mean when each is weighted by itself.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.core.operators import square_kernel
from plejax.measure.shake.scales import Gray
from plejax.solvers.shake.edges import fit_to_edges
from plejax.solvers.shake.kernel import Scene
from plejax.spec.kernels import gaussian_kernel, kernel_radius

Kernel = Float[np.ndarray, "_ _"]

# The sides of the square scenes for which the solvers are compiled, each with the largest kernel radius that
# it takes. They are few, because compiling for a side takes longer than a fit on the next larger one.
_MAX_RADIUS_BY_SIDE = {144: 15, 288: 27, 416: 37, 576: 51, 768: 67}
# The smallest side of the crop that a kernel is fitted to, if the picture is large enough. On tuning
# pictures, a side of 480 gained 0.1 dB more, and took a third longer.
_MIN_CROP_SIDE = 380
# The smallest side at the coarser scales. One scale down, it covers nearly as much of the picture.
_MIN_COARSE_CROP_SIDE = 260
# A large kernel needs more data, so the crop's side is sought to be at least this many times its radius.
_CROP_SIDE_PER_RADIUS = 18
# The approximate length in pixels of the picture's shorter side at the coarsest scale.
_COARSEST_SIDE = 45
# The coarsest scale is no smaller than this, unless a limit on the kernel's radius sets it instead.
_MIN_SCALE = 1 / 16
# At each scale, the kernel's support may grow by this many pixels in each direction.
_SUPPORT_GROWTH = 3
# A kernel's connected components are formed from the weights above this share of its typical weight.
_COMPONENT_THRESHOLD = 0.06
# A kernel's extent is the bounding box of the weights above this share of its typical weight.
_EXTENT_THRESHOLD = 0.1
# A connected component with less than this share of the kernel's total weight is dropped.
_MIN_COMPONENT_WEIGHT = 0.02


class Level(NamedTuple):
    """A kernel, and the scale of the picture that it was fitted to."""

    kernel: Kernel
    scale: float


def recentred(kernel: Kernel, zoom: float = 1.0) -> Kernel:
    """The kernel enlarged by `zoom`, centred on its centre of mass, trimmed, and scaled to sum to 1.

    Without a zoom it is shifted by whole pixels, so that interpolation does not blur it.
    """
    from scipy import ndimage

    centre = np.array(ndimage.center_of_mass(kernel))
    radius = math.ceil(len(kernel) * zoom)
    offsets = (np.indices((2 * radius + 1,) * 2) - radius) / zoom
    coordinates = (np.rint(centre) if zoom == 1 else centre)[:, None, None] + offsets
    kernel = ndimage.map_coordinates(kernel, coordinates, order=1, mode="grid-constant")
    return square_kernel(kernel, kernel_radius(kernel)) / kernel.sum()


def without_specks(kernel: Kernel) -> Kernel:
    """The kernel without its faint connected components, recentred."""
    from scipy import ndimage

    neighbourhood = np.ones((3, 3))
    components, _ = ndimage.label(kernel > _COMPONENT_THRESHOLD * (kernel**2).sum(), neighbourhood)
    component_weights = np.bincount(components.ravel(), (kernel * (components > 0)).ravel())
    return recentred(
        kernel
        * ndimage.binary_dilation(
            (component_weights >= min(_MIN_COMPONENT_WEIGHT, component_weights.max()))[components],
            neighbourhood,
        )
    )


def crop_side_for(radius: int, min_side: int = _MIN_CROP_SIDE) -> int:
    """The side of the crop that is wanted for fitting a kernel of this radius."""
    return max(min_side, _CROP_SIDE_PER_RADIUS * radius)


def scene_for(gray: Gray, radius: int, min_side: int = _MIN_CROP_SIDE) -> Scene:
    """The most informative crop, padded to a compiled size that suits a kernel of this radius."""
    wanted = min(max(gray.values.shape), crop_side_for(radius, min_side)) + radius
    side = next(
        (side for side, max_radius in _MAX_RADIUS_BY_SIDE.items() if max_radius >= radius and side >= wanted),
        max(_MAX_RADIUS_BY_SIDE),
    )
    return next(gray.parts(side - 2 * min(radius, _MAX_RADIUS_BY_SIDE[side]))).scene(side)


def padded_for_scene(kernel: Kernel, scene: Scene) -> Kernel:
    """The kernel padded or cut to the size that is compiled for this scene, and scaled to sum to 1."""
    kernel = square_kernel(kernel, _MAX_RADIUS_BY_SIDE[len(scene.values)])
    return kernel / kernel.sum()


def from_edges(gray: Gray, max_radius: int | None, penalty_scale: float = 1.0) -> Level:
    """Fit a kernel from coarse to fine, with a radius of at most `max_radius` if that is given.

    If the kernel outgrows the largest compiled size, the result is that of the last scale at which it fitted.

    `penalty_scale` is passed to `fit_to_edges`, where more than 1 keeps only stronger edges. It fades to 1
    over the two finest scales, because a few strong edges are best for finding a kernel and many edges are
    best for measuring it.
    """
    coarsest = max(
        _COARSEST_SIDE / min(gray.values.shape), _MIN_SCALE if max_radius is None else 2 / max_radius
    )
    count = max(round(-2 * math.log2(coarsest)), 0)
    level = Level(gaussian_kernel(0.75, 3), 2 ** (-count / 2))
    for step in range(count, -1, -1):
        scale, level_penalty = 2 ** (-step / 2), penalty_scale ** min(step / 2, 1)
        kernel = recentred(level.kernel, scale / level.scale)
        offsets = np.argwhere(kernel > _EXTENT_THRESHOLD * (kernel**2).sum()) - len(kernel) // 2
        limit = math.ceil(scale * (max_radius or min(gray.values.shape) // 6))
        low, high = np.clip(
            [offsets.min(axis=0) - _SUPPORT_GROWTH, offsets.max(axis=0) + _SUPPORT_GROWTH], -limit, limit
        )
        if (radius := int(max(-low.min(), high.max()))) > max(_MAX_RADIUS_BY_SIDE.values()):
            break
        scene = scene_for(gray.shrunk(scale), radius, _MIN_COARSE_CROP_SIDE if step else _MIN_CROP_SIDE)
        kernel = padded_for_scene(kernel, scene)
        support, middle = np.zeros(kernel.shape, bool), len(kernel) // 2
        support[tuple(map(slice, middle + low, middle + high + 1))] = True
        level = Level(
            without_specks(np.asarray(fit_to_edges(scene, kernel, support, level_penalty), float)), scale
        )
    return level
