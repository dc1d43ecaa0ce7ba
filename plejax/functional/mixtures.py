"""Converting mixtures to other units and other channels. Everything works on NumPy and JAX arrays."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from plejax.core import Mixture
from plejax.core.linalg import matmul, namespace
from plejax.core.patches import mean_projector
from plejax.functional import presets


def mapped(mixture: Mixture, matrix: Float[ArrayLike, "M N"]) -> Mixture:
    """The mixture of the patches A x, where A is `matrix`: its means are A mu and its covariances A C A^T."""
    xp = namespace(*mixture, matrix)
    product: Any = np.matmul if xp is np else matmul
    linear = xp.asarray(matrix, mixture.means.dtype)
    covariances = product(product(linear[None], mixture.covariances), linear.T[None])
    return Mixture(product(mixture.means, linear.T), covariances, mixture.weights)


def recombined(mixture: Mixture, matrix: Float[np.ndarray, "D C"]) -> Mixture:
    """The mixture for an image whose channels are `matrix` times the old channels, at every pixel."""
    return mapped(mixture, np.kron(np.eye(_pixels(mixture, matrix.shape[1])), matrix))


def to_caller(mixture: Mixture, offset: Float[np.ndarray, " C"], step: Any, centred: bool) -> Mixture:
    """Convert a mixture from the solvers' scale to the image's units.

    A `centred` mixture models patches whose means were removed, so the offset does not apply to it.
    """
    means = step * mixture.means + (0 if centred else _offsets(mixture, offset))
    return Mixture(means, step * step * mixture.covariances, mixture.weights)


def to_solver(mixture: Mixture, offset: Float[np.ndarray, " C"], step: Any, centred: bool) -> Mixture:
    """Convert a mixture from the image's units to the solvers' scale.

    If `centred`, the result models patches whose means were removed: each Gaussian gets a mean of zero, and
    its second moments without the patch's mean as covariance. Otherwise it models whole patches. A mixture
    whose means are all zero is taken to be centred, and then gets a variance of 128^2 for the patch's mean.
    """
    xp, pixels = namespace(*mixture, step), _pixels(mixture, len(offset))
    onto_mean, has_means = (
        mean_projector(pixels, len(offset)).astype(mixture.means.dtype),
        (mixture.means != 0).any(),
    )
    means = xp.where(has_means, (mixture.means - _offsets(mixture, offset)) / step, 0)
    covariances, weights = mixture.covariances / step / step, mixture.weights / mixture.weights.sum()
    if not centred:
        return Mixture(
            means, covariances + xp.where(has_means, 0, 128**2 * pixels * onto_mean)[None], weights
        )
    moments = Mixture(0 * means, covariances + means[:, :, None] * means[:, None, :], weights)
    return mapped(moments, np.eye(len(onto_mean)) - onto_mean)


def _offsets(mixture: Mixture, offset: Float[np.ndarray, " C"]) -> Float[np.ndarray, "1 N"]:
    """The channels' offsets, repeated for every pixel of a patch."""
    return np.resize(offset, (1, mixture.means.shape[1])).astype(mixture.means.dtype)


def _pixels(mixture: Mixture, channels: int) -> int:
    """The number of pixels in the mixture's patches. Raises ValueError if it does not suit these channels."""
    pixels, remainder = divmod(values := mixture.means.shape[1], channels)
    if remainder or not 4 <= pixels <= presets.LARGEST_PATCH**2:
        raise ValueError(
            f"the mixture is over {values} values, which is no usable patch of {channels} channel(s)"
        )
    return pixels
