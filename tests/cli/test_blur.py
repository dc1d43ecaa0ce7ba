"""The commands say which blur they found."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from oracle import psnr
from scipy import ndimage
from skimage import data

import plejax
from plejax.cli import main
from plejax.spec.blurs import RoundBlur


@pytest.mark.slow
def test_a_defocus_is_named_and_undone(run, rng):
    sharp = data.astronaut()[60:156, 178:274].mean(axis=2)
    np.save("in.npy", soft := rng.normal(ndimage.convolve(sharp, RoundBlur("defocus", 3).kernel()), 1))
    report = json.loads(CliRunner().invoke(main, "diagnose in.npy --json").stdout)
    assert report["blur"] == {"kind": "defocus", "size": pytest.approx(3, rel=0.03)}
    for line in ("restore in.npy", "deblur in.npy --psf auto"):
        assert "out of focus, with a radius of 3.0" in run(f"{line} --preset fast --overwrite -o out.npy")
        assert psnr(np.load("out.npy"), sharp) > psnr(soft, sharp) + 4


def test_a_shake_is_named(gray, monkeypatch):
    np.save("in.npy", gray)
    damage = plejax.Damage(psf=np.eye(9) / 9, noise=plejax.Noise.from_gain(0, 2))
    monkeypatch.setattr(plejax, "diagnose", lambda document: damage)
    report = json.loads(CliRunner().invoke(main, "diagnose in.npy --json").stdout)
    assert report["blur"] == {"kind": "shake", "size": 9}
    assert report["summary"] == "shaken, 9 pixels across; white noise of sigma 2"
