"""Initial mixtures. All are synthetic, for images on a scale of 0 to 255."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from plejax.core.bases import EDGE_SOFTNESS, dct_basis, directional_bases, frozen, position_bases
from plejax.core.mixture import Mixture
from plejax.spec.axes import Size, per_axis


def mixture_from_covariances(
    covariances: Float[ArrayLike, "K n n"], channels: int = 1, chroma: Float[ArrayLike, ""] = 1.0
) -> Mixture:
    """Zero-mean, equally likely Gaussians from gray covariances.

    Each channel keeps the gray covariance when `chroma` is 1, which makes channels independent. As it
    falls to 0, differences between channels vanish.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> core.mixture_from_covariances(jnp.eye(16)[None], channels=3).covariances.shape
        (1, 48, 48)
    """
    colour = chroma * jnp.eye(channels) + (1 - chroma)
    joint = jnp.kron(jnp.asarray(covariances, float), colour[None])
    return Mixture(jnp.zeros(joint.shape[:2]), joint, jnp.full(len(joint), 1 / len(joint), float))


def initial_eigenvalues(size: int) -> Float[np.ndarray, " n"]:
    """The fast-decaying spectrum that all of the paper's bases start with: DC, then a power law.

    Examples:
        >>> from plejax import core
        >>> core.initial_eigenvalues(4)[:3].tolist()
        [129600.0, 8000.0, 2000.0]
    """
    return size**2 * np.concatenate([[90.0**2], 500.0 * np.arange(1.0, size * size) ** -2])


def _from_bases(
    bases: Float[np.ndarray, "K n n"], eigenvalues: ArrayLike | None
) -> Float[np.ndarray, "K n n"]:
    """The covariance B diag(eigenvalues) B^T of each basis B, by default with `initial_eigenvalues`."""
    spectrum = (
        initial_eigenvalues(math.isqrt(bases.shape[1])) if eigenvalues is None else np.asarray(eigenvalues)
    )
    return bases * spectrum @ bases.swapaxes(1, 2)


def edge_covariances(
    size: int, directions: int, softness: float = EDGE_SOFTNESS, eigenvalues: ArrayLike | None = None
) -> Float[np.ndarray, "K n n"]:
    """The covariances of `edge_mixture` for one channel, as a NumPy array."""
    bases = np.concatenate([directional_bases(size, directions, softness)[0], dct_basis(size)[None]])
    return _from_bases(bases, eigenvalues)


def position_covariances(
    size: int, directions: int, positions: int = 12, eigenvalues: ArrayLike | None = None
) -> Float[np.ndarray, "K n n"]:
    """The covariances of `position_mixture`, as a NumPy array."""
    bases = position_bases(size, directions, positions).reshape(-1, size**2, size**2)
    return _from_bases(np.concatenate([bases, np.stack([dct_basis(size)] * positions)]), eigenvalues)


def edge_mixture(
    size: int = 8,
    channels: int = 1,
    directions: int = 18,
    *,
    softness: float = EDGE_SOFTNESS,
    eigenvalues: Float[ArrayLike, " n"] | None = None,
) -> Mixture:
    """The paper's initial mixture: `directions` edge bases, then the DCT, all with the same eigenvalues.

    Channels are independent, which makes the first E-step run per channel under one joint selection.

    Examples:
        >>> from plejax import core
        >>> core.edge_mixture(4, directions=2).covariances.shape
        (3, 16, 16)
    """
    return mixture_from_covariances(edge_covariances(size, directions, softness, eigenvalues), channels)


def position_mixture(
    size: int = 12,
    directions: int = 18,
    positions: int = 12,
    *,
    eigenvalues: Float[ArrayLike, " n"] | None = None,
) -> Mixture:
    """The second layer of the paper's deblurring: `positions` Gaussians for each of `edge_mixture`'s.

    The DCT has no position, so its family is copies of it.

    Examples:
        >>> from plejax import core
        >>> core.position_mixture(4, directions=2, positions=3).covariances.shape
        (9, 16, 16)
    """
    return mixture_from_covariances(position_covariances(size, directions, positions, eigenvalues))


def stationary_mixture(
    size: Size = 8,
    channels: int = 1,
    directions: int = 16,
    *,
    chroma: float = 0.1,
    stripes: tuple[float, ...] = (),
    spacing: tuple[float, ...] | None = None,
) -> Mixture:
    """The default initial mixture: patches of oriented and isotropic stationary Gaussian fields.

    There are `directions` sharp fields, three quarters as many soft ones, three isotropic ones, and
    `directions` band-pass ones for each frequency (cycles per pixel) in `stripes`. Patch means are
    projected out, so this suits solvers that remove them. `chroma` is as in `mixture_from_covariances`.

    With three sides as `size`, the sharp and soft fields are correlated within planes, and are followed by
    `directions` fields that are correlated along lines, like fibres. `spacing` is the distance between
    samples along each axis, where 1 is that between an ordinary picture's pixels.

    Examples:
        >>> from plejax import core
        >>> core.stationary_mixture(4, directions=4).covariances.shape
        (10, 16, 16)
    """
    return mixture_from_covariances(
        stationary_covariances(size, directions, stripes, spacing), channels, chroma
    )


def _orientations(count: int, axes: int) -> Float[np.ndarray, "count axes"]:
    """`count` unit vectors, spread over half a circle for two axes and over half a sphere for three.

    On the sphere, the axes come first, and each further vector is the one farthest from those before it.
    """
    if axes == 2:
        angles = np.pi * np.arange(count) / max(count, 1)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    lattice = np.array(sorted(itertools.product(range(6, -7, -1), repeat=3), key=np.count_nonzero)[1:])
    units, chosen = lattice / np.linalg.norm(lattice, axis=1, keepdims=True), np.eye(3)
    while len(chosen) < count:
        chosen = np.vstack([chosen, units[np.abs(units @ chosen.T).max(axis=1).round(9).argmin()]])
    return chosen[:count]


@functools.lru_cache(64)
def stationary_covariances(
    size: Size, directions: int, stripes: tuple[float, ...], spacing: tuple[float, ...] | None = None
) -> Float[np.ndarray, "K n n"]:
    """The covariances of `stationary_mixture` for one channel, as a NumPy array."""
    patch = per_axis(size)
    axes, positions = len(patch), np.indices(patch).reshape(len(patch), -1).T * np.array(spacing or 1.0)
    lags = positions[:, None] - positions
    squares = (lags**2).sum(axis=2)

    def field(vector: Float[np.ndarray, " A"], around: float, along: float) -> Float[np.ndarray, "n n"]:
        """A correlation matrix with the length scale `along` parallel to `vector`, and `around` across it."""
        parallel = (lags @ vector) ** 2
        distance = np.sqrt(np.maximum(squares - parallel, 0) / around**2 + parallel / along**2)
        return (1 + distance) * np.exp(-distance)  # Matern 3/2: rough, but differentiable.

    def isotropic(width: float) -> Float[np.ndarray, "n n"]:
        return field(np.zeros(axes), width, width)

    fields = [
        variance * (field(vector, around, along) + fine_weight * isotropic(1.0))
        for count, variance, around, along, fine_weight in (
            (directions, 1700.0, 10.0, 1.0, 0.01),  # Sharp edges and lines.
            (3 * directions // 4, 1000.0, 18.0, 1.5, 0.003),  # Softer, straighter ones.
            (directions * (axes > 2), 1000.0, 1.5, 15.0, 0.003),  # Fibres, in volumes only.
        )
        for vector in _orientations(count, axes)
    ]
    fields += [variance * isotropic(2.3) for variance in (2200.0, 300.0, 30.0)]
    fields += [
        500 * np.exp(-squares / 50) * np.cos(2 * np.pi * frequency * (lags @ vector)) + 100 * isotropic(2.5)
        for frequency in stripes
        for vector in _orientations(directions, axes)
    ]
    remove_mean = np.eye(len(positions)) - 1 / len(positions)
    return frozen(remove_mean @ np.stack(fields) @ remove_mean)
