"""The compiled loops. Each works under `jit` and `vmap`, on JAX arrays with channels last."""

from plejax.solvers.estimators import ESTIMATORS, estimate
from plejax.solvers.exact import MapEM, map_em
from plejax.solvers.hierarchical import hierarchical_em
from plejax.solvers.iteration import Info
from plejax.solvers.priors import plug_and_play
from plejax.solvers.pursuit import lasso, omp, proximal_gradient
from plejax.solvers.refinement import Refinement, refine
from plejax.solvers.solution import Solution
from plejax.solvers.splitting import Splitting, split
from plejax.solvers.tracing import steps, trace

__all__ = [
    "ESTIMATORS",
    "Info",
    "MapEM",
    "Refinement",
    "Solution",
    "Splitting",
    "estimate",
    "hierarchical_em",
    "lasso",
    "map_em",
    "omp",
    "plug_and_play",
    "proximal_gradient",
    "refine",
    "split",
    "steps",
    "trace",
]
