"""--psf auto, --save-psf and --uncertainty."""

import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import plejax
from plejax import io

STREAK = np.array([[0, 0, 0.2], [0, 0.5, 0.3], [0, 0, 0]])
WANTED = {"preset": "fast", "full_output": True, "uncertainty": True}


@pytest.mark.parametrize("name", ["k.csv", "k.txt", "k.npy", "k.png", "k.tif"])
def test_the_kernel_that_is_found_is_used_and_saved(run, calls, noise, monkeypatch, name):
    monkeypatch.setattr(plejax, "estimate_psf", lambda image: STREAK)
    io.write("in.png", noise((8, 8)))
    assert "Found a shake 3 pixels across" in run(
        f"deblur in.png --psf auto --sigma 1 --save-psf {name} -o out.png"
    )
    assert_array_equal(calls[0].arguments["psf"], STREAK)
    saved = io.read_kernel(name)
    assert_allclose(saved / saved.sum(), STREAK, atol=1e-4)


@pytest.mark.parametrize(
    ("doubt", "said"), [(None, "The picture is sharp"), ("no single kernel", "Warning: in.png: no single")]
)
def test_without_a_kernel_the_pixels_are_kept(run, noise, monkeypatch, doubt, said):
    def estimate(image):
        if doubt:
            warnings.warn(doubt, plejax.InputWarning, stacklevel=1)
        return np.ones((1, 1))

    monkeypatch.setattr(plejax, "estimate_psf", estimate)
    io.write("in.png", pixels := noise((8, 8)))
    output = run("deblur in.png --psf auto -o out.png")
    assert said in output
    assert ("is sharp" in output) == (not doubt)
    assert_array_equal(io.read("out.png").image, pixels)


def test_a_file_named_auto_is_still_a_kernel(run, calls, noise):
    np.savetxt("auto", STREAK)
    io.write("in.png", noise((8, 8)))
    run("deblur in.png --psf auto --sigma 1 -o out.png")
    assert_allclose(calls[0].arguments["psf"], STREAK)


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("deblur in.tif --gaussian 1 --save-psf k.txt -o out.tif", 2, "needs --psf auto"),
        ("deblur in.tif --psf auto --save-psf in.tif --overwrite -o out.tif", 1, "a file of its own"),
        ("denoise in.tif --uncertainty in.tif --overwrite -o out.tif", 1, "a file of their own"),
        ("denoise in.tif --uncertainty out.tif --overwrite -o out.tif", 1, "a file of their own"),
        ("denoise in.tif --uncertainty bars.png -o out.tif", 1, "a format with floats"),
        ("denoise . --uncertainty bars.tif -o out", 2, "need a folder"),
    ],
)
def test_a_file_that_would_be_lost_or_useless_is_refused_first(run, calls, noise, line, code, cause):
    io.write("in.tif", noise((8, 8)))
    assert cause in run(line, code)
    assert (calls, [path.name for path in Path().iterdir()]) == ([], ["in.tif"])


def test_error_bars_keep_the_georeferencing_and_not_the_offset(run, gray):
    heights = gray.astype(np.int16)
    heights[10:14, 5:30] = -9999
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6), "nodata": -9999}
    with rasterio.open("in.tif", "w", "GTiff", 44, 44, 1, dtype="int16", **place) as file:
        file.write(heights, 1)
        file.offsets = (100,)
    run("inpaint in.tif --preset fast --uncertainty bars.tif -o out.tif")
    with rasterio.open("bars.tif") as file:
        assert (file.crs, file.transform, file.nodata, file.offsets) == (
            place["crs"],
            place["transform"],
            None,
            (0,),
        )
        assert_array_equal(file.read(1), plejax.inpaint(heights, heights == -9999, **WANTED).uncertainty)


def test_a_folder_gets_a_folder_of_error_bars(run, gray):
    Path("in").mkdir()
    io.write("in/a.png", gray[:22, :22].astype(np.uint8))
    planes = np.stack([gray[:22, :22], np.full((22, 22), np.nan)])
    fits.writeto("in/b.fits", planes, fits.Header({"CRPIX1": 3.0, "CDELT1": 1.0}))
    run("zoom in --preset fast --uncertainty bars -o out")
    assert_array_equal(
        tifffile.imread("bars/a.tif"), plejax.zoom(io.read("in/a.png").image, **WANTED).uncertainty
    )
    bars, header = fits.getdata("bars/b.fits", header=True)
    assert_array_equal(bars[0], plejax.zoom(planes[0], **WANTED).uncertainty)
    assert np.isnan(bars[1]).all()
    assert header["CDELT1"] == fits.getheader("out/b.fits")["CDELT1"] == 0.5


@pytest.mark.parametrize("name", ["bars.tif", "bars.nii"])
def test_a_volume_gets_a_volume_of_error_bars(run, noise, monkeypatch, name):
    def task(image, **_):
        return plejax.Restoration(image, None, np.zeros(0), 0.0, (image / 7).astype(np.float32))

    monkeypatch.setattr(plejax, "denoise", task)
    tifffile.imwrite("in.tif", volume := noise((5, 6, 7), np.uint16), ome=True, metadata={"axes": "ZYX"})
    run(f"denoise in.tif --volume --sigma 1 --uncertainty {name} -o out.tif")
    bars = tifffile.imread(name) if name.endswith("tif") else np.asarray(nibabel.load(name).dataobj).T
    assert_allclose(bars, volume / 7, rtol=1e-6)
