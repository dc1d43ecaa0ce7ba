"""Finding and fitting the shadows of a light sheet.

An absorber dims the lines behind it, a few pixels wide, by one factor from there to the far edge. So in the
picture's logarithm a shadow is a trough of constant depth, which begins part of the way along, and in which
the picture's own changes go on. A post or a window hides those, and a fence repeats at even steps. One such
trough may still be the scene's, so there have to be several, all cast the same way.

The logarithm of the gain is then fitted within the troughs, so that the corrected picture's steps across the
lines are small, and the gain's own steps along them are rare.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from plejax.measure.stripes.evidence import are_evenly_spaced
from plejax.spec.stripes import LineResponses, knot_weights

# To find shadows, lines are averaged in this many bands, which are long enough to be nearly independent.
_TEST_BANDS = 24
# To fit them, in this many, which place a shadow's beginning more closely.
_FIT_BANDS = 48
# A shorter line than this has too few pixels in each band.
_MIN_LENGTH = 96
# This share of a bright level is added before the logarithm, so that noise in the dark stays small.
_PEDESTAL = 0.02
# A band is light from this share of that level on.
_LIGHT_LEVEL = 0.85
# With more light bands than this share, a picture is marks on a light ground, as print is, not fluorescence.
_MAX_LIGHT_SHARE = 0.5
# The standard deviations in pixels of the troughs that are sought.
_WIDTHS = (1.0, 1.6, 2.5, 4.0)
# A trough is compared with the lines this many standard deviations to either side.
_FLANK_WIDTHS = 2.5
# It is fitted this many standard deviations to either side, where nothing is left of it.
_SUPPORT_WIDTHS = 3.5
# The bands at which a trough may begin. A third of the line is left to judge it by.
_ONSETS = range(0, 2 * _TEST_BANDS // 3 + 1, 2)
# A shallower trough than this, in the logarithm, is hardly visible.
_MIN_DEPTH = 0.05
# This much is added to the scatter of a trough's depth, so that an exactly even one proves no more.
_MIN_SCATTER = 0.005
# The log-likelihood ratio in nats from which a trough is removed, if the picture has shadows.
_MIN_TROUGH_EVIDENCE = 8.0
# That from which it counts towards the picture's evidence. The best of many chance troughs reaches it.
_CHANCE_EVIDENCE = 12.0
# No one trough counts for more than this.
_MAX_TROUGH_EVIDENCE = 12.0
# A picture has shadows if they add up to more than this, which takes three.
_MIN_EVIDENCE = 30.0
# The picture shows through a trough if it changes along it this many times as much as the depth does.
_MIN_TRANSPARENCY = 1.5
# A trough begins within the picture if it has less than this share of its depth before that.
_MAX_DEPTH_BEFORE = 0.3
# The weight of the gain's total variation along a line, against the picture's across the lines.
_VARIATION_WEIGHT = 1.0
# The weight of the gain's own magnitude, which keeps the scene's broad shading out of it.
_DEPTH_WEIGHT = 0.002
# Below this, a step in the logarithm is penalised by its square, which keeps the weights finite.
_SMALL_STEP = 0.002
# Rounds of reweighted least squares.
_ROUNDS = 12


class _Trough(NamedTuple):
    """A run of lines that is darker than both its flanks, from some band to the last."""

    evidence: float
    line: int
    width: float
    is_cast: bool
    """Whether it begins within the picture, and lets the picture show through."""


def find(samples: list[Float[np.ndarray, "L N C"]]) -> LineResponses | None:
    """The shadows of a picture, from evenly spread places along its columns and along its rows; or None."""
    if min(map(len, samples)) < _MIN_LENGTH:
        return None
    logs = [_log_bands(sample.mean(axis=2), _TEST_BANDS) for sample in samples]
    if np.mean(logs[0] > np.log(_LIGHT_LEVEL)) > _MAX_LIGHT_SHARE:
        return None
    ways = [(axis, _troughs(logs[axis][::direction])) for axis in (0, 1) for direction in (1, -1)]
    axis, troughs = max(ways, key=lambda way: _evidence(way[1]))
    if _evidence(troughs) <= _MIN_EVIDENCE:
        return None
    lines = np.arange(samples[axis].shape[1])
    shaded = np.any([np.abs(lines - one.line) <= _SUPPORT_WIDTHS * one.width for one in troughs], axis=0)
    return _fit(samples[axis], axis, shaded)


def _evidence(troughs: list[_Trough]) -> float:
    """The evidence in nats that these troughs are shadows."""
    if are_evenly_spaced(sorted(trough.line for trough in troughs if trough.evidence > _CHANCE_EVIDENCE)):
        return 0.0
    excess = [trough.evidence - _CHANCE_EVIDENCE for trough in troughs if trough.is_cast]
    return float(np.clip(excess, 0, _MAX_TROUGH_EVIDENCE).sum())


def _log_bands(plane: Float[np.ndarray, "L N"], count: int) -> Float[np.ndarray, "B N"]:
    """The logarithm of each line's mean in each band; NaN where it is unknown."""
    starts, known = np.arange(count) * len(plane) // count, ~np.isnan(plane)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = np.add.reduceat(np.where(known, plane, 0), starts) / np.add.reduceat(known, starts, dtype=int)
    if not (lit := means[means > 0]).size:
        return np.full(means.shape, np.nan)
    return np.log(means.clip(0) / np.percentile(lit, 90) + _PEDESTAL)


