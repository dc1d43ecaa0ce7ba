"""MAP-EM, flat and hierarchical, against a loop over the paper's equations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from oracle import on_device

from plejax.core import Convolution, Identity, Mask, Subsample, m_step, stationary_mixture
from plejax.solvers import MapEM, hierarchical_em, map_em
from plejax.solvers.expectation import e_step
from plejax.solvers.sampling import as_sampling

_rng = np.random.default_rng(2)
KERNEL, EVEN = _rng.dirichlet(np.ones(9)).reshape(3, 3), _rng.dirichlet(np.ones(4)).reshape(2, 2)
ROWS, COLUMNS, CHANNELS = np.indices((12, 12, 2))
ALL, RANDOM = ROWS >= 0, _rng.random((12, 12, 2)) < 0.7
GRID, STRIPES = (ROWS % 2 == 0) & (COLUMNS % 2 == 0), (COLUMNS + CHANNELS) % 3 > 0

# The operator; then what it means: known pixels and a kernel; then the selection rule.
CASES = {
    "identity": (Identity(), ALL, None, "paper"),
    "random mask": (Mask(RANDOM), RANDOM, None, "paper"),
    "random mask, marginal": (Mask(RANDOM), RANDOM, None, "marginal"),
    "periodic mask": (Mask(STRIPES, (1, 3)), STRIPES, None, "marginal"),
    "subsampling": (Subsample(2), GRID, None, "paper"),
    "even kernel": (Convolution(EVEN), ALL, np.pad(EVEN, (0, 1)), "paper"),
    "blur and subsampling": (Subsample(2) @ Convolution(KERNEL), GRID, KERNEL, "paper"),
}


@pytest.mark.parametrize(("operator", "known", "kernel", "rule"), CASES.values(), ids=CASES)
def test_map_em_is_the_papers_algorithm(operator, known, kernel, rule, rng):
    size = 3 if kernel is None else 5
    mixture, values = oracle.random_mixture(rng, 3, size * size * 2), 2 * rng.normal(size=known.shape) * known
    observed = values[::2, ::2] if known is GRID else values
    settings = MapEM(iterations=2, rule=rule, epsilon=0.2, max_observed=8 if known is GRID else None)
    solution = map_em(jnp.asarray(observed), operator, on_device(mixture), 0.5, settings)
    image, learned = oracle.map_em(values, known, mixture, size, 0.5, 0.2, 2, kernel, rule)
    assert solution.ok
    assert_allclose(solution.image, image, atol=2e-3)
    for field, expected in zip(solution.mixture, learned, strict=True):
        assert_allclose(field, expected, atol=5e-3)


def test_trust_weights_each_value_by_its_posterior_variance(rng):
    mixture, known = oracle.random_mixture(rng, 3, 9), GRID[..., :1]
    values = 2 * rng.normal(size=known.shape) * known
    corners, observations, matrices = zip(*oracle.patch_problems(values, known, 3), strict=True)
    estimates, weights = [], []
    for y, matrix in zip(observations, matrices, strict=True):
        label = np.argmin(oracle.energies(y, mixture, matrix, 0.5))
        mean, covariance = mixture.means[label], mixture.covariances[label]
        variances = np.diag(np.linalg.inv(matrix.T @ matrix / 0.25 + np.linalg.inv(covariance)))
        estimates.append(oracle.estimate(y, mean, covariance, matrix, 0.5))
        weights.append(variances.reshape(3, 3, 1) ** -1.5)
    settings = MapEM(iterations=1, trust=1.5)
    solution = map_em(jnp.asarray(values[::2, ::2]), Subsample(2), on_device(mixture), 0.5, settings)
    assert_allclose(
        solution.image, oracle.average(estimates, corners, values.shape, 3, 0, weights), atol=2e-3
    )


def test_hierarchical_em_selects_a_family_and_then_a_member(rng):
    first, second = oracle.random_mixture(rng, 2, 25), oracle.random_mixture(rng, 6, 25)
    values = 2 * rng.normal(size=(12, 12, 1))
    directions, positions = hierarchical_em(
        jnp.asarray(values), Convolution(KERNEL), *on_device((first, second)), 0.5, iterations=2, epsilon=0.2
    )
    image, learned = oracle.map_em(values, ALL[..., :1], second, 5, 0.5, 0.2, 2, KERNEL, families=first)
    assert_allclose(positions.image, image, atol=2e-3)
    assert_allclose(positions.mixture.covariances, learned.covariances, atol=5e-3)
    assert (directions.labels == positions.labels // 3).all()


@pytest.mark.parametrize("epsilon", [0.0, 0.1])
def test_no_step_worsens_its_objective(epsilon, rng):
    """The E-step minimises the paper's energy; the M-step, that plus epsilon * trace(Sigma^-1) per patch.

    Only for epsilon = 0 are they one objective, which then falls throughout.
    """
    values, known = 2 * rng.normal(size=(20, 20, 1)), rng.random((20, 20, 1)) < 0.8
    problems = list(oracle.patch_problems(values, known, 2))
    sampling, mixture = (
        as_sampling(jnp.asarray(values), Mask(known)),
        on_device(oracle.random_mixture(rng, 2, 4)),
    )

    def objective(estimates, mixture, epsilon):
        means, covariances = np.asarray(mixture.means, float), np.asarray(mixture.covariances, float)
        return sum(
            oracle.energy(patch, y, means[k], covariances[k], matrix, 0.3)
            + epsilon * np.trace(np.linalg.inv(covariances[k]))
            for (_, y, matrix), patch, k in zip(problems, *map(np.asarray, estimates[:2]), strict=True)
        )

    expect = jax.jit(lambda mixture: e_step(sampling, mixture, 0.3, "paper"))
    maximise = jax.jit(lambda estimates, mixture: m_step(*estimates[:2], mixture, epsilon=epsilon))
    estimates, history = expect(mixture), []
    for _ in range(4):
        before, mixture = mixture, maximise(estimates, mixture)
        assert objective(estimates, mixture, epsilon) <= objective(estimates, before, epsilon) + 1e-3
        previous, estimates = estimates, expect(mixture)
        history.append(objective(estimates, mixture, 0))
        assert history[-1] <= objective(previous, mixture, 0) + 1e-3
    assert epsilon or all(later < earlier for earlier, later in itertools.pairwise(history))


def test_centred_map_em_does_not_depend_on_brightness(gray):
    settings = MapEM(iterations=2, rule="marginal", centred=True, learn_from_average=True, shrinkage=100.0)
    small, mixture = jnp.asarray(gray[::2, ::2, None]), stationary_mixture(6, directions=4)
    dark, bright = (map_em(small + level, Subsample(2), mixture, 2.0, settings).image for level in (0, 512))
    assert_allclose(bright - 512, dark, atol=0.5)


def test_misuse_is_named_and_failure_is_flagged(rng):
    image, mixture = jnp.ones((8, 8, 1)), on_device(oracle.random_mixture(rng, 2, 9))
    with pytest.raises(ValueError, match="does not fit 3x3"):
        map_em(image, Convolution(np.ones((5, 5))), mixture, 1.0)
    with pytest.raises(TypeError, match="`split` takes any operator"):
        map_em(image, Convolution(KERNEL) @ Subsample(2), mixture, 1.0)
    with pytest.raises(ValueError, match="2 channel"):
        map_em(jnp.ones((8, 8, 2)), Identity(), mixture, 1.0)
    assert not map_em(image, Identity(), mixture._replace(covariances=-mixture.covariances), 0.1).ok
