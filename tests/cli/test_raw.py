"""Cameras' raw files, as written by a simulated camera, against LibRaw's own development."""

import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image
from scipy import ndimage
from skimage import data

import plejax
from experiments.harness import camera
from experiments.harness.protocol import psnr
from plejax import io

CLEAN = data.astronaut()[70:118, 170:230].astype(float)
BAYER, X_TRANS = camera.PATTERNS.values()
FAST = {"preset": "fast"}


def shoot(name="shot.dng", scene=CLEAN, pattern=BAYER, electrons=500, orientation=1, **more):
    values = camera.exposed(scene, pattern, electrons, **more)
    Path(name).write_bytes(camera.as_dng(values, pattern, orientation))
    return values


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("pattern", ["GRBG", X_TRANS, "RGB/BRG/GBR", "RRGG/RRGG/GGBB/GGBB"])
def test_the_pattern_turns_with_the_picture(orientation, pattern):
    shoot(
        scene=np.full((41, 52, 3), [200.0, 120, 40]), pattern=pattern, electrons=None, orientation=orientation
    )
    raw = io.read("shot.dng")
    assert raw.image.shape == ((41, 52) if orientation < 5 else (52, 41))
    upright = camera.exposed(np.full((*raw.sides, 3), [200.0, 120, 40]), raw.camera.pattern, None)
    assert_array_equal(raw.image[3:-3, 3:-3], upright[3:-3, 3:-3])


def test_black_levels_by_position_are_evened_out():
    blacks, values = 2000 + 4 * np.arange(16), camera.exposed(CLEAN, BAYER, None) // 2
    uneven = np.uint16(values + np.tile(blacks.reshape(4, 4), (12, 15)))
    tags = {"BlackLevel": ("H", blacks.tolist()), "BlackLevelRepeatDim": ("H", [4, 4])}
    Path("shot.dng").write_bytes(camera.as_dng(uneven, BAYER, **tags))
    raw = io.read("shot.dng")
    assert_array_equal(raw.image - raw.camera.black, values)


@pytest.mark.parametrize("seed", range(4))
def test_the_read_noise_is_found_from_a_few_shadows(seed):
    shoot(scene=data.astronaut()[40:136, 170:266] / 1, electrons=100, seed=seed)
    found = plejax.diagnose(io.read("shot.dng")).noise.sigma(camera.BLACK)
    assert_allclose(found, 2 * (camera.WHITE - camera.BLACK) / 100, rtol=0.6)


def test_the_colours_and_the_orientation_are_libraws_and_the_noise_is_gone(run):
    shoot(orientation=6)
    assert "found white noise" in run("demosaic shot.dng --preset fast -o out.tif")
    result, theirs = tifffile.imread("out.tif") / 257, camera.libraw(Path("shot.dng").read_bytes())
    assert_allclose(result.mean(axis=(0, 1)), theirs.mean(axis=(0, 1)), atol=1)
    upright = np.rot90(CLEAN, -1)
    assert psnr(upright, result, 4) > psnr(upright, theirs, 4) + 4
    with Image.open("out.tif") as written:
        assert (written.getexif()[ExifTags.Base.Model], written.getexif().get(274, 1)) == ("Simulation", 1)


def test_x_trans_beats_libraw_and_then_denoise():
    shot = camera.shot(CLEAN, X_TRANS, 500, 0)
    assert psnr(CLEAN, shot.restore("fast"), 4) > psnr(CLEAN, camera.libraw_then_denoise(shot), 4) + 1


def test_linear_leaves_the_sensors_own_colours(run):
    shoot(scene=np.full(CLEAN.shape, 188.0))
    run("demosaic shot.dng --linear --preset fast -o out.tif")
    assert_allclose(tifffile.imread("out.tif")[8:].mean(axis=(0, 1)) / 65535, 0.503 / camera.GAINS, rtol=0.01)
    assert "no camera's raw file" in run("denoise out.tif --linear -o again.tif", 1)


def test_hot_pixels_go_and_a_star_stays():
    rows, columns = np.indices(CLEAN.shape[:2])
    star = 200 * np.exp(-((rows - 20) ** 2 + (columns - 41) ** 2) / 3)
    values = camera.exposed(np.dstack([40 + star] * 3), BAYER, 5000)
    values[[10, 31], [12, 25]] = 9000
    Path("shot.dng").write_bytes(camera.as_dng(values, BAYER))
    result = plejax.restore(io.read("shot.dng"), full_output=True, **FAST)
    assert np.argwhere(result.damage.defects & (values > 2500)).tolist() == [[10, 12], [31, 25]]
    errors = np.abs(result.image.image / 257 - 40 - star[..., None])
    assert errors[(star < 1) & (rows > 6)].max() < 8
    assert result.image.image[20, 41].min() / 257 > 180


