"""Whether all the lines of a picture have errors of their own.

The steps from each line to the next, averaged along the lines, are `D s + e`: the differences of the stripes
s, which are white, and the steps e of the scene's own profile. The sine transform diagonalises the
covariance of `D s`, so that the coefficients are independent, with variances

    white * q + walk + smooth / q,    q = 4 sin^2(frequency / 2).

Noise and texture add to the white term too. How much is read from a control, in which bands across the lines
are averaged with alternating signs: stripes cancel there, and noise does not. The test is the likelihood
ratio of a free white term against one that the control accounts for.
"""

import numpy as np
from jaxtyping import Float

# Lines are cut into this many bands: enough for stripes of part of the length to cancel in the control.
N_BANDS = 8
# The standard deviation of a normal variable, over the median of its magnitude.
MAD_TO_SIGMA = 1.4826
# Steps are clipped at this many standard deviations, so that a few edges or grid lines carry no weight.
_WINSOR_SIGMAS = 2.5
# A scene's white term may be this many times the control's, since its edges run on from band to band.
_MAX_SCENE_RATIO = 4.0
# Ringing beside a scene's edges adds a white term of up to this share of the mean square step.
_MAX_RINGING_SHARE = 0.02
# The largest steps are left out of that mean, from this percentile on, since they may be single bad lines.
_EDGE_PERCENTILE = 98
# The log-likelihood ratio, in nats, above which there are stripes.
_MIN_EVIDENCE = 10.0
# Kurtosis less squared skewness is 1 for two levels and 1.8 for a uniform law. Below this, lines are bars.
_MIN_KURTOSIS = 1.5
# Averaged over bands of frequency, a spectrum is at least this flat about the model. A fence's has peaks.
_MIN_FLATNESS = 0.6
# The coefficients in each such band.
_BIN_SIZE = 8
# Rounds of Fisher scoring for the three variances.
_ROUNDS = 20
# Lines are a grid or a fence if more than this share of their steps are even. The picture may hide some.
_MIN_EVEN_SHARE = 0.6


