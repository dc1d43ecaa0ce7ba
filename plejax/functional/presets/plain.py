"""The loops with every optional part switched off. A stage names only those that earn something."""

import functools
import math
from typing import Any

from plejax.solvers import Refinement, Splitting

_OFF: dict[str, Any] = {
    "momentum": 0.0,
    "select_from": 1.0,
    "learn_from": 0.0,
    "window": math.inf,
    "trust": 0.0,
}
mixture = functools.partial(Splitting, adaptation=0.0, emphasis=0.0, selection_noise=1.0, **_OFF)
groups = functools.partial(Refinement, **_OFF)
