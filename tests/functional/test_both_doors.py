"""The front door and `plejax.functional` share one planner, so they agree on any request that both take."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import psnr
from scipy import ndimage
from skimage import data

import plejax
from plejax import functional
from plejax.functional.steps import Restored
from plejax.spec.kernels import zoom_kernel

# One smallest tile, whose sides no door has to pad.
GRAY = data.camera()[126:174, 226:274].astype(float)
FAST = {"preset": "fast", "data_range": 255}
ROWS = np.broadcast_to(np.arange(48)[:, None] % 2 == 1, GRAY.shape)


@pytest.mark.slow
@settings(max_examples=20)
@given(
    kind=st.sampled_from(["mask", "rows", "zoom", "centred zoom", "noise", "blur"]),
    lost=st.sampled_from([0.02, 0.2, 0.6]),
    sigma=st.sampled_from([None, 3.0, 20.0]),
    strength=st.sampled_from([1.0, 0.5]),
    seed=st.integers(0, 9),
)
def test_both_doors_give_the_same_image(kind, lost, sigma, strength, seed):
    rng, kernel, clean = np.random.default_rng(seed), plejax.gaussian_kernel(1), GRAY
    if kind in ("blur", "centred zoom"):
        # With the blur's margin this fills a tile. The front door would pad a smaller one further.
        side = 97 - len(kernel if kind == "blur" else zoom_kernel((2, 2), 0.0, "center"))
        clean = data.camera()[100 : 100 + side, 200 : 200 + side].astype(float)
    sigma = sigma or (2.0 if kind in ("noise", "blur", "centred zoom") else None)
    noise, missing = rng.normal(0, sigma or 0, clean.shape), rng.random(GRAY.shape) < lost
    task, arguments, keywords = {
        "mask": ("inpaint", (clean + noise, missing), {}),
        "rows": ("inpaint", (clean + noise, ROWS | (missing & (lost < 0.1))), {}),
        "zoom": ("zoom", ((clean + noise)[::2, ::2],), {}),
        "centred zoom": ("zoom", ((clean + noise)[::2, ::2],), {"align": "center"}),
        "noise": ("denoise", (clean + noise,), {}),
        "blur": ("deblur", (ndimage.convolve(clean, kernel) + noise, kernel), {}),
    }[kind]
    keywords |= {"sigma": sigma, "strength": strength, **FAST}
    front = getattr(plejax, task)(*arguments, **keywords)
    pure = getattr(functional, task)(*arguments, **keywords, **{"period": (2, 1)} if kind == "rows" else {})
    assert psnr(front, pure) > 55


@pytest.mark.slow
@pytest.mark.parametrize("place", [(0, 0), (20, 31)])
def test_a_pixel_that_is_lost_on_top_of_a_pattern_is_filled_traced_or_not(place):
    image = np.where(ROWS, np.nan, GRAY)
    image[place] = np.nan
    front = plejax.inpaint(image, **FAST)

    def pure(image):
        return functional.inpaint(image, period=(2, 1), **FAST)

    assert psnr(front, pure(image)) > 55
    assert psnr(front, jax.jit(pure)(image)) > 55


def test_a_mask_and_nan_are_planned_alike(colour, monkeypatch):
    rows, methods = ROWS[:44, :44], []

    def record(image, known, step, degradation, method):
        methods.append(method)
        return Restored(image, None, None)

    monkeypatch.setattr("plejax.functional.whole._from_data", record)
    functional.inpaint(colour, rows, period=(2, 1))
    functional.inpaint(np.where(rows[..., None], np.nan, colour), period=(2, 1))
    assert jax.tree.structure(methods[0]) == jax.tree.structure(methods[1])
    jax.tree.map(assert_allclose, *methods)


@pytest.mark.parametrize(("lost", "side"), [(0.8, 12), (0.7, 8)])
def test_the_paper_takes_large_patches_at_a_fifth_known_even_beside_a_traced_image(rng, lost, side):
    missing = rng.random(GRAY.shape) < lost
    result = jax.eval_shape(lambda y: functional.inpaint(y, missing, preset="paper", full_output=True), GRAY)
    assert result.mixture.means.shape[1] == side**2


@pytest.mark.parametrize("door", [plejax, functional])
def test_an_imaginary_part_is_refused(door):
    with pytest.raises(TypeError, match="integers or floats"):
        door.denoise(GRAY * 1j, sigma=15)
    with pytest.raises(TypeError, match=r"integers or floats|real"):
        door.deblur(GRAY, np.eye(3) * 1j, sigma=15)
