"""`plejax restore` says what it found, and undoes the kinds that it is asked to."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from numpy.testing import assert_array_equal

from plejax.cli import main


@pytest.fixture(autouse=True)
def hot(isolated, rng):
    hot = rng.random((88, 88)) < 0.01
    np.save("in.npy", np.where(hot, 900, rng.normal(100, 5, hot.shape)))
    return hot


def test_it_says_what_it_found_and_undoes_it(run):
    said = run("restore in.npy --preset fast -o out.npy")
    assert "in.npy: found defects in" in said
    assert "white noise of sigma" in said
    assert np.load("out.npy").std() < 1


@pytest.mark.parametrize("option", ["--only defects", "--skip noise --skip stripes"])
def test_only_the_defects_change_if_the_noise_is_left(run, hot, option):
    assert "noise" not in run(f"restore in.npy {option} --preset fast -o out.npy")
    assert_array_equal(np.load("out.npy") != np.load("in.npy"), hot)


def test_stated_noise_is_not_estimated(run):
    assert "noise" not in run("restore in.npy --sigma 0.01 --preset fast -o out.npy")
    assert 4 < np.load("out.npy").std() < 6


@pytest.mark.parametrize("mask", ["mask.png", "mask.fits"])
def test_a_saved_mask_gives_the_same_result_when_it_is_passed_back(run, hot, mask):
    run(f"inpaint in.npy --mask auto --save-mask {mask} --preset fast -o auto.npy")
    run(f"inpaint in.npy --mask {mask} --preset fast -o given.npy")
    assert_array_equal(np.load("auto.npy") != np.load("in.npy"), hot)
    assert_array_equal(np.load("auto.npy"), np.load("given.npy"))


def test_a_mosaics_mask_has_its_shape(run, hot):
    fits.writeto("raw.fits", np.load("in.npy"), fits.Header({"BAYERPAT": "RGGB"}))
    run("restore raw.fits --only defects --save-mask mask.fits --preset fast -o out.fits")
    assert_array_equal(fits.getdata("mask.fits") != 0, hot)


def test_diagnose_counts_the_defects(hot):
    assert json.loads(CliRunner().invoke(main, "diagnose in.npy --json").stdout)["defect_share"] == hot.mean()


def test_a_volumes_mask_is_refused_before_the_work_if_its_format_cannot_hold_it(run, rng):
    np.save("stack.npy", rng.normal(size=(20, 20, 20)))
    line = "restore stack.npy --volume --only defects --save-mask found.png -o out.npy"
    assert "cannot hold the mask of a volume" in run(line, 1)
    assert not Path("out.npy").exists()
