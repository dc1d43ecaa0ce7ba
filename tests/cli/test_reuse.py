"""Saved mixtures and estimated blurs on the command line."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal

import plejax


def test_a_saved_mixture_starts_the_next_run(run, gray):
    gray[5:30, 9] = np.nan
    np.save("in.npy", gray)
    run("inpaint in.npy --preset fast --save-mixture learned.npz -o first.npy")
    run("inpaint in.npy --preset fast --mixture learned.npz -o second.npy")
    mixture = plejax.inpaint(gray, preset="fast", full_output=True).mixture
    assert_array_equal(np.load("second.npy"), plejax.inpaint(gray, preset="fast", mixture=mixture))
    assert not np.array_equal(np.load("second.npy"), np.load("first.npy"))


def test_mixture_files_are_checked_before_computing(run, calls, gray):
    np.save("in.npy", gray)
    Path("other.npz").write_text("text")
    assert "other.npz: not a mixture" in run("denoise in.npy --mixture other.npz -o out.npy", 1)
    assert "--overwrite" in run("denoise in.npy --save-mixture other.npz -o out.npy", 1)
    assert "like a picture" in run("denoise in.npy --save-mixture in.npy --overwrite -o out.npy", 1)
    assert not calls


def test_an_estimated_blur_is_undone_and_a_sharp_picture_is_kept(run, calls, gray, monkeypatch):
    np.save("in.npy", gray)
    found = iter([plejax.Blur(1.5, 2.0), plejax.Blur(0.0, 2.0)])
    monkeypatch.setattr(plejax, "estimate_blur", lambda *_, **__: next(found))
    assert "width 1.50" in run("deblur in.npy --gaussian auto -o out.npy")
    assert calls[0].arguments["psf"].shape == (11, 11)
    assert calls[0].arguments["noise"]
    assert "No blur" in run("deblur in.npy --gaussian auto -o kept.npy")
    assert "sigma" not in calls[1].arguments
