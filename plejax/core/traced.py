"""A plain linear function as an `Operator`."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from plejax.core.operators import Operator, as_vector, static


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function, which equals any other that computes the same from its arguments."""

    run: Callable[..., Any] = dataclasses.field(compare=False)
    identity: Hashable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced(Operator):
    """A function of images of one shape. The arrays that it closes over are the pytree's leaves.

    So they may be traced themselves, and another closure of the same code compiles nothing.
    """

    arrays: list[Any]
    program: _Program = static()

    @classmethod
    def of(cls, function: Callable[[Array], Any], image: jax.ShapeDtypeStruct) -> "Traced":
        """Trace a function that returns an array, or several, which are then joined by `as_vector`."""
        # JAX remembers the trace of a function that it has seen, even if the variables it reads have changed.
        traced = jax.make_jaxpr(lambda image: function(image))(image)
        jaxpr = traced.jaxpr

        def run(arrays: list[Any], image: Array) -> Array:
            results = jax.core.eval_jaxpr(jaxpr, arrays, image)
            return results[0] if len(results) == 1 else as_vector(results)

        shapes = [jax.ShapeDtypeStruct(array.aval.shape, array.aval.dtype) for array in jaxpr.constvars]
        text = jax.jit(run).lower(shapes, image).as_text()
        # The text does not say which Python function a callback calls.
        identity = run if "callback" in text else hashlib.sha256(text.encode()).digest()
        return cls(list(traced.consts), _Program(run, identity))

    def __call__(self, image: Inexact[Array, "*S C"]) -> Inexact[Array, "..."]:
        return self.program.run(self.arrays, image)

    def adjoint(self, observed: Inexact[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "*S C"]:
        # A gradient can be taken of more functions than can be transposed, such as those with callbacks.
        return jax.vjp(self, jnp.zeros(shape, observed.real.dtype))[1](observed.conj())[0]
