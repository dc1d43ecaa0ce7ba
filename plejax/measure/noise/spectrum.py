"""The noise's spectrum, from the flattest blocks, and how far those blocks can be taken for noise.

Even the flattest blocks of a clean picture hold something. Noise differs from that in three ways: many
blocks have the same amount of it, it is Gaussian, and it levels off at low frequencies.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from plejax.core.bases import dct_matrix
from plejax.spec.noise import FREQUENCIES, correlations

SIDE = 16
_RADIUS = np.hypot(*np.indices((SIDE, SIDE))) / (2 * SIDE)
# Rings of frequency, in cycles per pixel.
_RINGS = np.digitize(_RADIUS, (0.04, 0.1, 0.18, 0.28, 0.4, 0.55)) - 1
_CENTRES = np.array([_RADIUS[ring == _RINGS].mean() for ring in range(6)])
_TINY = 1e-8

# A block is flat if it has at most this many times the energy of the flattest, of this share.
_FLAT, _FLATTEST = 1.6, 0.05
# That share for colour differences, in which pictures have little texture.
_FLATTEST_COLOUR = 0.4
# Gaussian noise gives the flat blocks this kurtosis and this spread of energies; each step beyond is a doubt.
_KURTOSIS, _KURTOSIS_STEP = 2.95, 0.25
_SPREAD, _SPREAD_STEP = 1.25, 1.44
# The doubts up to which a floor counts wholly as noise, and from which it does not at all.
_SURE, _UNSURE = 1.2, 2.0
# Noise is white unless its fine rings depart from that by this logarithm, and more for each doubt.
_DEPARTURE, _DEPARTURE_PER_DOUBT = 0.2, 0.3
# The floor's shape counts in full from this much further on.
_CLEAR_DEPARTURE = 0.5
# Its logarithm must also fall by this much to the last ring, or by the second over the last three.
_LAST_FALL, _STEEP = 0.3, 2.0
# Towards the centre, each ring's logarithm rises by at most this share of the last ring's rise.
_LEVELLING = (0.6, 0.7, 1.2)
# The power of blotches above white noise falls by at least this factor from the first ring to the next.
_BLOTCH_FALL = 8.0
# Lines are found where frequencies along an axis have this many times the power of those beside it.
_LINES = 2.2
# Flat blocks understate a camera's noise, since its own filters clean them best. That shows as doubt.
_MARGIN, _MARGIN_PER_DOUBT = 1.15, 0.2
# Too high a level costs most in a busy picture. The margin falls as this power of the median block's energy
# over the floor's, from the second constant on.
_CAUTION, _CALM = 0.2, 1.5


class _Plane(NamedTuple):
    """The floor of one principal colour."""

    power: Float[np.ndarray, "side side"]
    lines: Float[np.ndarray, "2"]
    """The variance of an offset that each row has, and each column."""
    activity: Float[np.ndarray, " B"]
    """Each block's energy over the floor's."""
    doubt: float
    shading: float
    """The power at the two lowest frequencies, which `power` leaves out."""


class Spectrum(NamedTuple):
    """What the flattest blocks say."""

    power: Float[np.ndarray, "G G C C"] | None
    """At `FREQUENCIES`; None if the noise is white."""
    correlation: Float[np.ndarray, "C C"]
    """Between channels, at the highest frequencies."""
    doubt: float = 0.0
    """How unlike noise those blocks are: about 0 to 1 for noise alone, and over 3 for texture."""


def fit_spectrum(coefficients: Float[np.ndarray, "B C side side"]) -> Spectrum:
    """The spectrum of the noise in DCT blocks whose levels have been evened out."""
    middle = coefficients[..., (_RINGS >= 1) & (_RINGS <= 3)]
    colours = np.linalg.eigh((middle @ middle.swapaxes(1, 2)).sum(axis=0, dtype=float))[1][:, ::-1]
    rotated = np.einsum("ca,bcij->abij", colours.astype(np.float32), coefficients, optimize=True)
    planes = [_floor(plane, colour=index > 0) for index, plane in enumerate(rotated)]
    flat = rotated[:, _flat(np.mean([plane.activity for plane in planes], axis=0))]
    cross = np.moveaxis(flat, (0, 1), (2, 3)) @ np.moveaxis(flat, (0, 1), (3, 2)) / flat.shape[1]
    correlation = correlations(colours @ cross[_RINGS >= 4].mean(axis=0) @ colours.T)

    lines = np.array([plane.lines for plane in planes])
    whites = [np.full_like(plane.power, plane.power[_RINGS >= 4].mean()) for plane in planes]
    colour, doubt = max(map(_colouring, planes)), 0.0
    if colour > 0 and (len(planes) > 1 or planes[0].doubt < _UNSURE):
        busy = max(np.median(planes[0].activity) / _CALM, 1)
        margin = (_MARGIN + _MARGIN_PER_DOUBT * min(planes[0].doubt, _UNSURE)) / busy**_CAUTION
        found = _brightness(planes), *(plane.power for plane in planes[1:])
        powers = [
            white * (margin**2 * own / white) ** colour for own, white in zip(found, whites, strict=True)
        ]
        doubt = min(planes[0].doubt, float(np.mean([plane.doubt for plane in planes])))
    elif lines.any() or any(map(_has_blotches, planes)):
        powers = [p.power if _has_blotches(p) else white for p, white in zip(planes, whites, strict=True)]
    else:
        return Spectrum(None, correlation)

    cross[0, 0] = cross[1, 1]
    coherence = _resampled(correlations(_blurred(correlations(cross), 1.5)))
    amplitude = np.exp(_resampled(np.log(np.stack(powers, axis=2))) / 2)
    power = amplitude[..., :, None] * coherence * amplitude[..., None, :]
    period = 2 * (len(FREQUENCIES) - 1)
    power[:, 0] += period * np.diag(lines[:, 0])
    power[0, :] += period * np.diag(lines[:, 1])
    return Spectrum(colours @ power @ colours.T, correlation, doubt)


def _flat(activity: Float[np.ndarray, " B"], colour: bool = False) -> Bool[np.ndarray, " B"]:
    return activity <= _FLAT * np.quantile(activity, _FLATTEST_COLOUR if colour else _FLATTEST)


def _floor(coefficients: Float[np.ndarray, "B side side"], colour: bool) -> _Plane:
    energies, telling = coefficients**2 + _TINY, (_RINGS >= 0) & (_RINGS <= 2)
    seen = energies[:, (_RINGS >= 0) & (_RINGS <= 3)]
    activity = np.exp(np.log(seen).mean(axis=1))
    for _ in range(3):
        raw = energies[_flat(activity, colour)].mean(axis=0, dtype=float)
        power, lines = _smoothed(raw)
        expected = power + SIDE * (np.outer(np.ones(SIDE), np.arange(SIDE) == 0) * lines[0])
        expected = expected + SIDE * (np.outer(np.arange(SIDE) == 0, np.ones(SIDE)) * lines[1])
        activity = (seen / expected[(_RINGS >= 0) & (_RINGS <= 3)]).mean(axis=1)

    slow = (energies[:, telling] / expected[telling]).mean(axis=1)
    least, quartile = np.quantile(slow, (0.03, 0.25))
    cosines = dct_matrix(SIDE)
    white = coefficients[slow <= quartile] * (((_RINGS >= 1) & (_RINGS <= 3)) / np.sqrt(expected))
    squares = (cosines.T @ white @ cosines)[:, 1:-1, 1:-1] ** 2 + _TINY
    kurtosis = ((squares**2).mean(axis=(1, 2)) / squares.mean(axis=(1, 2)) ** 2).mean()
    doubts = (
        (kurtosis - _KURTOSIS) / _KURTOSIS_STEP,
        np.log(quartile / least / _SPREAD) / np.log(_SPREAD_STEP),
    )
    return _Plane(power, lines, activity, float(np.maximum(doubts, 0).sum()), (raw[0, 1] + raw[1, 0]) / 2)


def _smoothed(
    raw: Float[np.ndarray, "side side"],
) -> tuple[Float[np.ndarray, "side side"], Float[np.ndarray, "2"]]:
    """A mean power without its sampling error, and without the lines in it, whose variances come second."""
    raw, lines = raw.copy(), np.zeros(2)
    for axis, view in enumerate((raw, raw.T)):
        on, beside = view[SIDE // 2 :, 0], view[SIDE // 2 :, 1:3].mean(axis=1)
        if np.quantile(on / beside, 0.25) > _LINES:
            lines[axis] = np.median(on - beside) / SIDE
            view[2:, 0] = view[2:, 1:3].mean(axis=1)
    # The lowest coefficients hold the picture's shading; the first ring stands in for them.
    raw[_RINGS < 0] = raw[_RINGS == 0].mean()
    trend = np.exp(np.interp(_RADIUS, _CENTRES, np.log(_rings(raw))))
    # Beside a lone peak, the blur rings below zero.
    return trend * np.maximum(_blurred(raw / trend, 1.0), 1e-6), lines


def _rings(power: Float[np.ndarray, "side side"]) -> Float[np.ndarray, " R"]:
    return np.bincount(_RINGS.ravel() + 1, power.ravel())[1:] / np.bincount(_RINGS.ravel() + 1)[1:]


def _levelled(power: Float[np.ndarray, "side side"]) -> Float[np.ndarray, "side side"]:
    """Texture rises ever faster towards low frequencies, and noise levels off: cut what does not."""
    found = np.log(_rings(power))
    logs = found.copy()
    for ring in reversed(range(len(_LEVELLING))):
        rise = max(logs[ring + 1] - logs[ring + 2], 0)
        logs[ring] = min(logs[ring], logs[ring + 1] + _LEVELLING[ring] * rise + 0.05)
    return power * np.exp(np.interp(_RADIUS, _CENTRES, logs - found))


def _brightness(planes: list[_Plane]) -> Float[np.ndarray, "side side"]:
    """The first colour's floor, as far as it looks like noise or the other colours vouch for it."""
    power = _levelled(planes[0].power)
    trust = np.clip((_UNSURE - planes[0].doubt) / (_UNSURE - _SURE), 0, 1)
    # A sensor's channels are noisy independently, so brightness has about as much noise as colour has.
    vouched = min((_rings(plane.power)[0] for plane in planes[1:]), default=0.0)
    return power**trust * np.minimum(power, max(vouched, _rings(power)[-1])) ** (1 - trust)


