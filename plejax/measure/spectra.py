"""Modelling the spectra of an image with many bands as one Gaussian.

Its covariance gives each band's noise by regression on the others, fills missing bands from the known bands
of the same pixel, and gives the principal spectra that stand above the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import smooth_fill
from plejax.spec.axes import spans
from plejax.spec.checks import warn

Rows = Float[np.ndarray, "P C"]
Bands = Float[np.ndarray, " C"]

# The covariance between bands is not estimated from fewer pixels than this for each band.
_MIN_PIXELS_PER_BAND = 4
# This many pixels for each band give a reliable covariance, so a sample is never cut to fewer.
_AMPLE_PIXELS_PER_BAND = 20
# A sample of spectra is cut to this many values if it can be, which keeps it small beside the cube.
_MAX_SAMPLE_VALUES = 2**20
# The number of EM iterations in the fit of the Gaussian to spectra with missing bands.
_EM_ITERATIONS = 8
# EM's sample is cut to this many pixels if it can be, because each costs a linear solve in every iteration.
_MAX_EM_PIXELS = 4000
# The linear systems that are solved in one batch have about this many entries in all, which bounds the
# memory.
_MAX_BATCH_ENTRIES = 2**20
# The number of values in a slab, the run of rows that is converted to floats at once.
_SLAB_VALUES = 2**19
# A principal spectrum is kept if its variance is over this multiple of the largest that noise alone gives.
_NOISE_EDGE_MARGIN = 1.05


def _sample_indices(count: int, max_count: int) -> np.ndarray:
    """At most `max_count` of the indices below `count`, sorted, and chosen at random with a fixed seed."""
    return (
        np.arange(count)
        if count <= max_count
        else np.sort(np.random.default_rng(0).choice(count, max_count, replace=False))
    )


def _sample_size(bands: int, max_pixels: float = np.inf) -> int:
    """The number of pixels to sample in order to estimate the covariance of this many bands."""
    return int(max(min(_MAX_SAMPLE_VALUES // bands, max_pixels), _AMPLE_PIXELS_PER_BAND * bands))


def _precision(covariance: Float[np.ndarray, "C C"]) -> Float[np.ndarray, "C C"]:
    """The inverse of a covariance, with a tiny ridge so that copied or constant bands do not make it fail."""
    variances = np.diag(covariance)
    return np.linalg.inv(covariance + np.diag(1e-8 * variances + 1e-12 * variances.max() + 1e-300))


def regression_residuals(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Bands | None:
    """The standard deviation of each band's residual after regression on all the other bands.

    It is None if too few pixels have all their bands.
    """
    count = values.shape[-1]
    pixels = np.unravel_index(_sample_indices(values.size // count, _sample_size(count)), values.shape[:-1])
    rows = values[pixels][~missing[pixels].any(axis=1)].astype(float)
    if len(rows) < _MIN_PIXELS_PER_BAND * count:
        return None
    return np.diag(_precision(np.cov(rows, rowvar=False, ddof=count))) ** -0.5


def _expected(
    rows: Rows,
    gaps: Bool[np.ndarray, "P C"],
    mean: Bands,
    precision: Float[np.ndarray, "C C"],
    with_covariance: bool,
) -> Float[np.ndarray, "C C"]:
    """The E-step: replace each missing value of `rows`, in place, by its mean given the row's known values.

    With `with_covariance`, return the sum of the rows' conditional covariances; otherwise zeros. Rows that
    lack the same number of bands are solved as one batch.
    """
    counts, bands = gaps.sum(axis=1), len(mean)
    total = np.zeros(bands * bands)
    for count in np.unique(counts[counts > 0]):
        same_count = np.flatnonzero(counts == count)
        for part in np.array_split(same_count, len(same_count) * count**2 // _MAX_BATCH_ENTRIES + 1):
            lost_bands = np.nonzero(gaps[part])[1].reshape(-1, count)
            projected = np.take_along_axis(
                np.where(gaps[part], 0, rows[part] - mean) @ precision, lost_bands, axis=1
            )
            entries = lost_bands[:, :, None] * bands + lost_bands[:, None, :]
            blocks = precision.take(entries)
            rows[part[:, None], lost_bands] = (
                mean[lost_bands] - np.linalg.solve(blocks, projected[..., None])[..., 0]
            )
            if with_covariance:
                total += np.bincount(entries.ravel(), np.linalg.inv(blocks).ravel(), len(total))
    return total.reshape(bands, bands)


class Cube(NamedTuple):
    """An image whose bands predict each other better than neighbouring pixels do.

    A cube is often the largest array in a process, so it is read as floats one slab of rows at a time.
    """

    values: Real[np.ndarray, "*S C"]
    missing: Bool[np.ndarray, "*S C"]
    lost: Bool[np.ndarray, "*S"]
    """The pixels with too few known bands to fill the others from."""
    residuals: Bands
    """The standard deviation of each band's residual after regression on the others."""
    fills: list[Float[np.ndarray, " _"]]
    """For each row, the conditional means of its missing values, in order."""

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.values, np.float32)

    def slabs(self) -> list[range]:
        """Ranges of rows that together cover the cube."""
        return spans(len(self.values), max(_SLAB_VALUES // self.values[0].size, 1))

    def read(self, rows: range) -> Float[np.ndarray, "*s C"]:
        """These rows, with missing values filled from the other bands, except in `lost` pixels."""
        index = slice(rows.start, rows.stop)
        gaps = self.missing[index]
        slab = np.where(gaps, 0, self.values[index]).astype(self.dtype, order="C")
        if self.fills:
            slab[gaps & ~self.lost[index, ..., None]] = np.concatenate(self.fills[index])
        return slab


def complete(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Cube | None:
    """Fit a Gaussian to the spectra by EM, and fill the missing values with their conditional means.

    Returns None if there are too few pixels, or if the median band is predicted better by neighbouring pixels
    than by the other bands, as can happen when the bands are different stains.
    """
    count = values.shape[-1]
    absent = missing.sum(axis=-1, dtype=np.int32)
    lost = count - absent < max(count // 8, 2)
    usable, partial = np.flatnonzero(~lost), bool(absent[~lost].any())
    if len(usable) < _MIN_PIXELS_PER_BAND * count:
        warn(
            f"{count} bands need {_MIN_PIXELS_PER_BAND * count} known pixels to be restored together; "
            "three at a time gives a poorer result"
        )
        return None
    chosen = usable[_sample_indices(len(usable), _sample_size(count, _MAX_EM_PIXELS if partial else np.inf))]
    pixels = np.unravel_index(chosen, lost.shape)
    sample, gaps, missing_covariance = values[pixels].astype(float), missing[pixels], np.zeros((count, count))
    cube = Cube(values, missing, lost, np.zeros(count), [])
    for band in np.flatnonzero(gaps.any(axis=0)):
        known = ~missing[..., band, None]
        plane = np.where(known, values[..., band, None], 0).astype(cube.dtype)
        sample[:, band] = smooth_fill(plane, known, 4)[pixels][:, 0]
    for _ in range(_EM_ITERATIONS if partial else 1):
        mean = sample.mean(axis=0)
        covariance = np.cov(sample, rowvar=False, ddof=count) + missing_covariance / len(sample)
        missing_covariance = _expected(sample, gaps, mean, precision := _precision(covariance), True)
    residuals = np.diag(precision) ** -0.5
    if np.median(residuals / np.maximum(_interpolation_errors(values, missing, covariance), 1e-300)) > 1:
        return None
    fills = []
    for rows in cube.slabs() if partial else ():
        slab, gaps = cube.read(rows), missing[rows] & ~lost[rows][..., None]
        _expected(slab.reshape(-1, count), gaps.reshape(-1, count), mean, precision, False)
        fills += [row[row_gaps] for row, row_gaps in zip(slab, gaps, strict=True)]
    return cube._replace(residuals=residuals, fills=fills)


def _interpolation_errors(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], covariance: Float[np.ndarray, "C C"]
) -> Bands:
    """Each band's root-mean-square error when a pixel is predicted by the mean of its row neighbours.

    A tenth of the band's standard deviation counts as one more error, so that a band without three known
    pixels in a row has a value too.
    """
    chosen = _sample_indices(values[..., 0].size, _sample_size(values.shape[-1]))
    *others, columns = np.unravel_index(chosen, values.shape[:-1])
    triples = [(*others, np.clip(columns + shift, 0, values.shape[-2] - 1)) for shift in (-1, 0, 1)]
    known = ~np.any([missing[pixels] for pixels in triples], axis=0)
    left, middle, right = (np.where(known, values[pixels], 0).astype(float) for pixels in triples)
    squares = ((middle - (left + right) / 2) ** 2).sum(axis=0)
    return np.sqrt((squares + np.diag(covariance) / 100) / (known.sum(axis=0) + 1))


def principal_spectra(
    moments: Float[np.ndarray, "C C"], pixels: int
) -> tuple[Float[np.ndarray, "C R"], float]:
    """The principal spectra that stand above the noise, and the variance in each remaining direction.

    `moments` is the sum of the outer products of `pixels` centred spectra, scaled so that their noise has a
    variance of 1. The largest eigenvalue that noise alone gives is the edge of the Marchenko-Pastur
    distribution.
    """
    count = len(moments)
    variances, axes = np.linalg.eigh(moments / pixels)
    noise_variance = max(float(np.quantile(variances, 0.25)), 1.0) if count >= 16 else 1.0
    rank = max(
        int((variances > _NOISE_EDGE_MARGIN * noise_variance * (1 + np.sqrt(count / pixels)) ** 2).sum()), 1
    )
    return axes[:, ::-1][:, :rank], noise_variance


class RareSpectra(NamedTuple):
    """Spectra that too few pixels have to be among the principal ones, but that stand above the noise.

    They are found in the errors, which are what the principal spectra leave of the whitened cube.
    """

    min_energy: float
    """A pixel whose error has a larger squared norm than this is an outlier, which holds more than noise."""
    projector: Float[np.ndarray, "C C"]
    """The orthogonal projector onto the directions in which the outliers' errors exceed noise."""

    @classmethod
    def of(cls, errors: Callable[[range], Float[np.ndarray, "*s C"]], cube: Cube) -> "RareSpectra":
        """Find the rare spectra of a cube. `errors` returns the errors in a slab of it."""
        count = cube.values.shape[-1]
        energies = np.concatenate([np.square(errors(rows)).sum(axis=-1) for rows in cube.slabs()])
        typical = max(float(np.median(energies)) / count, 1.0)
        # Noise alone exceeds this in about one pixel in a million.
        min_energy = typical * (count + 5 * np.sqrt(2 * count) + 16)
        outliers, moments = energies > min_energy, np.zeros((count, count))
        for rows in cube.slabs():
            if outliers[rows].any():
                found = errors(rows)[outliers[rows]].astype(float)
                moments += found.T @ found
        eigenvalues, axes = np.linalg.eigh(moments)
        axes = axes[:, eigenvalues > typical * (np.sqrt(outliers.sum()) + np.sqrt(count)) ** 2]
        return cls(min_energy, (axes @ axes.T).astype(cube.dtype))

    def part(self, errors: Float[np.ndarray, "*s C"]) -> Float[np.ndarray, "*s C"]:
        """The part of these errors that is rare spectra: their projection at outliers, and 0 elsewhere."""
        outliers, rare = np.square(errors).sum(axis=-1) > self.min_energy, np.zeros_like(errors)
        rare[outliers] = errors[outliers] @ self.projector
        return rare
