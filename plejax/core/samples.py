"""Samples of a blurred picture at any places, as an operator whose cost does not grow with their number.

The blurred picture is a quadratic spline, so a sample is a combination W of the 3x3 coefficients around its
place. For samples y of precisions P, least squares need only W^T P W, which is a 5x5 stencil at each pixel,
and W^T P y.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from plejax.core.linalg import AnyArray
from plejax.core.operators import Operator, in_fourier, transfer

# Row i is the weight of the coefficient at i - 1, as a polynomial in a sample's offset from its pixel.
_SPLINE = np.array([[1 / 8, -1 / 2, 1 / 2], [3 / 4, 0, -1], [1 / 8, 1 / 2, 1 / 2]], np.float32)


class NormalEquations(NamedTuple):
    """W^T P W and W^T P y. The stencil has one channel if all have the same."""

    stencil: Float[AnyArray, "5 5 H W _"]
    target: Float[AnyArray, "H W C"]


def from_moments(
    of_precisions: Float[np.ndarray, "_ H W 5 5"], of_values: Float[np.ndarray, "C H W 3 3"]
) -> NormalEquations:
    """The equations, from the sums over each pixel's samples of P dy^a dx^b and of P y dy^a dx^b.

    The outermost pixels must have no samples.
    """
    products = np.zeros((3, 5, 5), np.float32)
    for first, second in np.ndindex(3, 3):
        products[first, 2 + second - first] = np.convolve(_SPLINE[first], _SPLINE[second])

    def spread(moments: np.ndarray, table: Float[np.ndarray, "3 outputs powers"]) -> np.ndarray:
        moments = moments.transpose(3, 4, 1, 2, 0)
        for axis in (2, 3):
            # The powers of one axis become the coefficients' weights, which go to the coefficients' pixels.
            parts = np.tensordot(table, moments, 1)
            moments = (np.roll(parts[0], -1, axis) + parts[1] + np.roll(parts[2], 1, axis)).swapaxes(0, 1)
        return moments

    return NormalEquations(spread(of_precisions, products), spread(of_values, _SPLINE[:, None])[0, 0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Resampling(Operator):
    """A blur and then samples with noise of sigma 1, each set of which is held as its W^T P y.

    So its observation is `NormalEquations.target`, and its adjoint is taken under the samples' own inner
    product. That gives the data step the same normal equations as the samples themselves would.
    """

    stencil: Float[ArrayLike, "5 5 H W _"]
    response: Complex[Array, "H _"]
    """The transfer function from the picture to the spline's coefficients."""

    @classmethod
    def of(cls, stencil: Float[ArrayLike, "5 5 H W _"], kernel: Float[Array, "h w"]) -> "Resampling":
        sides, at_pixels = jnp.shape(stencil)[2:4], jnp.asarray(np.outer(*[_SPLINE[:, 0]] * 2), kernel.dtype)
        return cls(stencil, transfer(kernel, sides) / transfer(at_pixels, sides))

    def __call__(self, image: Inexact[Array, "H W C"]) -> Inexact[Array, "H W C"]:
        (height, width), stencil = image.shape[:2], jnp.asarray(self.stencil, image.dtype)
        coefficients = in_fourier(lambda spectra: spectra * self.response[None], image)
        padded = jnp.pad(coefficients, ((2, 2), (2, 2), (0, 0)))
        terms = (stencil[i, j] * padded[i : i + height, j : j + width] for i, j in np.ndindex(5, 5))
        return sum(terms, jnp.zeros_like(image))

    def adjoint(self, observed: Inexact[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "*S C"]:
        return in_fourier(lambda spectra: spectra * self.response.conj()[None], observed)
