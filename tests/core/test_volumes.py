"""The core in three dimensions, against NumPy and SciPy in float64."""

import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy import ndimage

from plejax import core, solvers

PATCH = (2, 3, 4)


@given(st.integers(1, 4), st.integers(0, 11))
def test_patches_are_slices_and_their_grid_covers_the_volume(stride, offset):
    volume = np.random.default_rng(0).normal(size=(5, 7, 9, 2))
    hops = np.ceil(stride * np.array(PATCH) / 4).astype(int)
    corners = core.patch_grid(volume.shape, PATCH, stride, jnp.asarray(offset % hops)).reshape(-1, 3)
    patches = core.extract_patches(jnp.asarray(volume), corners, PATCH)
    expected = sliding_window_view(volume, (*PATCH, 2))[tuple(np.asarray(corners).T)]
    assert_allclose(patches, expected.reshape(len(corners), -1), atol=1e-6)
    window = core.patch_window(PATCH, 2, 1.5)
    assert_allclose(core.average_patches(patches, corners, volume.shape, window, PATCH), volume, atol=1e-5)


def test_groups_are_nearly_the_nearest_neighbours(rng):
    volume = ndimage.gaussian_filter(rng.normal(size=(13, 14, 15)), 1)
    patches, found = sliding_window_view(volume, PATCH), []
    for group in np.asarray(core.match_patches(jnp.asarray(volume[..., None]), PATCH, 4, 15, 8)):
        distances = ((patches - patches[tuple(group[0])]) ** 2).sum(axis=(3, 4, 5))
        found.append(distances[tuple(group.T)] <= np.sort(distances.ravel())[7])
    assert np.mean(found) > 0.9


@pytest.mark.parametrize("border", ["reflect", "wrap"])
def test_convolution_is_scipys(rng, border):
    volume, kernel = rng.normal(size=(5, 6, 7, 2)), rng.random((4, 3, 2))
    expected = ndimage.convolve(volume, kernel[..., None], mode=border)
    assert_allclose(core.Convolution(kernel, border)(jnp.asarray(volume)), expected, atol=1e-4)


def test_the_exact_solver_follows_the_papers_equations(rng):
    mixture, observed = oracle.random_mixture(rng, 3, 12), rng.normal(size=(3, 4, 3, 1))
    values, known = observed[..., 0].repeat(2, axis=0), np.zeros((6, 4, 3), bool)
    known[::2] = True
    total, count = np.zeros((2, *values.shape))
    for corner in np.ndindex(4, 3, 2):
        box = tuple(slice(start, start + side) for start, side in zip(corner, (3, 2, 2), strict=True))
        y, matrix = values[box][known[box]], np.eye(12)[known[box].ravel()]
        k = np.argmin(oracle.energies(y, mixture, matrix, 0.5))
        total[box] += oracle.estimate(y, mixture.means[k], mixture.covariances[k], matrix, 0.5).reshape(
            3, 2, 2
        )
        count[box] += 1
    settings = solvers.MapEM(iterations=1, patch=(3, 2, 2))
    solution = solvers.map_em(
        jnp.asarray(observed), core.Subsample((2, 1, 1)), oracle.on_device(mixture), 0.5, settings
    )
    assert_allclose(solution.image[..., 0], total / count, atol=1e-3)


def test_long_voxels_loosen_the_ties_along_their_axis():
    def roughness(spacing):
        covariance = np.asarray(core.stationary_mixture((3, 3, 3), spacing=spacing).covariances).mean(axis=0)
        return [covariance[13, 13] + covariance[k, k] - 2 * covariance[13, k] for k in (4, 10, 12)]

    assert np.ptp(roughness(None)) < 0.1 * roughness(None)[0]
    assert roughness((3.0, 1.0, 1.0))[0] > 2 * roughness((3.0, 1.0, 1.0))[1]
