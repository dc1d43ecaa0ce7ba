"""`jax.jit` for plejax's own programs, with the options under which they compile soonest."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

# In jaxlib 0.10, the older code generator for CPUs takes about half as long, and its code is as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with `_OPTIONS`. Inside a transformation they are left out, since JAX would refuse them."""
    inner = jax.jit(function)
    if not _OPTIONS:
        return inner
    from jax.extend.core import get_opaque_trace_state

    outermost = jax.jit(function, compiler_options=_OPTIONS)
    with jax.core.eval_context():
        untraced = get_opaque_trace_state()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (outermost if get_opaque_trace_state() == untraced else inner)(*arguments)

    return call
