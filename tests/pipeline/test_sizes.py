"""Zooming by factors that are not whole, and to a size."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL.Image import Resampling
from skimage import data

import plejax
from experiments.benchmarks.resolution import shrunk
from experiments.harness.peers import resize
from experiments.harness.protocol import psnr
from plejax import functional
from plejax.core.regridding import regridded
from plejax.pipeline import lazy
from plejax.spec.enlargement import read_enlargement

FAST = {"preset": "fast"}
CLEAN = data.camera()[130:178, 250:298].astype(float)
SMALL = shrunk(CLEAN, 1.5)


@given(st.floats(1, 4), st.sampled_from(["corner", "center"]), st.booleans())
def test_resampling_keeps_every_point_in_its_place(factor, align, by_area):
    enlargement = read_enlargement((30, 1), (factor, 1), None, align)
    (whole, _), (length, _), half = enlargement.whole_factors, enlargement.size, (align == "center") / 2
    places = (np.arange(30 * whole) + half) / whole
    result = regridded(places[:, None, None], enlargement, (range(length), range(1)), (0, 0), by_area)
    expected = (np.arange(length) + half) * 30 / length
    assert_allclose(result[6:-6, 0, 0], expected[6:-6], atol=0.05)


@pytest.mark.parametrize(
    ("factor", "size", "expected"),
    [
        (None, None, ((40, 60), "corner")),
        (3.0, None, ((60, 90), "corner")),
        (1.26, None, ((25, 38), "center")),
        (None, (None, 60), ((40, 60), "center")),
        (None, (30, None), ((30, 45), "center")),
    ],
)
def test_only_a_whole_factor_is_cornered_by_default(factor, size, expected):
    assert read_enlargement((20, 30), factor, size, None)[1:] == expected


def test_it_leads_lanczos_and_every_door_agrees(monkeypatch):
    keywords = {"sigma": 0.5, "data_range": 255, **FAST}
    result = plejax.zoom(SMALL, 1.5, **keywords)
    assert psnr(CLEAN, result, 2) > psnr(CLEAN, resize(SMALL, 48, 48, Resampling.LANCZOS), 2) + 1.2
    assert_array_equal(plejax.zoom(SMALL, size=(48, None), **keywords), result)
    assert psnr(result, functional.zoom(SMALL, 1.5, **keywords), 2) > 40
    monkeypatch.setattr(lazy, "_BLOCK", 24)
    assert_allclose(plejax.zoom(da.from_array(SMALL, 13), 1.5, **keywords).compute(), result, atol=1e-3)


def test_masks_labels_and_error_bars_have_the_size_too():
    holed = SMALL.copy()
    holed[10:12, 20:24] = np.nan
    result = plejax.zoom(holed, 1.5, keep_missing=True, full_output=True, uncertainty=True, **FAST)
    expected = np.zeros((48, 48), bool)
    expected[15:18, 30:36] = True
    assert result.labels.shape == expected.shape
    for array in (result.image, result.uncertainty):
        assert_array_equal(np.isnan(array), expected)
    lazily = plejax.zoom(da.from_array(holed, 13), 1.5, keep_missing=True, **FAST)
    assert_array_equal(np.isnan(lazily.compute()), expected)


def test_a_star_keeps_its_flux_and_gets_no_dark_ring(rng):
    rows, columns = np.indices(SMALL.shape)
    star = 1e5 * np.exp(-((rows - 15.3) ** 2 + (columns - 16.6) ** 2) / 1.5)
    result = plejax.zoom(rng.normal(100 + star, 1), 1.5, **FAST)
    assert result.min() > 90
    assert_allclose((result - 100).sum() / 1.5**2, star.sum(), rtol=0.02)
