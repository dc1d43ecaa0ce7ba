"""Mixtures in other units and channels. All of it runs on NumPy's arrays and on JAX's."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from plejax.core import Mixture
from plejax.core.linalg import matmul, namespace
from plejax.core.patches import mean_projector
from plejax.functional import presets


def mapped(mixture: Mixture, matrix: Float[ArrayLike, "M N"]) -> Mixture:
    """The Gaussians of patches that this matrix has been applied to."""
    xp = namespace(*mixture, matrix)
    product: Any = np.matmul if xp is np else matmul
    turn = xp.asarray(matrix, mixture.means.dtype)
    covariances = product(product(turn[None], mixture.covariances), turn.T[None])
    return Mixture(product(mixture.means, turn.T), covariances, mixture.weights)


def recombined(mixture: Mixture, matrix: Float[np.ndarray, "D C"]) -> Mixture:
    """The Gaussians of an image whose channels are these combinations of the old ones."""
    return mapped(mixture, np.kron(np.eye(_pixels(mixture, matrix.shape[1])), matrix))


def to_caller(mixture: Mixture, offset: Float[np.ndarray, " C"], step: Any, centred: bool) -> Mixture:
    """From the solvers' scale. Gaussians over mean-removed (`centred`) patches take no offset."""
    means = step * mixture.means + (0 if centred else _offsets(mixture, offset))
    return Mixture(means, step * step * mixture.covariances, mixture.weights)


def to_solver(mixture: Mixture, offset: Float[np.ndarray, " C"], step: Any, centred: bool) -> Mixture:
    """To the solvers' scale, and to mean-removed patches if `centred` or whole ones if not."""
    xp, pixels = namespace(*mixture, step), _pixels(mixture, len(offset))
    flat, has_means = (
        mean_projector(pixels, len(offset)).astype(mixture.means.dtype),
        (mixture.means != 0).any(),
    )
    means = xp.where(has_means, (mixture.means - _offsets(mixture, offset)) / step, 0)
    covariances, weights = mixture.covariances / step / step, mixture.weights / mixture.weights.sum()
    if not centred:
        return Mixture(means, covariances + xp.where(has_means, 0, 128**2 * pixels * flat)[None], weights)
    moments = Mixture(0 * means, covariances + means[:, :, None] * means[:, None, :], weights)
    return mapped(moments, np.eye(len(flat)) - flat)


def _offsets(mixture: Mixture, offset: Float[np.ndarray, " C"]) -> Float[np.ndarray, "1 N"]:
    return np.resize(offset, (1, mixture.means.shape[1])).astype(mixture.means.dtype)


def _pixels(mixture: Mixture, channels: int) -> int:
    pixels, spare = divmod(values := mixture.means.shape[1], channels)
    if spare or not 4 <= pixels <= presets.LARGEST_PATCH**2:
        raise ValueError(
            f"the mixture is over {values} values, which is no usable patch of {channels} channel(s)"
        )
    return pixels
