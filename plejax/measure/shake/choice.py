"""Finishing a kernel, choosing between its rivals and rejecting it, by the likelihood of the picture."""

import functools
import itertools

import numpy as np
from jaxtyping import Bool, Real

from plejax.core.operators import square_kernel
from plejax.measure.shake.pyramid import (
    Kernel,
    from_edges,
    moved,
    padded,
    scene_for,
    span_for,
    without_specks,
)
from plejax.measure.shake.scales import Gray
from plejax.measure.units import survey
from plejax.solvers.shake.kernel import Scene
from plejax.solvers.shake.likelihood import fit_to_mixture
from plejax.spec.checks import warn
from plejax.spec.kernels import gaussian_kernel
from plejax.threads import in_threads

# Each fit has a greatest radius, a scale for the gradients' L0 weight, and a handicap. Costs here are in
# -2 log-likelihood per pixel.
# Only strong edges lead the second. The third is short, since repeating texture can pass for a long shake.
_STARTS = (None, 1.0, 0.0), (None, 2.0, 0.015), (8, 1.0, 0.07)
# A kernel must explain the picture better than a Gaussian of this width, which any lens has.
_LENS_WIDTH = 0.8
# If none does, a Gaussian of this width is tried, to tell a blurred picture from a sharp one.
_SOFT_WIDTH = 2.0
# The picture looks blurred unless that Gaussian raises the cost of a pixel by this much.
_MAX_SOFT_COST = 3.0
# A kernel whose standard deviation along its longer axis is under this is an ordinary lens's.
_SHARP_WIDTH = 1.3
# The rounds in which the picture is restored under a kernel that is only scored.
_SCORING_ROUNDS = 5
# The rounds in which the chosen kernel is refitted.
_FINISHING_ROUNDS = 20
# The regions that get a kernel of their own.
_N_REGIONS = 4
# The weight of the gradients' L0 penalty there; a small region needs a stronger prior.
_REGION_L0_WEIGHT = 1.5
# If a region's own kernel lowers the cost of a pixel by more, the blur counts as space-variant.
_MIN_REGION_GAIN = 0.03
_LEAST_SIDE = 64
_NONE = np.ones((1, 1))


def _cost(scene: Scene, kernel: Kernel) -> float:
    kernel = padded(kernel, scene)
    return float(fit_to_mixture(scene, kernel, kernel > 0, _SCORING_ROUNDS, False)[1])


def _finished(scene: Scene, kernel: Kernel) -> Kernel:
    from scipy import ndimage

    kernel = padded(kernel, scene)
    support = ndimage.binary_dilation(kernel > 0, np.ones((3, 3)))
    found, _ = fit_to_mixture(scene, kernel, support, _FINISHING_ROUNDS, True)
    return without_specks(np.asarray(found, float))


def _varies(gray: Gray, kernel: Kernel) -> bool:
    """Whether some telling part is better explained by a kernel of its own, or by none."""
    radius = len(kernel) // 2
    span = max(min(max(gray.values.shape), span_for(radius)) // 2, 3 * _LEAST_SIDE // 2)

    def gain(part: Gray) -> float:
        own, scale = from_edges(part, None, _REGION_L0_WEIGHT)
        own = moved(own, 1 / scale)
        scene = scene_for(part, max(radius, len(own) // 2))
        return _cost(scene, kernel) - min(_cost(scene, own), _cost(scene, _NONE))

    return max(in_threads(gain, itertools.islice(gray.parts(span), _N_REGIONS))) > _MIN_REGION_GAIN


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
    gray, most = Gray.of(values, missing, units), size and (size - 1) // 2
    starts = [(min(filter(None, (most, radius)), default=None), penalty) for radius, penalty, _ in _STARTS]
    levels = list(in_threads(lambda start: from_edges(gray, *start), starts))
    scale = levels[0].scale
    gray, fits = gray.shrunk(scale), [moved(level.kernel, scale / level.scale) for level in levels]
    scene = scene_for(gray, len(fits[0]) // 2 + 1)
    cost = functools.partial(_cost, scene)
    bare, lens, *costs = in_threads(cost, (_NONE, gaussian_kernel(_LENS_WIDTH), *fits))
    best = np.argmin(np.add(costs, [handicap for *_, handicap in _STARTS]))
    kernel, as_it_is = _finished(scene, fits[best]), min(bare, lens)
    if _width(kernel) < _SHARP_WIDTH:
        return _NONE.copy()
    if not (costs[best] < as_it_is or cost(kernel) < as_it_is):
        if cost(gaussian_kernel(_SOFT_WIDTH)) < as_it_is + _MAX_SOFT_COST:
            warn("the picture looks blurred, but no single kernel explains it; it counts as having none")
        return _NONE.copy()
    if _varies(gray, kernel):
        warn("no single kernel explains the whole picture; this one fits its most telling part")
    kernel = moved(kernel, 1 / scale)
    kernel = square_kernel(kernel, min(len(kernel) - 1, (size or len(kernel)) - 1) // 2)
    return kernel / kernel.sum()
