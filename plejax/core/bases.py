"""The paper's initial bases: the PCA of synthetic edges, and the DCT.

Each is built once, in float64 NumPy, and cached as a read-only array. Atoms are columns.
"""

import functools
import math

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from plejax.spec.axes import Size, per_axis

# An edge's covariance has a low rank, so a smooth isotropic covariance is added to it, with this weight
# relative to its trace. That orders the remaining atoms by frequency. Without it they are set by rounding
# errors, and the paper's zoom loses a decibel as it iterates.
_ISOTROPIC_WEIGHT = 5e-5
# The few blurred copies of one edge span too few dimensions to define a position basis, so the covariance of
# all edges in the same direction is added to theirs, with this weight.
_DIRECTION_WEIGHT = 1.0
# The default width in pixels of a synthetic edge, whose profile is tanh(distance / softness).
EDGE_SOFTNESS = 2.0
# The widths in pixels of the blurred copies of an edge whose PCA gives a position basis.
_POSITION_BLURS = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0)


def frozen(array: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Make `array` read-only and return it, so that a cache can share it safely."""
    array.flags.writeable = False
    return array


def dct_matrix(size: int) -> Float[np.ndarray, "size size"]:
    """The orthonormal one-dimensional DCT; rows are cosines of rising frequency."""
    cosines = np.cos(np.pi * np.arange(size)[:, None] * (np.arange(size) + 0.5) / size)
    return cosines / np.linalg.norm(cosines, axis=1, keepdims=True)


@functools.cache
def dct_basis(size: Size) -> Float[np.ndarray, "N N"]:
    """The DCT atoms of a square patch, or of one with these sides, from low frequency to high.

    Examples:
        >>> from plejax import core
        >>> core.dct_basis(4).shape
        (16, 16)
    """
    patch = per_axis(size)
    squares = sum(
        (index * (max(patch) / side)) ** 2 for index, side in zip(np.indices(patch), patch, strict=True)
    )
    atoms = functools.reduce(np.kron, map(dct_matrix, patch))
    return frozen(atoms[np.argsort(np.ravel(squares), kind="stable")].T)


def _edge(distance: Float[np.ndarray, "*shape"], softness: float) -> Float[np.ndarray, "*shape"]:
    """A black-and-white (0 and 255) edge with profile tanh(distance / softness)."""
    return 127.5 * (1 + (np.tanh(distance / softness) if softness else np.sign(distance)))


def _distance(side: int, angle: float) -> Float[np.ndarray, "side side"]:
    """Signed distance to the line through an image's centre, `angle` anticlockwise from horizontal."""
    rows, columns = np.indices((side, side)) - (side - 1) / 2
    return rows * np.cos(angle) + columns * np.sin(angle)


def _direction_covariance(size: int, angle: float, softness: float) -> Float[np.ndarray, "N N"]:
    """The covariance of the patches that touch the contour of an edge image."""
    # The quarter pixel keeps axis-aligned and diagonal edges off pixel centres.
    distances = sliding_window_view(_distance(8 * size, angle) + 0.25, (size, size)).reshape(-1, size * size)
    touching = distances[(distances.min(axis=1) < 0) & (distances.max(axis=1) > 0)]
    return np.cov(_edge(touching, softness), rowvar=False, bias=True)


def _pca(covariance: Float[np.ndarray, "N N"]) -> tuple[Float[np.ndarray, "N N"], Float[np.ndarray, " N"]]:
    """The eigenvectors of a patch covariance, as columns, and its eigenvalues, from the largest down.

    As in the paper, the first eigenvector is replaced by the constant (DC) atom, and the others are
    orthogonalised against it.
    """
    size = math.isqrt(len(covariance))
    isotropic = dct_basis(size) / np.arange(1, size * size + 1) @ dct_basis(size).T
    eigenvalues, atoms = np.linalg.eigh(covariance + _ISOTROPIC_WEIGHT * np.trace(covariance) * isotropic)
    atoms = atoms[:, ::-1].copy()
    atoms[:, 0] = 1 / size
    atoms, upper = np.linalg.qr(atoms)
    return atoms * np.where(np.diag(upper) < 0, -1, 1), eigenvalues[::-1]


@functools.cache
def directional_bases(
    size: int, directions: int, softness: float = EDGE_SOFTNESS
) -> tuple[Float[np.ndarray, "directions N N"], Float[np.ndarray, "directions N"]]:
    """The PCA basis B_k and its eigenvalues for each of `directions` angles from 0 to pi.

    Edges have the profile tanh(distance / softness); a softness of 0 is a hard step.

    Examples:
        >>> from plejax import core
        >>> bases, eigenvalues = core.directional_bases(4, 2)
        >>> bases.shape, eigenvalues.shape
        ((2, 16, 16), (2, 16))
    """
    bases, eigenvalues = np.empty((directions, size**2, size**2)), np.empty((directions, size**2))
    for index in range(directions):
        angle = np.pi * index / directions
        bases[index], eigenvalues[index] = _pca(_direction_covariance(size, angle, softness))
    return frozen(bases), frozen(eigenvalues)


@functools.cache
def position_bases(
    size: int, directions: int, positions: int
) -> Float[np.ndarray, "directions positions N N"]:
    """The PCA basis B_kp of an edge under several blurs, at each of `positions` places across the patch.

    Examples:
        >>> from plejax import core
        >>> core.position_bases(4, 2, 3).shape
        (2, 3, 16, 16)
    """
    bases = np.empty((directions, positions, size**2, size**2))
    for index in range(directions):
        angle = np.pi * index / directions
        distance = _distance(size, angle).ravel()
        direction_term = _DIRECTION_WEIGHT * _direction_covariance(size, angle, 1.0)
        for place, shift in enumerate(size * ((np.arange(positions) + 0.5) / positions - 0.5)):
            edges = np.stack([_edge(distance - shift, blur) for blur in _POSITION_BLURS])
            edges -= edges.mean(axis=1, keepdims=True)
            # The edges stand for both polarities on any gray level. So their mean is zero, and the added
            # constant, which is the gray level's variance, makes DC the first atom.
            bases[index, place] = _pca(edges.T @ edges / len(edges) + 255.0**2 + direction_term)[0]
    return frozen(bases)
