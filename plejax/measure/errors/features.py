"""Local features that predict a restoration's error. A weighted sum of them is the logarithm of its variance.

Arrays have their channels last and are on the solvers' scale.
"""

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from plejax.spec.axes import spatial

Field = Float[np.ndarray, "*S C"]
Features = Iterator[tuple[str, Field]]
"""Each with its name, under which its weight is kept. They are computed one at a time, to save memory."""

# The feature whose weight is 1: a first guess at the logarithm of the variance, which the others correct.
BASELINE = "baseline"
# No feature depends on pixels that are further away than this, so blocks overlap by as much.
REACH = 22
# Added to variances of detail, so that ratios between very faint ones stay near 1.
_FAINT = 0.3
# A picture's power spectrum is modelled as falling with the frequency to the power -2 (1 + this).
_FALL = 0.2


def local(values: Field, width: float) -> Field:
    """The mean under a Gaussian."""
    return ndimage.gaussian_filter(values, width, truncate=2.5, axes=spatial(values))


def known_mean(values: Field, known: Bool[np.ndarray, "*S C"]) -> Float[np.ndarray, " C"]:
    """The mean of each channel's known values, or 0 if it has none."""
    counts = np.maximum(known.sum(spatial(known)), 1).astype(values.dtype)
    return values.sum(spatial(values), where=known) / counts


def curvature(image: Field) -> Field:
    """The Laplacian, scaled so that a volume's is as large as a picture's."""
    return ndimage.laplace(image, axes=spatial(image)) * (2 / (image.ndim - 1))


def finest_energy(bends: Field) -> Field:
    """The energy of the finest detail: the squared Laplacian of the curvature `bends`, scaled."""
    return curvature(bends) ** 2 / 20


def bands(bends: Field) -> Features:
    """The curvature at three scales, from fine to coarse."""
    yield "fine band", bends
    yield "middle band", 9 * local(bends, 1.2)
    yield "coarse band", 36 * local(bends, 2.5)


def _gradients(image: Field) -> list[Field]:
    return [ndimage.correlate1d(image, [-0.5, 0, 0.5], axis) for axis in spatial(image)]


def _total(fields: Iterable[Field]) -> Field:
    return functools.reduce(np.add, fields)


def _cornerness(gradients: list[Field]) -> Field:
    """The gradients' energy along their weakest direction, roughly. A straight edge is easy to restore."""
    squares = [local(gradient**2, 1.5) for gradient in gradients]
    minors = (
        np.maximum(squares[a] * squares[b] - local(gradients[a] * gradients[b], 1.5) ** 2, 0)
        for a, b in itertools.combinations(range(len(gradients)), 2)
    )
    return _total(minors) / (sum(squares) + _FAINT)


def _least_roughness(image: Field, weights: Field) -> Field:
    """The weighted energy of fourth differences, along whichever of four directions in a slice has least."""
    padded, (height, width) = (
        np.pad(image, [*[(0, 0)] * (image.ndim - 3), (2, 2), (2, 2), (0, 0)], "reflect"),
        image.shape[-3:-1],
    )

    def along(down: int, right: int) -> Field:
        views = (
            padded[..., 2 + n * down :, 2 + n * right :, :][..., :height, :width, :] for n in range(-2, 3)
        )
        return local(weights * sum(map(operator.mul, (1, -4, 6, -4, 1), views)) ** 2, 2.0)

    return functools.reduce(np.minimum, itertools.starmap(along, ((0, 1), (1, 0), (1, 1), (1, -1)))) / 4


