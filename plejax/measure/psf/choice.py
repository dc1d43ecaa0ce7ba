"""The one choice between no blur, a defocus, a Gaussian and a shake.

A picture that has a photograph's share of fine detail is sharp. One that lacks it may be blurred, or may be
smooth by nature, as fringes and terrain are. Three signs tell which:

- Edges. A blurred photograph still has them, and a smooth random field has none.
- Zeros. A disc leaves rings of them in the spectrum, which no scene does.
- Ripples that are not round, and that all parts of the picture share. A shake leaves them, but so does a
  periodic scene.

Any one of edges, zeros and the lack of ripples can be an accident, so a round blur needs two. A shake needs
edges and ripples. Last, no part of the picture may be sharper than the kernel allows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from plejax.measure.noise.blocks import ScaledImage
from plejax.measure.noise.lattice import find_quantisation
from plejax.measure.noise.periodograms import LARGE_SIDE, sample_windows
from plejax.measure.psf import evidence
from plejax.measure.psf.lens import MIN_ZEROS_LEAD, LensFit, fit_lens
from plejax.measure.sensor import missing_or_burnt_out
from plejax.measure.shake.choice import measure_shake
from plejax.measure.shake.pyramid import Kernel
from plejax.measure.units import own_units
from plejax.spec.blurs import RoundBlur
from plejax.spec.checks import warn

# A picture is sharp if its overall transfer exceeds this. Nearly all blurred tuning pictures had less.
_MAX_BLURRED_TRANSFER = 0.15
# A picture has edges if its gradient density is below this. A Gaussian field has 0.785.
_MAX_EDGE_DENSITY = 0.73
# A spectrum has ripples if their covariance exceeds this. Under round blurs, it was at most 0.07.
_MIN_RIPPLE = 0.075
# A round blur under this size may be the softness that a lens, a sensor or a resizer gives a good picture.
_SOFT_SIZES = {"defocus": 2.6, "gaussian": 1.3}
# The smallest radius that counts if the disc's zero shows. Soft tuning pictures were read as up to 1.76.
_MIN_RADIUS = 1.85
# Compression erases a small disc's first zero, and a radius of 2 is then read as low as this.
_MIN_COMPRESSED_RADIUS = 1.65
# Such a radius is corrected by this factor, its mean bias on tuning pictures.
_COMPRESSED_RADIUS_GAIN = 1.08
# The zero is erased if the luma's step for a block's mean is at least this, as it is up to a quality of 92.
_MIN_ERASING_STEP = 3
# A round blur over this size has too little of its spectrum in a window to be measured.
_MAX_SIZES = {"defocus": 12.0, "gaussian": 6.0}
# A part is too sharp for a round blur if its transfer exceeds a limit. That rises between these two as the
# disc's zeros grow clear, since a sharp part would fill them, and a fence shows through its side lobes.
_MAX_ROUND_TRANSFERS = (0.125, 0.3)
# The limit for a shake, whose narrow stop bands a small window blurs.
_MAX_SHAKE_TRANSFER = 0.3

_TOO_WIDE = "the picture looks blurred, but too widely for the blur to be measured; it is not deblurred"
_DOUBTFUL_SHAKE = (
    "the picture looks shaken, but no single kernel explains all of it; it is not deblurred "
    "(deblur with an estimated kernel to try one that explains a part)"
)


class _Verdict(NamedTuple):
    """What the tests that need no compilation find."""

    fit: LensFit | None = None
    """The round blur of the whole picture, however slight or wide."""
    looks_shaken: bool = False


def find_psf(values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]) -> Kernel | None:
    """The kernel that has blurred the whole picture, if there is no doubt of one."""
    gray = _gray(values, missing)
    fit, looks_shaken = _examine(gray)
    if fit and _is_too_wide(fit.blur):
        warn(_TOO_WIDE)
    if gray is None or not looks_shaken:
        return _kernel_of(fit, values, missing)
    kernel, doubt = measure_shake(values, missing, None)
    if doubt or (kernel.size > 1 and evidence.sharpest_transfer(gray, kernel) > _MAX_SHAKE_TRANSFER):
        warn(_DOUBTFUL_SHAKE)
        return None
    return kernel if kernel.size > 1 else None


def measure_psf(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], size: int | None
) -> Kernel:
    """The likeliest kernel, with a side of at most `size`, of a picture that is said to be blurred.

    So a shake is fitted whenever there is no round blur, and a doubtful one is returned with a warning.
    """
    kernel = _kernel_of(_examine(_gray(values, missing)).fit, values, missing)
    if kernel is not None and len(kernel) <= (size or len(kernel)):
        return kernel
    kernel, doubt = measure_shake(values, missing, size)
    if doubt:
        warn(doubt)
    return kernel


def _kernel_of(
    fit: LensFit | None, values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> Kernel | None:
    """The kernel of this picture's round blur, unless that is too wide to trust or too slight to count.

    A slight one counts only as a disc that shows its first zero, or whose zero a JPEG has erased.
    """
    if fit is None or _is_too_wide(blur := fit.blur):
        return None
    if blur.size >= _SOFT_SIZES[blur.kind]:
        return blur.kernel()
    if blur.kind != "defocus" or blur.size < _MIN_COMPRESSED_RADIUS:
        return None
    if fit.lead > 0 and blur.size >= _MIN_RADIUS:
        return blur.kernel()
    tables = find_quantisation(values, missing)
    if tables is None or tables.steps[0, 0, 0] < _MIN_ERASING_STEP:
        return None
    return blur._replace(size=_COMPRESSED_RADIUS_GAIN * blur.size).kernel()


def _is_too_wide(blur: RoundBlur) -> bool:
    return blur.size > _MAX_SIZES[blur.kind]


def _gray(values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]) -> ScaledImage | None:
    """The mean of the channels; None if that is small or constant."""
    if min(values.shape[:2]) < LARGE_SIDE:
        return None
    unknown = missing_or_burnt_out(values, missing)[..., None]
    if unknown.all():
        return None
    mean = np.sum(values, axis=2, dtype=float, keepdims=True, where=~unknown) / values.shape[2]
    offset, step = own_units(mean, unknown)
    return ScaledImage(mean, unknown, offset, step) if step.all() else None


def _examine(gray: ScaledImage | None) -> _Verdict:
    """Weigh the signs of a blur, the cheapest first."""
    if gray is None or evidence.overall_transfer(gray) > _MAX_BLURRED_TRANSFER:
        return _Verdict()
    if not len(windows := sample_windows(gray, LARGE_SIDE)):
        return _Verdict()
    has_edges = evidence.gradient_density(windows) < _MAX_EDGE_DENSITY
    has_ripples = evidence.shared_ripple(gray) > _MIN_RIPPLE
    fit = fit_lens(windows)
    if has_edges + (fit.lead > MIN_ZEROS_LEAD) + (not has_ripples) < 2:
        return _Verdict(looks_shaken=has_edges and has_ripples)
    limit = np.interp(fit.lead, (0, MIN_ZEROS_LEAD), _MAX_ROUND_TRANSFERS)
    return _Verdict(fit if evidence.sharpest_transfer(gray, fit.blur.kernel()) <= limit else None)
