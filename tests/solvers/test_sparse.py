import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracle
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, orthogonal_mp

from plejax.core import Subsample
from plejax.solvers import ESTIMATORS, estimate, lasso, omp, proximal_gradient


@pytest.fixture
def problem(rng):
    return rng.normal(size=(10, 25)) * rng.uniform(0.5, 2, 25), 3 * rng.normal(size=(6, 10))


def _sklearn_lasso(dictionary, y, penalty):
    """Weights move into the dictionary; scikit-learn divides the misfit by twice its length."""
    model = Lasso(1 / (2 * len(y)), fit_intercept=False, tol=1e-10, max_iter=100_000)
    return model.fit(dictionary / penalty, y).coef_ / penalty


def test_lasso_is_optimal_and_agrees_with_scikit_learn(problem, rng):
    (dictionary, observations), penalty = problem, rng.uniform(1, 4, 25)
    codes = np.asarray(lasso(*oracle.on_device((dictionary, observations, penalty)), 4000), float)
    pull = 2 * (observations - codes @ dictionary.T) @ dictionary / penalty
    assert np.abs(pull).max() < 1.01
    assert_allclose(pull[codes != 0], np.sign(codes[codes != 0]), atol=0.01)
    assert_allclose(codes, [_sklearn_lasso(dictionary, y, penalty) for y in observations], atol=5e-3)


def test_proximal_gradient_is_an_optax_transformation():
    target = {"a": jnp.array([3.0, -0.2]), "b": jnp.array([-2.0])}
    optimiser = optax.chain(optax.identity(), proximal_gradient(0.5, 1.0))
    params = jax.tree.map(jnp.zeros_like, target)
    state = optimiser.init(params)
    for _ in range(40):
        updates, state = optimiser.update(jax.tree.map(jnp.subtract, params, target), state, params)
        params = optax.apply_updates(params, updates)
    assert_allclose(jnp.concatenate(jax.tree.leaves(state[1].solution)), [2, 0, -1], atol=1e-4)


def test_omp_agrees_with_scikit_learn_and_stops_at_the_threshold(problem):
    dictionary, observations = problem
    norms = np.linalg.norm(dictionary, axis=0)
    expected = orthogonal_mp(dictionary / norms, observations.T, n_nonzero_coefs=4).T / norms
    assert_allclose(omp(*oracle.on_device(problem), 4), expected, atol=1e-4)
    codes = np.asarray(omp(*oracle.on_device(problem), 10, 2.0))
    correlations = np.abs((observations - codes @ dictionary.T) @ dictionary / norms)
    assert correlations.max() <= 2
    assert correlations[codes != 0].max() < 1e-4
    assert (codes != 0).sum(axis=1).max() < 10


def _code(name, dictionary, y, spread, sigma):
    if name.endswith("omp"):
        norms, code = np.linalg.norm(dictionary, axis=0), np.zeros(dictionary.shape[1])
        for count in range(1, len(y) + 1):
            if np.abs((y - dictionary @ code) @ dictionary / norms).max() > sigma:
                code = orthogonal_mp(dictionary / norms, y, n_nonzero_coefs=count) / norms
        return code, np.count_nonzero(code)
    if name.endswith("l2"):
        code = oracle.gain(np.diag(spread**2), dictionary, sigma) @ y
        return code, np.sum(code**2 / spread**2 + np.log(spread**2))
    spread = spread if "weighted" in name else np.ones_like(spread)
    code = _sklearn_lasso(dictionary, y, sigma**2 / spread)
    return code, np.sum(np.abs(code) / spread + np.log(spread))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_keep_the_code_of_least_energy(name, rng):
    mixture, small = oracle.random_mixture(rng, 2, 16), 3 * rng.normal(size=(3, 3, 1))
    values = np.kron(small, np.array([[1, 0], [0, 0]])[..., None])
    eigenvalues, bases = np.linalg.eigh(mixture.covariances)
    corners, patches = [], []
    for corner, y, matrix in oracle.patch_problems(values, values != 0, 4):
        blocks = list(zip(mixture.means, bases, np.sqrt(eigenvalues), strict=True))
        if name.startswith("global"):
            blocks = [(np.full(16, y.mean()), np.hstack(bases), np.ones(32))]
        tries = []
        for mean, basis, spread in blocks:
            code, cost = _code(name, matrix @ basis, y - matrix @ mean, spread, 0.8)
            tries.append(
                (np.sum((matrix @ (mean + basis @ code) - y) ** 2) + 0.64 * cost, mean + basis @ code)
            )
        corners.append(corner)
        patches.append(min(tries, key=lambda pair: pair[0])[1])
    image = estimate(
        jnp.asarray(small),
        Subsample(2),
        oracle.on_device(mixture),
        name,
        0.8,
        iterations=3000,
        max_observed=4,
    )
    assert_allclose(image, oracle.average(patches, corners, values.shape, 4), atol=0.02)
