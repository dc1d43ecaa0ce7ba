"""Any linear problem, through both doors. Most are one dense matrix, so that they share their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from skimage import data

import plejax
from experiments.harness import scans
from experiments.harness.protocol import psnr
from plejax import core, functional

CLEAN = data.camera()[130:154, 230:254].astype(float)
ROWS = np.linalg.qr(np.random.default_rng(1).normal(size=(CLEAN.size, CLEAN.size // 2)))[0].T
OBSERVED = ROWS @ CLEAN.ravel()
FAST = {"preset": "fast"}


def times(matrix):
    return lambda image: jnp.asarray(matrix, float) @ image.ravel()


def solved(matrix=ROWS, observed=OBSERVED, **keywords):
    return plejax.solve(observed, times(matrix), CLEAN.shape, **FAST, **keywords)


def test_it_fits_the_data_and_beats_least_squares_by_far():
    steps = []
    result = solved(full_output=True, progress=lambda *step: steps.append(step))
    assert result.sigma == 0
    assert steps == [(1, 2), (2, 2)]
    assert np.std(ROWS @ result.image.ravel() - OBSERVED) < 0.2
    least_squares = CLEAN.mean() + ROWS.T @ ROWS @ (CLEAN - CLEAN.mean()).ravel()
    assert psnr(CLEAN, result.image) > psnr(CLEAN, least_squares.reshape(CLEAN.shape)) + 10


@pytest.mark.parametrize(("gain", "unit"), [(1e-9, 1), (1e9, 1e-30), (-3, 1e40)])
def test_the_scales_of_the_operator_and_the_image_do_not_matter(gain, unit, compilations):
    expected = solved()
    compilations.clear()
    assert psnr(expected, solved(gain * ROWS, gain * unit * OBSERVED) / unit) > 45
    assert not compilations


def test_rows_of_any_norm_count_alike(rng):
    gains = 10 ** rng.uniform(-4, 4, len(ROWS))
    assert psnr(CLEAN, solved(gains[:, None] * ROWS, gains * OBSERVED)) > psnr(CLEAN, solved()) - 1


def test_missing_measurements_are_as_rows_of_zeros(rng):
    lost = rng.random(len(ROWS)) < 0.3
    expected = solved(ROWS * ~lost[:, None])
    assert psnr(expected, solved(observed=np.where(lost, np.nan, OBSERVED))) > 40
    assert psnr(expected, solved(observed=np.ma.masked_array(OBSERVED + 1e9 * lost, lost))) > 40


def test_noise_is_measured_where_the_measurements_are_redundant(rng):
    twice = np.tile(ROWS[::2], (2, 1))
    assert solved(twice, rng.normal(twice @ CLEAN.ravel(), 7), full_output=True).sigma == pytest.approx(
        7, 0.2
    )


def test_heavy_noise_is_removed_and_not_learned(rng):
    noisy, identity = rng.normal(CLEAN, 25), np.eye(CLEAN.size)
    result = solved(identity, noisy.ravel(), sigma=25)
    assert psnr(CLEAN, result) > psnr(CLEAN, noisy) + 4.5


@pytest.mark.slow
def test_noisy_gradients_keep_the_images_broad_shapes(rng):
    def gradients(image):
        return image[1:] - image[:-1], image[:, 1:] - image[:, :-1]

    clean = data.camera()[::8, ::8].astype(float)
    observed = [rng.normal(part, 5) for part in gradients(clean)]
    assert np.std(plejax.solve(observed, gradients, clean.shape, sigma=5, **FAST) - clean) < 10
    with pytest.raises(ValueError, match="the operator gives"):
        plejax.solve(observed[::-1], gradients, clean.shape)


def test_data_that_fit_no_image_are_warned_of(rng):
    with pytest.warns(plejax.InputWarning, match="fits no image"):
        solved(np.tile(ROWS[::2], (2, 1)), rng.normal(size=len(ROWS)))


def test_a_function_that_reads_a_changed_variable_is_traced_again():
    def measure(image):
        return jnp.asarray(matrix, float) @ image.ravel()

    for matrix in (ROWS, ROWS[::-1]):
        assert psnr(CLEAN, plejax.solve(matrix @ CLEAN.ravel(), measure, CLEAN.shape, **FAST)) > 28


@pytest.mark.slow
def test_a_complex_scipy_operator_gives_a_complex_image(rng):
    image = CLEAN * np.exp(1j * np.linspace(0, 2, 24))[None]
    matrix = ROWS * np.exp(1j * rng.uniform(0, 7, (1, CLEAN.size)))
    operator = LinearOperator(matrix.shape, lambda x: matrix @ x, lambda y: matrix.conj().T @ y)
    result = plejax.solve(matrix @ image.ravel(), operator, image.shape, dtype=complex, sigma=0, **FAST)
    assert np.abs(result - image).std() < 0.1 * CLEAN.std()


@pytest.mark.slow
def test_a_volume_is_found_from_a_stack_with_complex_measurements(rng):
    volume = np.stack([CLEAN[t : t + 12, :12] for t in range(8)])[..., None]
    parts = core.Fourier(rng.random((8, 12, 12)) < 0.15), core.Mask(rng.random(volume.shape) < 0.2)
    observed = tuple(part(jnp.asarray(volume)) for part in parts)
    result = functional.solve(observed, core.Stack(parts), shape=volume.shape, **FAST)
    assert np.std(result - volume) < 0.1 * volume.std()


@pytest.mark.slow
def test_it_is_differentiated_through_a_closure_under_jit_and_vmap():
    def mean_brightness(gain):
        return functional.solve(OBSERVED, times(gain * ROWS), shape=CLEAN.shape, **FAST).mean()

    with jax.numpy_dtype_promotion("strict"):
        means, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean_brightness)))(gains := jnp.array([1.0, 2.0]))
    assert_allclose(means, CLEAN.mean() / gains, rtol=0.01)
    assert_allclose(slopes, -CLEAN.mean() / gains**2, rtol=0.02)


def test_radial_samples_cover_the_share_that_is_asked_for():
    assert 0.2 <= scans.spokes((64, 48), 0.2).mean() < 0.25


@pytest.mark.parametrize(
    ("operator", "keywords", "kind", "message"),
    [
        (lambda image: times(ROWS)(image) + 5, {}, ValueError, "not linear"),
        (lambda image: times(ROWS)(abs(image)), {}, ValueError, "not linear"),
        (lambda image: ROWS @ np.ravel(np.asarray(image)), {}, TypeError, "SciPy LinearOperator"),
        (times(0 * ROWS), {}, ValueError, "nothing is measured"),
        (times(ROWS[1:]), {}, ValueError, "but the operator gives"),
        (times(ROWS), {"shape": None}, ValueError, "shape="),
        (times(ROWS), {"sigma": -1}, ValueError, "sigma"),
        (times(ROWS), {"preset": "paper"}, ValueError, "another preset"),
        (sparse.eye(5), {}, ValueError, "288 values"),
        (LinearOperator(ROWS.shape, ROWS.dot), {}, ValueError, "needs an rmatvec"),
        (LinearOperator(ROWS.shape, ROWS.dot, (2 * ROWS.T).dot), {}, ValueError, "not the adjoint"),
        ("radon", {}, TypeError, "linear function"),
    ],
)
def test_bad_arguments_are_named(operator, keywords, kind, message):
    with pytest.raises(kind, match=message):
        plejax.solve(OBSERVED, operator, **{"shape": CLEAN.shape} | keywords)
