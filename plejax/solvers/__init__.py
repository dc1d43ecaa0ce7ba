"""The compiled loops. Each works under `jit` and `vmap`, on JAX arrays with channels last."""

from plejax.solvers.estimators import ESTIMATORS, estimate
from plejax.solvers.exact import MapEM, map_em
from plejax.solvers.hierarchical import hierarchical_em
from plejax.solvers.pursuit import lasso, omp, proximal_gradient
from plejax.solvers.solution import Solution
from plejax.solvers.splitting import Refinement, Splitting, refine, split

__all__ = [
    "ESTIMATORS",
    "MapEM",
    "Refinement",
    "Solution",
    "Splitting",
    "estimate",
    "hierarchical_em",
    "lasso",
    "map_em",
    "omp",
    "proximal_gradient",
    "refine",
    "split",
]
