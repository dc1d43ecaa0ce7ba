"""Estimating the noise's spectrum in an image whose blur kernel is known.

A blur removes most of the picture at some frequencies, and what remains there is noise. A periodogram is
fitted by |K|^2 S + N with Whittle's likelihood. K is the kernel's transfer function. S is the sharp picture's
spectrum, which is close to a power law. N is the noise's spectrum, which is isotropic and either flat or
falling with frequency.

That is done twice. Large windows from all over the picture resolve the zeros of K, and if the kernel is
inexact, its error ends up in their N, so that deblurring treats it as noise. The quietest small windows show
noise that is as smooth as the blur, which the picture hides everywhere else. The larger of the two counts.

At frequencies that the kernel hardly attenuates, nothing tells N from S. There the noise is held to what is
measured without the kernel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from plejax.core.bases import dct_matrix
from plejax.functional import presets
from plejax.measure.noise.blocks import TINY
from plejax.measure.noise.periodograms import LARGE_SIDE, radial_frequencies, taper, welch
from plejax.measure.noise.spectrum import RING_CENTRES, RING_EDGES
from plejax.spec.noise import FREQUENCIES

# The weight of a penalty on the total fall of log N, against the mean log-likelihood per frequency. It
# favours white noise.
_FALL_PENALTY = 0.001
# The noise counts as white if log N falls by less than this in total.
_MAX_WHITE_FALL = 0.7
# Beyond this multiple of the model, a frequency's power counts only by its logarithm.
_PEAK_TOLERANCE = 8.0


class Term(NamedTuple):
    """A basis function of a logarithmic spectrum, with the first guess and the bounds of its coefficient."""

    basis: Float[np.ndarray, " F"]
    guess: float
    bounds: tuple[float, float]
    penalty: float = 0.0
    """The weight of the coefficient's squared distance from the guess, against the mean log-likelihood."""


class WhittleFit(NamedTuple):
    """The least cost per frequency, log N at high frequencies, and the fall of each ramp of log N."""

    cost: float
    log_floor: float
    falls: Float[np.ndarray, " K"]

    @property
    def is_white(self) -> bool:
        return bool(self.falls.sum() < _MAX_WHITE_FALL)


def fit_blurred(
    large: Float[np.ndarray, "_ C side side"],
    quiet: Float[np.ndarray, "_ C small small"],
    kernel: Float[np.ndarray, "h w"],
) -> tuple[Float[np.ndarray, "G G C C"], Float[np.ndarray, "g g C C"]]:
    """The noise's covariance between channels at `FREQUENCIES`: from all windows, and from the quiet ones.

    G is 1 if the noise is white. The channels are rotated by a DCT into luminance and colour differences,
    which are fitted separately.
    """
    colours = dct_matrix(large.shape[1]).T
    powers, quiet_powers = (_noise_powers(windows, colours, kernel) for windows in (large, quiet))
    if (quiet_powers > powers).any():
        powers = np.maximum(powers, quiet_powers)
    total, least = (np.einsum("ca,agh,da->ghcd", colours, part, colours) for part in (powers, quiet_powers))
    return total, least


def bounded(
    fitted: Float[np.ndarray, "G G C C"],
    plain: Float[np.ndarray, "g g C C"],
    kernel: Float[np.ndarray, "h w"],
) -> Float[np.ndarray, "_ _ C C"]:
    """The `fitted` covariances, lowered to the `plain` ones, found without the kernel, over its least gain.

    That is the least |K|^2 at or below each radial frequency, so the bound vanishes from K's first zero on.
    """
    side = max(LARGE_SIDE, *kernel.shape)
    gains = np.abs(np.fft.rfft2(kernel, (side, side), (0, 1))).ravel() ** 2
    radii = radial_frequencies(side).ravel()
    order = np.argsort(radii)
    # White noise is read from the highest frequencies.
    wanted = FREQUENCIES if len(fitted) > 1 else FREQUENCIES[-1:]
    least = np.interp(np.hypot(wanted[:, None], wanted), radii[order], np.minimum.accumulate(gains[order]))
    fitted_power, plain_power = (np.trace(part, axis1=2, axis2=3) for part in (fitted, plain))
    allowed = (plain_power[-len(wanted) :, -len(wanted) :] + presets.ROUNDING_SIGMA**2) / (least + TINY)
    return fitted * np.minimum(allowed / fitted_power, 1)[..., None, None]


def _noise_powers(
    windows: Float[np.ndarray, "B C side side"],
    colours: Float[np.ndarray, "C C"],
    kernel: Float[np.ndarray, "h w"],
) -> Float[np.ndarray, "C G G"]:
    """N in each colour, as these windows show it."""
    side, (periodograms, frequencies) = windows.shape[-1], welch(windows, colours)
    used = np.abs(frequencies) > RING_EDGES[0]
    gain = windowed_gain(kernel, taper(side))[used]
    terms, radius = picture_terms(frequencies[used], side), np.abs(frequencies[used])
    fits = [fit_whittle(periodogram[used], gain, radius, terms) for periodogram in periodograms]
    if all(fit.is_white for fit in fits):
        return np.reshape([np.exp(log_floor + falls[-1] / 2) for _, log_floor, falls in fits], (-1, 1, 1))
    # N is held constant in the highest rings, where deblurring would amplify an underestimate most.
    ramps = _ramps(np.minimum(np.hypot(FREQUENCIES[:, None], FREQUENCIES), RING_CENTRES[3]))
    return np.array([np.exp(log_floor + ramps @ falls) for _, log_floor, falls in fits])


