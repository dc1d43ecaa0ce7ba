"""The gains of a mosaic's colours."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage import data

from plejax.core.patterns import repeat_pattern
from plejax.measure.sensor import colour_gains
from plejax.spec.curve import Curve
from plejax.spec.mosaic import read_pattern
from plejax.spec.noise import white_noise

SCENE = data.camera()[100:300, 150:350, None] * np.ones(3)
MISSING = ~repeat_pattern(read_pattern("RGGB"), [range(200)] * 2)


def test_a_colours_stronger_noise_does_not_pass_for_detail(rng):
    sigmas = np.array([30.0, 15.0, 24.0])
    noisy, noise = rng.normal(SCENE, sigmas), white_noise(*map(Curve.constant, sigmas**2))
    assert colour_gains(noisy, MISSING)[0] < 0.7
    assert colour_gains(noisy, MISSING, noise) is None


@pytest.mark.parametrize("noise", [None, white_noise(*[Curve.constant(0.25)] * 3)])
def test_unequal_gains_are_found(rng, noise):
    assert_allclose(
        colour_gains(rng.normal(SCENE / [2, 1, 1.5], 0.5), MISSING, noise), [2, 1, 1.5], rtol=0.05
    )
