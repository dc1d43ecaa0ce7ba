"""The large compiled stages, and a way to keep them traced from one process to the next."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# If there is one, the last of these is called in a stage's place, with the jitted stage and its arguments.
runners: list[Callable[..., Any]] = []


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for a function that takes long to trace."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return runners[-1](jitted, *arguments) if runners else jitted(*arguments)

    return call
