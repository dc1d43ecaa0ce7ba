"""The command's zoom to any size, and the metadata of its result."""

import nibabel
import numpy as np
import pytest
import tifffile
from astropy import wcs
from astropy.io import fits
from numpy.testing import assert_allclose
from PIL import Image

pytestmark = pytest.mark.usefixtures("calls")


@pytest.mark.parametrize("option", ["--factor 1.5", "--width 30", "--height 15", "--width 30 --height 15"])
def test_the_print_keeps_its_size(run, noise, option):
    Image.fromarray(noise((10, 20, 4))).save("in.png", dpi=(100, 100))
    assert "--align" not in run(f"zoom in.png {option} --sigma 0 -o out.png")
    with Image.open("out.png") as result:
        assert (result.size, result.mode) == ((30, 15), "RGBA")
        assert_allclose(result.info["dpi"], 150, atol=0.1)


def test_the_sky_keeps_its_corners(run, noise):
    world = wcs.WCS(naxis=2)
    world.wcs.ctype, world.wcs.crpix, world.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [3, 4], [0.01, 0.02]
    fits.writeto("in.fits", noise((11, 20), np.float32), world.to_header())
    run("zoom in.fits --factor 1.3 --sigma 0 -o out.fits")
    after = wcs.WCS(fits.getheader("out.fits"))
    assert after.array_shape == (14, 26)
    assert_allclose(after.calc_footprint(center=False), world.calc_footprint(axes=(20, 11), center=False))


def test_a_volume_keeps_its_extent(run, noise):
    affine = np.diag([2.0, 3.0, 4.0, 1.0])
    nibabel.save(nibabel.Nifti1Image(noise((8, 6, 4), np.float32), affine), "in.nii")
    run("zoom in.nii --factor 2.5,1,1.25 --sigma 0 -o out.nii")
    result = nibabel.load("out.nii")
    assert result.shape == (10, 6, 10)
    for old, new in (([0, 0, 0], [0, 0, 0]), ([8, 6, 4], result.shape)):
        corners = (np.r_[np.subtract(corner, 0.5), 1] for corner in (old, new))
        assert_allclose(*map(np.matmul, (affine, result.affine), corners), atol=1e-5)


@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
def test_a_stack_gets_its_new_number_of_slices(run, noise, kind):
    tifffile.imwrite("in.tif", noise((6, 2, 8, 8)), metadata={"axes": "ZCYX"}, **{kind: True})
    run("zoom in.tif --volume --width 12 --sigma 0 -o out.tif")
    assert tifffile.imread("out.tif").shape == (9, 2, 12, 12)


def test_center_is_mentioned_only_for_a_photograph_without_align(run, noise):
    Image.fromarray(noise((10, 20, 3))).save("photo.png")
    np.save("field.npy", noise((10, 20), np.float32))
    assert "--align center" in run("zoom photo.png -o 1.png")
    assert "--align" not in run("zoom photo.png --align corner -o 2.png") + run("zoom field.npy -o 3.npy")
