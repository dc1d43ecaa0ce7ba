"""Any iterative solver, one step at a time or with a record of its convergence."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from plejax.core.operators import static
from plejax.solvers.exact import map_em, map_em_steps
from plejax.solvers.hierarchical import hierarchical_em, hierarchical_em_steps
from plejax.solvers.iteration import Info, Steps
from plejax.solvers.priors import as_argument, plug_and_play, plug_and_play_steps
from plejax.solvers.refinement import refine, refine_steps
from plejax.solvers.splitting import split, split_steps

# For each solver, the function that builds its `Steps` from the same arguments.
_BUILDERS: dict[Callable[..., Any], Callable[..., Steps]] = {
    map_em: map_em_steps,
    hierarchical_em: hierarchical_em_steps,
    split: split_steps,
    refine: refine_steps,
    plug_and_play: plug_and_play_steps,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Call:
    """A call of a solver, as a pytree. Its arrays are traced, so another image compiles nothing."""

    arguments: dict[str, Any]
    build: Callable[..., Steps] = static()
    iterations: int | None = static()
    """The solver's `iterations` argument, if it has one. It sets the loop's length, so it must be static."""

    def steps(self) -> Steps:
        fixed = {} if self.iterations is None else {"iterations": self.iterations}
        return self.build(**self.arguments, **fixed)


def _bind(solver: Callable[..., Any], *arguments: Any, **keywords: Any) -> _Call:
    """Match the arguments to the solver's parameters, with its defaults filled in."""
    if solver not in _BUILDERS:
        names = ", ".join(known.__name__ for known in _BUILDERS)
        raise TypeError(f"the solver must be one of the functions {names}, not {solver!r}")
    bound = inspect.signature(solver).bind(*arguments, **keywords)
    bound.apply_defaults()
    iterations = bound.arguments.pop("iterations", None)
    return _Call(as_argument(dict(bound.arguments)), _BUILDERS[solver], iterations)


@jax.jit
def _init(call: _Call) -> Any:
    return call.steps().init()


@jax.jit
def _step(call: _Call, state: Any) -> tuple[Any, Info]:
    return call.steps().step(state)


@jax.jit
def _result(call: _Call, state: Any) -> Any:
    return call.steps().result(state)


@jax.jit
def _trace(call: _Call) -> tuple[Any, Info]:
    loop = call.steps()
    state, info = lax.scan(lambda state, _: loop.step(state), loop.init(), length=loop.iterations)
    return loop.result(state), info


def steps(solver: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Steps:
    """The call `solver(*arguments, **keywords)`, taken apart into compiled functions.

    A step is an E-step and an M-step, or a round of splitting. More than `iterations` steps may be taken;
    splitting then stays at its last noise level.

    Args:
        solver: `map_em`, `hierarchical_em`, `split`, `refine` or `plug_and_play`.
        arguments: The solver's own, and likewise `keywords`.

    Returns:
        An object with `init() -> state`, `step(state) -> (state, info)`, `result(state)`, which is what the
        solver returns if it stops there, and `iterations`, the number of steps that the solver takes. A state
        is a pytree whose fields are internal.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core, solvers
        >>> flat = jnp.full((8, 8, 1), 100.0)
        >>> halve = lambda noisy, level: noisy / 2
        >>> loop = solvers.steps(solvers.plug_and_play, flat, core.Identity(), halve, 1.0, flat)
        >>> state = loop.init()
        >>> for _ in range(loop.iterations):
        ...     state, info = loop.step(state)
        >>> loop.result(state).shape
        (8, 8, 1)
    """
    call = _bind(solver, *arguments, **keywords)
    # Building the steps abstractly checks the arguments and finds the count, and computes nothing.
    (iterations,) = jax.eval_shape(lambda call: jnp.zeros(call.steps().iterations), call).shape
    init, step, result = (functools.partial(function, call) for function in (_init, _step, _result))
    return Steps(init, step, result, iterations)


def trace(solver: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> tuple[Any, Info]:
    """The result of `solver(*arguments, **keywords)`, and an `Info` whose fields hold a value for each step.

    Args:
        solver: `map_em`, `hierarchical_em`, `split`, `refine` or `plug_and_play`.
        arguments: The solver's own, and likewise `keywords`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import core, solvers
        >>> flat = jnp.full((8, 8, 1), 100.0)
        >>> halve = lambda noisy, level: noisy / 2
        >>> image, info = solvers.trace(solvers.plug_and_play, flat, core.Identity(), halve, 1.0, flat)
        >>> image.shape, info.misfit.shape
        ((8, 8, 1), (8,))
    """
    return _trace(_bind(solver, *arguments, **keywords))
