"""The commands with the real library, on pictures small enough to be quick."""

import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import ndimage

ROWS, COLUMNS = np.mgrid[:32, :32]
CLEAN = np.rint(120 + 70 * np.tanh((ROWS + 2 * COLUMNS - 45) / 4)).astype(np.uint8)


def rms_error(image, clean=CLEAN):
    return np.sqrt(np.mean((image.astype(float) - clean) ** 2))


@pytest.fixture
def restore(run):
    def through(command, image):
        Image.fromarray(image).save("in.png")
        assert run(f"{command} in.png --preset fast -o out.png") == "Wrote out.png\n"
        with Image.open("out.png") as result:
            return np.asarray(result)

    return through


def test_inpaint(restore, noise):
    missing = noise(CLEAN.shape) > 160
    Image.fromarray(missing).save("mask.png")
    result = restore("inpaint --mask mask.png", CLEAN * ~missing)
    assert_array_equal(result[~missing], CLEAN[~missing])
    assert rms_error(result) < 2


def test_zoom(restore):
    result = restore("zoom", CLEAN[::2, ::2])
    assert_array_equal(result[::2, ::2], CLEAN[::2, ::2])
    assert rms_error(result) < 3


def test_deblur_with_a_lopsided_kernel(restore):
    kernel = np.array([[0, 0, 0], [0, 1, 2], [0, 1, 4]])
    np.savetxt("kernel.csv", kernel, "%d", ";")
    blurred = np.rint(ndimage.convolve(CLEAN / 8, kernel)).astype(np.uint8)
    assert rms_error(restore("deblur --psf kernel.csv --sigma 0.5", blurred)) < rms_error(blurred) / 3


def test_denoise(restore, noise):
    noisy = np.rint(CLEAN + 10 * noise(CLEAN.shape, float)).astype(np.uint8)
    assert rms_error(restore("denoise --sigma 10", noisy)) < 5


def test_demosaic(restore):
    colour = np.dstack([CLEAN + 40, CLEAN, CLEAN - 40])
    raw = np.choose(np.tile([[1, 0], [2, 1]], (16, 16)), np.moveaxis(colour, 2, 0))
    assert rms_error(restore("demosaic --pattern GRBG", raw), colour) < 4


def test_python_dash_m():
    said = subprocess.check_output([sys.executable, "-m", "plejax", "--version"], text=True)
    assert said == f"plejax {version('plejax')}\n"
