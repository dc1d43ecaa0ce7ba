"""Estimating a shake from marks on a plain ground: print, line art or stars."""

from typing import NamedTuple

import numpy as np

from plejax.measure.shake.pyramid import Kernel, padded_for_scene, recentred, scene_for, without_specks
from plejax.measure.shake.scales import Gray
from plejax.solvers.shake.marks import fit_to_marks, refine_on_marks
from plejax.spec.kernels import gaussian_kernel
from plejax.threads import in_threads

# The side of the crop that is fitted. Marks say much more about a kernel than a photograph's edges do.
CROP_SIDE = 234
# The largest radius that a fit finds from nothing. A second fit starts at half the size, to find twice that.
_RADIUS = 13
# The width in pixels of the Gaussian that a fit starts from.
_FIRST_WIDTH = 3.0
# The ground is found under anything that is narrower than this many pixels.
_GROUND_SIDE = 41
# The widths in pixels of the round blurs that may be taken out of a kernel, widest first.
_ROUND_WIDTHS = np.geomspace(4, 0.5, 13)
# A round blur is taken out if the rest of the kernel, blurred by it, is within this relative error of it.
_MAX_FACTOR_ERROR = 0.06
# A picture may be marks if its detail is this skewed. Stars far exceed it, and few photographs reach it.
_MIN_SKEWNESS = 2.0


class MarksFit(NamedTuple):
    """A kernel, and the cost of the picture under it, as from `refine_on_marks`."""

    kernel: Kernel
    cost: float


def from_marks(gray: Gray, max_radius: int | None) -> MarksFit:
    """The better of two fits, one of which starts at half the picture's size."""
    from scipy import ndimage

    marks, limit = _without_ground(gray), max_radius or min(gray.values.shape) // 6

    def fit(scales: tuple[float, ...]) -> MarksFit:
        kernel = gaussian_kernel(_FIRST_WIDTH)
        for level, scale in enumerate(scales):
            radius = min(_RADIUS << level, max(int(scale * limit), 1))
            scene = scene_for(marks.shrunk(scale), radius)
            kernel = padded_for_scene(recentred(kernel, 1 << level), scene)
            support = padded_for_scene(np.ones((2 * radius + 1,) * 2), scene) > 0
            # A kernel from the coarser scale is already good, so fainter marks can be used from the start.
            kernel = np.asarray(fit_to_marks(scene, kernel, support, 2.0**-level), float)
        kernel = padded_for_scene(without_specks(kernel), scene)
        found, cost = refine_on_marks(scene, kernel, ndimage.maximum_filter(kernel > 0, 3))
        return MarksFit(without_specks(np.asarray(found, float)), float(cost))

    best = min(in_threads(fit, [(1.0,), (0.5, 1.0)]), key=lambda fit: fit.cost)
    return best._replace(kernel=_without_round_blur(best.kernel))


def _skewness(gray: Gray) -> float:
    """That of the picture's detail. Marks are rarer than their ground, so they skew it towards their side."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(gray.values, 1.0)
    detail = smooth - ndimage.gaussian_filter(smooth, _GROUND_SIDE / 3)
    return float((detail**3).mean() / (detail.std() ** 3 or 1))


def are_likely(gray: Gray) -> bool:
    """Whether the picture looks like sparse marks, whose edges can give a wrong but plausible kernel."""
    return abs(_skewness(gray)) > _MIN_SKEWNESS


def _without_ground(gray: Gray) -> Gray:
    """The marks as positive values on a ground of zero, whether they are brighter or darker than it."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(gray.values, 1.0)
    sign = np.float32(1 if _skewness(gray) > 0 else -1)
    ground = ndimage.gaussian_filter(ndimage.grey_opening(sign * smooth, _GROUND_SIDE), _GROUND_SIDE / 3)
    # The opening follows the noise's troughs, so the ground is raised to the lowest tenth of the picture.
    marks = sign * gray.values - ground
    marks -= np.quantile(ndimage.gaussian_filter(marks, 2.0), 0.1)
    # Clipped pixels do not follow the blur, but those of white paper still show that no mark is there.
    return Gray(marks, gray.known | (marks < gray.sigma), gray.sigma, ground=0.0)


def _without_round_blur(kernel: Kernel) -> Kernel:
    """The kernel, deconvolved by the widest Gaussian that it contains.

    The fit cannot tell a blur from a shape that all marks share, such as a star's disc or a stroke's width.
    A shake is a thin path, so whatever is round belongs to the marks.
    """
    from scipy import ndimage

    kernel = np.pad(kernel, 3)
    for width in _ROUND_WIDTHS:
        path = kernel
        for _ in range(60):  # Richardson-Lucy's iteration, which keeps the path non-negative.
            blurred = ndimage.gaussian_filter(path, width, mode="constant")
            path = path * ndimage.gaussian_filter(kernel / (blurred + 1e-12), width, mode="constant")
        if np.linalg.norm(blurred - kernel) < _MAX_FACTOR_ERROR * np.linalg.norm(kernel):
            return without_specks(path)
    return recentred(kernel)
