"""An operator as MAP-EM needs it: what each patch observes, through which matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from plejax.core.operators import Composition, Convolution, Identity, Mask, Operator, Subsample


class Sampling(NamedTuple):
    """y = U f + noise, rewritten on the image's own grid as a blur and then a mask."""

    values: Float[Array, "H W C"]
    known: Bool[Array, "H W C"]
    kernel: Float[Array, "h h"] | None
    """Square and of odd side."""
    period: tuple[int, int] | None
    """How `known` repeats, if it is known to."""

    @property
    def margin(self) -> int:
        """The width r of the rim of a patch that is estimated but not observed."""
        return 0 if self.kernel is None else len(self.kernel) // 2

    def blur_matrix(self, size: int) -> Float[Array, "n N"]:
        """From a patch to its blurred centre."""
        operator = Identity() if self.kernel is None else Convolution(self.kernel, "valid")
        return operator.matrix((size, size, self.values.shape[2]))


def as_sampling(observed: Float[Array, "h w C"], operator: Operator) -> Sampling:
    """Rewrite `operator`: a mask, a subsampling, a convolution, or several applied in the reverse order."""
    parts, kernel = _parts(operator), None
    if parts and isinstance(blur := parts[-1], Convolution):
        parts.pop()
        kernel = jnp.asarray(blur.kernel, observed.dtype)
        side = max(kernel.shape) // 2 * 2 + 1
        kernel = jnp.pad(kernel, [(side // 2 - n // 2, side // 2 - (n - 1) // 2) for n in kernel.shape])
        if blur.border == "valid":
            raise ValueError("MAP-EM returns an image on the observation's grid; use border='reflect'")
    values, known = observed, jnp.ones_like(observed)
    period: tuple[int, int] | None = (1, 1)
    for part in parts:
        height, width, channels = values.shape
        if isinstance(part, Subsample):
            height, width = height * part.factor, width * part.factor
            period = period and (period[0] * part.factor, period[1] * part.factor)
        elif isinstance(part, Mask):
            period = part.period if period == (1, 1) else None
        else:
            raise TypeError(
                f"MAP-EM needs masks and subsamplings after at most one convolution, not {type(part).__name__}"
                " here; `split` takes any operator"
            )
        values, known = (part.adjoint(array, (height, width, channels)) for array in (values, known))
    return Sampling(values, known > 0, kernel, period)


def _parts(operator: Operator) -> list[Operator]:
    if isinstance(operator, Composition):
        return _parts(operator.outer) + _parts(operator.inner)
    return [] if isinstance(operator, Identity) else [operator]


def observed_rows(known: Bool[Array, " n"], limit: int | None) -> tuple[Int[Array, " M"], Bool[Array, " M"]]:
    """The first `limit` known entries, and which of the slots hold one.

    An unused slot observes zero through a zero row, which adds the same to every Gaussian's energy.
    """
    size = min(limit or len(known), len(known))
    return jnp.nonzero(known, size=size)[0], jnp.arange(size) < known.sum()
