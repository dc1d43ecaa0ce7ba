"""Preparing any linear problem for splitting: its whitening, a start, and how hard it is.

All of it learns about the operator only by applying it and its adjoint.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from plejax.core.linalg import conjugate_gradients
from plejax.core.operators import Operator, in_fourier

# The random images from which the norms of the operator's rows are estimated, each to about 15 %.
_ROW_PROBES = 24
# Those norms are rounded to powers of this, so that rows which are alike get exactly the same weight.
_ROW_STEP = 8.0
# The smooth prior's spectrum is flat below this frequency, in cycles per pixel.
_LOWEST_FREQUENCY = 0.005
# Under that prior, the RMS difference between neighbouring pixels, on a scale of 0 to 255.
_TYPICAL_GRADIENT = 20.0
# It is periodic over this many times the image's sides, so that opposite borders need not be alike.
_PRIOR_PERIOD = 1.25
# Its standard deviation for the image's mean, which matters only if the operator hardly sees that.
_MEAN_SPREAD = 128.0
# The conjugate-gradient iterations of a fit. The low frequencies converge first, and a start needs no more.
_ITERATIONS = 40
# The simulated noise that is fitted along with the data has this share of their mean magnitude.
_PROBE_SHARE = 0.01
# Noise can be measured if the fit leaves at least this share of its energy.
_MIN_UNEXPLAINED = 0.01


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RealForm(Operator):
    """`operator` between real arrays, with each measurement multiplied by a weight.

    The measurements get a first axis for their real part and any imaginary one.
    """

    operator: Operator
    weights: Float[Array, "..."] | float = 1.0
    carrier: Complex[Array, "..."] | None = None
    """If given, the operator's image is carrier * (a + i b), where a and b are the halves of the channels."""

    def __call__(self, image: Float[Array, "*S C"]) -> Float[Array, "..."]:
        return self.weights * as_parts(self.operator(self.decoded(image)))

    def adjoint(self, observed: Inexact[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "*S C"]:
        if self.carrier is not None:
            return jax.vjp(self, jnp.zeros(shape, observed.dtype))[1](observed)[0]
        # The operator may have an adjoint of its own, if JAX cannot transpose it.
        parts = self.weights * observed
        return self.operator.adjoint(lax.complex(*parts) if len(parts) == 2 else parts[0], shape)

    def decoded(self, image: Float[Array, "*S C"]) -> Inexact[Array, "*S _"]:
        """The operator's own image that these real channels stand for."""
        return image if self.carrier is None else self.carrier * lax.complex(*jnp.split(image, 2, axis=-1))

    def encoded(self, image: Inexact[Array, "*S C"]) -> Float[Array, "*S _"]:
        """The inverse of `decoded`."""
        return image if self.carrier is None else jnp.concatenate(as_parts(image / self.carrier), axis=-1)


def as_parts(values: Inexact[Array, "*shape"]) -> Float[Array, "parts *shape"]:
    """The real part along a new first axis, followed by the imaginary part if there is one."""
    return jnp.stack([values.real, values.imag]) if jnp.iscomplexobj(values) else values[None]


def row_norms(operator: Operator, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Roughly, the norm of each row of a real operator, which is the RMS of what it makes of white noise.

    The two parts of a complex measurement share theirs, since one of them may be no more than rounding.
    """

    def response(key: Array) -> Float[Array, "..."]:
        # Magnitudes are averaged in place of squares, which could overflow.
        return jnp.abs(operator(jax.random.normal(key, shape))).mean(axis=0, keepdims=True)

    keys = jax.random.split(jax.random.key(0), _ROW_PROBES)
    blank = jnp.zeros_like(jax.eval_shape(response, keys[0]))
    totals = lax.stop_gradient(lax.scan(lambda total, key: (total + response(key), None), blank, keys)[0])
    logs = jnp.log(jnp.where(totals > 0, totals / _ROW_PROBES * math.sqrt(math.pi / 2), jnp.nan))
    typical, step = jnp.nanmedian(logs), math.log(_ROW_STEP)
    return jnp.nan_to_num(jnp.exp(typical + step * jnp.round((logs - typical) / step)))


def density_and_noise(
    operator: Operator, shape: tuple[int, ...]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The density and the sigma of the noisy mask that is most like this operator with noise of sigma 1.

    The two have the same tr(U^T U) and tr((U^T U)^2), which Hutchinson's estimator finds from one probe.
    """
    probe = jax.random.rademacher(jax.random.key(1), shape, float)
    returned = operator.adjoint(operator(probe), shape)
    first, second = (probe * returned).mean(), (returned**2).mean()
    return lax.stop_gradient(first / second * first), jnp.sqrt(first / second)


def _coloured(white: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
    """Filter by the root of the smooth prior's covariance, whose spectrum falls as that of a photograph."""
    sides = white.shape[:-1]
    frequencies = np.ix_(*map(np.fft.fftfreq, sides[:-1]), np.fft.rfftfreq(sides[-1]))
    laplacian = sum(jnp.asarray(2 * np.sin(np.pi * axis), white.dtype) ** 2 for axis in frequencies)
    gains = _TYPICAL_GRADIENT * jnp.sqrt(len(sides) / (laplacian + (2 * np.pi * _LOWEST_FREQUENCY) ** 2))
    return in_fourier(lambda spectra: spectra * gains[None].astype(spectra.dtype), white)


def smooth_estimate(
    observed: Float[Array, "..."], operator: Operator, shape: tuple[int, ...]
) -> Float[Array, "*S C"]:
    """The most probable image under a stationary Gaussian prior, for noise of sigma 1.

    Under a mask that is a smooth fill, and under a blur a Wiener filter.
    """
    from scipy.fft import next_fast_len  # Only here, because SciPy is slow to import.

    of_constant = operator(jnp.ones(shape))
    precision = operator.adjoint(of_constant, shape).sum() + _MEAN_SPREAD**-2
    mean = operator.adjoint(observed, shape).sum() / precision
    padding = [(0, next_fast_len(math.ceil(_PRIOR_PERIOD * side), True) - side) for side in shape[:-1]]

    def image_of(white: Float[Array, "*P C"]) -> Float[Array, "*S C"]:
        return _coloured(white)[tuple(map(slice, shape))]

    def adjoint(measured: Float[Array, "..."]) -> Float[Array, "*P C"]:
        return _coloured(jnp.pad(operator.adjoint(measured, shape), [*padding, (0, 0)]))

    def normal(white: Float[Array, "*P C"]) -> Float[Array, "*P C"]:
        return adjoint(operator(image_of(white))) + white

    return mean + image_of(conjugate_gradients(normal, adjoint(observed - mean * of_constant), _ITERATIONS))


def unexplained_noise(
    observed: Float[Array, "..."], operator: RealForm, shape: tuple[int, ...]
) -> Float[Array, ""]:
    """The sigma of white noise in the unweighted `observed`, from what no image can explain; or 0 if one can.

    Least squares are fitted to the data and to simulated noise as one system, so that conjugate gradients
    apply the same polynomial to both. The ratio of their residuals is then that of their noises.
    """
    data = operator.weights * observed
    noise = operator.weights * jax.random.normal(jax.random.key(2), observed.shape)
    scale = jnp.abs(noise).mean()
    level = _PROBE_SHARE * jnp.abs(data).mean() / scale
    pair = jnp.stack([data / level, noise]) / scale

    def residuals_after_fit(_: int, pair: Array) -> Array:
        def adjoints(parts: Array) -> Array:
            return lax.map(lambda part: operator.adjoint(part, shape), parts)

        images = conjugate_gradients(lambda x: adjoints(lax.map(operator, x)), adjoints(pair), _ITERATIONS)
        return pair - lax.map(operator, images)

    # A fit stops at a tolerance that is relative to the whole signal, so its residuals are fitted again.
    left, noise_left = (lax.fori_loop(0, 2, residuals_after_fit, pair).reshape(2, -1) ** 2).sum(axis=1)
    is_visible = noise_left > _MIN_UNEXPLAINED * (pair[1] ** 2).sum()
    return jnp.where(is_visible, level * jnp.sqrt(left / noise_left), 0)
