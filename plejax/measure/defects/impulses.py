"""Finding pixels whose values say nothing of the picture: impulses, and hot and dead pixels.

A value is either the picture's, or a defect of one of three kinds: any value at all, the lowest, or the
highest. The picture's value is predicted from its neighbours, and errs by a Student's t distribution whose
scale is that of the errors nearby. EM alternates between each value's probability of being a defect, and the
rate of each kind. Defects fall on flat and busy parts alike, so in a picture without any, the flat parts take
the rates to zero, and its stars, catchlights and freckles are left alone.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.measure.defects.windows import Mask, Plane, Region, median_of_nine, regions
from plejax.measure.units import own_units
from plejax.spec.axes import as_picture
from plejax.threads import in_threads

# The most rounds of EM. Each lets a corrected value improve the predictions of its neighbours.
_ROUNDS = 8
# The window over which the errors of a prediction are averaged: a Gaussian that is two pixels wide.
_WINDOW = np.exp(-(np.arange(-4, 5, dtype=np.float32) ** 2) / 8)
# Predictions are blended with weights that fall as this power of their mean error.
_BLEND_POWER = 3
# The t distribution's scale as a share of the mean error nearby, which a pixel's own error has inflated.
_SCALE_SHARE = 0.78
# The rates are fitted with this multiple of the scale. Otherwise the tails of strong noise would count as
# defects, and removing them would narrow the scale further.
_CAUTION = 1.6
# The scale grows by this factor times the share of defects nearby, whose values are only guesses.
_GUESS_INFLATION = 1.5
# Noise is taken to reach this many times the scale, which is about four standard deviations.
_NOISE_REACH = 6.0
# Half of the picture's range, in gray levels.
_HALF_RANGE = 128
# Even a certain defect has this weight in a mean error, which keeps that defined among nothing but defects.
_MIN_TRUST = 0.01
# The least mean error, in gray levels. It stands for rounding.
_MIN_ERROR = 0.5
# At the start, a value is suspected if it is this many typical deviations from the median around it.
_FIRST_THRESHOLD = 2.5
# The side of the blocks in which the lowest and highest values are counted, for their first rates.
_COUNTING_SIDE = 9
# The side of the window in which suspects are counted, to tell a cluster of them from chance.
_CLUSTER_SIDE = 5
# A cluster belongs to the picture if independent defects would form it with less than this probability.
_CLUSTER_CHANCE = 1e-5


def find_impulses(
    values: Real[np.ndarray, "*S C"], ignored: Bool[np.ndarray, "*S C"], strength: float = 1.0
) -> Bool[np.ndarray, "*S C"]:
    """True for single values that are defects. A volume is examined within its slices.

    The arguments are those of `find_defects`.
    """
    picture, known = as_picture(values), ~as_picture(ignored)
    defects = np.zeros(picture.shape, bool)
    if min(picture.shape[:2]) < _COUNTING_SIDE or not known.any(axis=(0, 1)).all():
        return defects.reshape(values.shape)
    offsets, steps = own_units(picture, ~known)

    def examine(job: tuple[int, Region]) -> None:
        channel, (place, box, core) = job
        valid = known[box][..., channel]
        if valid.any():
            plane = np.where(valid, picture[box][..., channel], offsets[channel]) - offsets[channel]
            # Values that float32 could not raise to the likelihood's power are defects all the same.
            chances = _probabilities((plane / steps[channel]).clip(-1e7, 1e7).astype(np.float32), valid)
            defects[place][..., channel] = (chances * strength**2 > 1 - chances)[core]

    list(in_threads(examine, itertools.product(np.flatnonzero(steps), regions(picture.shape))))
    return defects.reshape(values.shape)


def _probabilities(plane: Plane, known: Mask) -> Plane:
    """Each known value's probability of being a defect. The picture spans about 0 to 255."""
    ends = np.array([plane[known].min(), plane[known].max()])
    extremes = [known & (plane == end) for end in ends]
    # The density of a defect's value is flat over the picture's range, and has Cauchy tails beyond it.
    anywhere = known / (1 + (np.maximum(np.abs(plane - _HALF_RANGE) - _HALF_RANGE, 0) / 255) ** 2) / 255
    kinds = np.stack([anywhere, *extremes])

    def likelihood_ratios(prediction: Plane, scale: Plane) -> Float[np.ndarray, "3 H W"]:
        errors = (plane - prediction) / scale
        likelihoods = _t_density(errors) / scale
        # An extreme value may have been clipped, so what counts is the chance of reaching it.
        for sign, extreme in zip((1, -1), extremes, strict=True):
            likelihoods[extreme] = _t_probability(sign * errors[extreme] + 3 * _MIN_ERROR / scale[extreme])
        return kinds / (likelihoods + np.float32(1e-30))

    suspicion, estimate = _first_guess(plane, known, extremes)
    rates = np.array([suspicion[kind].sum() for kind in (known, *extremes)]) / known.sum()
    for _ in range(_ROUNDS):
        prediction, scale = _predicted(estimate, suspicion)
        cautious = likelihood_ratios(prediction, _CAUTION * scale)
        # Where noise spans the picture's whole range, only a value beyond its reach is evidence of a defect.
        reach = _NOISE_REACH * scale
        cautious[0] *= (_CAUTION * reach < _HALF_RANGE) | (np.abs(plane - prediction) > reach)
        distances = np.abs(ends[:, None, None] - prediction) / scale
        rates = _fitted_rates(rates, cautious, _rate_samples(distances, scale, suspicion, known))
        odds = np.tensordot(rates.astype(np.float32), likelihood_ratios(prediction, scale), 1)
        chances = _without_clusters(odds / (odds + np.float32(_clean_share(rates))), float(rates.sum()))
        if chances.sum() < 1 / 2:
            break
        suspicion = np.where(known, chances, 1)
        estimate = plane + suspicion * (prediction - plane)
    # Where the picture itself is black or white, its values cannot be told from defects, and need not be.
    return chances * (np.abs(plane - prediction) > 3 * _MIN_ERROR)


