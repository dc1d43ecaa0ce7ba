"""Priors, estimators and selection rules of the caller's own."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from oracle import on_device
from scipy import ndimage

from plejax import core
from plejax.core import Identity, Mask, Subsample
from plejax.core.selection import reads_log_dets
from plejax.solvers import MapEM, Splitting, estimate, map_em, plug_and_play

_rng = np.random.default_rng(4)
ROWS, COLUMNS, _ = np.indices((8, 8, 1))
RANDOM, GRID = _rng.random(ROWS.shape) < 0.7, (ROWS % 2 == 0) & (COLUMNS % 2 == 0)
VALUES = 2 * _rng.normal(size=ROWS.shape)
IMAGE = jnp.asarray(VALUES)
MASKS = {"periodic": (Mask(GRID, (2, 2)), GRID), "random": (Mask(RANDOM), RANDOM)}


def _ridge(weight, noisy, level):
    """The proximal map of level^2 R, for R(f) = weight |f|^2 / 2."""
    return noisy / (1 + weight * level**2)


def test_a_proximal_denoiser_gives_the_minimiser_and_its_weights_are_traced(compilations):
    settings = Splitting(rounds=40, first_noise=1.0, last_noise=1.0, coupling=2.0, momentum=0.0, feedback=1.0)

    def solve(weight):
        return plug_and_play(IMAGE, Mask(RANDOM), Partial(_ridge, weight), 0.5, IMAGE, settings)

    assert_allclose(solve(1.0), RANDOM * VALUES / (1 + 0.25 * 2.0), atol=1e-4)
    compilations.clear()
    assert_allclose(solve(3.0), RANDOM * VALUES / (1 + 0.25 * 6.0), atol=1e-4)
    assert not compilations
    slope = jax.grad(lambda weight: solve(weight).sum())(1.0)
    assert_allclose(slope, -0.5 * VALUES[RANDOM].sum() / 1.5**2, rtol=1e-3)


def test_an_image_of_integers_is_restored_in_floats():
    counts = np.arange(64, dtype=np.uint8).reshape(8, 8, 1)
    first, second = (
        plug_and_play(image, Identity(), Partial(_ridge, 0.01), 5.0, image)
        for image in (counts, 1.0 * counts)
    )
    assert_allclose(first, second)


def test_a_numpy_denoiser_runs_through_a_callback():
    def on_host(noisy, level):
        return jax.pure_callback(
            lambda image: ndimage.uniform_filter(image, (3, 1, 1), mode="wrap"), noisy, noisy
        )

    def in_jax(noisy, level):
        return (jnp.roll(noisy, 1, 0) + noisy + jnp.roll(noisy, -1, 0)) / 3

    first, second = (plug_and_play(VALUES, Identity(), prior, 5.0, VALUES) for prior in (on_host, in_jax))
    assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize("log_det_weight", [0, 2])
@pytest.mark.parametrize(("operator", "known"), MASKS.values(), ids=MASKS)
def test_a_rule_sets_the_penalties_on_every_path(operator, known, log_det_weight, rng):
    mixture, offsets = oracle.random_mixture(rng, 3, 9), np.array([1.0, 0.0, 0.5])

    def rule(mixture, log_dets):
        return jnp.asarray(offsets) + (log_det_weight * log_dets if log_det_weight else 0)

    expected = []
    for _, y, matrix in oracle.patch_problems(VALUES, known, 3):
        residuals = y - mixture.means @ matrix.T
        covariances = matrix @ mixture.covariances @ matrix.T + 0.25 * np.eye(len(y))
        distances = np.einsum("ki,kij,kj->k", residuals, np.linalg.inv(covariances), residuals)
        expected.append(np.argmin(distances + offsets + log_det_weight * np.linalg.slogdet(covariances)[1]))
    solution = map_em(IMAGE, operator, on_device(mixture), 0.5, MapEM(iterations=1, rule=rule))
    assert len(set(expected)) > 1
    assert solution.labels[1:-1, 1:-1].ravel().tolist() == expected


def test_only_rules_that_read_log_dets_leave_the_fast_path(rng):
    mixture = on_device(oracle.random_mixture(rng, 3, 4))
    rules = (
        "paper",
        lambda mixture, log_dets: core.penalties(mixture, log_dets, "paper") / 2,
        "marginal",
        lambda mixture, log_dets: log_dets,
    )
    assert [reads_log_dets(rule, mixture) for rule in rules] == [False, False, True, True]


def test_a_rule_sees_one_row_at_a_time_and_never_selects_padding(rng):
    mixture = on_device(oracle.random_mixture(rng, 3, 4))._replace(weights=jnp.array([0.5, 0.5, 0.0]))
    found = core.penalties(mixture, jnp.arange(6.0).reshape(2, 3), lambda _, log_dets: log_dets - log_dets[0])
    assert found.tolist() == [[0, 1, np.inf]] * 2


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(("operator", "known"), MASKS.values(), ids=MASKS)
def test_an_estimator_gets_each_patchs_own_problem(operator, known, centred, rng):
    mixture = oracle.random_mixture(rng, 2, 9)

    def first_gaussian(problems, mixture, sigma):
        def solve(matrix, observations):
            gain = core.wiener_filter(mixture.means[0], mixture.covariances[0], matrix, sigma).gain
            return observations @ gain.T

        return problems.map(solve, centred=centred)

    corners, patches = [], []
    for corner, y, matrix in oracle.patch_problems(VALUES, known, 3):
        corners.append(corner)
        patches.append(
            oracle.estimate(y, np.full(9, centred * y.mean()), mixture.covariances[0], matrix, 0.5)
        )
    image = estimate(IMAGE, operator, on_device(mixture), first_gaussian, 0.5)
    assert_allclose(image, oracle.average(patches, corners, VALUES.shape, 3), atol=1e-4)


def test_misuse_is_named(rng):
    mixture = on_device(oracle.random_mixture(rng, 2, 9))
    with pytest.raises(ValueError, match=r"denoiser must keep the shape \(8, 8, 1\)"):
        plug_and_play(IMAGE, Identity(), lambda noisy, level: noisy[..., 0], 1.0, IMAGE)
    with pytest.raises(ValueError, match="one penalty for each of 2 Gaussians"):
        map_em(IMAGE, Identity(), mixture, 1.0, MapEM(rule=lambda mixture, log_dets: log_dets.sum()))
    with pytest.raises(ValueError, match="or a function, not 'lasso'"):
        estimate(IMAGE, Identity(), mixture, "lasso", 1.0)
    with pytest.raises(ValueError, match="an estimator must return a row for each patch"):
        estimate(IMAGE, Identity(), mixture, lambda problems, mixture, sigma: mixture.means, 1.0)
    with pytest.raises(ValueError, match="`solve` must return a row for each patch"):
        estimate(
            IMAGE, Subsample(2), mixture, lambda problems, *_: problems.map(lambda u, y: y @ u[:, :2]), 1.0
        )


@pytest.mark.parametrize("operator", [operator for operator, _ in MASKS.values()], ids=MASKS)
def test_a_rule_that_gives_nan_is_a_failure(operator, rng):
    mixture = on_device(oracle.random_mixture(rng, 2, 9))
    settings = MapEM(iterations=1, rule=lambda mixture, log_dets: mixture.weights * jnp.nan)
    assert not map_em(IMAGE, operator, mixture, 1.0, settings).ok
