"""From the caller's units to the solvers' scale, on which a picture spans about 0 to 255, and back."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from plejax.spec.axes import as_picture

# On the solvers' scale, the middle 99 % of the known values start here.
_LOW = 17.0
# They span this much, as those of an ordinary 8-bit photograph do.
_SPAN = 220.0
# Values this many spans outside that interval are checked for being hot pixels.
_EXTREME = 2
# Real highlights may be this many spans away before the scale yields, to keep float32 factors sound.
_HEADROOM = 16
# The sharpest highlight gives the pixels next to it one part in this many.
_SHARPEST = 300
_SAMPLE_SIDE = 512
# Below this, rounding can move a value by more than 1 %.
_FEW_COUNTS = 50


class Units(NamedTuple):
    """value = offset + step * solver's value."""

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
        """Floats are left as they fall; integers are rounded, and saturate. `counts` keep their mean."""
        result = self.offset + self.step * values.astype(np.float64)
        if dtype.kind == "f":
            return result.astype(dtype)
        limits = np.iinfo(dtype)
        # The largest 64-bit integers round up as floats, and would wrap.
        top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
        result = _dithered(as_picture(result), dtype).reshape(result.shape) if counts else result
        return np.clip(np.rint(result), limits.min, top).astype(dtype)


def _dithered(values: Float[np.ndarray, "*S C"], dtype: np.dtype) -> Float[np.ndarray, "*S C"]:
    """Values whose mean survives rounding, which would turn 0.4 photons a pixel into none."""
    faint = np.abs(values) < _FEW_COUNTS
    if dtype.kind == "u":
        before, after = ((faint * part).sum(axis=(0, 1)) for part in (values, np.maximum(values, 0)))
        values = np.where(faint, np.maximum(values, 0) * np.maximum(before, 0) / (after + 1e-30), values)
    # The plastic number's powers spread thresholds more evenly than chance would (Roberts 2018).
    rows, columns = np.arange(values.shape[0])[:, None], np.arange(values.shape[1])
    thresholds = (0.7548776662 * rows + 0.5698402910 * columns) % 1
    whole = np.floor(values)
    for channel in np.flatnonzero(faint.any(axis=(0, 1))):
        where = faint[..., channel]
        fractions = (values - whole)[where, channel]
        count = round(fractions.sum())
        raised = np.argpartition(thresholds[where] - fractions, count - 1)[:count]
        whole[where, channel] += np.bincount(raised, minlength=len(fractions))
    return np.where(faint, whole, values)


class Survey(NamedTuple):
    """What a look at the known values finds."""

    units: Units
    values: Real[np.ndarray, "*S C"]
    """The image with its hot pixels replaced by their surroundings; the image itself if it has none."""
    hot: tuple[Int[np.ndarray, " n"], ...]
    """The indices of those pixels, which bypass the solver."""


def survey(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], data_range: float | None
) -> Survey:
    """Choose the units, from `data_range` if given and else from the data, and set hot pixels aside."""
    if values.ndim > 3:
        units, cleaned, (rows, *others) = survey(as_picture(values), as_picture(missing), data_range)
        return Survey(units, cleaned.reshape(values.shape), (*np.divmod(rows, values.shape[1]), *others))
    low, high = _bulk(values, missing)
    span = data_range or float((high - low).max())
    extreme = _outside(values, missing, low - _EXTREME * span, high + _EXTREME * span)
    middle = (low / 2 + high / 2)[extreme[2]]
    excess = np.abs(values[extreme] - middle)
    around, nearest = _surroundings(values, missing, extreme, middle)
    # A highlight that came through a lens lifts its neighbours; a hot pixel does not.
    lift = np.quantile(np.abs(nearest - middle[:, None]), 0.4, axis=1)
    isolated = lift < span / 2 + excess / _SHARPEST
    # The wings of a highlight have dark neighbours too.
    wings = np.abs(around - middle[:, None]).max(axis=1, initial=0) > 2 * excess
    isolated &= ~wings | (np.quantile(np.abs(around - middle[:, None]), 0.9, axis=1) < span)
    hot = tuple(index[isolated] for index in extreme)
    if isolated.any():
        values = values.copy()
        values[hot] = np.median(around[isolated], axis=1)
    brightest = float(excess[~isolated].max(initial=0))
    if data_range is None or brightest > _HEADROOM * span:
        step = (max(span, brightest / _HEADROOM) if span else brightest) / _SPAN
        return Survey(Units(low - _LOW * step, step), values, hot)
    # The paper's Gaussians start with zero mean, so its preset depends on where black is.
    starts_at_zero = low.min() > -data_range / 2 and high.max() < 1.5 * data_range
    return Survey(Units(np.zeros_like(low) if starts_at_zero else low, data_range / 255), values, hot)


def own_units(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]
) -> Float[np.ndarray, "2 C"]:
    """The offset and step that each channel would have alone; a step of 0 if it is constant."""
    low, high = _bulk(values, missing)
    spans = high - low
    for channel in np.flatnonzero(spans == 0):
        spans[channel] = np.ptp(values[..., channel][~missing[..., channel]].astype(np.float64))
    return np.array([low - _LOW * spans / _SPAN, spans / _SPAN])


def known_samples(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], side: int = _SAMPLE_SIDE
) -> Iterator[Float[np.ndarray, " _"]]:
    """Each channel's known values in at most `side` rows and columns."""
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


def _bulk(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Float[np.ndarray, "2 C"]:
    """Each channel's 0.5th and 99.5th percentiles, rounded inwards so that even one outlier is left out."""
    bounds = []
    for known in known_samples(values, missing):
        tail = -(-known.size // 200) if known.size > 8 else 0
        # One rank at a time, since only that is vectorised.
        bounds.append([np.partition(known, rank)[rank] for rank in (tail, known.size - 1 - tail)])
    return np.array(bounds).T


def _outside(
    values: Real[np.ndarray, "*S C"],
    missing: Bool[np.ndarray, "*S C"],
    low: Float[np.ndarray, " C"],
    high: Float[np.ndarray, " C"],
) -> tuple[Int[np.ndarray, " n"], ...]:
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
    """The 5x5 neighbours of each pixel, and the nearest known four.

    Unknown ones take the median of the rest, or else `default`.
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
