"""Stripes are found and removed, and a scene's own lines are not."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import fft, ndimage, optimize
from skimage import data

import plejax
from experiments.benchmarks.diagnosis.content import chart
from plejax.measure.stripes import dense, evidence, find_stripes, shadows
from plejax.measure.stripes.stuck import find_stuck_lines
from plejax.spec.stripes import LineResponses, Stripes, knot_weights

SIDE = 192
CAMERA = data.camera()[40:424:2, 80:464:2, None].astype(float)
COLUMNS = np.arange(SIDE)[None, :, None]
ROWS = COLUMNS.swapaxes(0, 1)


def find(values):
    return find_stripes(values, np.zeros(values.shape, bool))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def decibels(clean, striped, restored):
    return 10 * np.log10(np.mean((striped - clean) ** 2) / np.mean((restored - clean) ** 2))


def jpeg(values, quality):
    file = io.BytesIO()
    Image.fromarray(values.squeeze().astype(np.uint8)).save(file, "JPEG", quality=quality)
    return np.atleast_3d(Image.open(file))


def barcode(module):
    widths = np.random.default_rng(0).integers(1, 5, SIDE)
    return 25.0 + 200 * np.repeat(np.arange(SIDE) % 2, module * widths)[COLUMNS + 0 * ROWS]


OFFSETS = 8 * normal(1, SIDE, 1)
STRIPED = {
    "columns": CAMERA + OFFSETS,
    "rows": CAMERA + OFFSETS.swapaxes(0, 1),
    "both": CAMERA + OFFSETS + 8 * normal(SIDE, 1, 1, seed=1),
    "gains": CAMERA * (1 + OFFSETS / 100),
    "part of the length": CAMERA + OFFSETS * (ROWS < SIDE // 2),
    "clipped bytes": (CAMERA + OFFSETS).round().clip(0, 255).astype(np.uint8),
}
UNSTRIPED = {
    "photograph": CAMERA,
    "jpeg": jpeg(CAMERA, 10),
    "brick": data.brick()[:SIDE, :SIDE, None],
    "print": data.page()[..., None],
    "letterbox": jpeg(np.where(abs(ROWS - 96) > 69, 0, CAMERA), 50),
    "fence": np.where(COLUMNS % 3, CAMERA, 220),
    "posts": np.where(np.isin(COLUMNS // 4, [3, 8, 10, 19, 26, 29, 41]) & (ROWS > 70), 30, CAMERA),
    "shadow of a fence": np.where((COLUMNS % 20 < 4) & (ROWS > 70), CAMERA / 2, CAMERA),
    "wire": np.where(COLUMNS == 70, 30, CAMERA),
    "grid": np.where((COLUMNS % 24 == 9) | (ROWS % 24 == 9), 255.0, 230),
    "fine barcode": barcode(1),
    "barcode": barcode(3),
    "fringes": 120 + 70 * np.sin(2.1 * COLUMNS + 0 * ROWS),
    "emission lines": sum(30 * k * (abs(COLUMNS - k * k) < 3) for k in range(3, 14)) + 0.0 * ROWS,
    "constant": np.zeros((SIDE, SIDE, 1)),
}


@pytest.mark.parametrize("kind", STRIPED)
def test_stripes_are_removed(kind):
    striped = STRIPED[kind]
    assert decibels(CAMERA, striped, find(striped).remove(striped)) > 8


@pytest.mark.parametrize("sigma", [0, 10])
@pytest.mark.parametrize("kind", UNSTRIPED)
def test_a_scene_keeps_its_own_lines(kind, sigma):
    picture = UNSTRIPED[kind]
    assert find(picture + sigma * normal(*picture.shape) if sigma else picture) is None


def test_each_channel_has_its_own_stripes_under_noise_and_impulses():
    noisy = data.astronaut()[:384:2, :384:2] + 5 * normal(SIDE, SIDE, 3)
    noisy[normal(SIDE, SIDE, 3, seed=1) > 2.3] = 1000
    striped = noisy + 8 * normal(1, SIDE, 3, seed=2)
    assert decibels(noisy, striped, find(striped).remove(striped)) > 6


def test_bad_lines_are_corrected_where_they_clip_too_and_the_rest_is_untouched():
    clean = 130 + 110 * np.sin(ROWS / 17 + np.sin(COLUMNS / 30)) + normal(SIDE, SIDE, 1)
    striped = clean.copy()
    striped[:, 50] = np.maximum(1.8 * clean[:, 50] - 90, 0)
    striped[:, 120] += 12
    stripes = find(striped)
    restored = stripes.remove(striped)
    assert str(stripes).startswith("stripes along 2 columns, of about")
    np.testing.assert_allclose(stripes.responses[0].gains[:, 0], [1.8, 1], atol=0.02)
    np.testing.assert_array_equal(np.flatnonzero((restored != striped).any(axis=(0, 2))), [50, 120])
    assert np.abs(restored - clean).max() < 5


@pytest.mark.parametrize("seed", [5, 11, 24])
def test_a_compressed_chart_keeps_its_grid(seed):
    assert find(jpeg(chart(np.random.default_rng(seed)).light, 75)) is None


@pytest.mark.parametrize("turns", range(4))
def test_a_light_sheets_shadows_are_removed_from_any_side(turns):
    field = ndimage.gaussian_filter(normal(SIDE, SIDE, 2), (7, 7, 0))
    clean = 100 * np.exp(field / field.std() / 3) + 2 * normal(SIDE, SIDE, 2, seed=1)
    shaded = clean.copy()
    for column, width, onset in [
        (20, 2, 40),
        (47, 3, 90),
        (66, 1.5, 20),
        (110, 4, 60),
        (141, 2, 100),
        (170, 3, 30),
    ]:
        shaded *= 1 - 0.4 * np.exp(-(((COLUMNS - column) / width) ** 2) / 2) * (onset < ROWS)
    missing = normal(SIDE, SIDE, 2, seed=2) > 2
    clean, shaded, missing = (np.rot90(array, turns) for array in (clean, shaded, missing))
    stripes = find_stripes(np.where(missing, 1e9, shaded), missing)
    assert str(stripes).startswith("shadows along")
    restored = stripes.remove(shaded)
    assert decibels(clean, shaded, restored) > 8
    np.testing.assert_array_equal(np.rot90(restored - shaded, -turns)[:, 80:90], 0)


def test_a_shadows_gains_are_the_linear_programs():
    logs, shaded = normal(5, 8) / 10, np.isin(np.arange(8), [2, 3, 4])
    logs[2:, 3] -= 1
    basis = np.eye(40).reshape(5, 8, 40)[..., np.tile(shaded, 5)]
    parts = (
        np.diff(basis, axis=1),
        shadows._VARIATION_WEIGHT * np.diff(basis, axis=0),
        shadows._DEPTH_WEIGHT * basis,
    )
    matrix = np.concatenate([part.reshape(-1, 15) for part in parts])
    targets, slack = np.r_[np.diff(logs).ravel(), np.zeros(72)], np.eye(len(matrix))
    bounds = [(None, None)] * 15 + [(0, None)] * 214
    best = optimize.linprog(
        np.arange(229) >= 15, A_eq=np.c_[matrix, slack, -slack], b_eq=targets, bounds=bounds
    )
    cost = np.abs(matrix @ shadows.log_gains(logs, shaded)[:, shaded].ravel() - targets).sum()
    assert cost == pytest.approx(best.fun, rel=0.02)


def test_dead_and_hot_lines_are_defects():
    picture, stuck = (CAMERA + 5 * normal(SIDE, SIDE, 1)).clip(0, 255)[:96, :96, 0], np.zeros((96, 96), bool)
    for line, value in ((np.s_[:, 30:32], 0), (np.s_[:, 70], 255), (np.s_[50], 255)):
        picture[line], stuck[line] = value, True
    damage = plejax.diagnose(picture)
    assert damage.defects[stuck].all()
    assert damage.defects[~stuck].mean() < 0.001
    assert damage.noise.sigma(128) == pytest.approx(5, rel=0.15)
    volume = np.stack([picture, CAMERA[:96, :96, 0]])[..., None]
    np.testing.assert_array_equal(find_stuck_lines(volume, volume < 0)[..., 0], [stuck, 0 * stuck])


NOT_STUCK = {
    "white fence": np.where(COLUMNS % 30 == 7, 255, CAMERA),
    "bar": np.where(abs(COLUMNS - 90) < 4, 0, CAMERA),
    "frame": np.pad(CAMERA, ((1, 1), (1, 1), (0, 0))),
    "gray wire": np.where(COLUMNS == 70, 90, CAMERA),
    "burnt out": (3 * CAMERA).clip(max=255),
    "rule": np.where(ROWS + 0 * COLUMNS == 50, 0, 255),
}


@pytest.mark.parametrize("kind", NOT_STUCK)
def test_a_scenes_constant_lines_are_not_stuck(kind):
    assert find_stuck_lines(NOT_STUCK[kind], NOT_STUCK[kind] < 0) is None


def test_missing_values_are_ignored():
    striped = STRIPED["columns"]
    missing = (normal(SIDE, SIDE, 1) > 0.8) | (COLUMNS == 40) | (ROWS < 30)
    expected = find_stripes(striped, missing).remove(striped, missing)[~missing]
    spoilt = np.where(missing, np.resize([np.nan, np.inf, -1e30, 0, 77], striped.shape), striped)
    np.testing.assert_array_equal(find_stripes(spoilt, missing).remove(spoilt, missing)[~missing], expected)
    assert decibels(CAMERA[~missing], striped[~missing], expected) > 8


def test_a_steady_slope_is_not_taken_for_stripes():
    ramp = 2.0 * COLUMNS + normal(SIDE, SIDE, 1, seed=1)
    assert decibels(ramp, ramp + OFFSETS, find(ramp + OFFSETS).remove(ramp + OFFSETS)) > 12


def test_too_little_to_judge():
    assert find(STRIPED["columns"][:8]) is None
    assert find_stripes(STRIPED["columns"], np.ones((SIDE, SIDE, 1), bool)) is None


def test_units_do_not_matter():
    striped = STRIPED["columns"]
    stripes, scaled = find(striped), 1e-9 * striped - 3e-7
    np.testing.assert_allclose(1e9 * (find(scaled).remove(scaled) + 3e-7), stripes.remove(striped), atol=1e-3)
    assert str(stripes).startswith("stripes along the columns, of about ")
    assert stripes.responses[0].size == pytest.approx(OFFSETS.std(), rel=0.1)


def test_removal_inverts_the_model():
    clean, offsets, gains = normal(9, 21, 2), normal(3, 2, 2, seed=1), 1 + normal(2, 2, seed=2) / 10
    striped = clean.copy()
    for line, channel in np.ndindex(2, 2):
        drift = np.interp(np.arange(21), [0, 10, 20], offsets[:, line, channel])
        striped[4 * line, :, channel] = gains[line, channel] * clean[4 * line, :, channel] + drift
    limits = np.array([[-np.inf] * 2, [np.inf] * 2])
    stripes = Stripes(clean.shape, (LineResponses(1, np.array([0, 4]), offsets, gains, limits, 1.0),))
    np.testing.assert_allclose(stripes.remove(striped), clean, atol=1e-12)
    np.testing.assert_array_equal(knot_weights(np.arange(5), 5, 1), 1)
    with pytest.raises(ValueError, match="shape"):
        stripes.remove(striped[1:])


def test_the_sine_transform_diagonalises_the_steps_of_white_stripes():
    transformed = fft.dst(np.diff(np.eye(12), axis=0), 1, axis=0, norm="ortho")
    expected = np.diag(evidence.spectral_terms(11)[:, 0])
    np.testing.assert_allclose(transformed @ transformed.T, expected, atol=1e-12)


def test_the_spectrum_is_the_likeliest():
    terms = evidence.spectral_terms(300)
    power = terms @ [4, 1, 0.01] * normal(300) ** 2

    def cost(logs):
        return np.sum(np.log(terms @ np.exp(logs)) + power / (terms @ np.exp(logs))) / 2

    best = optimize.minimize(cost, np.log([4, 1, 0.01]), method="Nelder-Mead")
    assert evidence.fit_spectrum(power, terms, np.zeros(300))[1] == pytest.approx(-best.fun, abs=0.01)


def test_the_posterior_is_that_of_dense_algebra():
    count, roots, scores = 60, normal(2, 3, 3), normal(59, 3, seed=1)
    information, precision = roots @ roots.swapaxes(1, 2) + np.eye(3)
    differences = np.kron(np.diff(np.eye(count), axis=0), np.eye(3))
    system = differences.T @ np.kron(np.eye(count - 1), information) @ differences
    covariance = np.linalg.inv(system + np.kron(np.eye(count), precision))
    mean = dense.posterior_mean(np.tile(information, (count - 1, 1, 1)), scores, precision)
    np.testing.assert_allclose(mean.ravel(), covariance @ differences.T @ scores.ravel(), atol=1e-10)
    middle = differences[90:93]
    np.testing.assert_allclose(dense.uncertainty(information, precision), middle @ covariance @ middle.T / 2)
