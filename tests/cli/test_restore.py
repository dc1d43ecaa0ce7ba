"""`plejax restore` says what it found, and undoes the kinds that it is asked to."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal


@pytest.fixture(autouse=True)
def hot(isolated, rng):
    hot = rng.random((88, 88)) < 0.01
    np.save("in.npy", np.where(hot, 900, rng.normal(100, 5, hot.shape)))
    return hot


def test_it_says_what_it_found_and_undoes_it(run):
    said = run("restore in.npy --preset fast -o out.npy")
    assert "in.npy: found defects in" in said
    assert "white noise of sigma" in said
    assert np.abs(np.load("out.npy") - 100).max() < 5


@pytest.mark.parametrize("option", ["--only defects", "--skip noise --skip stripes"])
def test_only_the_defects_change_if_the_noise_is_left(run, hot, option):
    assert "noise" not in run(f"restore in.npy {option} --preset fast -o out.npy")
    assert_array_equal(np.load("out.npy") != np.load("in.npy"), hot)


def test_stated_noise_is_not_estimated(run):
    assert "noise" not in run("restore in.npy --sigma 0.01 --preset fast -o out.npy")
    assert 4 < np.load("out.npy").std() < 6


def test_diagnose_counts_the_defects(run, hot):
    assert json.loads(run("diagnose in.npy --json"))["defect_share"] == hot.mean()
