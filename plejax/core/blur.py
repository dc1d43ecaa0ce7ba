"""The operator that the tasks deblur with, whose data step runs in the Fourier domain."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Shaped

from plejax.core.linalg import conjugate_gradients
from plejax.core.operators import Operator, from_spectra, spectra_of, transfer


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightedBlur(Operator):
    """A convolution that wraps around, and then a weight for each pixel, which is 0 if that is unobserved."""

    kernel: Float[ArrayLike, "*k"]
    weights: Shaped[ArrayLike, "*S C"]
    whitener: Float[Array, "C C *_"] | None = None
    """The response of a filter that whitens the noise. It acts between the convolution and the weights."""
    floor: Float[ArrayLike, ""] | None = None
    """Given for a kernel that nearly removes most frequencies. The data step is then preconditioned by
    1 / (|H|^2 + weight + `floor`), where H is the kernel's transfer function."""

    def __call__(self, image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        response = transfer(jnp.asarray(self.kernel, image.dtype), image.shape[:-1])[None]
        blurred = from_spectra(_mixed(self.whitener, response * spectra_of(image)), image.shape)
        return jnp.asarray(self.weights, image.dtype) * blurred

    def proximal(
        self,
        observed: Float[Array, "*S C"],
        anchor: Float[Array, "*S C"],
        weight: Float[ArrayLike, ""],
        start: Float[Array, "*S C"],
        iterations: int,
    ) -> Float[Array, "*S C"]:
        """The same conjugate gradients as `Operator.proximal`, on the image's Fourier coefficients.

        The convolution, the whitener and the preconditioner all act on each frequency alone. So an iteration
        needs only one pair of transforms, to apply the weights. Its vectors hold the coefficients' real and
        imaginary parts, scaled so that their inner products are those of the images.
        """
        shape, weights = anchor.shape, jnp.asarray(self.weights, anchor.dtype)
        response = transfer(jnp.asarray(self.kernel, anchor.dtype), shape[:-1])[None]
        transposed = None if self.whitener is None else self.whitener.swapaxes(0, 1)
        scales = jnp.asarray(_orthonormal_scales(shape[:-1]), anchor.dtype)[None, None]

        def coordinates(spectra: Complex[Array, "C *F"]) -> Float[Array, "2 C *F"]:
            return scales * jnp.stack([spectra.real, spectra.imag])

        def as_spectra(vector: Float[Array, "2 C *F"]) -> Complex[Array, "C *F"]:
            return lax.complex(*(vector / scales))

        def adjoint(values: Float[Array, "*S C"]) -> Float[Array, "2 C *F"]:
            return coordinates(response.conj() * _mixed(transposed, spectra_of(weights * values)))

        def normal(vector: Float[Array, "2 C *F"]) -> Float[Array, "2 C *F"]:
            blurred = from_spectra(_mixed(self.whitener, response * as_spectra(vector)), shape)
            return adjoint(weights * blurred) + weight * vector

        residual = adjoint(observed - self(start)) + weight * coordinates(spectra_of(anchor - start))
        gains = 1.0 if self.floor is None else 1 / (jnp.abs(response[None]) ** 2 + weight + self.floor)
        correction = conjugate_gradients(normal, residual, iterations, None, lambda vector: gains * vector)
        return start + from_spectra(as_spectra(correction), shape)


def _mixed(
    matrices: Float[Array, "C C *_"] | None, spectra: Complex[Array, "C *F"]
) -> Complex[Array, "C *F"]:
    """The channels' spectra, multiplied by a matrix at each frequency."""
    if matrices is None:
        return spectra
    return (matrices.astype(spectra.dtype) * spectra[None]).sum(axis=1)


def _orthonormal_scales(shape: tuple[int, ...]) -> Float[np.ndarray, "*F"]:
    """The factors that give an `rfftn` the norm of its image.

    Along the last axis, every frequency but 0 and Nyquist's also stands for its omitted negative.
    """
    frequencies = np.arange(shape[-1] // 2 + 1)
    counts = np.where(2 * frequencies % shape[-1] == 0, 1, 2)
    return np.sqrt(counts / math.prod(shape)).reshape(*[1] * (len(shape) - 1), -1)
