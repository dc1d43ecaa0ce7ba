"""Finding stripes along the rows or columns of a picture.

Line j records the picture f as `gain[j] * f + offset[j]`, where the offset may drift along the line. What
tells such errors from a scene's own lines is that each is independent of the next line's, whereas optics and
objects make neighbouring lines alike. Wider stripes count as the scene, unless they are shadows.

`evidence` tests whether all lines have such errors, from a sample of the picture, and `dense` then estimates
them. `isolated` finds and fits single bad lines among good ones, and `shadows` those of a light sheet.
`stuck` finds the lines that record nothing. Each is written for columns; rows are the columns of the
transposed picture.
"""

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.measure.stripes import dense, evidence, isolated, shadows
from plejax.measure.units import usual_gap
from plejax.spec.stripes import LineResponses, Stripes

# A picture with a shorter side than this has too few lines, or too short ones, to judge.
_MIN_SIDE = 32
# The tests read at most this many pixels of each line, which bounds their cost.
_TEST_SAMPLES = 256
# The estimate reads at most this many; with more, its error is the scene's own profile and falls no further.
_FIT_SAMPLES = 512
# The tests read at most this many channels, spread evenly.
_TEST_CHANNELS = 3
# Bad lines are sought at most this many times, since a strong one hides weaker ones near it.
_PASSES = 3


def find_stripes(values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]) -> Stripes | None:
    """The stripes of a picture; None if there are none.

    Args:
        values: The picture, in any units.
        missing: True for its unknown values, which are ignored.
    """
    if min(values.shape[:2]) < _MIN_SIDE:
        return None
    found: list[LineResponses] = []
    tested = np.s_[..., :: -(-values.shape[2] // _TEST_CHANNELS)]
    resolution = _resolution(values[tested], missing[tested])
    steps = [_band_steps(values[tested], missing[tested], axis) for axis in (0, 1)]
    for axis in (0, 1):
        if any(evidence.is_striped(channel, resolution) for channel in steps[axis]):
            found.append(_fit_all_lines(values, missing, axis, resolution))
            values = found[-1].remove(values, missing)
    for axis in (0, 1):
        corrected = np.zeros(0, int)
        for _ in range(_PASSES):
            current = _band_steps(values[tested], missing[tested], axis) if found else steps[axis]
            lines = np.setdiff1d(isolated.candidates(current), corrected)
            around = lines + np.array([[-1], [0], [1]])
            triples = _known(*(array.swapaxes(0, axis)[:, around] for array in (values, missing)))
            if not len(lines) or not (responses := isolated.fit(triples, axis, lines)):
                break
            # If only some lines of a regular family seem bad, they are a chart's grid.
            if len(responses.lines) < len(lines) and evidence.are_evenly_spaced(lines.tolist()):
                break
            found.append(responses)
            values, corrected = responses.remove(values, missing), np.r_[corrected, responses.lines]
    samples = [_sample(values, missing, axis, _FIT_SAMPLES)[1] for axis in (0, 1)]
    if shaded := shadows.find(samples):
        found.append(shaded)
    return Stripes(values.shape, tuple(found)) if found else None


def _fit_all_lines(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], axis: int, resolution: float
) -> LineResponses:
    """The responses of all lines, in the channels that show any evidence of stripes."""
    ratios = [
        evidence.log_likelihood_ratio(steps, resolution) for steps in _band_steps(values, missing, axis)
    ]
    places, sample = _sample(values, missing, axis, _FIT_SAMPLES)
    sample[..., np.array(ratios) <= 0] = np.nan
    # One line may hold the extreme value all along without being clipped.
    limits = evidence.clipping_limits(sample, len(places))
    sample[(sample == limits[0]) | (sample == limits[1])] = np.nan
    offsets, gains, size = dense.fit(sample, places, values.shape[axis])
    return LineResponses(axis, np.arange(len(gains)), offsets, gains, limits, size)


def _known(values: Real[np.ndarray, "*S"], missing: Bool[np.ndarray, "*S"]) -> Float[np.ndarray, "*S"]:
    """The values as floats, with NaN for the unknown ones."""
    return np.where(missing | ~np.isfinite(values), np.float64("nan"), values).astype(float, copy=False)


def _sample(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], axis: int, count: int
) -> tuple[Real[np.ndarray, " L"], Float[np.ndarray, "L N C"]]:
    """At most `count` evenly spread places along the lines, and each line's values there."""
    length = values.shape[axis]
    places = np.linspace(0, length - 1, min(count, length)).round().astype(int)
    return places, _known(values.swapaxes(0, axis)[places], missing.swapaxes(0, axis)[places])


def _band_steps(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"], axis: int
) -> Float[np.ndarray, "C B N-1"]:
    """Each channel's `evidence.band_steps`."""
    sample = _sample(values, missing, axis, _TEST_SAMPLES)[1]
    return np.array([evidence.band_steps(channel) for channel in np.moveaxis(sample, 2, 0)])


def _resolution(values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]) -> float:
    """The usual gap between distinct values of a channel, on a few rows."""
    sample = _sample(values, missing, 0, evidence.N_BANDS)[1]
    return usual_gap(sample.reshape(-1, sample.shape[2]))
