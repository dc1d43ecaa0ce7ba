"""One contract for every operator: it is its dense matrix, and its adjoint is that matrix's transpose."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal

from plejax.core import Convolution, Identity, Mask, Operator, Subsample

SHAPE = (7, 8, 2)
_rng = np.random.default_rng(1)
KNOWN, ODD, EVEN = _rng.random(SHAPE) < 0.6, _rng.random((3, 5)), _rng.random((4, 2))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowSums(Operator):
    def __call__(self, image):
        return image.sum(axis=1)


def convolve(kernel, mode="reflect"):
    return lambda x: ndimage.convolve(x, kernel[..., None], mode=mode)


OPERATORS = {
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
    y = rng.normal(size=twin(x).shape)

    @jax.jit
    def use(operator, x, y):
        return (
            operator(x),
            operator.matrix(SHAPE),
            operator.adjoint(y, SHAPE),
            operator.proximal(y, x, 0.5, 0 * x, 100),
        )

    forward, matrix, adjoint, proximal = use(operator, jnp.asarray(x), jnp.asarray(y))
    assert_allclose(forward, twin(x), atol=1e-5)
    assert_allclose(matrix, dense, atol=1e-6)
    assert_allclose(adjoint.ravel(), dense.T @ y.ravel(), atol=1e-5)
    best = np.linalg.solve(dense.T @ dense + 0.5 * np.eye(x.size), dense.T @ y.ravel() + 0.5 * x.ravel())
    assert_allclose(proximal.ravel(), best, atol=2e-2)
