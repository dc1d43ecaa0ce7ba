"""The solvers one step at a time, and what each step reports, against float64."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from oracle import on_device
from scipy import ndimage

from plejax import core, solvers
from plejax.core import Convolution, Identity, Mask, Subsample
from plejax.solvers import MapEM, Refinement, Splitting, steps, trace

_rng = np.random.default_rng(3)
KERNEL = _rng.dirichlet(np.ones(9)).reshape(3, 3)
ROWS, COLUMNS, _ = np.indices((10, 10, 1))
ALL, RANDOM, GRID = ROWS >= 0, _rng.random(ROWS.shape) < 0.7, (ROWS % 2 == 0) & (COLUMNS % 2 == 0)
IMAGE = jnp.asarray(2 * _rng.normal(size=ROWS.shape))

# One case for each way in which the E-step finds its energies; the marginal ones have unused slots.
CASES = {
    "shared filters": (Convolution(KERNEL), ALL, KERNEL, "paper"),
    "shared filters, marginal": (Subsample(2), GRID, None, "marginal"),
    "completion": (Mask(RANDOM), RANDOM, None, "paper"),
    "a factor per patch": (Mask(RANDOM) @ Convolution(KERNEL), RANDOM, KERNEL, "paper"),
    "a factor per patch, marginal": (Mask(RANDOM), RANDOM, None, "marginal"),
}


@pytest.mark.parametrize(("operator", "known", "kernel", "rule"), CASES.values(), ids=CASES)
def test_map_em_reports_the_energy_misfit_and_changes_of_the_oracle(operator, known, kernel, rule, rng):
    """The observation holds values under the mask too, which must not count."""
    size, values = 3 if kernel is None else 5, np.asarray(IMAGE, float)
    mixture = oracle.random_mixture(rng, 3, size * size)
    observed, settings = (
        IMAGE[::2, ::2] if known is GRID else IMAGE,
        MapEM(iterations=2, rule=rule, epsilon=0.2),
    )
    solution, info = trace(solvers.map_em, observed, operator, on_device(mixture), 0.5, settings)
    expected, before = [], -1
    for _ in range(2):
        energies, labels = oracle.selection(values, known, mixture, size, 0.5, kernel, rule)
        image, mixture = oracle.map_em(values, known, mixture, size, 0.5, 0.2, 1, kernel, rule)
        expected.append(
            [energies.mean(), oracle.misfit(image, values, known, kernel), np.mean(labels != before)]
        )
        before = labels
    assert_allclose(np.transpose(info), expected, atol=1e-3)
    assert_allclose(solution.image, image, atol=2e-3)


def test_hierarchical_em_reports_its_second_layer(rng):
    first, second = oracle.random_mixture(rng, 2, 25), oracle.random_mixture(rng, 6, 25)
    values, arguments = (
        np.asarray(IMAGE, float),
        (IMAGE, Convolution(KERNEL), *on_device((first, second)), 0.5),
    )
    loop = steps(solvers.hierarchical_em, *arguments, iterations=3, epsilon=0.2)
    assert loop.iterations == 3
    state, before = loop.init(), -1
    for _ in range(2):
        energies, labels = oracle.selection(values, ALL, second, 5, 0.5, KERNEL, families=first)
        state, info = loop.step(state)
        layers = loop.result(state)
        misfit = oracle.misfit(layers[1].image, values, ALL, KERNEL)
        assert_allclose(info, [energies.mean(), misfit, np.mean(labels != before)], atol=1e-3)
        first, second = (jax.tree.map(np.float64, layer.mixture) for layer in layers)
        before = labels


def test_the_papers_energy_falls_without_epsilon(rng):
    mixture, image = (
        on_device(oracle.random_mixture(rng, 2, 4)),
        jnp.asarray(2 * rng.normal(size=(20, 20, 1))),
    )
    _, info = trace(solvers.map_em, image, Identity(), mixture, 0.3, MapEM(epsilon=0.0))
    assert (np.diff(info.energy) < 0).all()


def _shrink(noisy, level):
    return noisy**3 / (noisy**2 + level**2)


def test_splitting_reports_the_energy_and_misfit_of_plain_admm():
    values, impulses = np.asarray(IMAGE, float), np.eye(100).reshape(100, 10, 10)
    matrix = np.array([ndimage.convolve(impulse, KERNEL)[RANDOM[..., 0]] for impulse in impulses]).T
    settings = Splitting(
        rounds=3,
        first_noise=1.0,
        last_noise=0.25,
        coupling=0.7,
        momentum=0.0,
        feedback=1.0,
        data_iterations=40,
    )
    operator = Mask(RANDOM) @ Convolution(KERNEL)
    image, info = trace(solvers.plug_and_play, IMAGE, operator, _shrink, 0.5, IMAGE, settings)
    rounds = oracle.admm(values[RANDOM], matrix, _shrink, 0.5, values.ravel(), [1, 0.5, 0.25], 2, 0.7)
    images, energies = zip(*rounds, strict=True)
    assert_allclose(image.ravel(), images[-1], atol=2e-3)
    assert_allclose(info.energy, energies, rtol=1e-3)
    misfits = [oracle.misfit(x.reshape(values.shape), values, RANDOM, KERNEL) for x in images]
    assert_allclose(info.misfit, misfits, rtol=1e-3)
    assert np.isnan(info.changed).all()


def test_split_compares_label_maps_and_ends_where_the_solver_does(gray):
    image, known = jnp.asarray(gray[:16, :16, None]), np.random.default_rng(0).random((16, 16, 1)) < 0.7
    settings = Splitting(rounds=3, stride=2)
    arguments = image, Mask(known), core.stationary_mixture(4, directions=4), 0.0, image, settings
    loop = steps(solvers.split, *arguments)
    state, before, changes = loop.init(), -1, []
    for _ in range(loop.iterations):
        state, info = loop.step(state)
        solution = loop.result(state)
        assert_allclose(info.changed, np.mean(solution.labels != before), atol=1e-6)
        assert_allclose(info.misfit, oracle.misfit(solution.image, gray[:16, :16, None], known), rtol=1e-4)
        assert 0 < info.energy < np.inf
        before = solution.labels
        changes.append(info.changed)
    assert 0 < changes[-1] < 1
    jax.tree.map(lambda *pair: assert_allclose(*pair, atol=1e-2), solution, solvers.split(*arguments))


def test_refine_has_no_labels_and_blends_only_its_result():
    settings = Refinement(rounds=2, patch_size=3, group_size=5, radius=3, first_noise=2.0, last_noise=1.0)
    plain, info = trace(solvers.refine, IMAGE, Identity(), 1.0, IMAGE, settings)
    blended, same = trace(
        solvers.refine, IMAGE, Identity(), 1.0, IMAGE, dataclasses.replace(settings, blend=0.5)
    )
    assert_allclose(info.misfit[-1], oracle.misfit(plain, np.asarray(IMAGE), ALL), rtol=1e-4)
    assert_allclose(blended, (plain + IMAGE) / 2, atol=1e-5)
    assert_allclose(same, info)
    assert np.isnan(info.changed).all()


def test_steps_beyond_the_last_round_stay_at_the_last_level():
    settings = Splitting(rounds=2, steps=1, first_noise=4.0, last_noise=2.0)
    loop = steps(
        solvers.plug_and_play, IMAGE, Identity(), lambda noisy, s: 0 * noisy + s, 1.0, IMAGE, settings
    )
    state, levels = loop.init(), []
    for _ in range(5):
        state, _ = loop.step(state)
        levels.append(loop.result(state).mean())
    assert_allclose(levels, [4, 2, 2, 2, 2], rtol=1e-6)


def test_further_steps_and_other_numbers_compile_nothing(compilations):
    mixture, other = core.edge_mixture(3, directions=2), IMAGE + 1
    loop = steps(solvers.map_em, IMAGE, Identity(), mixture, 1.0)
    state, _ = loop.step(loop.init())
    compilations.clear()
    loop.step(state)
    loop = steps(solvers.map_em, other, Identity(), mixture, sigma=2.0, settings=MapEM(epsilon=1.0))
    loop.step(loop.init())
    assert not compilations


def test_a_solver_that_is_called_directly_does_not_compute_its_info():
    """Only the misfit blurs the whole image, and it does so by an FFT of the padded size."""
    arguments = IMAGE, Convolution(KERNEL), core.edge_mixture(4, directions=2), 1.0
    traced = jax.jit(lambda *arguments: trace(solvers.map_em, *arguments))
    assert "length = [12, 12]" in traced.lower(*arguments).as_text()
    assert "length = [12, 12]" not in solvers.map_em.lower(*arguments).as_text()


def test_misuse_is_named():
    with pytest.raises(TypeError, match="one of the functions map_em, hierarchical_em"):
        trace(solvers.estimate, IMAGE)
    with pytest.raises(TypeError, match="mixture"):
        steps(solvers.map_em, IMAGE, Identity())