def _first_guess(plane: Plane, known: Mask, extremes: list[Mask]) -> tuple[Plane, Plane]:
    """1 for the values that are unknown or suspected, and the plane with those filled in."""
    from scipy import ndimage

    suspected = ~known
    for extreme in extremes:
        # Salt and pepper is everywhere, which a burnt-out sky or a black shadow is not.
        shares = ndimage.uniform_filter(extreme.astype(np.float32), _COUNTING_SIDE)
        rate = (
            max(float(np.quantile(shares[::3, ::3][known[::3, ::3]], 1 / 3)), 0)
            if known[::3, ::3].any()
            else 0
        )
        suspected |= extreme & (shares < rate + 5 * rate**0.5 / _COUNTING_SIDE)
    filled = (
        np.where(suspected, _mean_around(plane, ~suspected + np.float32(1e-4)), plane)
        if suspected.any()
        else plane
    )
    medians = median_of_nine(filled)
    deviations = np.abs(filled - medians)
    typical = np.exp(_mean_around(np.log(deviations + 4 * _MIN_ERROR), np.ones_like(plane)))
    outlying = deviations > _FIRST_THRESHOLD * typical
    return (suspected | outlying).astype(np.float32), np.where(outlying, medians, filled)


def _sum_around(plane: Plane) -> Plane:
    """The sum under a Gaussian window, without the pixel itself."""
    from scipy import ndimage

    return ndimage.correlate1d(ndimage.correlate1d(plane, _WINDOW, 0), _WINDOW, 1) - plane


def _mean_around(plane: Plane, weights: Plane) -> Plane:
    return _sum_around(weights * plane) / _sum_around(weights)


