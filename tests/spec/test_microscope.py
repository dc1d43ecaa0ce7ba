"""A microscope's kernel against closed forms and a brute-force pupil transform, all in float64."""

import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, signal, special

from plejax import microscope_psf
from plejax.spec.psf import read_psf

OIL = {"na": 1.4, "wavelength_nm": 520}


def assert_same_shape(kernel, oracle, share_of_peak):
    oracle = oracle / oracle.sum()
    assert_allclose(kernel, oracle, rtol=0, atol=share_of_peak * oracle.max())


def airy(y, x, na, wavelength):
    v = 2 * np.pi * na / wavelength * np.hypot(y[:, None], x) + 1e-12
    return (2 * special.j1(v) / v) ** 2


def from_pupil(depths, step, side, na, wavelength, index, n=384):
    """The squared transform of a defocused pupil, on the central `side` points of a grid of `n`."""
    frequency = np.hypot.outer(*[fft.fftfreq(n, step)] * 2)
    pupil = np.clip((na / wavelength - frequency) * n * step + 0.5, 0, 1)
    axial = np.sqrt(np.maximum((index / wavelength) ** 2 - frequency**2, 0))
    light = np.abs(fft.ifft2(pupil * np.exp(2j * np.pi * axial * depths[:, None, None]))) ** 2
    return np.roll(light, side // 2, (1, 2))[:, :side, :side]


def binned(fine, factor):
    *depth, height, width = fine.shape
    return fine.reshape(*depth, height // factor, factor, width // factor, factor).sum(axis=(-3, -1))


@pytest.mark.parametrize(("na", "sides"), [(1.4, (0.03, 0.05)), (1.4, (0.4, 0.4)), (0.25, (0.65, 0.65))])
def test_the_focal_plane_is_the_airy_pattern_integrated_over_pixels(na, sides):
    y, x = (side * (np.arange(15 * 41) - 15 * 41 // 2) / 41 for side in sides)
    kernel = microscope_psf(sides, na=na, wavelength_nm=520, shape=(15, 15))
    assert_same_shape(kernel, binned(airy(y, x, na, 0.52), 41), 1e-3)


def test_the_axis_is_a_squared_sinc_at_low_aperture():
    kernel = microscope_psf((10, 0.02, 0.02), na=0.1, wavelength_nm=500, shape=(61, 1, 1))
    assert_same_shape(kernel.ravel(), np.sinc(0.1**2 * 10 * np.arange(-30, 31) / (2 * 0.5)) ** 2, 5e-3)


@pytest.mark.parametrize(("na", "index"), [(1.4, 1.515), (1.2, 1.333), (0.9, 1.0)])
def test_defocus_at_high_aperture_is_that_of_the_pupil(na, index):
    fine = from_pupil(0.3 * np.arange(-3, 4), 0.025, 21 * 3, na, 0.52, index)
    kernel = microscope_psf((0.3, 0.075, 0.075), na=na, wavelength_nm=520, shape=(7, 21, 21))
    assert_same_shape(kernel, binned(fine, 3), 0.01)


@pytest.mark.parametrize("pinhole", [0, 1, 2.5])
def test_confocal_is_the_excitation_times_the_emission_through_the_pinhole(pinhole):
    depths, step = 0.25 * np.arange(-2, 3), 0.02
    excitation, emission = (from_pupil(depths, step, 135, 1.4, length, 1.515) for length in (0.45, 0.52))
    distances = np.hypot.outer(*[np.arange(-30, 31)] * 2)
    disc = np.clip(pinhole * 0.61 * 0.52 / 1.4 / step - distances + 0.5, 0, 1)
    fine = (excitation * signal.fftconvolve(emission, disc[None], "same"))[:, 36:-36, 36:-36]
    kernel = microscope_psf(
        (0.25, 0.06, 0.06), **OIL, pinhole_au=pinhole, excitation_nm=450, shape=(5, 21, 21)
    )
    assert_same_shape(kernel, binned(fine, 3), 0.015)


@pytest.mark.parametrize(
    ("spacing", "pinhole", "larger", "share"),
    [
        ((0.1, 0.1), None, (301, 301), 0.975),
        ((0.2, 0.1, 0.1), None, (47, 301, 301), 0.97),
        ((0.2, 0.1, 0.1), 1, (141, 201, 201), 0.98),
    ],
)
def test_the_default_extent_holds_the_weight(spacing, pinhole, larger, share):
    kernel, whole = (
        microscope_psf(spacing, **OIL, pinhole_au=pinhole, shape=shape) for shape in (None, larger)
    )
    inner = tuple(slice((a - b) // 2, (a + b) // 2) for a, b in zip(whole.shape, kernel.shape, strict=True))
    assert kernel.sum() == pytest.approx(1)
    assert share < whole[inner].sum() < 1
    assert max(kernel.shape) < 150


def test_an_even_kernel_peaks_where_a_convolution_centres_it():
    kernel = microscope_psf((0.2, 0.1, 0.1), **OIL, shape=(4, 6, 7))
    assert np.unravel_index(kernel.argmax(), kernel.shape) == (2, 3, 3)


def test_rings_are_not_taken_for_an_offset_but_an_offset_still_is():
    for side, pinhole, shape in itertools.product((0.065, 0.083, 0.093, 0.15), (None, 1), (None, 9, 16)):
        kernel = microscope_psf((side, side), **OIL, pinhole_au=pinhole, shape=shape)
        with warnings.catch_warnings(action="error"):
            assert_allclose(read_psf(kernel), kernel)
    with pytest.warns(UserWarning, match="offset"):
        read_psf(microscope_psf((0.093, 0.093), **OIL) + 0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wavelength_nm": 0.52}, "emission wavelength must be in nanometres"),
        ({"wavelength_nm": 5200}, "in nanometres"),
        ({"spacing_um": (65, 65)}, "in micrometres"),
        ({"spacing_um": (6.5, 6.5)}, "not on the camera"),
        ({"spacing_um": (2e-7, 0.1, 0.1)}, "along z"),
        ({"spacing_um": 0.1}, r"\(Z, Y, X\) or \(Y, X\)"),
        ({"spacing_um": (0, 0.1)}, "must be positive"),
        ({"na": 63}, "no objective"),
        ({"na": np.nan}, "finite"),
        ({"na": 1.7}, "higher refractive index than 1.515"),
        ({"immersion_index": 1.333}, "higher refractive index"),
        ({"immersion_index": 15}, "from 1 to 2"),
        ({"pinhole_au": 50}, "Airy units"),
        ({"excitation_nm": 488}, "give pinhole_au"),
        ({"pinhole_au": 1, "excitation_nm": 600}, "swapped"),
        ({"shape": (3, 3, 3)}, "each of the 2 axes"),
        ({"shape": (5, 100_001)}, "too large"),
    ],
)
def test_impossible_optics_and_wrong_units_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        microscope_psf(**{"spacing_um": (0.1, 0.1), **OIL, **changes})
