"""Many bands as one Gaussian over spectra: what they tell of each other, and their principal spectra."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import smooth_fill
from plejax.spec.axes import spans

Rows = Float[np.ndarray, "P C"]
Bands = Float[np.ndarray, " C"]

# A covariance needs this many pixels for each band.
_PIXELS_PER_BAND = 4
# It is sure enough with this many for each band, so a sample is never cut below that.
_AMPLE_PIXELS_PER_BAND = 20
# Otherwise a sample has at most this many values, which keeps it small beside the cube.
_SAMPLE_VALUES = 2**20
# Steps of EM over missing values.
_STEPS = 8
# The pixels that EM looks at. Each costs a linear solve in every step.
_EM_PIXELS = 4000
# Matrix entries that are solved for at once.
_CHUNK = 2**20
# The values that are converted to floats at once.
_SLAB_VALUES = 2**19
# A principal spectrum is kept if it has this many times the most variance that noise alone would give.
_CLEAR = 1.05


def _some(count: int, most: int) -> np.ndarray:
    return (
        np.arange(count)
        if count <= most
        else np.sort(np.random.default_rng(0).choice(count, most, replace=False))
    )


def _sample_size(bands: int, most: float = np.inf) -> int:
    return int(max(min(_SAMPLE_VALUES // bands, most), _AMPLE_PIXELS_PER_BAND * bands))


def _precision(covariance: Float[np.ndarray, "C C"]) -> Float[np.ndarray, "C C"]:
    variances = np.diag(covariance)
    return np.linalg.inv(covariance + np.diag(1e-8 * variances + 1e-12 * variances.max() + 1e-300))


def unexplained(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Bands | None:
    """What is left of each band after regression on all the others; None with too few whole pixels."""
    count = values.shape[-1]
    pixels = np.unravel_index(_some(values.size // count, _sample_size(count)), values.shape[:-1])
    rows = values[pixels][~missing[pixels].any(axis=1)].astype(float)
    if len(rows) < _PIXELS_PER_BAND * count:
        return None
    return np.diag(_precision(np.cov(rows, rowvar=False, ddof=count))) ** -0.5


def _expected(
    rows: Rows, gaps: Bool[np.ndarray, "P C"], mean: Bands, precision: Float[np.ndarray, "C C"], spread: bool
) -> Float[np.ndarray, "C C"]:
    """Put each gap's conditional mean into `rows`. With `spread`, return the sum of their covariances."""
    counts, bands = gaps.sum(axis=1), len(mean)
    total = np.zeros(bands * bands)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for part in np.array_split(alike, len(alike) * count**2 // _CHUNK + 1):
            lost = np.nonzero(gaps[part])[1].reshape(-1, count)
            pull = np.take_along_axis(np.where(gaps[part], 0, rows[part] - mean) @ precision, lost, axis=1)
            entries = lost[:, :, None] * bands + lost[:, None, :]
            blocks = precision.take(entries)
            rows[part[:, None], lost] = mean[lost] - np.linalg.solve(blocks, pull[..., None])[..., 0]
            if spread:
                total += np.bincount(entries.ravel(), np.linalg.inv(blocks).ravel(), len(total))
    return total.reshape(bands, bands)


class Cube(NamedTuple):
    """Bands that tell more of each other than neighbouring pixels do.

    A cube is often the largest array in a process, so it is read as floats one slab of rows at a time.
    """

    values: Real[np.ndarray, "*S C"]
    missing: Bool[np.ndarray, "*S C"]
    lost: Bool[np.ndarray, "*S"]
    """The pixels with too few known bands to fill the others from."""
    residuals: Bands
    """What the other bands leave unexplained of each."""
    fills: list[Float[np.ndarray, " _"]]
    """For each row, the conditional means of its missing values, in order."""

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.values, np.float32)

    def slabs(self) -> list[range]:
        """Ranges of rows that together cover the cube."""
        return spans(len(self.values), max(_SLAB_VALUES // self.values[0].size, 1))

    def read(self, rows: range) -> Float[np.ndarray, "*s C"]:
        """These rows, with each gap filled from the pixel's other bands. Lost pixels mean nothing."""
        index = slice(rows.start, rows.stop)
        gaps = self.missing[index]
        slab = np.where(gaps, 0, self.values[index]).astype(self.dtype, order="C")
        if self.fills:
            slab[gaps & ~self.lost[index, ..., None]] = np.concatenate(self.fills[index])
        return slab


def complete(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Cube | None:
    """None if the bands show different things, as stains can, or if there are too few pixels to tell."""
    count = values.shape[-1]
    absent = missing.sum(axis=-1, dtype=np.int32)
    lost = count - absent < max(count // 8, 2)
    usable, partial = np.flatnonzero(~lost), bool(absent[~lost].any())
    if len(usable) < _PIXELS_PER_BAND * count:
        return None
    chosen = usable[_some(len(usable), _sample_size(count, _EM_PIXELS if partial else np.inf))]
    pixels = np.unravel_index(chosen, lost.shape)
    sample, gaps, doubt = values[pixels].astype(float), missing[pixels], np.zeros((count, count))
    cube = Cube(values, missing, lost, np.zeros(count), [])
    for band in np.flatnonzero(gaps.any(axis=0)):
        known = ~missing[..., band, None]
        plane = np.where(known, values[..., band, None], 0).astype(cube.dtype)
        sample[:, band] = smooth_fill(plane, known, 4)[pixels][:, 0]
    for _ in range(_STEPS if partial else 1):
        mean = sample.mean(axis=0)
        covariance = np.cov(sample, rowvar=False, ddof=count) + doubt / len(sample)
        doubt = _expected(sample, gaps, mean, precision := _precision(covariance), True)
    residuals = np.diag(precision) ** -0.5
    if np.median(residuals / np.maximum(_interpolation_errors(values, missing, covariance), 1e-300)) > 1:
        return None
    fills = []
    for rows in cube.slabs() if partial else ():
        slab, gaps = cube.read(rows), missing[rows] & ~lost[rows][..., None]
        _expected(slab.reshape(-1, count), gaps.reshape(-1, count), mean, precision, False)
        fills += [row[own] for row, own in zip(slab, gaps, strict=True)]
    return cube._replace(residuals=residuals, fills=fills)


def _interpolation_errors(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], covariance: Float[np.ndarray, "C C"]
) -> Bands:
    """Of each band's pixels from two neighbours; where none can be tried, a tenth of its deviation."""
    chosen = _some(values[..., 0].size, _sample_size(values.shape[-1]))
    *others, columns = np.unravel_index(chosen, values.shape[:-1])
    trios = [(*others, np.clip(columns + shift, 0, values.shape[-2] - 1)) for shift in (-1, 0, 1)]
    known = ~np.any([missing[pixels] for pixels in trios], axis=0)
    left, middle, right = (np.where(known, values[pixels], 0).astype(float) for pixels in trios)
    squares = ((middle - (left + right) / 2) ** 2).sum(axis=0)
    return np.sqrt((squares + np.diag(covariance) / 100) / (known.sum(axis=0) + 1))


def principal_spectra(
    moments: Float[np.ndarray, "C C"], pixels: int
) -> tuple[Float[np.ndarray, "C R"], float]:
    """The spectra that stand above noise of variance 1, and the variance of the rest.

    `moments` is the sum of the outer products of that many centred spectra. The edge of what noise alone
    gives is Marchenko and Pastur's.
    """
    count = len(moments)
    variances, axes = np.linalg.eigh(moments / pixels)
    floor = max(float(np.quantile(variances, 0.25)), 1.0) if count >= 16 else 1.0
    rank = max(int((variances > _CLEAR * floor * (1 + np.sqrt(count / pixels)) ** 2).sum()), 1)
    return axes[:, ::-1][:, :rank], floor


class RareSpectra(NamedTuple):
    """What a few pixels have in common, beyond the principal spectra and above the noise."""

    least_energy: float
    """A pixel whose whitened error has more is no noise."""
    projector: Float[np.ndarray, "C C"]

    @classmethod
    def of(cls, errors: Callable[[range], Float[np.ndarray, "*s C"]], cube: Cube) -> "RareSpectra":
        """`errors` gives the whitened errors in a slab of the cube."""
        count = cube.values.shape[-1]
        energies = np.concatenate([np.square(errors(rows)).sum(axis=-1) for rows in cube.slabs()])
        typical = max(float(np.median(energies)) / count, 1.0)
        # Noise passes this in about one pixel of a million.
        least_energy = typical * (count + 5 * np.sqrt(2 * count) + 16)
        odd, moments = energies > least_energy, np.zeros((count, count))
        for rows in cube.slabs():
            if odd[rows].any():
                found = errors(rows)[odd[rows]].astype(float)
                moments += found.T @ found
        strengths, axes = np.linalg.eigh(moments)
        axes = axes[:, strengths > typical * (np.sqrt(odd.sum()) + np.sqrt(count)) ** 2]
        return cls(least_energy, (axes @ axes.T).astype(cube.dtype))

    def part(self, errors: Float[np.ndarray, "*s C"]) -> Float[np.ndarray, "*s C"]:
        """The share of these errors that is rare spectra."""
        odd, rare = np.square(errors).sum(axis=-1) > self.least_energy, np.zeros_like(errors)
        rare[odd] = errors[odd] @ self.projector
        return rare
