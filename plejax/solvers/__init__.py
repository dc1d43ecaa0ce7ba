"""The compiled loops. Each works under `jit` and `vmap`, on (H, W, C) JAX arrays."""

from plejax.solvers.exact import MapEM, map_em
from plejax.solvers.solution import Solution
from plejax.solvers.splitting import Refinement, Splitting, refine, split

__all__ = ["MapEM", "Refinement", "Solution", "Splitting", "map_em", "refine", "split"]
