"""Initial mixtures. Both are synthetic, for images on a scale of 0 to 255."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from plejax.core.bases import dct_basis, directional_bases, frozen
from plejax.core.mixture import Mixture


def mixture_from_covariances(
    covariances: Float[np.ndarray, "K n n"], channels: int = 1, chroma: float = 1.0
) -> Mixture:
    """Zero-mean, equally likely Gaussians from gray covariances.

    Each channel keeps the gray covariance when `chroma` is 1, which makes channels independent. As it
    falls to 0, differences between channels vanish.
    """
    colour = chroma * np.eye(channels) + (1 - chroma)
    joint = jnp.asarray(np.kron(covariances, colour[None]), float)
    return Mixture(jnp.zeros(joint.shape[:2]), joint, jnp.full(len(joint), 1 / len(joint)))


def edge_mixture(
    size: int = 8,
    channels: int = 1,
    directions: int = 18,
    *,
    softness: float = 1.0,
    eigenvalues: Float[ArrayLike, " n"] | None = None,
) -> Mixture:
    """The paper's start: `directions` edge bases, then the DCT, all with the same eigenvalues.

    `eigenvalues` defaults to the mean spectrum of the edges. Channels are independent.
    """
    if eigenvalues is None:
        eigenvalues = directional_bases(size, 18, softness)[1].mean(axis=0)
    bases = np.concatenate([directional_bases(size, directions, softness)[0], dct_basis(size)[None]])
    return mixture_from_covariances(bases * np.asarray(eigenvalues) @ bases.swapaxes(1, 2), channels)


def stationary_mixture(
    size: int = 8, channels: int = 1, directions: int = 16, *, chroma: float = 0.15
) -> Mixture:
    """The default start: oriented and isotropic stationary fields at several contrasts.

    There are `directions` strong fields, three quarters as many weak ones, and three isotropic ones.
    Patch means are projected out, so this suits solvers that remove them.
    """
    return mixture_from_covariances(_stationary_covariances(size, directions), channels, chroma)


@functools.cache
def _stationary_covariances(size: int, directions: int) -> Float[np.ndarray, "K n n"]:
    rows, columns = np.indices((size, size)).reshape(2, -1)
    down, right = rows[:, None] - rows, columns[:, None] - columns

    def field(variance: float, angle: float, along: float, across: float) -> Float[np.ndarray, "n n"]:
        cos, sin = np.cos(angle), np.sin(angle)
        distance = np.hypot((right * cos - down * sin) / along, (down * cos + right * sin) / across)
        return variance * (1 + distance) * np.exp(-distance)  # Matern 3/2: rough, but differentiable.

    fields = [
        field(variance, np.pi * index / count, 10.0, 1.5)
        for variance, count in ((3000.0, directions), (300.0, 3 * directions // 4))
        for index in range(count)
    ]
    fields += [field(variance, 0.0, 2.5, 2.5) for variance in (3000.0, 300.0, 30.0)]
    centre = np.eye(size * size) - 1 / size**2
    return frozen(centre @ np.stack(fields) @ centre)
