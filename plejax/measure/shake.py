"""Estimating the kernel of a shaken picture, from coarse scales to fine ones."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.operators import square_kernel
from plejax.measure.scales import Gray
from plejax.measure.units import survey
from plejax.solvers.shake.edges import fit_to_edges
from plejax.solvers.shake.kernel import Scene
from plejax.solvers.shake.likelihood import fit_to_mixture
from plejax.spec.checks import warn
from plejax.spec.kernels import gaussian_kernel, kernel_radius
from plejax.threads import in_threads

Kernel = Float[np.ndarray, "_ _"]

# The sides for which the solvers are compiled, and how far a kernel may reach in each.
_REACH = {80: 8, 144: 15, 208: 21, 288: 27, 416: 37, 576: 51, 768: 67}
# A part has at least this side, and at least the second times the kernel's reach.
_SPAN, _SPAN_PER_REACH = 480, 18
# The coarsest copy has this shorter side, unless that is under this share of the picture's.
_COARSEST, _LEAST_SCALE = 45, 1 / 16
# At each scale a kernel may grow by this many pixels each way.
_GROWTH = 3
# Weights over these shares of a typical one tie a kernel's parts together, and set how far it reaches.
_FAINT, _SOLID = 0.06, 0.1
# A part with less of the whole weight is dropped.
_SPECK = 0.02
# The first fit has rivals, each with a greatest radius and a price of slopes: a short one, since repeating
# texture can pass for a long shake, and one that only the strongest edges lead.
_RIVALS = (8, 1.0), (None, 2.0)
# In twice the log-likelihood of a pixel: what a rival must gain.
_RIVAL_GAIN = 0.05
# A kernel must beat a Gaussian of the first width. If it fails, the picture counts as sharp where a
# Gaussian of the second width loses the third.
_LENS_WIDTH, _SOFT_WIDTH, _SOFT_LOSS = 0.8, 2.0, 3.0
# A kernel whose standard deviation along its longer axis is under this is an ordinary lens's.
_SHARP_WIDTH = 1.3
_SCORING_ROUNDS, _FINISHING_ROUNDS = 5, 20
# A kernel is fitted to each of so many parts, at the second price. The blur varies if one gains the third.
_PARTS, _LOCAL_PRICE, _LOCAL_GAIN = 4, 1.5, 0.03
_LEAST_SIDE = 64
_NONE = np.ones((1, 1))


class _Level(NamedTuple):
    """A kernel, and the scale of the picture that it is for."""

    kernel: Kernel
    scale: float


def _moved(kernel: Kernel, zoom: float = 1.0) -> Kernel:
    """Enlarged, with its centre of mass in the middle pixel, and no larger than it needs to be."""
    from scipy import ndimage

    centre = np.array(ndimage.center_of_mass(kernel))
    radius = math.ceil(len(kernel) * zoom)
    offsets = (np.indices((2 * radius + 1,) * 2) - radius) / zoom
    places = (np.rint(centre) if zoom == 1 else centre)[:, None, None] + offsets
    kernel = ndimage.map_coordinates(kernel, places, order=1, mode="grid-constant")
    return square_kernel(kernel, kernel_radius(kernel)) / kernel.sum()


def _without_specks(kernel: Kernel) -> Kernel:
    from scipy import ndimage

    around = np.ones((3, 3))
    parts, _ = ndimage.label(kernel > _FAINT * (kernel**2).sum(), around)
    heavy = np.bincount(parts.ravel(), (kernel * (parts > 0)).ravel())
    return _moved(kernel * ndimage.binary_dilation((heavy >= min(_SPECK, heavy.max()))[parts], around))


def _span(radius: int) -> int:
    return max(_SPAN, _SPAN_PER_REACH * radius)


def _scene(gray: Gray, radius: int) -> Scene:
    """The most telling part, of a size that suits a kernel of this radius."""
    wanted = min(max(gray.values.shape), _span(radius)) + radius
    side = next((side for side, reach in _REACH.items() if reach >= radius and side >= wanted), max(_REACH))
    return next(gray.parts(side - 2 * min(radius, _REACH[side]))).scene(side)


def _padded(kernel: Kernel, scene: Scene) -> Kernel:
    kernel = square_kernel(kernel, _REACH[len(scene.values)])
    return kernel / kernel.sum()


def _from_edges(gray: Gray, most: int | None, dearness: float = 1.0) -> _Level:
    """Of radius `most` at most. A kernel that outgrows every part stays at the last scale that holds it."""
    coarsest = max(_COARSEST / min(gray.values.shape), _LEAST_SCALE if most is None else 2 / most)
    count = max(round(-2 * math.log2(coarsest)), 0)
    level = _Level(gaussian_kernel(0.75, 3), 2 ** (-count / 2))
    for scale in (2 ** (-step / 2) for step in range(count, -1, -1)):
        kernel = _moved(level.kernel, scale / level.scale)
        places = np.argwhere(kernel > _SOLID * (kernel**2).sum()) - len(kernel) // 2
        limit = math.ceil(scale * (most or min(gray.values.shape) // 6))
        low, high = np.clip([places.min(axis=0) - _GROWTH, places.max(axis=0) + _GROWTH], -limit, limit)
        if (radius := int(max(-low.min(), high.max()))) > max(_REACH.values()):
            break
        scene = _scene(gray.shrunk(scale), radius)
        kernel = _padded(kernel, scene)
        support, middle = np.zeros(kernel.shape, bool), len(kernel) // 2
        support[tuple(map(slice, middle + low, middle + high + 1))] = True
        level = _Level(
            _without_specks(np.asarray(fit_to_edges(scene, kernel, support, dearness), float)), scale
        )
    return level


def _cost(scene: Scene, kernel: Kernel) -> float:
    kernel = _padded(kernel, scene)
    return float(fit_to_mixture(scene, kernel, kernel > 0, _SCORING_ROUNDS, False)[1])


def _finished(scene: Scene, kernel: Kernel) -> Kernel:
    from scipy import ndimage

    kernel = _padded(kernel, scene)
    support = ndimage.binary_dilation(kernel > 0, np.ones((3, 3)))
    found, _ = fit_to_mixture(scene, kernel, support, _FINISHING_ROUNDS, True)
    return _without_specks(np.asarray(found, float))


def _likeliest(gray: Gray, scene: Scene, first: Kernel, most: int | None) -> Kernel:
    """The first kernel or one of its rivals, finished."""

    def scored(rival: tuple[int | None, float] | None) -> tuple[float, Kernel]:
        if rival is None:
            return _cost(scene, kernel := _finished(scene, first)), kernel
        kernel, scale = _from_edges(gray, min(filter(None, (most, rival[0])), default=None), rival[1])
        return _cost(scene, kernel := _moved(kernel, 1 / scale)) + _RIVAL_GAIN, kernel

    costs, kernels = zip(*in_threads(scored, (None, *_RIVALS)), strict=True)
    best = int(np.argmin(costs))
    return _finished(scene, kernels[best]) if best else kernels[0]


def _varies(gray: Gray, kernel: Kernel) -> bool:
    """Whether some telling part is better explained by a kernel of its own, or by none."""
    radius = len(kernel) // 2
    span = max(min(max(gray.values.shape), _span(radius)) // 2, 3 * _LEAST_SIDE // 2)

    def gain(part: Gray) -> float:
        own, scale = _from_edges(part, None, _LOCAL_PRICE)
        own = _moved(own, 1 / scale)
        scene = _scene(part, max(radius, len(own) // 2))
        return _cost(scene, kernel) - min(_cost(scene, own), _cost(scene, _NONE))

    return max(in_threads(gain, itertools.islice(gray.parts(span), _PARTS))) > _LOCAL_GAIN


def _width(kernel: Kernel) -> float:
    places = np.indices(kernel.shape).reshape(2, -1)
    return float(np.linalg.eigvalsh(np.cov(places, aweights=kernel.ravel(), ddof=0)).max() ** 0.5)


def measure_shake(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], size: int | None
) -> Kernel:
    """A kernel of at most this side; a single 1 if the picture is sharp, or if no kernel fits it."""
    if min(values.shape[:2]) < _LEAST_SIDE or (~missing.any(axis=2)).sum() < _LEAST_SIDE**2 // 2:
        raise ValueError(
            f"estimating a kernel needs at least {_LEAST_SIDE}x{_LEAST_SIDE} pixels, mostly known"
        )
    units, values, _ = survey(values, missing, None)
    if not units.step:
        return _NONE.copy()
    gray = Gray.of(values, missing, units)
    most = size and (size - 1) // 2
    kernel, scale = _from_edges(gray, most)
    gray = gray.shrunk(scale)
    scene = _scene(gray, len(kernel) // 2 + 1)
    kernel = _likeliest(gray, scene, kernel, most and math.ceil(scale * most))
    if _width(kernel) < _SHARP_WIDTH:
        return _NONE.copy()
    as_it_is = min(_cost(scene, _NONE), _cost(scene, gaussian_kernel(_LENS_WIDTH)))
    if not _cost(scene, kernel) < as_it_is:
        if _cost(scene, gaussian_kernel(_SOFT_WIDTH)) < as_it_is + _SOFT_LOSS:
            warn("the picture looks blurred, but no single kernel explains it; it counts as having none")
        return _NONE.copy()
    if _varies(gray, kernel):
        warn("no single kernel explains the whole picture; this one fits its most telling part")
    kernel = _moved(kernel, 1 / scale)
    kernel = square_kernel(kernel, min(len(kernel) - 1, (size or len(kernel)) - 1) // 2)
    return kernel / kernel.sum()