def _predicted(estimate: Plane, suspicion: Plane) -> tuple[Plane, Plane]:
    """Each value as its neighbours predict it, and the scale of that prediction's error.

    The prediction blends the means of the two neighbours in each of four directions, and a smooth surface
    through all eight. `suspicion` is each value's probability of being a defect, or 1 if it is unknown.
    """
    padded, (height, width) = np.pad(estimate, 1, "reflect"), estimate.shape
    pairs = [
        (padded[1 + a :, 1 + b :][:height, :width] + padded[1 - a :, 1 - b :][:height, :width]) / 2
        for a, b in ((0, 1), (1, 0), (1, 1), (1, -1))
    ]
    candidates = [*pairs, 0.8 * (pairs[0] + pairs[1]) - 0.3 * (pairs[2] + pairs[3])]
    trust = 1 + _MIN_TRUST - suspicion
    total = _sum_around(trust)

    def mean_error(prediction: Plane) -> Plane:
        return np.maximum(_sum_around(trust * np.abs(estimate - prediction)), 0) / total + _MIN_ERROR

    weights = [(1 / mean_error(candidate)) ** _BLEND_POWER for candidate in candidates]
    prediction = np.sum(np.multiply(weights, candidates), axis=0) / np.sum(weights, axis=0)
    guessed = 1 + _MIN_TRUST - total / (_WINDOW.sum() ** 2 - 1)
    return prediction, _SCALE_SHARE * mean_error(prediction) * (1 + _GUESS_INFLATION * guessed)


def _t_density(errors: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The density of Student's t distribution with four degrees of freedom."""
    return 3 / 8 * (1 + errors**2 / 4) ** -2.5


def _t_probability(errors: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    """The cumulative distribution of `_t_density`."""
    from scipy import special

    return special.stdtr(4, errors)


def _rate_samples(
    distances: Float[np.ndarray, "2 H W"], scale: Plane, suspicion: Plane, known: Mask
) -> Bool[np.ndarray, "3 H W"]:
    """For each kind of defect, the values from which its rate is taken.

    A rate is the same everywhere, so it is measured where the picture is least able to imitate it: among few
    other suspects and away from the largest errors, which leaves out print, and for an extreme where clipped
    noise cannot reach it.
    `distances` are those from the prediction to each extreme, in units of the errors' scale.
    """
    crowding = _sum_around(suspicion * known)
    calm = known & (crowding <= np.median(crowding[known]) + 1e-2)
    calm &= scale <= np.quantile(scale[calm], 2 / 3)
    return np.stack([calm, *(calm & (distances > _NOISE_REACH))])


def _clean_share(rates: Float[np.ndarray, "3"]) -> float:
    """The share of the values that are no defects. Without a few of those, nothing could be predicted."""
    return max(1 - float(rates.sum()), 0.05)


def _fitted_rates(
    rates: Float[np.ndarray, "3"], ratios: Float[np.ndarray, "3 H W"], samples: Bool[np.ndarray, "3 H W"]
) -> Float[np.ndarray, "3"]:
    """The rates of arbitrary, lowest and highest values, improved by EM.

    `ratios` are each value's likelihood as a defect of each kind, over its likelihood as the picture's.
    """
    counts, weighted = samples.sum(axis=(1, 2)) + 1, ratios * samples
    # Most values are likelier as the picture's. Their part of the E-step is nearly linear in the rates, so it
    # is summed once, as `rest`, and only the others are visited in each iteration.
    odd = (ratios.sum(axis=0) > 1) & samples[0]
    rest, weighted, ratios = weighted.sum(axis=(1, 2), where=~odd), weighted[:, odd], ratios[:, odd]
    rates = np.maximum(rates, 1 / counts[0])
    for _ in range(20):
        clean = _clean_share(rates)
        rates = rates * (weighted @ (1 / (rates @ ratios + clean)) + rest / (clean + rates @ (rest / counts)))
        rates /= counts
    return rates


def _without_clusters(chances: Plane, rate: float) -> Plane:
    """The probabilities, set to 0 where more suspects lie together than defects at this rate would."""
    from scipy import ndimage, special

    counts = np.arange(_CLUSTER_SIDE**2)
    most = np.argmax(special.bdtrc(counts, counts[-1], min(rate, 1)) < _CLUSTER_CHANCE)
    others = _CLUSTER_SIDE**2 * ndimage.uniform_filter(chances, _CLUSTER_SIDE) - chances
    return chances * (others < most + 1 / 2)
