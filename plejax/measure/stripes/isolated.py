"""Finding and fitting single bad lines among good ones.

A bad line stands out from both its neighbours, which agree with each other, and is an affine function of
their mean. That explanation competes with those of a scene: the line is like its neighbours, or it has a
colour of its own, as a wire, a rule or a grid line has. All are scored by the likelihood of Cauchy residuals.
"""

import numpy as np
from jaxtyping import Float, Int

from plejax.measure.stripes.dense import MAX_GAIN
from plejax.measure.stripes.evidence import N_BANDS, clipping_limits
from plejax.measure.units import usual_gap
from plejax.spec.stripes import LineResponses, knot_weights

# A line is compared with the steps between this many lines around it.
_NEIGHBOURHOOD = 15
# It is examined if, in most bands, it stands out by this many times their median.
_MIN_PROMINENCE = 2.0
# It must also reach this share of the largest of those steps, which the ringing beside an edge does not.
_MIN_EDGE_SHARE = 0.5
# A line is seen to follow the picture only if that varies along it by this share of the line's error.
_MIN_CONTRAST = 0.5
# A bad line beats every explanation by the scene by this many nats a pixel: it halves the residuals.
_MIN_EVIDENCE = 0.7
# A line with fewer usable pixels than this cannot be judged.
_MIN_PIXELS = 32
# The numbers of knots among which the information criterion chooses for a line's offset. The grids nest.
_KNOT_COUNTS = 1, 9, 33
# Rounds of reweighted least squares.
_ROUNDS = 8


def candidates(steps: Float[np.ndarray, "C B N"]) -> Int[np.ndarray, " M"]:
    """The lines that stand out in the `band_steps` of any channel. No two are adjacent."""
    from scipy import ndimage

    steps = np.nan_to_num(steps)
    up, down = steps[..., :-1], -steps[..., 1:]
    height = np.abs(up + down) / 2 - np.abs(up - down)
    usual = np.apply_along_axis(ndimage.median_filter, 2, np.abs(steps), _NEIGHBOURHOOD, mode="mirror")
    largest = ndimage.maximum_filter1d(np.abs(steps), _NEIGHBOURHOOD)
    needed = np.maximum(_MIN_PROMINENCE * usual, _MIN_EDGE_SHARE * largest)
    excess = np.median(height - needed[..., 1:], axis=1).max(axis=0)
    around = np.pad(excess, 1)
    return 1 + np.flatnonzero((excess > 0) & (excess > around[:-2]) & (excess >= around[2:]))


def fit(
    triples: Float[np.ndarray, "L 3 M C"], axis: int, lines: Int[np.ndarray, " M"]
) -> LineResponses | None:
    """The responses of those `lines` that are bad, from their values between those of their neighbours."""
    length, _, count, channels = triples.shape
    limits = clipping_limits(triples.reshape(length, -1, channels), 1)
    recorded, expected = triples[:, 1], (triples[:, 0] + triples[:, 2]) / 2
    known = ~np.isnan(recorded + expected)
    usable = known & (recorded != limits[0]) & (recorded != limits[1])
    offsets, gains = np.zeros((_KNOT_COUNTS[-1], count, channels)), np.ones((count, channels))
    bad, squares = np.zeros(count, bool), []
    for line, channel in np.argwhere(usable.sum(axis=0) >= max(_MIN_PIXELS, length / 4)):
        own, between = (array[known[:, line, channel], line, channel] for array in (recorded, expected))
        if log_likelihood_ratio(own, between, limits[:, channel]) > _MIN_EVIDENCE:
            places = np.flatnonzero(usable[:, line, channel])
            own, between = recorded[places, line, channel], expected[places, line, channel]
            offsets[:, line, channel], gains[line, channel] = _response(own, between, places, length)
            drift = knot_weights(places, length, len(offsets)) @ offsets[:, line, channel]
            squares.append(np.mean((drift + (gains[line, channel] - 1) * between) ** 2))
            bad[line] = True
    if not bad.any():
        return None
    return LineResponses(
        axis, lines[bad], offsets[:, bad], gains[bad], limits, float(np.mean(squares)) ** 0.5
    )


def log_likelihood_ratio(
    own: Float[np.ndarray, " L"], between: Float[np.ndarray, " L"], limits: Float[np.ndarray, "2"]
) -> float:
    """The evidence per pixel that a line is a wrong record of the picture that its neighbours show."""
    floor = _resolution(own)
    centre = np.median(between)
    if not floor or np.median(np.abs(between - centre)) <= _MIN_CONTRAST * np.median(np.abs(own - between)):
        return 0.0
    basis, inside = np.c_[np.ones(len(own)), between - centre], (own > limits[0]) & (own < limits[1])
    theta = _regress(basis[inside], (own - between)[inside], floor)[0]
    if not 1 / MAX_GAIN < 1 + theta[1] < MAX_GAIN:
        return 0.0
    painted = np.concatenate([band - np.median(band) for band in np.array_split(own, N_BANDS // 2)])
    scene = min(_cost(own - between, floor), _cost(painted, floor))
    return scene - _cost(own - (between + basis @ theta).clip(*limits), floor)


def _response(
    own: Float[np.ndarray, " L"], between: Float[np.ndarray, " L"], places: Int[np.ndarray, " L"], length: int
) -> tuple[Float[np.ndarray, " K"], float]:
    """A line's offsets at the finest knots, and its gain, by the Bayesian information criterion."""
    centre, floor, finest = np.median(between), _resolution(own), _KNOT_COUNTS[-1]
    fits = []
    for knots in _KNOT_COUNTS:
        for has_gain in (False, True):
            basis = np.c_[knot_weights(places, length, knots), has_gain * (between - centre)]
            theta, cost = _regress(basis, own - between, floor)
            if 1 / MAX_GAIN < 1 + theta[-1] < MAX_GAIN:
                offsets = knot_weights(np.arange(finest), finest, knots) @ theta[:-1] - theta[-1] * centre
                fits.append(
                    (len(own) * cost + (knots + has_gain) * np.log(len(own)) / 2, offsets, 1 + theta[-1])
                )
    return min(fits, key=lambda fitted: fitted[0])[1:]


def _resolution(values: Float[np.ndarray, " L"]) -> float:
    """Half the usual gap between distinct values, below which a residual means nothing."""
    return usual_gap(values) / 2


def _cost(residuals: Float[np.ndarray, " L"], floor: float) -> float:
    """The negative log-likelihood per pixel of Cauchy residuals, whose scale is their median magnitude."""
    scale = max(float(np.median(np.abs(residuals))), floor)
    return float(np.log(scale) + np.mean(np.log1p((residuals / scale) ** 2)))


def _regress(
    basis: Float[np.ndarray, "L P"], target: Float[np.ndarray, " L"], floor: float
) -> tuple[Float[np.ndarray, " P"], float]:
    """The coefficients of a Cauchy regression, and its `_cost`. The basis must span the constants."""
    units = np.abs(basis).max(axis=0)
    units[units == 0] = 1
    basis, residuals = basis / units, target - np.median(target)
    for _ in range(_ROUNDS):
        weighted = basis.T / (1 + (residuals / max(float(np.median(np.abs(residuals))), floor)) ** 2)
        # The slight ridge sets to zero what no pixel determines.
        theta = np.linalg.solve(weighted @ basis + 1e-9 * np.eye(len(units)), weighted @ target)
        residuals = target - basis @ theta
    return theta / units, _cost(residuals, floor)