def _troughs(logs: Float[np.ndarray, "B N"]) -> list[_Trough]:
    """The troughs that run to the last band, the likeliest first. None lies within another."""
    from scipy import ndimage

    found = []
    for width in _WIDTHS:
        reach, smooth = round(_FLANK_WIDTHS * width), ndimage.gaussian_filter1d(logs, width / 2)
        middle = smooth[:, reach:-reach]
        flanks = np.array([smooth[:, : -2 * reach], smooth[:, 2 * reach :]]) - middle
        depths = flanks.mean(axis=0)
        for onset in _ONSETS:
            depth, scatter = depths[onset:].mean(axis=0), depths[onset:].std(axis=0, ddof=1) + _MIN_SCATTER
            # An edge is lower than one of its flanks only.
            is_trough = (depth > _MIN_DEPTH) & (2 * flanks[:, onset:].mean(axis=1).min(axis=0) > depth)
            # This is the likelihood ratio of normal depths with a mean against those without.
            evidence = np.where(is_trough, (len(logs) - onset) / 2 * np.log1p((depth / scatter) ** 2), 0)
            is_peak = evidence == ndimage.maximum_filter1d(evidence, 2 * reach + 1)
            for j in np.flatnonzero(is_peak & (evidence > _MIN_TROUGH_EVIDENCE)):
                begins = onset > 0 and np.median(depths[:onset, j]) < _MAX_DEPTH_BEFORE * depth[j]
                is_cast = begins and _is_transparent(middle[onset:, j], depths[onset:, j])
                found.append(_Trough(evidence[j], int(j) + reach, width, bool(is_cast)))
    kept: list[_Trough] = []
    for trough in sorted(found, reverse=True):
        if all(abs(trough.line - other.line) > trough.width + other.width for other in kept):
            kept.append(trough)
    return kept


def _is_transparent(levels: Float[np.ndarray, " B"], depths: Float[np.ndarray, " B"]) -> bool:
    """Whether a trough's level changes more than its depth does, both overall and from band to band."""
    return all(
        np.diff(levels, order).std() > _MIN_TRANSPARENCY * (np.diff(depths, order).std() + _MIN_SCATTER)
        for order in (0, 1)
    )


def _fit(sample: Float[np.ndarray, "L N C"], axis: int, shaded: Bool[np.ndarray, " N"]) -> LineResponses:
    """The gains of the `shaded` lines, in each channel."""
    lines, channels = np.flatnonzero(shaded), sample.shape[2]
    logs = [log_gains(_log_bands(plane, _FIT_BANDS), shaded) for plane in np.moveaxis(sample, 2, 0)]
    # Each band's gain holds at its middle, and so the knots lie at the bands' limits.
    padded = np.pad(np.stack(logs, axis=-1)[:, lines].clip(max=0), ((1, 1), (0, 0), (0, 0)), "edge")
    gains = np.exp((padded[1:] + padded[:-1]) / 2)
    along = np.tensordot(knot_weights(np.arange(len(sample)), len(sample), len(gains)), gains, 1)
    size = float(np.sqrt(np.nanmean((sample[:, lines] * (1 / along - 1)) ** 2)))
    limits = np.repeat([[-np.inf], [np.inf]], channels, axis=1)
    return LineResponses(axis, lines, np.zeros((1, len(lines), channels)), gains, limits, size)


def log_gains(logs: Float[np.ndarray, "B N"], shaded: Bool[np.ndarray, " N"]) -> Float[np.ndarray, "B N"]:
    """The g, 0 but in the `shaded` lines, that minimises the L1 norms of the steps of `logs - g` across the
    lines, of the steps of g along them, and of g, with their weights."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    def steps(count: int) -> sparse.spmatrix:
        return sparse.eye(count - 1, count, 1) - sparse.eye(count - 1, count)

    (bands, count), support = logs.shape, np.broadcast_to(shaded, logs.shape)
    terms = sparse.kron(sparse.eye(bands), steps(count)), sparse.kron(steps(bands), sparse.eye(count))
    operator = sparse.vstack([*terms, sparse.eye(logs.size)]).tocsc()[:, support.ravel()]
    across = np.diff(logs, axis=1).ravel()
    targets = np.r_[np.nan_to_num(across), np.zeros(terms[1].shape[0] + logs.size)]
    weights = np.r_[
        ~np.isnan(across), np.repeat([_VARIATION_WEIGHT, _DEPTH_WEIGHT], [terms[1].shape[0], logs.size])
    ]
    result, residuals = np.zeros(logs.shape), np.ones(len(targets))
    for _ in range(_ROUNDS):
        weighted = operator.T @ sparse.diags(weights / np.hypot(residuals, _SMALL_STEP))
        result[support] = spsolve((weighted @ operator).tocsc(), weighted @ targets)
        residuals = operator @ result[support] - targets
    return result
