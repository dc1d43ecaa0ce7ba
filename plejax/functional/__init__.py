"""The tasks as pure JAX functions, for `jit`, `vmap` and `grad`. Each call learns one mixture."""

from plejax.functional.tasks import deblur, denoise, inpaint, solve, zoom

__all__ = ["deblur", "denoise", "inpaint", "solve", "zoom"]
