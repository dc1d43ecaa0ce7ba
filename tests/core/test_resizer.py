"""Telling a block average from an antialiasing resizer."""

import jax
import numpy as np
import pytest
from PIL.Image import Resampling
from skimage import data

from experiments.harness.peers import resize
from plejax.core.resizer import block_share
from plejax.spec.kernels import DEFAULT_BLOCK_SHARE


def _shrunk(picture, resizer):
    small = np.atleast_3d(resize(picture[:400, :400].astype(float), 200, 200, resizer))
    return small, np.ones(small.shape, bool)


@pytest.mark.parametrize("picture", [data.astronaut, data.coffee, data.camera])
def test_a_block_average_is_told_from_a_cubic(picture):
    assert block_share(*_shrunk(picture(), Resampling.BOX)) > 0.5
    assert block_share(*_shrunk(picture(), Resampling.BICUBIC)) < 0.3


def test_neither_units_nor_tracing_nor_missing_values_matter():
    small, known = _shrunk(data.astronaut(), Resampling.HAMMING)
    known[50:70] = False
    share = block_share(small, known)
    assert 0 < share < 0.9
    assert block_share(np.where(known, 1e-9 * small - 1, np.nan), known) == pytest.approx(share, abs=1e-3)
    assert jax.jit(block_share)(small, known) == pytest.approx(share, abs=1e-3)


@pytest.mark.parametrize("picture", [np.ones((40, 40, 1)), np.eye(12)[..., None]])
def test_a_picture_that_cannot_tell_gets_the_usual_kernel(picture):
    assert block_share(picture, np.ones(picture.shape, bool)) == DEFAULT_BLOCK_SHARE