def band_steps(sample: Float[np.ndarray, "L N"]) -> Float[np.ndarray, "B N-1"]:
    """The interquartile mean, in each band, of the steps from each line to the next; NaN where unknown."""
    means = []
    for band in np.array_split(np.diff(sample, axis=1), N_BANDS):
        ordered = np.sort(band.T.copy(), axis=1)
        count = np.count_nonzero(~np.isnan(ordered), axis=1, keepdims=True)
        ranks = np.arange(len(band))
        middle = (ranks >= count // 4) & (ranks < count - count // 4)
        with np.errstate(invalid="ignore"):
            means.append(np.where(middle, ordered, 0).sum(axis=1) / middle.sum(axis=1))
    return np.array(means)


def clipping_limits(sample: Float[np.ndarray, "L N C"], count: int) -> Float[np.ndarray, "2 C"]:
    """Each channel's least and greatest value if over `count` pixels hold it, and else an infinity."""
    extremes = np.array([extreme.reduce(sample, axis=(0, 1)) for extreme in (np.fmin, np.fmax)])
    shared = [(sample == extreme).sum(axis=(0, 1)) > count for extreme in extremes]
    return np.where(shared, extremes, [[-np.inf], [np.inf]])


def are_evenly_spaced(lines: list[int]) -> bool:
    """Whether three or more ascending lines repeat at one step, to within a pixel."""
    steps = np.diff(lines)
    return len(steps) > 1 and bool(np.mean(np.abs(steps - np.median(steps)) <= 1) > _MIN_EVEN_SHARE)


def is_striped(steps: Float[np.ndarray, "B N"], resolution: float) -> bool:
    """Whether the `band_steps` of a picture whose values are `resolution` apart show stripes."""
    return log_likelihood_ratio(steps, resolution) > _MIN_EVIDENCE and not _has_two_levels(steps)


def log_likelihood_ratio(steps: Float[np.ndarray, "B N"], resolution: float) -> float:
    """The evidence for stripes in the `band_steps` of a picture, in nats; zero if the model does not fit."""
    from scipy import fft

    known = ~np.isnan(steps)
    steps = steps[known.any(axis=1)][:, known.any(axis=0)]
    if len(steps) < 2 or steps.shape[1] < 2 * _BIN_SIZE:
        return 0.0
    squares = np.median(np.nan_to_num(steps), axis=0) ** 2
    ringing = _MAX_RINGING_SHARE * squares.clip(max=np.percentile(squares, _EDGE_PERCENTILE)).mean()
    steps = np.nan_to_num([_winsorised(band) for band in steps[: len(steps) // 2 * 2]])
    even, odd = steps[::2].mean(axis=0), steps[1::2].mean(axis=0)
    profiles = np.array([_winsorised(even + odd), even - odd]) / 2
    unit = np.abs(profiles[0]).max()
    if not unit:
        return 0.0
    power, control = fft.dst(profiles / unit, 1, norm="ortho") ** 2
    terms = spectral_terms(len(power))
    q = terms[:, 0]
    allowed = _MAX_SCENE_RATIO * np.mean((control / q)[len(q) // 2 :])
    # Ringing and rounding leave the same error all along a line if the scene is the same along it.
    allowed += (ringing + resolution**2 / 12) / unit**2
    variances, likelihood = fit_spectrum(power, terms, 0 * q)
    if variances[0] <= allowed or _flatness(power / (terms @ variances)) < _MIN_FLATNESS:
        return 0.0
    return likelihood - fit_spectrum(power, terms[:, 1:], allowed * q)[1]


def spectral_terms(count: int) -> Float[np.ndarray, "N 3"]:
    """The spectra of the steps of a white profile, of a random walk and of its integral."""
    q = 4 * np.sin(np.arange(1, count + 1) * np.pi / (2 * count + 2)) ** 2
    return np.array([q, np.ones(count), 1 / q]).T


def fit_spectrum(
    power: Float[np.ndarray, " N"], terms: Float[np.ndarray, "N T"], fixed: Float[np.ndarray, " N"]
) -> tuple[Float[np.ndarray, " T"], float]:
    """The likeliest `x >= 0`, and its log-likelihood, if `power` holds the squares of independent normal
    variables whose variances are `fixed + terms @ x`."""
    from scipy import optimize

    variances = power.mean() / terms.mean(axis=0) / terms.shape[1]
    for _ in range(_ROUNDS):
        model = fixed + terms @ variances
        variances = (variances + 3 * optimize.nnls(terms / model[:, None], (power - fixed) / model)[0]) / 4
    model = fixed + terms @ variances
    return variances, -float(np.sum(np.log(model) + power / model)) / 2


def _flatness(power: Float[np.ndarray, " N"]) -> float:
    """The geometric over the arithmetic mean of a spectrum that is averaged in bins."""
    bins = power[len(power) % _BIN_SIZE :].reshape(-1, _BIN_SIZE).mean(axis=1)
    return float(np.exp(np.log(bins).mean()) / bins.mean()) if bins.all() else 0.0


def _winsorised(steps: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    bound = _WINSOR_SIGMAS * MAD_TO_SIGMA * np.median(np.abs(steps[~np.isnan(steps)]))
    return steps.clip(-bound, bound)


def _has_two_levels(steps: Float[np.ndarray, "B N"]) -> bool:
    """Whether the lines take two levels, as those of a barcode do."""
    from scipy import ndimage

    profile = np.median(np.nan_to_num(steps), axis=0).cumsum()
    profile -= ndimage.gaussian_filter1d(profile, 2 * N_BANDS)
    if not profile.std():
        return False
    scores = (profile - profile.mean()) / profile.std()
    return bool(np.mean(scores**4) - np.mean(scores**3) ** 2 < _MIN_KURTOSIS)
