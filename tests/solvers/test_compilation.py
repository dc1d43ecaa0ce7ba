"""What the compiled programs are like, here and on accelerators that they are only lowered for."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from plejax import core, solvers
from plejax.solvers.blur import fit_blur

MIXTURE = core.stationary_mixture(4, directions=2)
EDGES = core.edge_mixture(4, directions=2)


def _blur(known, kernel):
    return core.Mask(known) @ core.Convolution(kernel)


SOLVERS = {
    "split": lambda y, known, kernel, sigma: (
        solvers.split(
            y, _blur(known, kernel), MIXTURE, sigma, y, solvers.Splitting(rounds=2, first_noise=sigma + 9)
        ).image
    ),
    "refine": lambda y, known, kernel, sigma: solvers.refine(
        y, core.Mask(known), sigma, y, solvers.Refinement(rounds=1, patch_size=4, group_size=6)
    ),
    "map_em, per patch": lambda y, known, kernel, sigma: (
        solvers.map_em(y, core.Mask(known), EDGES, sigma).image
    ),
    "map_em, shared": lambda y, known, kernel, sigma: (
        solvers.map_em(y, core.Convolution(kernel), EDGES, sigma).image
    ),
    "hierarchical_em": lambda y, known, kernel, sigma: (
        solvers.hierarchical_em(y, core.Convolution(kernel), EDGES, core.position_mixture(4, 2, 2), sigma)[
            0
        ].image
    ),
    "l1": lambda y, known, kernel, sigma: solvers.estimate(
        y, core.Subsample(2), EDGES, "block-weighted-l1", sigma
    ),
    "omp": lambda y, known, kernel, sigma: solvers.estimate(y, core.Subsample(2), EDGES, "global-omp", sigma),
    "fit_blur": lambda y, known, kernel, sigma: fit_blur(y.reshape(-1, 16), sigma),
}


def _arguments(seed):
    rng = np.random.default_rng(seed)
    image = jnp.asarray(100 + 20 * rng.normal(size=(12, 12, 1)))
    return image, rng.random((12, 12, 1)) < 0.7, rng.dirichlet(np.ones(9)).reshape(3, 3), 2.0 + seed


@pytest.mark.parametrize("name", ["split", "map_em, per patch", "map_em, shared"])
@pytest.mark.slow
def test_new_numbers_compile_nothing_and_vmap_agrees(name, compilations):
    first, second = _arguments(0), _arguments(1)
    results = [SOLVERS[name](*first)]
    assert compilations
    compilations.clear()
    results.append(SOLVERS[name](*second))
    assert not compilations
    stacked = jax.tree.map(lambda *leaves: jnp.stack(list(map(jnp.asarray, leaves))), first, second)
    assert_allclose(jax.jit(jax.vmap(SOLVERS[name]))(*stacked), results, atol=0.05)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", SOLVERS)
def test_lowering_has_full_precision_and_no_host_round_trip(name, platform):
    program = jax.export.export(jax.jit(SOLVERS[name]), platforms=[platform])(*_arguments(0)).mlir_module()
    program = re.sub(r"loc\(.*", "", program)
    products = [line for line in program.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    assert products
    assert [line for line in products if line.count("HIGHEST") != 2] == []
    assert "stablehlo.while" in program
    assert not re.search(r"callback|lapack|stablehlo\.(send|recv|infeed|outfeed)", program)
