"""Every way of marking pixels gives the library the same missing set."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from plejax.io import read_mask

MARKED = np.zeros((24, 40), bool)
MARKED[5:11, 3:30] = MARKED[:, 33:35] = MARKED[17, 2:20] = True


def painted(mark, ground):
    return Image.fromarray(np.array([ground, mark], np.uint8)[MARKED.astype(int)])


def indexed():
    image = Image.frombytes("P", (40, 24), (~MARKED).astype(np.uint8).tobytes())
    image.putpalette([255, 255, 255, 0, 0, 0])
    return image


@pytest.fixture
def photo():
    Image.new("L", (40, 24), 100).save("in.png")


@pytest.mark.parametrize(
    ("name", "image"),
    [
        ("zero-one.png", painted(1, 0)),
        ("white.png", painted(255, 0)),
        ("sixteen-bit.png", Image.fromarray(MARKED.astype(np.uint16))),
        ("float.tif", Image.fromarray(MARKED.astype(np.float32))),
        ("one-bit.png", Image.fromarray(MARKED)),
        ("one-bit.bmp", Image.fromarray(MARKED)),
        ("one-bit.tif", Image.fromarray(MARKED)),
        ("palette.png", indexed()),
        ("palette.bmp", indexed()),
        ("blue.png", painted((0, 0, 255), (0, 0, 0))),
        ("off-black.png", painted(250, 12)),
        ("opaque-alpha.png", painted((255, 255, 255, 255), (0, 0, 0, 255))),
        ("black-on-layer.png", painted((0, 0, 0, 255), (255, 255, 255, 0))),
        ("faint-on-layer.png", painted((255, 0, 0, 60), (0, 0, 0, 0))),
        ("white.jpg", painted(255, 0)),
        ("red.jpg", painted((255, 0, 0), (0, 0, 0))),
        ("lossy.webp", painted(255, 0)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_mask_files(name, image):
    image.save(name)
    for invert in (False, True):
        assert_array_equal(read_mask(name, invert=invert), MARKED ^ invert)


@pytest.mark.parametrize("name", ["mask.png", "mask.jpg"])
@pytest.mark.parametrize("ink", [(0, 0, 0), (255, 0, 0)])
@pytest.mark.usefixtures("photo")
def test_invert_mask_reads_ink_on_white(run, calls, name, ink):
    painted(ink, (255, 255, 255)).save(name)
    run(f"inpaint in.png --mask {name} --invert-mask -o out.png")
    assert_array_equal(calls[0].missing, MARKED)


def test_npy_mask_may_differ_between_channels(run, calls, noise):
    mask = noise((6, 8, 3)) > 128
    np.save("in.npy", noise((6, 8, 3)))
    np.save("mask.npy", mask)
    run("inpaint in.npy --mask mask.npy -o out.npy")
    assert_array_equal(calls[0].missing, mask)


def test_frames_share_one_mask_or_have_one_each(run, calls, noise):
    masks = noise((5, 24, 40)) > 128
    tifffile.imwrite("in.tif", noise((5, 24, 40)))
    tifffile.imwrite("each.tif", masks)
    tifffile.imwrite("few.tif", masks[:2])
    np.save("one.npy", MARKED)
    run("inpaint in.tif --mask each.tif -o a.tif")
    run("inpaint in.tif --mask one.npy -o b.tif")
    assert_array_equal([call.missing for call in calls], [*masks, *[MARKED] * 5])
    assert "has 5 frame(s) but the mask few.tif has 2" in run("inpaint in.tif --mask few.tif -o c.tif", 1)


def test_alpha_as_the_mask_gives_an_opaque_result(run, calls):
    painted((1, 2, 3, 0), (50, 60, 70, 255)).save("in.png")
    run("inpaint in.png --mask-from-alpha -o out.png")
    with Image.open("out.png") as result:
        assert_array_equal(result, painted((7, 7, 7), (50, 60, 70)))


@pytest.mark.parametrize("command", ["inpaint", "denoise", "zoom", "deblur --gaussian 1"])
@pytest.mark.parametrize("value", ["-9999.9", "-3.4028235e38"])
def test_no_data_nan_and_inf_are_missing_without_a_mask(run, calls, command, value):
    np.save("in.npy", np.array([[1, float(value), np.nan, np.inf]], np.float32))
    run(f"{command} in.npy --nodata {value} -o out.npy")
    assert calls[0].missing.tolist() == [[False, True, True, True]]


def test_no_data_means_every_channel(run, calls):
    np.save("in.npy", np.array([[[0, 0, 0], [255, 0, 0]]], np.uint8))
    run("inpaint in.npy --nodata 0 -o out.npy")
    assert np.load("out.npy").tolist() == [[[7, 7, 7], [255, 0, 0]]]


@pytest.mark.parametrize(
    ("mask", "reason"),
    [
        (np.ones((5, 6)), "in.png: is 40x24 but the mask mask.npy is 6x5"),
        (MARKED.T, "draw it on the upright picture"),
        (np.ones((24, 40, 3)), "has 1 channel(s) but the mask mask.npy has 3"),
        (np.where(MARKED, np.nan, 0), "mask.npy: the mask holds NaN"),
    ],
)
@pytest.mark.usefixtures("photo")
def test_bad_masks_are_refused(run, calls, mask, reason):
    np.save("mask.npy", mask)
    assert reason in run("inpaint in.png --mask mask.npy -o out.png", 1)
    assert not calls


@pytest.mark.usefixtures("photo", "calls")
def test_likely_mistakes_are_pointed_out(run, noise):
    assert "nothing is missing; mark pixels with --mask" in run("inpaint in.png -o a.png", 1)
    assert "has no alpha channel" in run("inpaint in.png --mask-from-alpha -o a.png", 1)
    assert run("inpaint in.png --mask gone.png -o a.png", 1) == "Error: gone.png: No such file or directory\n"
    assert "no pixel is marked" in run("inpaint in.png --nodata -1 -o a.png")
    painted(0, 0).save("blank.jpg")
    assert "no pixel is marked" in run("inpaint in.png --mask blank.jpg -o b.png")
    Image.fromarray(noise((24, 40))).save("photo.png")
    assert "photo.png looks like a photograph" in run("inpaint in.png --mask photo.png -o c.png")
