import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from plejax import core
from plejax.core.blocks import sort_into_blocks


@given(st.integers(1, 4), st.integers(0, 3), st.integers(0, 3))
def test_a_grid_covers_the_image_and_averaging_gives_it_back(stride, down, right):
    image = jnp.asarray(np.random.default_rng(0).normal(size=(9, 11, 2)))
    corners = core.patch_grid(image.shape, 4, stride, jnp.array([down, right]) % stride)
    patches = core.extract_patches(image, corners, 4)
    assert_allclose(
        core.average_patches(patches, corners, image.shape, core.patch_window(4, 2, 1.5)), image, atol=1e-5
    )


def test_extraction_is_slicing_and_adding_is_its_adjoint(rng):
    image, corners = rng.normal(size=(8, 9, 3)), rng.integers(0, 6, (20, 2))
    slices = [np.s_[row : row + 3, column : column + 3] for row, column in corners]
    patches = core.extract_patches(jnp.asarray(image), jnp.asarray(corners), 3)
    assert_allclose(patches, [image[box].ravel() for box in slices], atol=1e-6)
    total = image.copy()
    for box, patch in zip(slices, np.asarray(patches), strict=True):
        total[box] += patch.reshape(3, 3, 3)
    assert_allclose(core.add_patches(jnp.asarray(image), patches, jnp.asarray(corners)), total, atol=1e-5)


def test_the_window_is_a_gaussian():
    distance = np.hypot(*(np.indices((4, 4)) - 1.5))
    assert_allclose(
        core.patch_window(4, 2, 2.0).reshape(4, 4, 2)[..., 1], np.exp(-(distance**2) / 8), rtol=1e-6
    )


@given(st.lists(st.integers(-1, 4), min_size=37, max_size=37))
def test_blocks_hold_each_labelled_patch_once_under_its_label(labels):
    labels = np.array(labels)
    members, filled, owners = map(np.asarray, sort_into_blocks(jnp.asarray(labels), 5, 4))
    assert_array_equal(np.sort(members[filled]), np.flatnonzero(labels >= 0))
    assert_array_equal(labels[members][filled], np.broadcast_to(owners[:, None], members.shape)[filled])
    assert (np.diff(filled[:, 0].astype(int)) <= 0).all()


def test_groups_are_nearly_the_nearest_neighbours(gray):
    groups = np.asarray(core.match_patches(jnp.asarray(gray[..., None]), 6, 5, 44, 8))
    patches = np.lib.stride_tricks.sliding_window_view(gray, (6, 6))
    found = []
    for group in groups:
        distances = ((patches - patches[tuple(group[0])]) ** 2).sum(axis=(2, 3))
        found.append(distances[tuple(group.T)] <= np.sort(distances.ravel())[7])
    assert np.mean(found) > 0.9
    assert set(map(tuple, groups[:, 0])) == set(
        map(tuple, np.reshape(core.patch_grid(gray.shape, 6, 5), (-1, 2)).tolist())
    )


def test_groups_larger_than_the_image_allows_are_refused():
    with pytest.raises(ValueError, match="groups of 20"):
        core.match_patches(jnp.zeros((8, 8, 1)), 6, 2, 4, 20)
