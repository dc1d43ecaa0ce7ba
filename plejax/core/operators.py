"""Degradation operators U, as pytrees: their arrays are traced, so new values compile nothing."""

import abc
import dataclasses
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from plejax.core.linalg import AnyArray, conjugate_gradients, namespace


def static(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that is part of the compiled program's structure."""
    return dataclasses.field(default=default, metadata={"static": True})


class Operator(abc.ABC):
    """A linear map from an (H, W, C) image to an observation.

    To bring your own, subclass this as a dataclass, decorate it with
    `jax.tree_util.register_dataclass` and write `__call__`. `outer @ inner` composes two.
    """

    @abc.abstractmethod
    def __call__(self, image: Float[Array, "H W C"]) -> Float[Array, "..."]:
        """U f."""

    def adjoint(self, observed: Float[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "H W C"]:
        """U^T y, for images of this `shape`."""
        return jax.linear_transpose(self.__call__, jax.ShapeDtypeStruct(shape, observed.dtype))(observed)[0]

    def matrix(self, shape: tuple[int, ...]) -> Float[Array, "M N"]:
        """U as a dense matrix on flattened images of this (small) `shape`."""
        impulses = jnp.eye(math.prod(shape)).reshape(-1, *shape)
        return jax.vmap(lambda impulse: self(impulse).ravel(), out_axes=1)(impulses)

    def proximal(
        self,
        observed: Float[Array, "..."],
        anchor: Float[Array, "H W C"],
        weight: Float[ArrayLike, ""],
        start: Float[Array, "H W C"],
        iterations: int,
    ) -> Float[Array, "H W C"]:
        """The f that minimises |U f - observed|^2 + weight |f - anchor|^2.

        Found by `iterations` steps of conjugate gradients from `start`, unless a closed form exists.
        """

        def normal(image: Float[Array, "H W C"]) -> Float[Array, "H W C"]:
            return self.adjoint(self(image), anchor.shape) + weight * image

        # Solving for the correction makes the tolerance relative to what is still wrong.
        residual = self.adjoint(observed - self(start), anchor.shape) + weight * (anchor - start)
        return start + conjugate_gradients(normal, residual, iterations)

    def __matmul__(self, inner: "Operator") -> "Composition":
        return Composition(self, inner)


class _Diagonal(Operator):
    """An operator that keeps some pixels and drops the rest, so that U^T U is a mask."""

    def proximal(
        self,
        observed: Float[Array, "..."],
        anchor: Float[Array, "H W C"],
        weight: Float[ArrayLike, ""],
        start: Float[Array, "H W C"],
        iterations: int,
    ) -> Float[Array, "H W C"]:
        return anchor + self.adjoint(observed - self(anchor), anchor.shape) / (1 + weight)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Identity(_Diagonal):
    """No degradation but noise."""

    def __call__(self, image: Float[Array, "H W C"]) -> Float[Array, "H W C"]:
        return image


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mask(_Diagonal):
    """Zero every pixel that is not `known`, which is (H, W, 1) or (H, W, C).

    Give `period` (rows, columns) if the mask repeats, and `map_em` shares its filters between patches.
    """

    known: Bool[ArrayLike, "H W _"]
    period: tuple[int, int] | None = static(None)

    def __call__(self, image: Float[Array, "H W C"]) -> Float[Array, "H W C"]:
        return jnp.where(self.known, image, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Subsample(_Diagonal):
    """Keep `image[::factor, ::factor]`."""

    factor: int = static(2)

    def __call__(self, image: Float[Array, "H W C"]) -> Float[Array, "h w C"]:
        return image[:: self.factor, :: self.factor]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Convolution(Operator):
    """True convolution of each channel, centred as `scipy.ndimage.convolve` centres it.

    `border` is "reflect" or "wrap", as in SciPy, or "valid": only the outputs that need no pixel from
    beyond the image.
    """

    kernel: Float[ArrayLike, "h w"]
    border: Literal["reflect", "wrap", "valid"] = static("reflect")

    def __call__(self, image: Float[Array, "H W C"]) -> Float[Array, "_ _ C"]:
        kernel = jnp.asarray(self.kernel, image.dtype)
        (top, bottom), (left, right) = reach = kernel_reach(kernel.shape)
        if self.border not in ("reflect", "wrap", "valid"):
            raise ValueError(f"border must be 'reflect', 'wrap' or 'valid', not {self.border!r}")
        if self.border == "reflect":
            image = jnp.pad(image, (*reach, (0, 0)), mode="symmetric")
        height, width, _ = image.shape
        spectrum = jnp.fft.rfft2(jnp.moveaxis(image, 2, 0)) * transfer(kernel, height, width)[None]
        blurred = jnp.moveaxis(jnp.fft.irfft2(spectrum, (height, width)), 0, 2)
        return blurred if self.border == "wrap" else blurred[top : height - bottom, left : width - right]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Composition(Operator):
    """`outer` applied after `inner`; written `outer @ inner`."""

    outer: Operator
    inner: Operator

    def __call__(self, image: Float[Array, "H W C"]) -> Float[Array, "..."]:
        return self.outer(self.inner(image))


def transfer(kernel: Float[Array, "h w"], height: int, width: int) -> Complex[Array, "H _"]:
    """What a convolution multiplies the `rfft2` of an image of this size by."""
    rows = (jnp.arange(kernel.shape[0]) - kernel.shape[0] // 2) % height
    columns = (jnp.arange(kernel.shape[1]) - kernel.shape[1] // 2) % width
    return jnp.fft.rfft2(
        jnp.zeros((height, width), kernel.dtype).at[rows[:, None], columns[None, :]].add(kernel)
    )


def kernel_reach(shape: tuple[int, ...]) -> tuple[tuple[int, int], tuple[int, int]]:
    """How many pixels (before, after) a blurred pixel draws on, along each axis."""
    return ((shape[0] - 1) // 2, shape[0] // 2), ((shape[1] - 1) // 2, shape[1] // 2)


def square_kernel(kernel: Float[AnyArray, "h w"], radius: int) -> Float[AnyArray, "side side"]:
    """The same convolution, padded or cropped to reach `radius` pixels each way."""
    window = tuple(slice(side // 2 + 1, side // 2 + 2 * radius + 2) for side in kernel.shape)
    return namespace(kernel).pad(kernel, radius + 1)[window]
