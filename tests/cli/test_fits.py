"""FITS headers, extensions and world coordinates."""

import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from plejax import io

pytestmark = pytest.mark.usefixtures("calls")


def test_header_and_other_extensions_survive(run, noise):
    image, quality = noise((6, 8), "u2"), noise((6, 8), "u2")
    primary = fits.PrimaryHDU(header=fits.Header({"OBSERVER": "Leavitt"}))
    science = fits.ImageHDU(image, fits.Header([("EXPTIME", 30.5, "seconds"), ("HISTORY", "flat")]), "SCI")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])])
    fits.HDUList([primary, science, fits.ImageHDU(quality, name="DQ"), table]).writeto(
        "in.fits", checksum=True
    )
    assert run("denoise --sigma 1 in.fits -o out.fits") == "Wrote out.fits\n"
    with fits.open("out.fits") as hdus:
        assert hdus["SCI"].verify_checksum() == 1
        header = hdus["SCI"].header
        assert hdus[0].header["OBSERVER"] == "Leavitt"
        assert (header["EXPTIME"], header.comments["EXPTIME"], header["HISTORY"][0]) == (
            30.5,
            "seconds",
            "flat",
        )
        assert_array_equal(hdus["SCI"].data, image, strict=True)
        assert_array_equal(hdus["DQ"].data, quality)
        assert hdus[3].data["flux"].tolist() == [1.5, 2.5]


def test_cube_planes_are_frames(run, calls, noise):
    cube = noise((1, 3, 6, 8), "f4")
    fits.writeto("in.fits", cube)
    run("denoise in.fits -o out.fits")
    assert [call.image.shape for call in calls] == [(6, 8)] * 3
    assert_array_equal(fits.getdata("out.fits"), cube)


def test_tile_compressed_image(run, noise):
    image = noise((6, 8), "i2")
    fits.CompImageHDU(image, fits.Header({"OBJECT": "M31"})).writeto("in.fits")
    run("denoise in.fits -o out.fits")
    data, header = fits.getdata("out.fits", header=True)
    assert_array_equal(data, image)
    assert header["OBJECT"] == "M31"


@pytest.mark.parametrize(
    ("scaling", "expected"), [({}, 10), ({"BSCALE": 0.5, "BZERO": 100}, 105), ({"BZERO": 32768}, 32778)]
)
def test_blank_is_missing_and_scaling_is_applied(run, scaling, expected):
    hdu = fits.PrimaryHDU(np.array([[10, -32768]], np.int16))
    hdu.header.update(BLANK=-32768, **scaling)
    hdu.writeto("in.fits")
    run("inpaint in.fits -o out.fits")
    assert fits.getdata("out.fits").tolist() == [[expected, 7]]


def test_card_that_breaks_the_standard_is_tolerated(run, tmp_path):
    fits.writeto("in.fits", np.ones((2, 2)), fits.Header({"CCDTEMP": 12345}))
    path = tmp_path / "in.fits"
    path.write_bytes(path.read_bytes().replace(b"12345", b"-20 C"))
    run("zoom in.fits -o out.fits")
    assert fits.getheader("out.fits")["CCDTEMP"] == "-20 C"


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80.0, "CRVAL2": -5.0, "CRPIX1": 3.2, "CRPIX2": 9}
MATRIX = {"CD1_1": -0.01, "CD1_2": 0.002, "CD2_1": 0.003, "CD2_2": 0.01}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 3, "B_ORDER": 3}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(("align", "origin"), [("corner", 0), ("center", 1)])
@pytest.mark.parametrize(
    ("cards", "key"),
    [
        (SKY | MATRIX, " "),
        (SKY | {"CDELT1": -0.01, "CDELT2": 0.02, "CROTA2": 30.0}, " "),
        (SKY | {"PC1_1": -0.01, "PC1_2": 0.002, "PC2_2": 0.01}, " "),
        (SKY | MATRIX | SIP | {"A_2_0": 0.01, "B_1_2": 0.002}, " "),
        ({name + "B": value for name, value in (SKY | MATRIX).items()}, "B"),
    ],
)
def test_zoom_keeps_every_pixel_at_its_place_in_the_sky(run, cards, key, align, origin):
    fits.writeto("in.fits", np.zeros((6, 8)), fits.Header(cards))
    run(f"zoom in.fits --factor 3 --align {align} -o out.fits")
    before, after = (WCS(fits.getheader(name), key=key) for name in ("in.fits", "out.fits"))
    pixels = np.array([[0, 0], [7, 0], [2, 5]])
    assert_allclose(after.all_pix2world(3 * pixels + origin, 0), before.all_pix2world(pixels, 0), atol=1e-9)


def test_demosaiced_colours_become_planes(run):
    fits.writeto("in.fits", np.ones((4, 6), np.uint16), fits.Header({"BAYERPAT": "RGGB"}))
    run("demosaic in.fits --pattern RGGB -o out.fits")
    assert fits.getdata("out.fits").shape == (3, 4, 6)
    assert "BAYERPAT" not in fits.getheader("out.fits")


def test_without_astropy_the_extra_is_named(run, calls, monkeypatch):
    fits.writeto("in.fits", np.ones((2, 2)))
    np.save("in.npy", np.ones((2, 2)))
    monkeypatch.delitem(sys.modules, "plejax.io.codecs.fits", raising=False)
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    assert "plejax[fits]" in run("denoise in.fits -o out.npy", 1)
    assert "plejax[fits]" in run("denoise in.npy -o out.fits", 1)
    assert not calls


def test_a_later_plane_of_integers_with_nothing_known_is_blank(run):
    cube = np.arange(2 * 6 * 8, dtype=np.uint16).reshape(2, 6, 8)
    fits.writeto("in.fits", cube)
    fits.writeto("mask.fits", np.uint8(cube >= 48))
    run("inpaint in.fits --mask mask.fits -o out.fits")
    first, second = io.read_frames("out.fits")
    assert_array_equal(np.ma.filled(first.image, 999), cube[0])
    assert second.missing.all()
