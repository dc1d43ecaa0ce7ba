"""`jax.jit` for plejax's own programs, with the options under which they compile soonest."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

_OPTIONS = {
    # The older code generator for CPUs takes about half as long, and its code is as fast.
    "xla_cpu_use_fusion_emitters": False,
    # Compiling one program in parallel parts takes half as much work again. Whole programs share the cores.
    "xla_cpu_parallel_codegen_split_count": 1,
}


def quick_jit(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit` with `_OPTIONS`. Inside a transformation they are left out, since JAX would refuse them.

    The result has a jitted function's `trace` method.
    """
    inner = jax.jit(function, static_argnums=static_argnums)
    if not jaxlib.__version__.startswith("0.10."):  # Another version of XLA may not know the options.
        return inner
    from jax.extend.core import get_opaque_trace_state

    outermost = jax.jit(function, static_argnums=static_argnums, compiler_options=_OPTIONS)
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (outermost if get_opaque_trace_state() == untraced else inner)(*arguments)

    call.trace = outermost.trace  # type: ignore[attr-defined]
    return call
