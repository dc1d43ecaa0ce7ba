import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plejax
from plejax.pipeline.pooling import MixturePool

VERSION_1 = {
    "format": "plejax-mixture",
    "version": 1,
    "means": np.zeros((1, 4)),
    "covariances": np.eye(4)[None],
    "weights": np.ones(1),
}


def test_format_version_1_opens_and_is_what_is_written(tmp_path):
    np.savez(tmp_path / "old.npz", **VERSION_1)
    plejax.save_mixture(tmp_path / "new", plejax.load_mixture(tmp_path / "old.npz"))
    with np.load(tmp_path / "new") as written:
        assert set(written) == set(VERSION_1)
        for name, value in VERSION_1.items():
            assert_array_equal(written[name], value)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "format version 2"),
        ({"format": "other"}, "not a mixture"),
        ({"weights": np.ones(3)}, "not a mixture"),
        ({"means": np.array([{}], object)}, "not a mixture"),
    ],
)
def test_other_files_are_refused(tmp_path, change, cause):
    np.savez(tmp_path / "file.npz", **VERSION_1 | change)
    with pytest.raises(ValueError, match=cause):
        plejax.load_mixture(tmp_path / "file.npz")


def test_a_mixture_from_one_frame_helps_the_next(rng):
    rows, columns = np.indices((44, 44))
    frames = [0.3 + 0.01 * np.sin(1.9 * rows + 1.1 * columns + phase) for phase in (0, 1)]
    learned = plejax.inpaint(frames[0], rng.random((44, 44)) < 0.1, preset="fast", full_output=True).mixture
    missing = rng.random((44, 44)) < 0.75
    fresh, reused = (
        plejax.inpaint(frames[1], missing, preset="fast", mixture=mixture) for mixture in (None, learned)
    )
    assert oracle.psnr(frames[1], reused) > oracle.psnr(frames[1], fresh) + 3
    with pytest.raises(ValueError, match="3 channel"):
        plejax.inpaint(np.dstack([frames[1]] * 3), missing, mixture=learned)


def test_the_paper_preset_resumes_from_its_own_mixture(gray):
    once = {"preset": plejax.Preset("paper", iterations=1), "full_output": True}
    small = 3 * gray[::2, ::2] - 500
    resumed = plejax.zoom(small, mixture=plejax.zoom(small, **once).mixture, **once).image
    assert_allclose(resumed, plejax.zoom(small, preset=plejax.Preset("paper", iterations=2)), atol=0.5)


def test_pooling_gives_the_moments_of_all_the_patches(rng):
    parts, pool = (
        [rng.normal(shift, 1, (count, 3)) for shift, count in ((0, 30), (5, 10), (-2, 20))],
        MixturePool(),
    )
    for part in parts:
        pool.add(
            plejax.Mixture(part.mean(axis=0)[None], np.cov(part.T, bias=True)[None], np.array([len(part)]))
        )
    assert_allclose(pool.mixture().means[0], np.vstack(parts).mean(axis=0))
    assert_allclose(pool.mixture().covariances[0], np.cov(np.vstack(parts).T, bias=True))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left")

    (tmp_path / "m.npz").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        plejax.save_mixture(tmp_path / "m.npz", plejax.Mixture(np.zeros((1, 4)), np.eye(4)[None], np.ones(1)))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_each_group_of_channels_has_its_own_offsets(gray, rng):
    clean = np.dstack([gray[:20, :20]] * 3) + 3000
    noisy, settings = (
        clean + rng.normal(0, 10, clean.shape),
        {"sigma": 10, "preset": plejax.Preset("paper", iterations=1)},
    )
    mixture = plejax.denoise(noisy, directions=2, full_output=True, **settings).mixture
    second = plejax.denoise(np.dstack([noisy - 3000, noisy]), mixture=mixture, **settings)[..., 3:]
    assert np.abs(second - plejax.denoise(noisy, mixture=mixture, **settings)).max() < 0.5
    kernel, offsets = plejax.gaussian_kernel(0.7, 5), [0, 4000, 8000]
    learned = plejax.deblur(noisy + offsets, kernel, directions=2, full_output=True, **settings).mixture
    assert np.ptp(learned.weights @ learned.means) < 200
