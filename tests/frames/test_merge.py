"""`merge`, films with `motion=True`, and their commands. The pictures fit the smallest tiles."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import data

import plejax
from experiments.harness import bursts
from experiments.harness.protocol import psnr
from plejax import io
from plejax.cli import main
from plejax.io.grid import Resolution

SCENE, SIDES = data.camera()[60:220, 170:330].astype(float), (80, 80)
CLEAN, BURST = bursts.view(SCENE, SIDES), bursts.hand_held(SCENE, SIDES, 6, 20, 0)
FILM = np.array([bursts.view(SCENE, SIDES, 0, (time, 2.5 * time)) for time in range(-3, 4)])
FAST = {"preset": "fast"}


def test_a_burst_beats_one_frame_in_any_units():
    result = plejax.merge(BURST, reference=0, full_output=True, uncertainty=True, **FAST)
    assert result.frames == (0, 1, 2, 3, 4, 5)
    assert result.sigma == pytest.approx(20, 0.15)
    assert psnr(CLEAN, result.image) > psnr(CLEAN, plejax.denoise(BURST[0], **FAST)) + 3
    assert 0.85 < np.mean(np.abs(result.image - CLEAN) < 2 * result.uncertainty) < 0.995
    scaled = plejax.merge(1e-20 * (np.array(BURST) + 1e9), reference=-6, **FAST)
    assert psnr(result.image, 1e20 * scaled - 1e9) > 45


def test_a_hole_in_the_reference_is_taken_from_the_others():
    frames = np.array([*BURST, np.full(SIDES, np.nan)])
    frames[0, 30:46, 30:46] = np.nan
    result = plejax.merge(frames, reference=0, full_output=True, **FAST)
    assert 6 not in result.frames
    assert psnr(CLEAN[30:46, 30:46], result.image[30:46, 30:46]) > 27


@pytest.mark.slow
@pytest.mark.parametrize("align", ["corner", "center"])
def test_shifted_frames_beat_a_zoom_and_a_passer_by_leaves_no_trace(align):
    frames = bursts.halved(SCENE, SIDES, 8, 0.8, 2, 0)
    frames[3][10:20, 10:16] += 60
    truth = bursts.view(SCENE, SIDES, 0, (-0.5, -0.5) if align == "center" else (0, 0))
    merged = plejax.merge(frames, 2, reference=0, blur=0.8, align=align, **FAST)
    assert psnr(truth, merged, 4) > psnr(CLEAN, plejax.zoom(frames[0], blur=0.8, sigma=2, **FAST), 4) + 3


@pytest.mark.slow
def test_mosaics_are_demosaiced_together():
    clean = data.astronaut()[80:160, 180:260].astype(float)
    assert (
        psnr(clean, plejax.merge(bursts.mosaics(clean, 12, 0), reference=0, pattern="rggb", **FAST), 6) > 42
    )


def test_a_film_is_denoised_along_its_motion_in_memory_and_by_dask(rng, monkeypatch):
    noisy = rng.normal(FILM, 20).astype(np.float32)
    result = plejax.denoise(noisy, sigma=20, motion=True, **FAST)
    assert psnr(FILM[3], result[3]) > psnr(FILM[3], plejax.denoise(noisy[3], sigma=20, **FAST)) + 2.5
    monkeypatch.setattr("plejax.pipeline.films._BLOCK_FRAMES", 3)
    lazy = plejax.denoise(da.from_array(noisy, (2, 50, 50)), sigma=20, motion=True, **FAST)
    assert psnr(result, lazy.compute()) > 45


def test_a_small_fast_thing_stays_in_a_film(rng):
    film = FILM.copy()
    for time, frame in enumerate(film):
        frame[4:7, 10 * time : 10 * time + 3] = -200
    assert plejax.denoise(rng.normal(film, 5), sigma=5, motion=True, **FAST)[3, 5, 31] < -170


def test_lost_frames_and_blotches_are_filled_along_the_motion():
    missing = np.zeros(FILM.shape, bool)
    missing[2] = missing[5, 30:50, 20:45] = True
    result = plejax.inpaint(FILM * ~missing, missing, motion=True, **FAST)
    assert_array_equal(result[~missing], FILM[~missing])
    assert psnr(FILM[2], result[2], 3) > 33
    assert psnr(FILM[5, 30:50, 20:45], result[5, 30:50, 20:45]) > 33


@pytest.mark.parametrize(
    ("frames", "keywords", "message"),
    [
        ([], {}, "no frames"),
        (np.ones((40, 40, 3)), {}, "one picture"),
        (CLEAN, {}, "not a picture"),
        ([CLEAN, CLEAN[1:]], {}, "frame 1 has the shape"),
        (BURST, {"reference": 6}, "there are 6 frames"),
        (BURST, {"factor": 0}, "factor"),
        (BURST, {"preset": "paper"}, "another preset"),
        ([np.nan * CLEAN, CLEAN], {"reference": 0}, "nothing is known in the reference"),
        (np.ones((2, 40, 40, 3)), {"pattern": "RGGB"}, "already in colour"),
    ],
)
def test_bad_arguments_are_named(frames, keywords, message):
    with pytest.raises(ValueError, match=message):
        plejax.merge(frames, **keywords)


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (40, 40)])
def test_blank_and_tiny_frames_come_back_as_they_are(shape):
    with pytest.warns(plejax.InputWarning, match="reference alone"):
        assert_array_equal(
            plejax.merge([np.full(shape, 7, np.uint8), np.full(shape, 9, np.uint8)], **FAST), 7
        )


def test_a_picture_has_no_motion():
    with pytest.raises(ValueError, match="needs a film"):
        plejax.denoise(CLEAN, motion=True)


def test_the_command_keeps_the_references_metadata_and_says_what_it_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PLEJAX_CACHE_DIR", "")
    (tmp_path / "burst").mkdir()
    for number, frame in enumerate([*BURST, ndimage.rotate(data.brick()[:80, :80], 90)]):
        document = io.Document.of(np.clip(frame, 0, 255).astype(np.uint8))
        io.write(f"burst/{number}.png", replace(document, resolution=Resolution(100 + number, 100)))

    def run(*more):
        return CliRunner().invoke(main, ["merge", "burst", "--preset", "fast", *more])

    result = run("--reference", "2.png", "-o", "burst/merged.png", "--uncertainty", "bars.tif")
    assert "Used 6 of 7 frames, aligned to burst/2.png" in result.output
    assert "Left out burst/6.png" in result.output
    assert io.read("burst/merged.png").resolution == io.read("burst/2.png").resolution
    assert io.read("bars.tif").pixels.shape == (*SIDES, 1)
    assert "Used 6 of 7" in run("-o", "burst/merged.png", "--overwrite").output
    assert "--overwrite" in run("-o", "burst/merged.png").output
    assert run("--reference", "99", "-o", "other.png").exit_code == 2

    io.write("film.tif", [io.Document.of(frame.astype(np.float32)) for frame in BURST])
    result = CliRunner().invoke(
        main, ["denoise", "film.tif", "--motion", "--preset", "fast", "-o", "out.tif"]
    )
    assert result.exit_code == 0, result.output
    assert psnr(CLEAN, io.read_frames("out.tif")[0].image) > 29
