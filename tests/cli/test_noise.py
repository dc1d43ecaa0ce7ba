"""What the command finds, says and passes on about noise."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from PIL import ExifTags, Image
from skimage import data

from plejax.cli import main


@pytest.fixture(autouse=True)
def inputs(isolated, rng):
    np.save("noisy.npy", rng.normal(100, 10, (96, 96)))
    np.save("flat.npy", np.ones((96, 96)))
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    picture = Image.fromarray(data.astronaut()[100:175, 200:261])
    picture.save("turned.jpg", quality=30, subsampling="4:2:2", exif=exif)
    picture.convert("CMYK").save("cmyk.jpg", quality=30)


def test_it_says_what_it_found(run, calls):
    assert "noisy.npy: found white noise of sigma" in run("denoise noisy.npy -o a.npy")
    assert_allclose(calls[0].arguments["noise"].sigma(100), 10, rtol=0.05)
    assert "flat.npy: found no noise, so there is none to remove" in run("denoise flat.npy -o b.npy")


def test_it_says_that_padding_is_kept(run, calls):
    np.save("padded.npy", np.pad(np.load("noisy.npy"), ((16, 16), (0, 0))))
    assert "padded.npy: 25 % of the pixels are padding" in run("denoise padded.npy -o a.npy")
    assert "padding" not in run("denoise noisy.npy -o b.npy")


@pytest.mark.parametrize("task", ["denoise", "zoom", "deblur --gaussian 1"])
def test_a_jpeg_brings_its_tables(run, calls, task):
    assert "JPEG compression in steps of 17 to 201" in run(f"{task} turned.jpg -o out.png")
    assert calls[0].image.shape[:2] == (61, 75)
    assert calls[0].arguments["noise"].jpeg.subsampling[1].tolist() == [2, 1]


def test_a_jpeg_with_one_step_is_given_no_range(run, calls):
    Image.fromarray(data.camera()[:64, :64]).save("finest.jpg", quality=100)
    assert re.findall(r"in steps of (\d+(?: to \d+)?)", run("denoise finest.jpg -o out.png")) == ["1"]


def test_a_cmyk_jpeg_brings_a_table_for_each_ink(run, calls):
    run("denoise cmyk.jpg -o out.tif")
    assert calls[0].arguments["noise"].jpeg.steps.shape == (4, 8, 8)


@pytest.mark.parametrize(
    "line", ["zoom noisy.npy", "denoise turned.jpg --sigma 3", "zoom turned.jpg --strength 0"]
)
def test_nothing_is_estimated_unless_it_is_needed(run, calls, line):
    assert "found" not in run(f"{line} -o out.tif")
    assert calls[0].arguments["noise"] is None


def test_noise_can_be_described_or_taken_from_another_picture(run, calls):
    run("denoise flat.npy --noise gain=2,read=3,offset=100 --strength 0.5 -o a.npy")
    assert_allclose(calls[0].arguments["noise"].sigma(150), 109**0.5)
    assert calls[0].arguments["strength"] == 0.5
    assert "noisy.npy: found" in run("denoise flat.npy --noise noisy.npy -o b.npy")
    assert_allclose(calls[1].arguments["noise"].sigma(100), 10, rtol=0.05)
    run("denoise turned.jpg --sigma 1,2,3 -o c.png")
    assert calls[2].arguments["sigma"] == (1, 2, 3)
    run("denoise flat.npy --noise rician=12 -o d.npy")
    assert str(calls[3].arguments["noise"]).startswith("Rician noise of sigma 12,")


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--noise auto --sigma 1", 2, "one or the other"),
        ("--noise gain=-1", 2, "is not like"),
        ("--noise rician=-1", 2, "is not like"),
        ("--noise colour=pink", 2, "is not like"),
        ("--noise absent.png", 1, "absent.png"),
        ("--strength nan", 2, "finite"),
        ("--sigma 1,2", 1, "2 channel"),
    ],
)
def test_bad_options_are_named(run, options, code, message):
    assert message in run(f"denoise noisy.npy {options} -o out.npy", code)


def test_diagnose_describes_each_file_and_writes_nothing():
    before = set(Path().iterdir())
    result = CliRunner().invoke(main, "diagnose noisy.npy absent.png turned.jpg flat.npy")
    noisy, turned, flat = result.stdout.splitlines()
    assert noisy.startswith("noisy.npy: white noise of sigma")
    assert "JPEG compression" in turned
    assert flat == "flat.npy: no damage"
    assert (result.exit_code, "absent.png" in result.stderr) == (1, True)
    assert set(Path().iterdir()) == before


def test_diagnose_gives_its_figures_as_json():
    np.save("framed.npy", np.pad(np.load("noisy.npy"), ((0, 32), (0, 0))))
    found = json.loads(CliRunner().invoke(main, "diagnose framed.npy --json").stdout)
    assert (found["version"], found["overlay_share"], found["jpeg_steps"]) == (1, 0.25, None)
    assert_allclose(found["noise"]["channels"][0]["sigmas"], 10, rtol=0.05)
