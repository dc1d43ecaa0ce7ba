"""An operator in the form that MAP-EM needs: the values that each patch observes, and its matrix U_i."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from plejax.core.linalg import matmul
from plejax.core.operators import Composition, Convolution, Identity, Mask, Operator, Subsample, square_kernel
from plejax.core.patches import extract_patches
from plejax.spec.axes import per_axis, zoomed


class Sampling(NamedTuple):
    """y = U f + noise, rewritten on the image's own grid as a blur and then a mask."""

    values: Float[Array, "*S C"]
    known: Bool[Array, "*S C"]
    kernel: Float[Array, "*k"] | None
    """The blur kernel, padded to a square of odd side; None if there is no blur."""
    period: tuple[int, ...] | None
    """The period of `known` along each axis; None if it is not known to be periodic."""
    patch: tuple[int, ...] | None = None
    """The sides of a patch, if they are not equal."""

    @property
    def margin(self) -> int:
        """The width r of the rim of a patch that is estimated but not observed."""
        return 0 if self.kernel is None else len(self.kernel) // 2

    def blur_matrix(self, size: tuple[int, ...]) -> Float[Array, "n N"]:
        """The matrix that maps a patch with these sides to its blurred centre."""
        operator = Identity() if self.kernel is None else Convolution(self.kernel, "valid")
        return operator.matrix((*size, self.values.shape[-1]))

    def observe(
        self, corners: Int[Array, "P A"], inner: tuple[int, ...], limit: int | None, centred: bool
    ) -> "Observations":
        """Gather the first `limit` known values of the patches at `corners`, which must all have one mask.

        `inner` gives the sides of a patch's observed centre. With `centred`, the mean of each channel's
        observed values is subtracted.
        """
        channels = self.values.shape[-1]
        known = extract_patches(self.known, corners[0], inner)
        slots = min(limit or len(known), len(known))
        rows, used = jnp.nonzero(known, size=slots)[0], jnp.arange(slots) < known.sum()
        values = jnp.where(used[None], extract_patches(self.values, corners, inner)[:, rows], 0)
        if not centred:
            return Observations(values, rows, used, jnp.zeros((len(corners), 1), values.dtype))
        in_channel = ((rows[:, None] % channels == jnp.arange(channels)[None]) & used[:, None]).astype(
            values.dtype
        )
        means = matmul(values, in_channel / jnp.maximum(in_channel.sum(axis=0, keepdims=True), 1))
        tiled_means = jnp.tile(means, (1, math.prod(side + 2 * self.margin for side in inner)))
        return Observations(values - matmul(means, in_channel.T), rows, used, tiled_means)


class Observations(NamedTuple):
    """The values that P patches with the same mask observe, padded to a fixed number M of slots.

    An unused slot holds zero and has a zero row in U, which adds the same constant to every Gaussian's
    energy.
    """

    values: Float[Array, "P M"]
    rows: Int[Array, " M"]
    """Which row of the blur matrix each slot observes."""
    used: Bool[Array, " M"]
    """False for the slots that are padding."""
    means: Float[Array, "P _"]
    """The channel means that were subtracted, or zero, to be added back to the estimates."""

    def matrix(self, blur: Float[Array, "n N"]) -> Float[Array, "M N"]:
        """U for these patches."""
        return jnp.where(self.used[:, None], blur[self.rows], 0)


def as_sampling(observed: Float[Array, "*s C"], operator: Operator) -> Sampling:
    """Rewrite y = U f + noise as a blur and a mask on the grid of f.

    `operator` may apply at most one convolution, followed by any masks and subsamplings.
    """
    parts, kernel = _parts(operator), None
    if parts and isinstance(blur := parts[-1], Convolution):
        parts.pop()
        kernel = square_kernel(jnp.asarray(blur.kernel, observed.dtype), max(jnp.shape(blur.kernel)) // 2)
        if blur.border == "valid":
            raise ValueError("MAP-EM returns an image on the observation's grid; use border='reflect'")
    values, known = observed, jnp.ones_like(observed)
    unit_period = (1,) * (observed.ndim - 1)
    period: tuple[int, ...] | None = unit_period
    for part in parts:
        shape = values.shape
        if isinstance(part, Subsample):
            factor = per_axis(part.factor, len(unit_period))
            shape, period = zoomed(shape, factor), period and zoomed(period, factor)
        elif isinstance(part, Mask):
            period = part.period if period == unit_period else None
        else:
            raise TypeError(
                "MAP-EM needs masks and subsamplings after at most one convolution, "
                f"not {type(part).__name__} here; `split` takes any operator"
            )
        values, known = (part.adjoint(array, shape) for array in (values, known))
    return Sampling(values, known > 0, kernel, period)


def _parts(operator: Operator) -> list[Operator]:
    """The factors of a composition, from the last applied to the first, without identities."""
    if isinstance(operator, Composition):
        return _parts(operator.outer) + _parts(operator.inner)
    return [] if isinstance(operator, Identity) else [operator]