def _colouring(plane: _Plane) -> float:
    """From 0, if white noise on some texture could give this floor, to 1."""
    departure = 2 * np.log(plane.power[_RINGS >= 3]).std()
    excess = departure - _DEPARTURE - _DEPARTURE_PER_DOUBT * min(plane.doubt, _UNSURE)
    # Under texture, white noise flattens out at the highest frequencies; filtered noise falls on.
    falls = -np.diff(np.log(_rings(plane.power)))
    falling = max(falls[-1] / _LAST_FALL - 1, falls[-3:].sum() - _STEEP)
    return float(np.clip([excess / _CLEAR_DEPARTURE, falling], 0, 1).prod())


def _has_blotches(plane: _Plane) -> bool:
    """Whether what lies above white noise ends more abruptly than a picture's own shading does."""
    white = plane.power[_RINGS >= 3].mean()
    first, second = _rings(plane.power)[:2] - white
    ends = first > _BLOTCH_FALL * second and plane.shading - white < _BLOTCH_FALL * first
    return bool(plane.doubt < _SURE and first > white and ends)


def _blurred(
    table: Float[np.ndarray, "side side *rest"], width: float
) -> Float[np.ndarray, "side side *rest"]:
    cosines = dct_matrix(SIDE)
    return _along_both(
        cosines.T * np.exp(-0.5 * (np.pi * width * np.arange(SIDE) / SIDE) ** 2) @ cosines, table
    )


def _resampled(table: Float[np.ndarray, "side side *rest"]) -> Float[np.ndarray, "G G *rest"]:
    rows = [np.interp(FREQUENCIES, np.arange(SIDE) / (2 * SIDE), row) for row in np.eye(SIDE)]
    return _along_both(np.stack(rows, axis=1), table)


def _along_both(
    weights: Float[np.ndarray, "G side"], table: Float[np.ndarray, "side side *rest"]
) -> Float[np.ndarray, "G G *rest"]:
    return np.einsum("gi,hj,ij...->gh...", weights, weights, table, optimize=True)
