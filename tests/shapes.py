"""The checker behind the jaxtyping annotations while tests run."""

from beartype import beartype


def check(function):
    """Constructors are left alone: JAX rebuilds pytrees with tracers and placeholders in their fields."""
    return function if function.__name__ == "__init__" else beartype(function)
