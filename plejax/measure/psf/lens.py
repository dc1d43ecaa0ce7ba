"""Fitting a defocus or a Gaussian blur to a picture's spectrum, by Whittle's likelihood.

The model is that of `noise.blurred`, |K|^2 S + N, averaged over rings since K is round. S is a power law
under the slight softness that any picture has. A disc is told from a Gaussian by the zeros of its K.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from plejax.measure.noise.blocks import TINY
from plejax.measure.noise.blurred import Term, WhittleFit, fit_whittle, picture_terms, windowed_gain
from plejax.measure.noise.periodograms import taper, welch
from plejax.measure.noise.spectrum import RING_EDGES
from plejax.measure.psf.evidence import SHARP_EXPONENT, SHARP_WIDTH
from plejax.spec.blurs import RoundBlur, RoundKind

# The radii that are tried first. They lie close enough for one to share the zeros of any disc between them.
_RADII = np.geomspace(1.5, 14, 29)
# The widths of the Gaussians that are tried first.
_WIDTHS = np.geomspace(0.4, 7, 9)
# Frequencies under this many cycles per pixel are left out, since a window's mean leaks into them.
_MIN_FREQUENCY = 0.025
# The number of rings into which the periodogram is averaged.
_N_RINGS = 96
# The rings' cumulative count of frequencies grows with this power, so the inner ones resolve a wide disc.
_RING_GROWTH = 1.5
# The weight of the prior on the exponent of S. Without it, a flatter S would trade against a wider blur.
_EXPONENT_PENALTY = 0.003
# A disc may come with a Gaussian of up to this width, for the lens's aberrations. That part is not undone.
_MAX_ABERRATION = 0.7
# The penalty on the fall of log N. It is stiffer than under a known kernel, or N would pass for side lobes.
_FALL_PENALTY = 0.003
# A Gaussian with falling noise mimics a soft disc under a tone curve, and then gives halos that grow with its
# width. A disc in its place only leaves some blur. So this, times its variance, is added to its cost.
_GAUSSIAN_HANDICAP = 0.0015
# A disc's zeros are beyond doubt if it leads the Gaussian by this much. Under shakes it led by up to 0.009.
MIN_ZEROS_LEAD = 0.01
# Otherwise its radius is at most this many of the Gaussian's widths. A larger disc has taken something else
# for its first zero, such as the end of an enlarged picture's spectrum.
_MAX_RADIUS_PER_WIDTH = 1.85
# It is then replaced by a disc of this many widths, which is the usual ratio under a true defocus.
_USUAL_RADIUS_PER_WIDTH = 1.45
# This is added to the cost of a disc of whole pixels, which no lens gives.
_PIXELATED_HANDICAP = 0.001
# The best size is refined until it is known to this share of itself.
_SIZE_TOLERANCE = 0.003


class LensFit(NamedTuple):
    """The likeliest round blur."""

    blur: RoundBlur
    lead: float
    """The best disc's log-likelihood per frequency less the best Gaussian's; 0 if that disc was replaced."""


def fit_lens(windows: Float[np.ndarray, "B 1 side side"]) -> LensFit:
    """The disc or the Gaussian that best explains the periodogram of these gray windows."""
    from scipy import optimize

    (periodogram,), frequencies = welch(windows, np.eye(1))
    radii = np.abs(frequencies).ravel()
    order = np.argsort(radii, kind="stable")
    order = order[radii[order] > _MIN_FREQUENCY]
    edges = np.unique(np.rint(np.linspace(0, 1, _N_RINGS + 1) ** _RING_GROWTH * len(order)).astype(int))

    def rings(spectrum: Float[np.ndarray, "side _"]) -> Float[np.ndarray, " F"]:
        """Geometric means, in which a picture's preferred directions become a constant factor."""
        return np.exp(np.add.reduceat(np.log(spectrum.ravel()[order] + TINY), edges[:-1]) / np.diff(edges))

    power, radius = rings(periodogram), rings(np.abs(frequencies))
    power_law = Term(np.log(radius / RING_EDGES[1]), -SHARP_EXPONENT, (-5, -1), _EXPONENT_PENALTY)

    def fit(blur: RoundBlur) -> WhittleFit:
        gain = rings(windowed_gain(blur.kernel(), taper(windows.shape[-1])))
        variances = (0, _MAX_ABERRATION**2) if blur.kind == "defocus" else (SHARP_WIDTH**2, SHARP_WIDTH**2)
        softness = Term(-((2 * np.pi * radius) ** 2), SHARP_WIDTH**2, variances)
        return fit_whittle(power, gain, radius, [power_law, softness], _FALL_PENALTY)

    def best(kind: RoundKind, sizes: Float[np.ndarray, " _"]) -> RoundBlur:
        index = int(np.argmin([fit(RoundBlur(kind, size)).cost for size in sizes]))
        found = optimize.minimize_scalar(
            lambda size: fit(RoundBlur(kind, size)).cost,
            bounds=(sizes[max(index - 1, 0)], sizes[min(index + 1, len(sizes) - 1)]),
            options={"xatol": _SIZE_TOLERANCE * sizes[index]},
        )
        return RoundBlur(kind, float(found.x))

    disc, gaussian = best("defocus", _RADII), best("gaussian", _WIDTHS)
    smooth = fit(gaussian)
    lead = float(smooth.cost - fit(disc).cost)
    handicap = 0.0 if smooth.is_white else _GAUSSIAN_HANDICAP * gaussian.size**2
    if lead + handicap < 0:
        return LensFit(gaussian, lead)
    if lead < MIN_ZEROS_LEAD and disc.size > _MAX_RADIUS_PER_WIDTH * gaussian.size:
        return LensFit(RoundBlur("defocus", _USUAL_RADIUS_PER_WIDTH * gaussian.size), 0.0)
    return LensFit(_smooth_or_pixelated(disc, periodogram, frequencies), lead)


def _smooth_or_pixelated(
    disc: RoundBlur, periodogram: Float[np.ndarray, "side _"], frequencies: Complex[np.ndarray, "side _"]
) -> RoundBlur:
    """The disc, or one of whole pixels if that is likelier. Rings cannot tell them apart.

    They differ at high frequencies, which only say so where the noise is white: compression reshapes them.
    """
    side, used = len(periodogram), np.abs(frequencies) > RING_EDGES[0]
    terms, pixelated = picture_terms(frequencies[used], side), disc._replace(pixelated=True)
    gains = (windowed_gain(blur.kernel(), taper(side))[used] for blur in (disc, pixelated))
    smooth, rough = (fit_whittle(periodogram[used], gain, np.abs(frequencies[used]), terms) for gain in gains)
    return pixelated if rough.is_white and rough.cost + _PIXELATED_HANDICAP < smooth.cost else disc
