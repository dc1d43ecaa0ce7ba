"""Finding a sensor's dead and hot rows and columns. They hold one value, so no gain can undo them.

Such a line is as dark or as bright as anything in the picture, runs through all of it, and differs from the
lines on both its sides. A wire has a colour within the picture's range, and a grid repeats at even steps.
"""

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from plejax.measure.stripes.evidence import are_evenly_spaced
from plejax.measure.units import known_samples, usual_gap

# A shorter line than this may be constant by chance.
_MIN_LENGTH = 32
# A line is judged by at most about this many of its pixels, which bounds the time.
_MAX_SAMPLES = 128
# At least this share of a stuck line holds its value. The rest may be impulses, or other stuck lines.
_MIN_STUCK_SHARE = 0.9
# It differs from the lines on its sides this many times as much as they do from each other, or by rounding.
_MIN_PROMINENCE = 2.0
# At most this share of the picture is darker than a dead line, or brighter than a hot one.
_MAX_BEYOND_SHARE = 0.005
# More adjacent lines than this are a bar.
_MAX_WIDTH = 3


def find_stuck_lines(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]
) -> Bool[np.ndarray, "*S C"] | None:
    """True for the known values of the stuck lines of a picture or of a volume's slices; or None."""
    if min(values.shape[-3:-1]) < _MIN_LENGTH:
        return None
    stuck = np.zeros(values.shape, bool)
    for channel, known in enumerate(known_samples(values, missing)):
        if not known.size:
            continue
        low, high = np.quantile(known, (_MAX_BEYOND_SHARE, 1 - _MAX_BEYOND_SHARE))
        for index in np.ndindex(values.shape[:-3]):
            planes = [array[index][..., channel] for array in (values, missing, stuck)]
            for plane, gaps, marks in (planes, [part.T for part in planes]):
                marks[:, _stuck_columns(plane, gaps, low, high)] = True
    stuck &= ~missing
    return stuck if stuck.any() else None


def _stuck_columns(
    plane: Real[np.ndarray, "H W"], missing: Bool[np.ndarray, "H W"], low: float, high: float
) -> Int[np.ndarray, " N"]:
    """The columns that are stuck at a value of at most `low` or at least `high`."""
    rows = np.s_[:: -(-len(plane) // _MAX_SAMPLES)]
    sample = np.where(missing[rows], np.nan, plane[rows])
    counts = np.count_nonzero(~missing[rows], axis=0)
    # Sorting puts NaN last, so this is the median of the known values.
    levels = np.sort(sample, axis=0)[np.maximum(counts - 1, 0) // 2, np.arange(len(counts))]
    is_constant = ((sample == levels).sum(axis=0) >= _MIN_STUCK_SHARE * counts) & (2 * counts > len(sample))
    is_stuck = is_constant & ((levels <= low) | (levels >= high))
    runs = np.flatnonzero(np.diff(is_stuck, prepend=False, append=False)).reshape(-1, 2)
    found = []
    for start, stop in runs:
        # Lines at the border are padding. Beside a constant line lies the flat ground of a drawing.
        if start == 0 or stop == len(counts) or stop - start > _MAX_WIDTH:
            continue
        beside = [start - 1, stop]
        if not is_constant[beside].any() and _stands_out(sample[:, beside], levels[[start, stop - 1]]):
            found.append(np.arange(start, stop))
    if not found or are_evenly_spaced([run[0] for run in found]):
        return np.zeros(0, int)
    return np.concatenate(found)


def _stands_out(beside: Float[np.ndarray, "L 2"], levels: Float[np.ndarray, "2"]) -> bool:
    """Whether a run's first and last level interrupt a picture that goes on from one side to the other."""
    beside = beside[~np.isnan(beside).any(axis=1)]
    if not len(beside):
        return False
    usual = np.median(np.abs(np.diff(beside))) + usual_gap(beside)
    return bool(np.median(np.abs(beside - levels), axis=0).min() > _MIN_PROMINENCE * usual)
