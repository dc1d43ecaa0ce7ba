"""The paper's initial bases: the PCA of synthetic edges, and the DCT.

Each is built once, in float64 NumPy, and cached as a read-only array. Atoms are columns.
"""

import functools

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct


def frozen(array: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """`array`, made safe to hand out from a cache."""
    array.flags.writeable = False
    return array


def dct_matrix(size: int) -> Float[np.ndarray, "size size"]:
    """The orthonormal one-dimensional DCT; rows are cosines of rising frequency."""
    return dct(np.eye(size), axis=0, norm="ortho")


@functools.cache
def dct_basis(size: int) -> Float[np.ndarray, "N N"]:
    """The two-dimensional DCT atoms of a `size` by `size` patch, from low frequency to high."""
    frequency = np.hypot(*np.indices((size, size))).ravel()
    atoms = np.kron(dct_matrix(size), dct_matrix(size))
    return frozen(atoms[np.argsort(frequency, kind="stable")].T)


def edge_patches(size: int, angle: float, softness: float) -> Float[np.ndarray, "P N"]:
    """The patches that touch the contour of a black-and-white (0 and 255) edge image.

    The edge runs at `angle` radians anticlockwise from horizontal, with profile tanh(distance / softness).
    """
    rows, columns = np.indices((8 * size, 8 * size)) - (8 * size - 1) / 2
    # The quarter pixel keeps axis-aligned and diagonal edges off pixel centres.
    distance = rows * np.cos(angle) + columns * np.sin(angle) + 0.25
    distances = sliding_window_view(distance, (size, size)).reshape(-1, size * size)
    touching = distances[(distances.min(axis=1) < 0) & (distances.max(axis=1) > 0)]
    return 127.5 * (1 + (np.tanh(touching / softness) if softness else np.sign(touching)))


def pca_basis(patches: Float[np.ndarray, "P N"]) -> tuple[Float[np.ndarray, "N N"], Float[np.ndarray, " N"]]:
    """The principal atoms, with the first replaced by DC and the rest re-orthogonalised, and eigenvalues."""
    size = int(np.sqrt(patches.shape[1]))
    covariance = np.cov(patches, rowvar=False, bias=True)
    # An edge spans few dimensions. A trace of a smooth spectrum orders the rest by frequency, where
    # rounding would otherwise decide them differently on every machine.
    smooth = dct_basis(size) / np.arange(1, size * size + 1) @ dct_basis(size).T
    eigenvalues, atoms = np.linalg.eigh(covariance + 1e-9 * np.trace(covariance) * smooth)
    atoms = atoms[:, ::-1].copy()
    atoms[:, 0] = 1 / size
    atoms, triangle = np.linalg.qr(atoms)
    return atoms * np.where(np.diag(triangle) < 0, -1, 1), eigenvalues[::-1]


@functools.cache
def directional_bases(
    size: int, directions: int, softness: float = 1.0
) -> tuple[Float[np.ndarray, "directions N N"], Float[np.ndarray, "directions N"]]:
    """The PCA basis B_k and its eigenvalues for each of `directions` angles from 0 to pi."""
    bases, eigenvalues = np.empty((directions, size**2, size**2)), np.empty((directions, size**2))
    for index in range(directions):
        bases[index], eigenvalues[index] = pca_basis(edge_patches(size, np.pi * index / directions, softness))
    return frozen(bases), frozen(eigenvalues)