def test_the_error_bars_are_in_the_developed_values():
    shoot()
    result = plejax.demosaic(io.read("shot.dng"), full_output=True, uncertainty=True, **FAST)
    covered = np.abs(result.image.image - 257 * CLEAN) < result.uncertainty.image
    assert 0.5 < covered.mean() < 0.85


def test_a_clipped_highlight_stays_white():
    lamp = ndimage.gaussian_filter(np.pad(np.ones((16, 20)), ((16, 16), (20, 20))), 1)
    shoot(scene=np.dstack([40 + 215 * lamp] * 3), exposure=4)
    result = plejax.demosaic(io.read("shot.dng"), **FAST).image / 257
    assert result[19:29, 23:37].min() > 250
    assert np.quantile(np.ptp(result, axis=-1), 0.99) < 25


def test_other_tasks_run_on_the_developed_picture(run):
    shoot()
    run("zoom shot.dng --factor 1.5 --preset fast --compare -o large.png")
    large = io.read("large.png").image
    assert large.shape == (72, 90, 3)
    assert_allclose(large.mean(axis=(0, 1)) / 257, CLEAN.mean(axis=(0, 1)), atol=1.5)


def test_a_folder_of_raw_files_is_merged(run):
    Path("burst").mkdir()
    for number, (top, left) in enumerate([(0, 0), (1, 2), (3, 1), (2, 3)]):
        shoot(f"burst/{number}.dng", data.astronaut()[70 + top :, 170 + left :][:64, :64] / 1, seed=number)
    assert "Used 4 of 4" in run("merge burst --reference 1 --preset fast -o out.tif")
    clean = data.astronaut()[70:134, 170:234] / 1
    assert psnr(clean, tifffile.imread("out.tif") / 257, 4) > 33


def test_a_demosaiced_dng_is_developed_too():
    light = np.full((*CLEAN.shape[:2], 3), 0.503 / camera.GAINS)
    values = np.uint16(camera.BLACK + (camera.WHITE - camera.BLACK) * light)
    Path("linear.dng").write_bytes(camera.as_dng(values, None))
    assert_allclose(plejax.demosaic(io.read("linear.dng"), **FAST).image / 257, 188, atol=0.5)


@pytest.mark.parametrize("name", ["shot.dng", "shot.tif"])
def test_without_the_extra_a_raw_file_is_refused_by_name(run, monkeypatch, name):
    shoot(name)
    monkeypatch.setitem(sys.modules, "rawpy", None)
    monkeypatch.delitem(sys.modules, "plejax.io.codecs.raw", raising=False)
    assert "camera raw needs rawpy: pip install 'plejax[raw]'" in run(f"denoise {name} -o out.tif", 1)


def test_a_truncated_raw_file_is_refused(run):
    shoot()
    Path("shot.dng").write_bytes(Path("shot.dng").read_bytes()[:300])
    assert len(run("demosaic shot.dng -o out.tif", 1).splitlines()) == 1


@pytest.mark.usefixtures("calls")
def test_a_folders_jpegs_are_still_taken_before_its_raw_files(run):
    Path("card").mkdir()
    shoot("card/a.dng")
    Image.fromarray(np.uint8(CLEAN)).save("card/a.jpg")
    run("denoise card --sigma 1 -o out")
    assert [path.name for path in Path("out").iterdir()] == ["a.jpg"]


@pytest.mark.usefixtures("calls")
def test_a_tiff_holds_exif(run):
    directories = {
        ExifTags.IFD.Exif: {0x9003: "2020:01:02 03:04:05", 0x829D: 2.5},
        ExifTags.IFD.GPSInfo: {1: "N"},
    }
    texts = {ExifTags.Base.Copyright: "© José".encode(), ExifTags.Base.ImageDescription: b"A caption"}
    (tags := Image.Exif()).update({ExifTags.Base.Model: "Model 5", **texts, **directories})
    Image.new("RGB", (8, 4)).save("in.png", exif=tags)
    assert "Warning" not in run("denoise in.png --sigma 1 -o a.tif") + run("denoise a.tif --sigma 1 -o b.jpg")
    for name in ("a.tif", "b.jpg"):
        assert all(text in Path(name).read_bytes() for text in texts.values())
        with Image.open(name) as written:
            assert written.getexif()[ExifTags.Base.Model] == "Model 5"
            for pointer, directory in directories.items():
                assert directory.items() <= written.getexif().get_ifd(pointer).items()


def test_gray_stripes_stay_gray_under_heavy_noise():
    is_dark = np.indices(CLEAN.shape[:2])[1] % 11 < 3
    result = camera.shot(np.dstack([np.where(is_dark, 50.0, 190.0)] * 3), BAYER, 60, 0).restore("fast")
    assert np.ptp(result[8:][is_dark[8:]].mean(axis=0)) < 8
