"""Choosing among candidate kernels, refining the best one, and rejecting it if it does not fit.

Kernels are compared by their "cost": minus twice the picture's log-likelihood per pixel under the kernel and
a model of sharp pictures. The first model is a photograph, as a mixture of Gaussian patches. Its refined
kernel is accepted only if it is wider than a lens's own blur, and costs less than assuming that the picture
is sharp. It is doubted if parts of the picture prefer another. The second model, of marks on a plain
ground, is tried if that leaves no kernel or a doubtful one, or if the picture looks like marks.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.operators import square_kernel
from plejax.measure.shake import marks
from plejax.measure.shake.pyramid import (
    Kernel,
    crop_side_for,
    from_edges,
    padded_for_scene,
    recentred,
    scene_for,
    without_specks,
)
from plejax.measure.shake.scales import Gray
from plejax.measure.units import survey
from plejax.solvers.shake.kernel import Scene
from plejax.solvers.shake.likelihood import fit_to_mixture
from plejax.spec.kernels import gaussian_kernel
from plejax.threads import in_threads

# The settings of each candidate fit: its largest radius, its `penalty_scale` for `from_edges`, and a handicap
# that is added to its cost. The second uses only strong edges. The third is limited to a short kernel,
# because repeating texture can be mistaken for a long shake.
_CANDIDATES = (None, 1.0, 0.0), (None, 2.0, 0.015), (8, 1.0, 0.07)
# The width in pixels of the Gaussian blur that any lens has. A kernel must cost less than this Gaussian does.
_LENS_WIDTH = 0.8
# If no kernel is accepted, a Gaussian of this width is scored to tell a blurred picture from a sharp one.
_SOFT_WIDTH = 2.0
# The picture is reported to look blurred unless the Gaussian of `_SOFT_WIDTH` raises the cost by this much.
_MAX_SOFT_COST = 3.0
# A kernel whose standard deviation along its longer axis is under this many pixels is a lens's blur, not
# shake.
_MIN_SHAKE_WIDTH = 1.3
# Costs are compared from place to place under a Gaussian window of this width in pixels.
_WINDOW_WIDTH = 8.0
# A kernel gets a warning if `_turned_gain` exceeds this share of what the kernel gains over no blur. On
# tuning pictures, the share was under this for all 21 shakes, and over it for 8 of 13 pictures with a roll.
_MAX_TURNED_SHARE = 0.05
# The cost of marks treats their pixels as independent, which overstates it. On tuning pictures it exceeded
# that of a photograph by up to 0.7 for print and stars, and by 1.2 or more for photographs.
_MARKS_ALLOWANCE = 0.9
# The number of rounds in which the picture is restored in order to compute a fixed kernel's cost.
_SCORING_ROUNDS = 5
# The number of rounds in which the chosen kernel is refined.
_REFINING_ROUNDS = 20
# The number of regions that get a kernel of their own, to test whether the blur varies over the picture.
_N_REGIONS = 4
# The `penalty_scale` on the gradients' L0 penalty in such a region. A small region needs a stronger prior.
_REGION_PENALTY_SCALE = 1.5
# The blur counts as space-variant if a region's own kernel, or none, lowers its cost by more than this.
_MIN_REGION_GAIN = 0.03
# The smallest side, in pixels, of a picture whose kernel can be estimated.
_MIN_SIDE = 64
# The kernel that does not blur.
_IDENTITY = np.ones((1, 1))

_NO_KERNEL = "the picture looks blurred, but no single kernel explains it; it counts as having none"
_VARIES = "no single kernel explains the whole picture; this one fits its most detailed part"
_ROLLED = (
    "no single kernel explains the picture well, as when the camera has rolled; "
    "deblurring with this one may make it worse"
)


class Finding(NamedTuple):
    """A kernel, and the warning that goes with it, if any."""

    kernel: Kernel
    doubt: str | None = None


def _local_costs(scene: Scene, kernel: Kernel) -> Float[np.ndarray, "S S"]:
    """Each known pixel's share of minus twice the scene's log-likelihood under this kernel; NaN elsewhere."""
    kernel = padded_for_scene(kernel, scene)
    return np.asarray(fit_to_mixture(scene, kernel, kernel > 0, _SCORING_ROUNDS, False)[1])


def _cost(scene: Scene, kernel: Kernel) -> float:
    """Minus twice the scene's log-likelihood per pixel under this kernel."""
    return float(np.nanmean(_local_costs(scene, kernel)))


def _refined(scene: Scene, kernel: Kernel) -> Kernel:
    """The kernel refitted by maximum likelihood, on its own support widened by one pixel."""
    from scipy import ndimage

    kernel = padded_for_scene(kernel, scene)
    support = ndimage.binary_dilation(kernel > 0, np.ones((3, 3)))
    found, _ = fit_to_mixture(scene, kernel, support, _REFINING_ROUNDS, True)
    return without_specks(np.asarray(found, float))


