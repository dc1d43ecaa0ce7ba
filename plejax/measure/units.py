"""Converting between the caller's units and the solvers' scale, on which a picture spans about 0 to 255.

The scale is set by the "bulk" of the known values, which is their middle 99 %. Values far outside the bulk
are either hot pixels, which are set aside, or real highlights.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from plejax.spec.axes import as_picture
from plejax.spec.rounding import cast

# The value on the solvers' scale at which the bulk starts.
_BULK_START = 17.0
# The span of the bulk on the solvers' scale, which is that of an ordinary 8-bit photograph.
_BULK_SPAN = 220.0
# A value is tested for being a hot pixel if it lies outside the bulk by more than this many times its span.
_MIN_HOT_SPANS = 2
# The scale is widened if a real highlight would lie more than this many spans from the middle of the bulk.
# Otherwise the covariances could not be factored in float32.
_MAX_HIGHLIGHT_SPANS = 16
# Even the sharpest real highlight is at most this many times as bright as its neighbours. A pixel that stands
# out more is taken to be hot.
_MAX_PEAK_TO_NEIGHBOUR = 300
# Even the brightest star lies within this many spans of the bulk.
_WILD_SPANS = 1e8
# Statistics of a large image are taken from this many of its rows and columns.
_SAMPLE_SIDE = 512
# Photon counts below this are dithered, because plain rounding could change them by more than 1 %.
_MAX_DITHERED_COUNT = 50


class Units(NamedTuple):
    """The map from the solvers' scale to the caller's units: value = offset + step * solver's value."""

    offset: Float[np.ndarray, " C"]
    step: float
    """Zero if every channel is constant."""

    def select(self, channels: slice) -> "Units":
        """The units of some channels."""
        return Units(self.offset[channels], self.step)

    def to_solver(
        self, values: Real[np.ndarray, "*shape C"], known: Bool[np.ndarray, "*shape C"]
    ) -> np.ndarray:
        """Values on the solvers' scale and in their precision, and zero wherever they are not known."""
        return ((np.where(known, values, self.offset) - self.offset) / self.step).astype(
            jnp.result_type(float)
        )

    def to_caller(
        self, values: Float[np.ndarray, "*S C"], dtype: np.dtype, counts: bool = False
    ) -> Real[np.ndarray, "*S C"]:
        """Convert to the caller's units and dtype.

        Floats are not clipped. Integers are rounded and saturate at the dtype's limits. With `counts`, low
        values are dithered so that their mean survives the rounding.
        """
        result = self.offset + self.step * values.astype(np.float64)
        if counts and dtype.kind != "f":
            result = _dithered(as_picture(result), dtype).reshape(result.shape)
        return cast(result, dtype)


def _dithered(values: Float[np.ndarray, "*S C"], dtype: np.dtype) -> Float[np.ndarray, "*S C"]:
    """Round the low values up or down so that each channel keeps its sum.

    Plain rounding would turn a mean of 0.4 photons per pixel into none.
    """
    faint = np.abs(values) < _MAX_DITHERED_COUNT
    if dtype.kind == "u":
        # Negative values cannot be stored, so they are set to 0 and the others are scaled to keep the sum.
        before, after = ((faint * part).sum(axis=(0, 1)) for part in (values, np.maximum(values, 0)))
        values = np.where(faint, np.maximum(values, 0) * np.maximum(before, 0) / (after + 1e-30), values)
    # The thresholds are a low-discrepancy sequence, from the powers of the plastic number (Roberts 2018). It
    # spreads them more evenly than random numbers would.
    rows, columns = np.arange(values.shape[0])[:, None], np.arange(values.shape[1])
    thresholds = (0.7548776662 * rows + 0.5698402910 * columns) % 1
    rounded = np.floor(values)
    for channel in np.flatnonzero(faint.any(axis=(0, 1))):
        where = faint[..., channel]
        fractions = (values - rounded)[where, channel]
        count = round(fractions.sum())
        raised = np.argpartition(thresholds[where] - fractions, count - 1)[:count]
        rounded[where, channel] += np.bincount(raised, minlength=len(fractions))
    return np.where(faint, rounded, values)


class Survey(NamedTuple):
    """The units of an image and its hot pixels, as `survey` finds them."""

    units: Units
    values: Real[np.ndarray, "*S C"]
    """The image with its hot pixels replaced by their surroundings; the image itself if it has none."""
    hot: tuple[Int[np.ndarray, " n"], ...]
    """The indices of the hot pixels, which bypass the solver and are copied to the result."""


