"""Many bands as one Gaussian over spectra: what they tell of each other, and their principal spectra."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.core.fill import smooth_fill

Rows = Float[np.ndarray, "P C"]
Bands = Float[np.ndarray, " C"]

# A covariance needs this many pixels for each band, and is taken on at most so many.
_PIXELS_PER_BAND, _MOST_PIXELS = 4, 20_000
# EM's steps over missing values, and the pixels that it looks at.
_STEPS, _EM_PIXELS = 8, 4000
# Matrix entries that are solved for at once.
_CHUNK = 2**22
# A principal spectrum is kept if it has this many times the most variance that noise alone would give.
_CLEAR = 1.05


def _some(count: int, most: int) -> np.ndarray:
    return (
        np.arange(count)
        if count <= most
        else np.sort(np.random.default_rng(0).choice(count, most, replace=False))
    )


def _precision(covariance: Float[np.ndarray, "C C"]) -> Float[np.ndarray, "C C"]:
    variances = np.diag(covariance)
    return np.linalg.inv(covariance + np.diag(1e-8 * variances + 1e-12 * variances.max() + 1e-300))


def unexplained(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Bands | None:
    """What is left of each band after regression on all the others; None with too few whole pixels."""
    count = values.shape[-1]
    pixels = np.unravel_index(_some(values.size // count, _MOST_PIXELS), values.shape[:-1])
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
    """Bands that tell more of each other than neighbouring pixels do."""

    values: Float[np.ndarray, "*S C"]
    """With each gap filled from the pixel's other bands."""
    lost: Bool[np.ndarray, "*S"]
    """The pixels with too few bands for that."""
    residuals: Bands
    """What the other bands leave unexplained of each."""


def complete(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Cube | None:
    """None if the bands show different things, as stains can, or if there are too few pixels to tell."""
    count = values.shape[-1]
    lost = np.count_nonzero(~missing, axis=-1) < max(count // 8, 2)
    usable = np.flatnonzero(~lost)
    if len(usable) < _PIXELS_PER_BAND * count:
        return None
    filled = np.where(missing, 0, values).astype(np.result_type(values, np.float32), order="C")
    rows, gaps = filled.reshape(-1, count), (missing & ~lost[..., None]).reshape(-1, count)
    partial = gaps.any()
    for band in np.flatnonzero(gaps.any(axis=0)):
        filled[..., band, None] = smooth_fill(filled[..., band, None], ~missing[..., band, None], 4)
    chosen = usable[_some(len(usable), max(_EM_PIXELS, 20 * count) if partial else _MOST_PIXELS)]
    sample, doubt = rows[chosen].astype(float), np.zeros((count, count))
    for _ in range(_STEPS if partial else 1):
        mean = sample.mean(axis=0)
        covariance = np.cov(sample, rowvar=False, ddof=count) + doubt / len(sample)
        doubt = _expected(sample, gaps[chosen], mean, precision := _precision(covariance), True)
    residuals = np.diag(precision) ** -0.5
    if np.median(residuals / np.maximum(_interpolation_errors(values, missing, covariance), 1e-300)) > 1:
        return None
    _expected(rows, gaps, mean, precision, False)
    return Cube(filled, lost, residuals)


def _interpolation_errors(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], covariance: Float[np.ndarray, "C C"]
) -> Bands:
    """Of each band's pixels from two neighbours; where none can be tried, a tenth of its deviation."""
    *others, columns = np.unravel_index(_some(values[..., 0].size, _MOST_PIXELS), values.shape[:-1])
    trios = [(*others, np.clip(columns + shift, 0, values.shape[-2] - 1)) for shift in (-1, 0, 1)]
    known = ~np.any([missing[pixels] for pixels in trios], axis=0)
    left, middle, right = (np.where(known, values[pixels], 0).astype(float) for pixels in trios)
    squares = ((middle - (left + right) / 2) ** 2).sum(axis=0)
    return np.sqrt((squares + np.diag(covariance) / 100) / (known.sum(axis=0) + 1))


def principal_spectra(rows: Rows) -> tuple[Float[np.ndarray, "C R"], float]:
    """Of centred spectra whose noise has variance 1: those that stand above it, and the rest's variance.

    The edge of what noise alone gives is Marchenko and Pastur's.
    """
    pixels, count = rows.shape
    parts = (part.astype(float) for part in np.array_split(rows, pixels // 2**14 + 1))
    variances, axes = np.linalg.eigh(sum(part.T @ part for part in parts) / pixels)
    floor = max(float(np.quantile(variances, 0.25)), 1.0) if count >= 16 else 1.0
    rank = max(int((variances > _CLEAR * floor * (1 + np.sqrt(count / pixels)) ** 2).sum()), 1)
    return axes[:, ::-1][:, :rank].astype(rows.dtype), floor


def rare_part(errors: Rows) -> tuple[np.ndarray, Float[np.ndarray, "Q C"]]:
    """The pixels whose whitened errors are no noise, and what stands above the noise in them."""
    energies, count = np.einsum("pc,pc->p", errors, errors), errors.shape[1]
    typical = max(float(np.median(energies)) / count, 1.0)
    # Noise passes this in about one pixel of a million.
    odd = np.flatnonzero(energies > typical * (count + 5 * np.sqrt(2 * count) + 16))
    left, strengths, right = np.linalg.svd(errors[odd], full_matrices=False)
    noise = np.sqrt(typical) * (np.sqrt(len(odd)) + np.sqrt(count))
    return odd, left * np.where(strengths > noise, strengths, 0) @ right
