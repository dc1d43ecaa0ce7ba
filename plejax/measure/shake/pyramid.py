"""Fitting a kernel to a picture's edges, from coarse scales to fine ones."""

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

# The sides for which the solvers are compiled, and how far a kernel may reach in each.
_REACH = {80: 8, 144: 15, 208: 21, 288: 27, 416: 37, 576: 51, 768: 67}
# The part of the picture that a kernel is fitted to has at least this side.
_SPAN = 480
# It is also at least this many times the kernel's radius.
_SPAN_PER_REACH = 18
# The shorter side of the coarsest copy.
_COARSEST = 45
# That copy is never shrunk by more than this.
_LEAST_SCALE = 1 / 16
# At each scale a kernel may grow by this many pixels each way.
_GROWTH = 3
# Weights over this share of a typical one tie a kernel's parts together.
_FAINT = 0.06
# Those over this share set how far it reaches.
_SOLID = 0.1
# A part with less of the whole weight is dropped.
_SPECK = 0.02


class _Level(NamedTuple):
    """A kernel, and the scale of the picture that it is for."""

    kernel: Kernel
    scale: float


def moved(kernel: Kernel, zoom: float = 1.0) -> Kernel:
    """Enlarged, with its centre of mass in the middle pixel, and no larger than it needs to be."""
    from scipy import ndimage

    centre = np.array(ndimage.center_of_mass(kernel))
    radius = math.ceil(len(kernel) * zoom)
    offsets = (np.indices((2 * radius + 1,) * 2) - radius) / zoom
    places = (np.rint(centre) if zoom == 1 else centre)[:, None, None] + offsets
    kernel = ndimage.map_coordinates(kernel, places, order=1, mode="grid-constant")
    return square_kernel(kernel, kernel_radius(kernel)) / kernel.sum()


def without_specks(kernel: Kernel) -> Kernel:
    from scipy import ndimage

    around = np.ones((3, 3))
    parts, _ = ndimage.label(kernel > _FAINT * (kernel**2).sum(), around)
    heavy = np.bincount(parts.ravel(), (kernel * (parts > 0)).ravel())
    return moved(kernel * ndimage.binary_dilation((heavy >= min(_SPECK, heavy.max()))[parts], around))


def span_for(radius: int) -> int:
    return max(_SPAN, _SPAN_PER_REACH * radius)


def scene_for(gray: Gray, radius: int) -> Scene:
    """The most telling part, of a size that suits a kernel of this radius."""
    wanted = min(max(gray.values.shape), span_for(radius)) + radius
    side = next((side for side, reach in _REACH.items() if reach >= radius and side >= wanted), max(_REACH))
    return next(gray.parts(side - 2 * min(radius, _REACH[side]))).scene(side)


def padded(kernel: Kernel, scene: Scene) -> Kernel:
    kernel = square_kernel(kernel, _REACH[len(scene.values)])
    return kernel / kernel.sum()


def from_edges(gray: Gray, most: int | None, penalty_scale: float = 1.0) -> _Level:
    """Of radius `most` at most. A kernel that outgrows every part stays at the last scale that holds it.

    `penalty_scale` multiplies the gradients' L0 weight, except at the finest scales. A few strong edges find
    a kernel best, and many edges measure it best.
    """
    coarsest = max(_COARSEST / min(gray.values.shape), _LEAST_SCALE if most is None else 2 / most)
    count = max(round(-2 * math.log2(coarsest)), 0)
    level = _Level(gaussian_kernel(0.75, 3), 2 ** (-count / 2))
    for step in range(count, -1, -1):
        scale, own_penalty = 2 ** (-step / 2), penalty_scale ** min(step / 2, 1)
        kernel = moved(level.kernel, scale / level.scale)
        places = np.argwhere(kernel > _SOLID * (kernel**2).sum()) - len(kernel) // 2
        limit = math.ceil(scale * (most or min(gray.values.shape) // 6))
        low, high = np.clip([places.min(axis=0) - _GROWTH, places.max(axis=0) + _GROWTH], -limit, limit)
        if (radius := int(max(-low.min(), high.max()))) > max(_REACH.values()):
            break
        scene = scene_for(gray.shrunk(scale), radius)
        kernel = padded(kernel, scene)
        support, middle = np.zeros(kernel.shape, bool), len(kernel) // 2
        support[tuple(map(slice, middle + low, middle + high + 1))] = True
        level = _Level(
            without_specks(np.asarray(fit_to_edges(scene, kernel, support, own_penalty), float)), scale
        )
    return level
