"""Wiener filters, selection and the M-step against the paper's equations in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import on_device

from plejax import core

_filters, _apply, _energies = map(jax.jit, (core.wiener_filters, core.apply_filters, core.energies))
_penalties = jax.jit(core.penalties, static_argnums=2)


@pytest.mark.parametrize("rows", [None, 4, 7])
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-3, 1.0, 1e3]))
def test_filters_and_energies(rows, seed, scale):
    rng, sigma = np.random.default_rng(seed), 0.5 * scale
    mixture = oracle.random_mixture(rng, 3, 9, scale)
    matrix = np.eye(9) if rows is None else rng.normal(size=(rows, 9))
    observations, labels = scale * rng.normal(size=(5, len(matrix))), rng.integers(3, size=5)
    filters = _filters(on_device(mixture), rows and jnp.asarray(matrix), sigma)
    assert_allclose(filters.gain, [oracle.gain(c, matrix, sigma) for c in mixture.covariances], atol=2e-4)
    expected = [
        oracle.estimate(y, mixture.means[k], mixture.covariances[k], matrix, sigma)
        for y, k in zip(observations, labels, strict=True)
    ]
    assert_allclose(_apply(filters, *on_device((observations, labels))), expected, atol=1e-3 * scale)
    for rule in ("paper", "marginal"):
        energy = _energies(
            filters, _penalties(on_device(mixture), filters.log_det, rule), jnp.asarray(observations)
        )
        expected = np.array([oracle.energies(y, mixture, matrix, sigma, rule) for y in observations])
        assert_allclose(energy, expected, atol=5e-3, rtol=2e-4)
        assert_array_equal(core.select(energy), expected.argmin(axis=1))


def test_many_patches_are_scored_and_filtered_in_their_own_order(rng):
    mixture, observations = oracle.random_mixture(rng, 3, 4), rng.normal(size=(700, 4))
    filters = _filters(on_device(mixture), None, 1.0)
    labels = core.select(
        _energies(
            filters, _penalties(on_device(mixture), filters.log_det, "paper"), jnp.asarray(observations)
        )
    )
    assert_array_equal(labels, [np.argmin(oracle.energies(y, mixture, np.eye(4), 1.0)) for y in observations])
    expected = [
        oracle.estimate(y, mixture.means[k], mixture.covariances[k], np.eye(4), 1.0)
        for y, k in zip(observations, np.asarray(labels), strict=True)
    ]
    assert_allclose(_apply(filters, jnp.asarray(observations), labels), expected, atol=1e-4)


def test_ties_go_to_the_first_gaussian():
    assert core.select(jnp.array([[2.0, 1.0, 1.0]])).tolist() == [1]


def test_m_step_is_the_empirical_estimate_and_an_empty_cluster_keeps_its_gaussian(rng):
    prior, patches = oracle.random_mixture(rng, 4, 5), 1000 + rng.normal(size=(400, 5))
    labels = rng.choice([-1, 0, 1, 3], 400)
    learned = core.m_step(*on_device((patches, labels, prior)), epsilon=0.3)
    for field, expected in zip(learned, oracle.m_step(patches, labels, prior, 0.3), strict=True):
        assert_allclose(field, expected, atol=1e-3)


def test_shrinkage_counts_the_prior_as_so_many_patches(rng):
    prior, patches = oracle.random_mixture(rng, 1, 3), rng.normal(size=(30, 3))
    learned = core.m_step(*on_device((patches, np.zeros(30, int), prior)), shrinkage=10.0, learn_means=False)
    residuals = patches - prior.means
    assert_allclose(
        learned.covariances[0], (residuals.T @ residuals + 10 * prior.covariances[0]) / 40, atol=1e-5
    )
    assert_allclose(learned.means, prior.means, atol=1e-6)