def survey(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], data_range: float | None
) -> Survey:
    """Choose the units, from `data_range` if given and else from the data, and set hot pixels aside."""
    if values.ndim > 3:
        units, cleaned, (rows, *others) = survey(as_picture(values), as_picture(missing), data_range)
        return Survey(units, cleaned.reshape(values.shape), (*np.divmod(rows, values.shape[1]), *others))
    low, high = _bulk(values, missing)
    span = data_range or float((high - low).max())
    extreme = _outside(values, missing, low - _MIN_HOT_SPANS * span, high + _MIN_HOT_SPANS * span)
    middle = (low / 2 + high / 2)[extreme[2]]
    excess = np.abs(values[extreme] - middle)
    around, nearest = _surroundings(values, missing, extreme, middle)
    # A highlight that came through a lens brightens its neighbours, and a hot pixel does not.
    neighbour_excess = np.quantile(np.abs(nearest - middle[:, None]), 0.4, axis=1)
    isolated = neighbour_excess < span / 2 + excess / _MAX_PEAK_TO_NEIGHBOUR
    # A pixel on the rim of a highlight has dark neighbours too, but also a much brighter one.
    beside_brighter = np.abs(around - middle[:, None]).max(axis=1, initial=0) > 2 * excess
    isolated &= ~beside_brighter | (np.quantile(np.abs(around - middle[:, None]), 0.9, axis=1) < span)
    hot = tuple(index[isolated] for index in extreme)
    if isolated.any():
        values = values.copy()
        values[hot] = np.median(around[isolated], axis=1)
    brightest = float(excess[~isolated].max(initial=0))
    if data_range is None or brightest > _MAX_HIGHLIGHT_SPANS * span:
        step = (max(span, brightest / _MAX_HIGHLIGHT_SPANS) if span else brightest) / _BULK_SPAN
        return Survey(Units(low - _BULK_START * step, step), values, hot)
    # The paper's Gaussians start with zero mean, so its preset depends on where black is.
    starts_at_zero = low.min() > -data_range / 2 and high.max() < 1.5 * data_range
    return Survey(Units(np.zeros_like(low) if starts_at_zero else low, data_range / 255), values, hot)


def own_units(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]
) -> Float[np.ndarray, "2 C"]:
    """The offset and step that each channel would have if it were alone. A constant one has a step of 0."""
    low, high = _bulk(values, missing)
    spans = high - low
    for channel in np.flatnonzero(spans == 0):
        spans[channel] = np.ptp(values[..., channel][~missing[..., channel]].astype(np.float64))
    return np.array([low - _BULK_START * spans / _BULK_SPAN, spans / _BULK_SPAN])


def wild_values(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]
) -> Bool[np.ndarray, "*S C"]:
    """The known values so far from the rest that they are no light, such as an undeclared no-data value."""
    low, high = _bulk(values, missing)
    wild, reach = np.zeros(values.shape, bool), np.where(high > low, _WILD_SPANS * (high - low), np.inf)
    as_picture(wild)[_outside(as_picture(values), as_picture(missing), low - reach, high + reach)] = True
    return wild


def known_samples(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], side: int = _SAMPLE_SIDE
) -> Iterator[Float[np.ndarray, " _"]]:
    """Yield a sample of each channel's known values, from at most `side` rows and `side` columns.

    If that sample has fewer than `side` values, all of the channel's known values are given.
    """
    # Random rows and columns, because a regular subsample could fall wholly on a periodic mask.
    rng, values, missing = np.random.default_rng(0), as_picture(values), as_picture(missing)
    rows, columns = (np.sort(rng.permutation(length)[:side]) for length in values.shape[:2])
    small = max(values.shape[:2]) <= side
    grid = ... if small else np.ix_(rows, columns)
    for channel in range(values.shape[2]):
        known = values[..., channel][grid][~missing[..., channel][grid]]
        if known.size < side:
            known = values[..., channel][~missing[..., channel]]
        yield known.astype(np.float64)


def usual_gap(samples: Real[np.ndarray, "N *C"]) -> float:
    """The median gap between a channel's adjacent distinct values, which is their resolution; 0 if none."""
    gaps = np.diff(np.sort(samples.astype(float), axis=0), axis=0)
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 0.0


def _bulk(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Float[np.ndarray, "2 C"]:
    """Each channel's 0.5th and 99.5th percentiles, rounded inwards so that even one outlier is left out."""
    bounds = []
    for known in known_samples(values, missing):
        tail = -(-known.size // 200) if known.size > 8 else 0
        # Each rank is partitioned separately, because NumPy vectorises only the case of a single rank.
        bounds.append([np.partition(known, rank)[rank] for rank in (tail, known.size - 1 - tail)])
    return np.array(bounds).T


def _outside(
    values: Real[np.ndarray, "*S C"],
    missing: Bool[np.ndarray, "*S C"],
    low: Float[np.ndarray, " C"],
    high: Float[np.ndarray, " C"],
) -> tuple[Int[np.ndarray, " n"], ...]:
    """The indices of the known values that lie outside their channel's interval from `low` to `high`."""
    if low.max() <= values.min() and values.max() <= high.min():
        return (np.zeros(0, int),) * 3
    outside = values < low
    outside |= values > high
    outside[missing] = False
    return np.nonzero(outside)


def _surroundings(
    values: Real[np.ndarray, "*S C"],
    missing: Bool[np.ndarray, "*S C"],
    pixels: tuple[Int[np.ndarray, " n"], ...],
    default: Float[np.ndarray, " n"],
) -> tuple[Float[np.ndarray, "n 24"], Float[np.ndarray, "n 4"]]:
    """The 24 neighbours of each pixel in its 5x5 window, and the nearest four of them, known ones first.

    A neighbour that is missing or outside the image takes the median of the known ones, or `default` if there
    are none.
    """
    down, right = np.delete(np.indices((5, 5)).reshape(2, -1) - 2, 12, axis=1)
    rows, columns = pixels[0][:, None] + down, pixels[1][:, None] + right
    inside = (rows >= 0) & (rows < values.shape[0]) & (columns >= 0) & (columns < values.shape[1])
    where = (rows * inside, columns * inside, pixels[2][:, None])
    unknown, around = missing[where] | ~inside, values[where].astype(np.float64)
    if unknown.any():
        typical = np.ma.median(np.ma.masked_array(around, unknown), axis=1)
        around = np.where(
            unknown, np.where(np.ma.getmaskarray(typical), default, typical.data)[:, None], around
        )
    return around, np.take_along_axis(around, np.argsort(np.hypot(down, right) + 9 * unknown)[:, :4], axis=1)
