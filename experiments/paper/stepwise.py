"""The paper's algorithm on one region, an iteration at a time, from any start."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from experiments.harness.protocol import Case, Image
from plejax import core, gaussian_kernel, solvers

SIGMA = 3.0
POSITIONS = 12


def as_array(image: Image) -> Float[Array, "H W C"]:
    return jnp.asarray(np.atleast_3d(image), float)


def operator_of(case: Case) -> core.Operator:
    """The degradation of a case, as the solvers take it."""
    if case.missing is not None:
        return core.Mask(~np.atleast_3d(case.missing))
    if case.psf is not None:
        return core.Convolution(case.psf)
    if case.task == "denoise":
        return core.Identity()
    subsample = core.Subsample(case.keywords["factor"])
    return (
        subsample @ core.Convolution(gaussian_kernel(width))
        if (width := case.keywords["blur"])
        else subsample
    )


def most_observed(case: Case, size: int = 8) -> int | None:
    """A bound on the known pixels in a patch of a zoom, which makes its filters smaller."""
    return (-(-size // case.keywords["factor"])) ** 2 if case.task == "zoom" else None


def _results(solver: Callable[..., Any], case: Case, *arguments: Any, **keywords: Any) -> Iterator[Any]:
    """What the solver would return if it stopped after each of its iterations."""
    loop = solvers.steps(solver, as_array(case.observed), operator_of(case), *arguments, **keywords)
    state = loop.init()
    for _ in range(loop.iterations):
        state, _ = loop.step(state)
        yield loop.result(state)


def iterate(case: Case, mixture: core.Mixture, count: int) -> Iterator[solvers.Solution]:
    """The solution after each iteration of MAP-EM."""
    settings = solvers.MapEM(iterations=count, max_observed=most_observed(case))
    return _results(solvers.map_em, case, mixture, case.keywords.get("sigma", SIGMA), settings)


def iterate_layers(case: Case, count: int) -> Iterator[tuple[solvers.Solution, solvers.Solution]]:
    """The direction and position layers after each iteration of hierarchical MAP-EM."""
    layers = core.edge_mixture(12), core.position_mixture(12, positions=POSITIONS)
    return _results(solvers.hierarchical_em, case, *layers, case.keywords["sigma"], iterations=count)


def score(case: Case, clean: Image, image: Float[ArrayLike, "H W 1"]) -> float:
    """PSNR, with noiseless known pixels put back as the front door puts them."""
    estimate = np.array(image)[..., 0]
    if case.missing is not None:
        estimate = np.where(case.missing, estimate, case.observed)
    elif case.task == "zoom":
        estimate[::2, ::2] = case.observed
    return case.score(clean, estimate)