def gap_features(
    image: Field, known: Bool[np.ndarray, "*S C"], usual: Float[np.ndarray, " C"], noise: Field | None
) -> Features:
    """The features of missing values. `usual` is the mean squared curvature at the known ones."""
    seen, bends, gradients = known.astype(image.dtype), curvature(image), _gradients(image)
    # Only the known pixels hold the detail that cannot be predicted.
    share, surprise = local(seen, 5.0), seen * bends**2
    wide = (local(surprise, 5.0) + 1e-3 * usual) / (share + 1e-3) + _FAINT
    nearby = local(seen, 1.5)

    def relative(energy: Field) -> Field:
        return np.log((energy + _FAINT) / wide + 0.02)

    yield BASELINE, np.log(wide)
    yield "constant", np.ones_like(wide)
    if noise is not None:
        yield "faint noise", np.log(noise / wide + 0.02)
    yield "known curvature", relative((local(surprise, 1.5) + 0.01 * wide) / (nearby + 0.01))
    yield "curvature", relative(local(bends**2, 0.7))
    yield "gradient", relative(local(_total(gradient**2 for gradient in gradients), 0.5))
    yield "cornerness", relative(_cornerness(gradients))
    yield (
        "least roughness",
        relative((_least_roughness(image, seen) + 0.01 * wide) / (local(seen, 2.0) + 0.01)),
    )
    yield "finest detail", relative(local(finest_energy(bends), 1.5))
    yield "known adjacent", local(seen, 0.7)
    yield "known nearby", np.log(nearby + 0.02)
    yield "known widely", np.log(share + 0.02)
    if noise is None and (known != known[..., :1]).any():
        # A value is surer where the channels beside it are known, as far as their detail is alike.
        others, told = (np.roll(field, 1, -1) + np.roll(field, -1, -1) for field in (bends, seen))
        own, shared, theirs = (local(product, 3.0) for product in (bends**2, bends * others, others**2))
        unlike = np.log(1.001 - np.minimum(shared**2 / ((own + _FAINT) * (theirs + _FAINT)), 1))
        here, around = np.minimum(told, 1), local(np.minimum(told, 1) * (1 - seen), 1.0)
        yield "other channel known", here
        yield "other channel known nearby", around
        yield "unlike channel known", here * unlike
        yield "unlike channel known nearby", around * unlike


class Posterior(NamedTuple):
    """A table from the contrast of a Wiener filter's result to its error, in units of the noise's variance.

    Its rows are for Gaussian fields of rising contrast.
    """

    gradients: Float[np.ndarray, " T"]
    """The logarithm of the estimate's mean squared gradient."""
    errors: Float[np.ndarray, " T"]
    """The logarithm of the estimate's posterior variance."""

    @classmethod
    def of(cls, gains: Float[np.ndarray, "*F"]) -> "Posterior":
        """The table for an operator's squared `gains` over the noise's power, laid out as by `fftn`."""
        angles = np.meshgrid(
            *(2 * np.pi * np.fft.fftfreq(side) for side in gains.shape), sparse=True, indexing="ij"
        )
        steps = functools.reduce(np.add, (2 - 2 * np.cos(angle) for angle in angles)) + 0.02
        gradients = functools.reduce(np.add, (np.sin(angle) ** 2 for angle in angles))
        fields = np.geomspace(1e-4, 1e7, 34).reshape(-1, *[1] * gains.ndim) * steps ** (-1 - _FALL)
        left, axes = fields / (1 + gains * fields), tuple(range(1, fields.ndim))
        return cls(np.log((gradients * (fields - left)).mean(axes) + 1e-30), np.log(left.mean(axes)))


def noise_features(
    image: Field, variance: Field, removed: Field, finest: Field, posterior: Posterior
) -> Features:
    """The features of values that had noise of this variance, perhaps after a blur.

    `removed` is the data's local squared misfit, and `finest` the square of the finest detail kept.
    """
    gradients, bends = _gradients(image), curvature(image)
    steep, floor = _total(gradient**2 for gradient in gradients), 1e-3 * variance
    near, middle, wide = (
        np.interp(np.log((local(steep, width) + floor) / variance), *posterior).astype(image.dtype)
        for width in (0.7, 2.0, 6.0)
    )
    expected = variance * np.exp(middle)

    def relative(energy: Field) -> Field:
        return np.log(energy / expected + 0.01)

    yield BASELINE, np.log(expected)
    yield "constant", np.ones_like(expected)
    yield "Wiener variance", middle
    yield "Wiener variance adjacent", near - middle
    yield "Wiener variance widely", wide - middle
    yield "curvature", relative(local(bends**2, 0.8))
    yield from ((name, relative(local(band**2, 6.0))) for name, band in bands(bends))
    yield "finest detail", relative(local(finest, 1.5))
    yield "finest detail widely", relative(local(finest, 5.0))
    yield "cornerness", relative(_cornerness(gradients))
    yield "least roughness", relative(_least_roughness(image, np.ones_like(image)))
    yield "misfit", np.log(removed / variance + 0.3)
    yield "noise variance", np.log(variance)
    yield "colour", np.full_like(expected, image.shape[-1] > 1)
