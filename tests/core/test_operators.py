"""One contract for every operator: it is its dense matrix, and its adjoint is that matrix's transpose."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal
from skimage import data, transform

from plejax.core import (
    BlockMatrix,
    Convolution,
    Fourier,
    Identity,
    Mask,
    Operator,
    Radon,
    Stack,
    Subsample,
    VaryingBlur,
)

SHAPE = (7, 8, 2)
_rng = np.random.default_rng(1)
KNOWN, ODD, EVEN = _rng.random(SHAPE) < 0.6, _rng.random((3, 5)), _rng.random((4, 2))
COILS, ROWS, GRID = _rng.random((*SHAPE, 2)) @ [1, 1j], _rng.normal(size=(4, 9)), _rng.random((2, 3, 3, 4))
ANGLES = np.array([0, 0.4, 2.0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowSums(Operator):
    def __call__(self, image):
        return image.sum(axis=1)


def convolve(kernel, mode="reflect"):
    return lambda x: ndimage.convolve(x, kernel[..., None], mode=mode)


def k_space(x):
    return np.fft.fft2(x, axes=(0, 1), norm="ortho")


def centred_k_space(x):
    return np.fft.fftshift(k_space(np.fft.ifftshift(x, (0, 1))), (0, 1))


def block_measurements(x):
    x = np.pad(x, ((0, 2), (0, 1), (0, 0)))
    return np.array([[ROWS @ x[i : i + 3, j : j + 3].reshape(9, -1) for j in (0, 3, 6)] for i in (0, 3, 6)])


def varying_blur(x):
    def weights(side, count, cell):
        return np.interp(np.arange(side) + 0.5, (np.arange(count) + 0.5) * side / count, np.eye(count)[cell])

    return sum(
        convolve(GRID[i, j])(x * np.outer(weights(7, 2, i), weights(8, 3, j))[..., None])
        for i, j in np.ndindex(2, 3)
    )


def projections(x):
    """Each pixel casts a periodic sinc onto the detectors."""
    rows, columns = np.mgrid[-3:4, -4:4]
    shadows = np.multiply.outer(np.cos(ANGLES), columns) - np.multiply.outer(np.sin(ANGLES), rows) + 4.5
    phases = 2 * np.pi / 16 * np.subtract.outer(shadows, np.arange(9))
    sincs = (1 + 2 * sum(np.cos(k * phases) for k in range(1, 8)) + np.cos(8 * phases)) / 16
    return np.einsum("aijd,ijc->adc", sincs, x)


OPERATORS = {
    "fourier": (Fourier(KNOWN[..., 0]), lambda x: KNOWN[..., :1] * k_space(x)),
    "coils": (
        Fourier(KNOWN[..., 0], COILS, centred=True),
        lambda x: KNOWN[..., :1] * centred_k_space(COILS * x),
    ),
    "blocks": (BlockMatrix(ROWS), block_measurements),
    "radon": (Radon(ANGLES, 9, 0.5), projections),
    "varying blur": (VaryingBlur(GRID), varying_blur),
    "stack": (
        Stack((Subsample(3), Fourier(KNOWN[..., 0]))),
        lambda x: np.append(x[::3, ::3], KNOWN[..., :1] * k_space(x)),
    ),
    "identity": (Identity(), lambda x: x),
    "mask": (Mask(KNOWN), lambda x: x * KNOWN),
    "shared mask": (Mask(KNOWN[..., :1]), lambda x: x * KNOWN[..., :1]),
    "subsample": (Subsample(3), lambda x: x[::3, ::3]),
    "odd kernel": (Convolution(ODD), convolve(ODD)),
    "even kernel": (Convolution(EVEN), convolve(EVEN)),
    "wrap": (Convolution(EVEN, "wrap"), convolve(EVEN, "wrap")),
    "valid": (Convolution(EVEN, "valid"), lambda x: signal.convolve(x, EVEN[..., None], "valid")),
    "composition": (
        Subsample(2) @ Mask(KNOWN) @ Convolution(ODD),
        lambda x: (convolve(ODD)(x) * KNOWN)[::2, ::2],
    ),
    "a user's own": (RowSums(), lambda x: x.sum(axis=1)),
}


@pytest.mark.parametrize(("operator", "twin"), OPERATORS.values(), ids=OPERATORS)
def test_contract(operator, twin, rng):
    dense = np.array([twin(impulse.reshape(SHAPE)).ravel() for impulse in np.eye(np.prod(SHAPE))]).T
    x = rng.normal(size=SHAPE)
    y = rng.normal(size=(*twin(x).shape, 2)) @ [1, 1j if np.iscomplexobj(dense) else 0]
    # The non-uniform FFT has four correct digits.
    tolerance = 1e-3 if isinstance(operator, Radon) else 1e-6

    @jax.jit
    def use(operator, x, y):
        return (
            operator(x),
            operator(jax.lax.complex(x, 2 * x)),
            operator.matrix(SHAPE),
            operator.adjoint(y, SHAPE),
            operator.proximal(y, x, 0.5, 0 * x, 100),
        )

    forward, of_complex, matrix, adjoint, proximal = use(operator, jnp.asarray(x), jnp.asarray(y))
    assert_allclose(forward, twin(x), atol=10 * tolerance)
    assert_allclose(of_complex, (1 + 2j) * twin(x), atol=30 * tolerance)
    assert_allclose(matrix, dense, atol=tolerance)
    assert_allclose(adjoint.ravel(), (np.asarray(matrix).conj().T @ y.ravel()).real, atol=1e-5)
    normal, target = (dense.conj().T @ dense).real, (dense.conj().T @ y.ravel()).real
    best = np.linalg.solve(normal + 0.5 * np.eye(x.size), target + 0.5 * x.ravel())
    assert_allclose(proximal.ravel(), best, atol=2e-2)


def test_radon_has_the_geometry_of_scikit_image():
    phantom, degrees = transform.resize(data.shepp_logan_phantom(), (64, 64)), np.arange(0.0, 180, 20)
    phantom = ndimage.gaussian_filter(phantom, 1)
    sinogram = jax.jit(Radon.__call__)(Radon(np.radians(degrees)), jnp.asarray(phantom[..., None]))[..., 0]
    assert_allclose(sinogram.T, transform.radon(phantom, degrees), atol=0.02 * sinogram.max())


@pytest.mark.parametrize("operator", [VaryingBlur(GRID), Radon(ANGLES), Convolution(GRID[0, 0])])
def test_integers_are_taken_as_floats(operator):
    image = jnp.arange(56, dtype=jnp.uint8).reshape(7, 8, 1)
    assert_allclose(operator(image), operator(image.astype(float)), rtol=1e-5)
