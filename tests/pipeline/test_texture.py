"""Wide holes filled with texture."""

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from skimage import data

import plejax
from experiments.benchmarks.texture import texture_error
from experiments.harness.protocol import psnr
from plejax import io
from plejax.cli import main

HOLE = np.pad(np.ones((30, 36), bool), ((33, 33), (30, 30)))
FAST = {"preset": "fast"}


def test_a_lattice_is_continued_and_only_the_hole_changes():
    rows, columns = np.indices(HOLE.shape)
    lattice = np.uint8(50 + 100 * (rows % 12 < 3) + 80 * (columns % 14 < 4))
    missing = HOLE | (rows == 10) & (columns < 40)
    smooth, result = (plejax.inpaint(lattice * ~missing, missing, texture=on, **FAST) for on in (False, True))
    assert_array_equal(result[~HOLE], smooth[~HOLE])
    assert psnr(lattice[HOLE] / 1, result[HOLE] / 1) > 30


def test_grain_is_made_up_the_same_way_every_time_and_the_error_bars_say_so():
    grass = data.grass()[:96, :96].astype(float)
    smooth, result = (
        plejax.inpaint(grass, HOLE, texture=on, full_output=True, uncertainty=True, **FAST)
        for on in (False, True)
    )
    assert texture_error(grass, result.image, HOLE) < texture_error(grass, smooth.image, HOLE) / 2
    assert (result.uncertainty >= smooth.uncertainty).all()
    assert np.mean(np.abs(result.image - grass)[HOLE] < 2 * result.uncertainty[HOLE]) > 0.85
    document = plejax.inpaint(io.Document.of(grass), HOLE, texture=True, **FAST)
    assert_array_equal(document.image, result.image)
    assert "made up" in document.history


def test_a_hole_with_nothing_to_copy_stays_smooth(rng):
    frame = np.pad(np.ones((84, 84), bool), 6)
    with pytest.warns(plejax.InputWarning, match="stays smooth"):
        plejax.inpaint(rng.random(frame.shape), frame, texture=True, **FAST)


def test_a_volume_is_refused():
    with pytest.raises(ValueError, match="pictures in memory"):
        plejax.inpaint(np.ones((20, 20, 20)), channel_axis=None, texture=True)


def test_the_command_mentions_the_option_only_when_it_is_not_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PLEJAX_CACHE_DIR", "")
    io.write("grass.tif", np.where(np.pad(np.ones((36, 36), bool), 30), np.nan, data.grass()[:96, :96]))
    command = ["inpaint", "grass.tif", "--preset", "fast", "-o", "out.tif", "--overwrite"]
    for more in ([], ["--texture"]):
        result = CliRunner().invoke(main, command + more)
        assert result.exit_code == 0
        assert ("--texture" in result.output) != bool(more)


@pytest.mark.parametrize("extension", ["png", "jpg", "tif"])
def test_the_file_says_that_texture_was_made_up(tmp_path, extension):
    result = plejax.inpaint(io.Document.of(data.grass()[:96, :96]), HOLE, texture=True, **FAST)
    io.write(path := tmp_path / f"out.{extension}", result)
    assert b"texture made up" in path.read_bytes()


def test_a_sparse_scan_stays_smooth(rng):
    with pytest.warns(plejax.InputWarning, match="stays smooth"):
        plejax.inpaint(data.grass()[:96, :96], rng.random(HOLE.shape) < 0.95, texture=True, **FAST)


def test_transparent_pixels_are_not_copied_and_not_changed():
    alpha = np.uint8(255 * (np.indices(HOLE.shape)[1] >= 30))
    picture = np.where(alpha, data.grass()[:96, :96] // 2 + 100, 0)
    result = plejax.inpaint(io.Document.of(np.dstack([picture, alpha])), HOLE, texture=True, **FAST)
    assert result.image[HOLE].min() >= 100
    assert not result.image[:, :30].any()
