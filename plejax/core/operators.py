"""Degradation operators U, as pytrees: their arrays are traced, so new values compile nothing."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Shaped

from plejax.core.linalg import AnyArray, conjugate_gradients, namespace
from plejax.spec.axes import Size, per_axis, samples


def static(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that `jit` treats as static, so that a new value compiles a new program."""
    return dataclasses.field(default=default, metadata={"static": True})


def as_planes(image: Shaped[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """An operator's image in floats. It raises ValueError if the image lacks its axis of channels."""
    if image.ndim < 3:
        raise ValueError(f"an image of {image.shape} lacks its last axis of channels; add [..., None]")
    return image if jnp.issubdtype(image.dtype, jnp.inexact) else image.astype(float)


def each_part(apply: Callable[[Any, Array], Array]) -> Callable[..., Array]:
    """Extend a real operator's `__call__` to complex images, whose two parts it treats alike."""

    @functools.wraps(apply)
    def extended(operator: Any, image: Shaped[AnyArray, "*S C"]) -> Inexact[Array, "..."]:
        image = jnp.asarray(image)
        if jnp.iscomplexobj(image):
            return jax.lax.complex(apply(operator, image.real), apply(operator, image.imag))
        return apply(operator, as_planes(image))

    return extended


class Operator(abc.ABC):
    """A linear map from an (H, W, C) picture or a (D, H, W, C) volume to a real or complex observation.

    To bring your own, subclass this as a dataclass, decorate it with
    `jax.tree_util.register_dataclass` and write `__call__`. `outer @ inner` composes two.

    Examples:
        >>> import dataclasses
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> @jax.tree_util.register_dataclass
        ... @dataclasses.dataclass(frozen=True)
        ... class Dimmer(core.Operator):
        ...     gain: float
        ...     def __call__(self, image):
        ...         return self.gain * image
        >>> Dimmer(0.5)(jnp.ones((1, 2, 1))).ravel().tolist()
        [0.5, 0.5]
    """

    @abc.abstractmethod
    def __call__(self, image: Inexact[Array, "*S C"]) -> Inexact[Array, "..."]:
        """U f."""

    def adjoint(self, observed: Inexact[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "*S C"]:
        """U^T y, for real images of this `shape`. For a complex y, that is the real part of U^H y.

        Examples:
            >>> import jax.numpy as jnp
            >>> from plejax import core
            >>> core.Subsample(2).adjoint(jnp.ones((1, 1, 1)), (2, 2, 1))[..., 0].tolist()
            [[1.0, 0.0], [0.0, 0.0]]
        """
        image = jax.ShapeDtypeStruct(shape, observed.real.dtype)
        return jax.linear_transpose(self.__call__, image)(observed.conj())[0]

    def matrix(self, shape: tuple[int, ...]) -> Inexact[Array, "M N"]:
        """U as a dense matrix on flattened images of this (small) `shape`.

        Examples:
            >>> from plejax import core
            >>> core.Subsample(2).matrix((2, 2, 1)).tolist()
            [[1.0, 0.0, 0.0, 0.0]]
        """
        impulses = jnp.eye(math.prod(shape)).reshape(-1, *shape)
        return jax.vmap(lambda impulse: self(impulse).ravel(), out_axes=1)(impulses)

    def proximal(
        self,
        observed: Inexact[Array, "..."],
        anchor: Float[Array, "*S C"],
        weight: Float[ArrayLike, ""],
        start: Float[Array, "*S C"],
        iterations: int,
    ) -> Float[Array, "*S C"]:
        """The f that minimises |U f - observed|^2 + weight |f - anchor|^2.

        Found by `iterations` steps of conjugate gradients from `start`, unless a closed form exists.

        Examples:
            >>> import jax.numpy as jnp
            >>> from plejax import core
            >>> observed, anchor = jnp.ones((1, 1, 1)), jnp.zeros((2, 2, 1))
            >>> core.Subsample(2).proximal(observed, anchor, 1.0, anchor, 4)[..., 0].tolist()
            [[0.5, 0.0], [0.0, 0.0]]
        """

        def normal(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
            return self.adjoint(self(image), anchor.shape) + weight * image

        # Solving for the correction makes the tolerance relative to what is still wrong.
        residual = self.adjoint(observed - self(start), anchor.shape) + weight * (anchor - start)
        return start + conjugate_gradients(
            normal, residual, iterations, None, lambda x: self.precondition(x, weight)
        )

    def precondition(self, image: Float[Array, "*S C"], weight: Float[ArrayLike, ""]) -> Float[Array, "*S C"]:
        """Apply a rough inverse of U^T U + weight, up to a factor, for `proximal`. The default is I."""
        return image

    def __matmul__(self, inner: "Operator") -> "Composition":
        return Composition(self, inner)


class _Diagonal(Operator):
    """An operator that keeps some pixels and drops the rest, so that U^T U is a mask."""

    def proximal(
        self,
        observed: Float[Array, "..."],
        anchor: Float[Array, "*S C"],
        weight: Float[ArrayLike, ""],
        start: Float[Array, "*S C"],
        iterations: int,
    ) -> Float[Array, "*S C"]:
        return anchor + self.adjoint(observed - self(anchor), anchor.shape) / (1 + weight)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Identity(_Diagonal):
    """No degradation but noise."""

    def __call__(self, image: Inexact[Array, "*S C"]) -> Inexact[Array, "*S C"]:
        return image


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mask(_Diagonal):
    """Zero every pixel that is not `known`, which has one channel or the image's.

    Give `period`, one for each axis, if the mask repeats, and `map_em` shares its filters between patches.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> core.Mask(jnp.array([[[True], [False]]]))(jnp.ones((1, 2, 1))).ravel().tolist()
        [1.0, 0.0]
    """

    known: Bool[ArrayLike, "*S _"]
    period: tuple[int, ...] | None = static(None)

    def __call__(self, image: Inexact[Array, "*S C"]) -> Inexact[Array, "*S C"]:
        return jnp.where(self.known, image, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Subsample(_Diagonal):
    """Keep every `factor`-th pixel along each axis; it may differ between them."""

    factor: Size = static(2)

    def __call__(self, image: Inexact[Array, "*S C"]) -> Inexact[Array, "*s C"]:
        return image[samples(per_axis(self.factor, image.ndim - 1))]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Convolution(Operator):
    """True convolution of each channel, centred as `scipy.ndimage.convolve` centres it.

    `border` is "reflect" or "wrap", as in SciPy, or "valid": only the outputs that need no pixel from
    beyond the image.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core
        >>> core.Convolution(jnp.ones((3, 3)) / 9, border="valid")(jnp.ones((8, 8, 1))).shape
        (6, 6, 1)
    """

    kernel: Float[ArrayLike, "*k"]
    border: Literal["reflect", "wrap", "valid"] = static("reflect")

    @each_part
    def __call__(self, image: Inexact[Array, "*S C"]) -> Inexact[Array, "*_ C"]:
        kernel = jnp.asarray(self.kernel, image.dtype)
        padding = [((side - 1) // 2, side // 2) for side in kernel.shape]
        if self.border not in ("reflect", "wrap", "valid"):
            raise ValueError(f"border must be 'reflect', 'wrap' or 'valid', not {self.border!r}")
        if self.border == "reflect":
            image = jnp.pad(image, (*padding, (0, 0)), mode="symmetric")
        shape = image.shape[:-1]
        blurred = in_fourier(lambda spectra: spectra * transfer(kernel, shape)[None], image)
        inside = tuple(
            slice(before, side - after) for (before, after), side in zip(padding, shape, strict=True)
        )
        return blurred if self.border == "wrap" else blurred[inside]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Composition(Operator):
    """`outer` applied after `inner`; written `outer @ inner`."""

    outer: Operator
    inner: Operator

    def __call__(self, image: Inexact[Array, "*S C"]) -> Inexact[Array, "..."]:
        return self.outer(self.inner(image))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack(Operator):
    """Several measurements of one image: those of each of `operators`, flattened and joined in order."""

    operators: Sequence[Operator]

    def __call__(self, image: Inexact[Array, "*S C"]) -> Inexact[Array, " M"]:
        return as_vector([operator(image) for operator in self.operators])


def as_vector(arrays: Sequence[Inexact[Array, "..."]]) -> Inexact[Array, " M"]:
    """The arrays' values as one vector, which is complex if any of them is."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate([array.ravel() for array in arrays])


def spectra_of(image: Float[Array, "*S C"]) -> Complex[Array, "C *_"]:
    """The `rfftn` of each channel, stacked along a first axis."""
    return jnp.fft.rfftn(jnp.moveaxis(image, -1, 0), axes=range(1, image.ndim))


def from_spectra(spectra: Complex[Array, "C *_"], shape: tuple[int, ...]) -> Float[Array, "*S C"]:
    """The inverse of `spectra_of`, for an image of this `shape`."""
    return jnp.moveaxis(jnp.fft.irfftn(spectra, shape[:-1], range(1, len(shape))), 0, -1)


def in_fourier(change: Callable[[Array], Array], image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
    """Apply `change` to the `spectra_of` an image, and transform back."""
    return from_spectra(change(spectra_of(image)), image.shape)


def transfer(kernel: Float[Array, "*k"], shape: tuple[int, ...]) -> Complex[Array, "*_"]:
    """The kernel's transfer function: what a circular convolution multiplies an image's `rfftn` by."""
    places = (
        (jnp.arange(extent) - extent // 2) % side for extent, side in zip(kernel.shape, shape, strict=True)
    )
    return jnp.fft.rfftn(jnp.zeros(shape, kernel.dtype).at[jnp.ix_(*places)].add(kernel))


def square_kernel(kernel: Float[AnyArray, "*k"], radius: int) -> Float[AnyArray, "*square"]:
    """The same convolution, padded or cropped to reach `radius` pixels each way."""
    window = tuple(slice(side // 2 + 1, side // 2 + 2 * radius + 2) for side in kernel.shape)
    return namespace(kernel).pad(kernel, radius + 1)[window]