def windowed_gain(
    kernel: Float[np.ndarray, "h w"], taper: Float[np.ndarray, " side"]
) -> Float[np.ndarray, "side _"]:
    """|K|^2 as it appears in the periodogram of a tapered window, whose leakage partly fills its zeros.

    That is the Fourier transform of the kernel's autocorrelation times the taper's.
    """
    side, lag_shape = len(taper), [2 * extent - 1 for extent in kernel.shape]
    correlation = np.fft.fftshift(
        np.fft.irfft2(np.abs(np.fft.rfft2(kernel, lag_shape, (0, 1))) ** 2, lag_shape, (0, 1))
    )
    taper_correlation = np.correlate(taper, taper, "full")
    rows, columns = (
        np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(side), lags))
        * np.interp(lags, np.arange(1 - side, side), taper_correlation, 0, 0)
        for lags in (np.arange(1 - extent, extent) for extent in kernel.shape)
    )
    return np.maximum((rows @ correlation @ columns[: side // 2 + 1].T).real, 0)


def _ramps(radius: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape K"]:
    """The basis of log N: ramps that fall from 1 to 0 between the lower edges of successive rings.

    None falls within the two lowest rings, since noise levels off there and a picture does not.
    """
    knots = np.array(RING_EDGES[2:])
    return np.clip((knots[1:] - radius[..., None]) / np.diff(knots), 0, 1)


def picture_terms(frequencies: Complex[np.ndarray, " F"], side: int) -> list[Term]:
    """The shape of log S: a quadratic in the logarithm of the radial frequency, plus harmonics of the angle,
    plus a ridge on each axis, where lines of print and the edges of buildings put their power.
    """
    log_radius, angle = np.log(np.abs(frequencies) / RING_EDGES[1]), np.angle(frequencies)
    # The bounds on the slope and the curvature keep S from levelling off at high frequencies, which is what
    # separates it from N.
    return [
        Term(log_radius, -2.5, (-5, -0.3)),
        Term(log_radius**2, 0, (-1, 0)),
        *(Term(wave(order * angle), 0, (-2, 2)) for order in (2, 4) for wave in (np.cos, np.sin)),
        *(
            Term(1.0 * (np.abs(part) < 1.5 / side), 0, (0, 8))
            for part in (frequencies.real, frequencies.imag)
        ),
    ]


def fit_whittle(
    periodogram: Float[np.ndarray, " F"],
    gain: Float[np.ndarray, " F"],
    radius: Float[np.ndarray, " F"],
    terms: list[Term],
    fall_penalty: float = _FALL_PENALTY,
) -> WhittleFit:
    """Fit `gain` * S + N to a periodogram at these radial frequencies. log S is a constant plus the `terms`.

    The cost is Whittle's negative log-likelihood, mean(log(model) + periodogram / model), plus the penalties
    on the terms and on the falls. Its second term is given a heavy tail, so that a periodic pattern's peaks
    cannot raise N.
    """
    from scipy import optimize  # Like all of SciPy, only where it is needed: it is slow to import.

    periodogram, ramps = periodogram + presets.NEGLIGIBLE_SIGMA**2, _ramps(radius)
    level = np.log(periodogram[radius < RING_EDGES[1]].mean())
    shape_terms = [Term(np.ones_like(radius), level, (-30, 30)), *terms]
    # N starts under the periodogram's lower quartile in each ring. From a flat start its gradient would
    # vanish wherever S alone is far larger.
    rings = np.digitize(radius, RING_EDGES[1:])
    logs = np.minimum.accumulate([np.log(np.quantile(periodogram[rings == r], 0.25)) for r in range(2, 6)])
    noise_terms = [
        Term(np.ones_like(radius), logs[-1], (-30, 30)),
        *(Term(ramp, fall, (0, 8)) for ramp, fall in zip(ramps.T, -np.diff(logs), strict=True)),
    ]
    bases, start, bounds, penalties = zip(*shape_terms, *noise_terms, strict=True)
    count = len(shape_terms)
    picture_basis, noise_basis = np.array(bases[:count]), np.array(bases[count:])

    def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        blurred, noise = (
            gain * np.exp(parameters[:count] @ picture_basis),
            np.exp(parameters[count:] @ noise_basis),
        )
        total = blurred + noise
        excess = periodogram / total / _PEAK_TOLERANCE
        derivative = (1 - (_PEAK_TOLERANCE + 1) * excess / (1 + excess)) / total / len(total)
        gradient = np.r_[picture_basis @ (derivative * blurred), noise_basis @ (derivative * noise)]
        gradient[count + 1 :] += fall_penalty
        misfit = np.mean(np.log(total) + (_PEAK_TOLERANCE + 1) * np.log1p(excess))
        pull = np.multiply(penalties, distance := parameters - start)
        return misfit + fall_penalty * parameters[count + 1 :].sum() + pull @ distance, gradient + 2 * pull

    solution = optimize.minimize(cost, np.array(start), jac=True, bounds=bounds, tol=1e-8)
    return WhittleFit(solution.fun, solution.x[count], solution.x[count + 1 :])