def _is_space_variant(gray: Gray, kernel: Kernel) -> bool:
    """Whether one of the most informative regions is explained better by its own kernel, or by none."""
    radius = len(kernel) // 2
    span = max(min(max(gray.values.shape), crop_side_for(radius)) // 2, 3 * _MIN_SIDE // 2)

    def gain(part: Gray) -> float:
        own, scale = from_edges(part, None, _REGION_PENALTY_SCALE)
        own = recentred(own, 1 / scale)
        scene = scene_for(part, max(radius, len(own) // 2))
        return _cost(scene, kernel) - min(_cost(scene, own), _cost(scene, _IDENTITY))

    return max(in_threads(gain, itertools.islice(gray.parts(span), _N_REGIONS))) > _MIN_REGION_GAIN


def _turned_gain(scene: Scene, kernel: Kernel, own: Float[np.ndarray, "S S"]) -> float:
    """How much the cost falls if each place may also choose the kernel turned by a right angle.

    A true kernel is the likelier one everywhere. A camera that rolls blurs each place in another direction.
    `own` holds the kernel's `_local_costs`. The scene's rim is left out, because a cost there depends on how
    far the kernel reaches beyond it.
    """
    from scipy import ndimage

    gains = own - _local_costs(scene, np.rot90(kernel))
    (box,) = ndimage.find_objects(np.isfinite(gains).astype(int))
    # The rim is as wide as the kernel's radius, but leaves at least half of each side.
    rim = min(len(kernel) // 2, min(gains[box].shape) // 4)
    gains = gains[tuple(slice(side.start + rim, side.stop - rim) for side in box)]
    smoothed = ndimage.gaussian_filter(np.nan_to_num(gains), _WINDOW_WIDTH, mode="constant")
    return float(np.maximum(smoothed, 0).sum() / max(np.isfinite(gains).sum(), 1))


def _width(kernel: Kernel) -> float:
    """The kernel's standard deviation along its principal axis, in pixels."""
    coordinates = np.indices(kernel.shape).reshape(2, -1)
    return float(np.linalg.eigvalsh(np.cov(coordinates, aweights=kernel.ravel(), ddof=0)).max() ** 0.5)


def measure_shake(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], size: int | None
) -> Finding:
    """Estimate a shake kernel with a side of at most `size`.

    The kernel is the 1x1 identity if the picture is sharp, or if no kernel explains it.
    """
    if min(values.shape[:2]) < _MIN_SIDE or (~missing.any(axis=2)).sum() < _MIN_SIDE**2 // 2:
        raise ValueError(f"estimating a kernel needs at least {_MIN_SIDE}x{_MIN_SIDE} pixels, mostly known")
    units, values, _ = survey(values, missing, None)
    if not units.step:
        return Finding(_IDENTITY.copy())
    gray, max_radius = Gray.of(values, missing, units), size and (size - 1) // 2
    finding, crop = _as_photograph(gray, max_radius), next(gray.parts(marks.CROP_SIDE))
    if finding.doubt or finding.kernel.size == 1 or marks.are_likely(crop):
        finding = _as_marks(crop, max_radius, finding.kernel) or finding
    radius = (len(finding.kernel) - 1) // 2
    kernel = square_kernel(finding.kernel, min(radius, max_radius or radius))
    return Finding(kernel / kernel.sum(), finding.doubt)


def _sharp_cost(scene: Scene) -> float:
    """The cost of assuming that the scene is sharp."""
    return min(in_threads(functools.partial(_cost, scene), (_IDENTITY, gaussian_kernel(_LENS_WIDTH))))


def _as_photograph(gray: Gray, max_radius: int | None) -> Finding:
    """The best of the kernels that the picture's edges give, if it passes the checks."""
    # A candidate's radius has the lower of the caller's limit and its own, where None is no limit.
    candidates = [
        (min(filter(None, (max_radius, radius)), default=None), penalty) for radius, penalty, _ in _CANDIDATES
    ]
    levels = list(in_threads(lambda candidate: from_edges(gray, *candidate), candidates))
    scale = levels[0].scale
    gray, fits = gray.shrunk(scale), [recentred(level.kernel, scale / level.scale) for level in levels]
    scene = scene_for(gray, len(fits[0]) // 2 + 1)
    cost = functools.partial(_cost, scene)
    costs = list(in_threads(cost, fits))
    best = np.argmin(np.add(costs, [handicap for *_, handicap in _CANDIDATES]))
    kernel = _refined(scene, fits[best])
    if _width(kernel) < _MIN_SHAKE_WIDTH:
        return Finding(_IDENTITY)
    sharp_cost, local_costs = _sharp_cost(scene), _local_costs(scene, kernel)
    evidence = sharp_cost - min(costs[best], float(np.nanmean(local_costs)))
    if evidence <= 0:
        is_soft = cost(gaussian_kernel(_SOFT_WIDTH)) < sharp_cost + _MAX_SOFT_COST
        return Finding(_IDENTITY, _NO_KERNEL if is_soft else None)
    if _turned_gain(scene, kernel, local_costs) > _MAX_TURNED_SHARE * evidence:
        doubt: str | None = _ROLLED
    else:
        doubt = _VARIES if _is_space_variant(gray, kernel) else None
    return Finding(recentred(kernel, 1 / scale), doubt)


def _as_marks(crop: Gray, max_radius: int | None, rival: Kernel) -> Finding | None:
    """What the crop shows if it is marks on a plain ground; None if it is likelier as a photograph.

    `rival` is the kernel that it would have as a photograph.
    """
    if not crop.known.any() or not np.ptp(crop.values):
        return None
    kernel, cost = marks.from_marks(crop, max_radius)
    scene = scene_for(crop, len(rival) // 2)
    if not cost - _MARKS_ALLOWANCE < min(_sharp_cost(scene), _cost(scene, rival)):
        return None
    return Finding(kernel if _width(kernel) >= _MIN_SHAKE_WIDTH else _IDENTITY)
