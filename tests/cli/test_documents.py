"""A task that is given a document gives what the command writes."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import plejax
from plejax import io


@pytest.fixture(autouse=True)
def inputs(isolated, gray, rng):
    levels = gray.astype(np.uint8)
    Image.fromarray(levels).save("in.jpg", quality=20)
    Image.fromarray(np.dstack([levels, np.uint8(255) * (gray < 150)])[:22, :22]).save("alpha.png")
    mosaic = np.kron(gray, [[1, 2], [2, 0.5]]) + rng.normal(0, 5, (88, 88))
    fits.writeto("mosaic.fits", mosaic, fits.Header({"BAYERPAT": "RGGB"}))
    Path("in.pgm").write_bytes(b"P5 44 44 15\n" + (levels // 17).tobytes())


@pytest.mark.parametrize(
    ("line", "keywords"),
    [
        ("denoise in.jpg", {}),
        ("zoom alpha.png", {}),
        ("denoise in.pgm --sigma 1", {"sigma": 1}),
        pytest.param("denoise mosaic.fits --sigma 5", {"sigma": 5}, marks=pytest.mark.slow),
    ],
)
def test_python_gives_the_commands_result_which_an_array_alone_would_not(run, line, keywords):
    name, source = line.split()[:2]
    run(f"{line} --preset fast -o out.npy")
    task, document = getattr(plejax, name), io.read(source)
    result = task(document, preset="fast", **keywords)
    assert_array_equal(result.samples(), np.load("out.npy"))
    assert not np.array_equal(task(document.image, preset="fast", **keywords), result.image)


def test_a_jpegs_noise_is_doubled_only_under_an_estimated_shake(run, calls, monkeypatch):
    monkeypatch.setattr(plejax, "estimate_psf", lambda image: np.eye(3) / 3)
    found = plejax.Damage(noise=plejax.Noise.from_gain(0, read_noise=2))
    monkeypatch.setattr("plejax.pipeline.diagnosis.diagnosed", lambda *_, **__: found)
    run("deblur in.jpg --psf auto -o out.png")
    for psf in ("auto", np.eye(3) / 3):
        plejax.pipeline.tasks.deblur(io.read("in.jpg"), psf)
    assert_allclose([call.arguments["noise"].sigma(9).item() for call in calls], [4, 4, 2])


def test_full_output_holds_documents_and_progress_is_reported(gray):
    steps, missing = [], np.eye(44)
    keywords = {"preset": "fast", "full_output": True, "uncertainty": True}
    result = plejax.inpaint(
        io.Document.of(gray), missing, progress=lambda *step: steps.append(step), **keywords
    )
    expected = plejax.inpaint(gray, missing, **keywords)
    assert_array_equal(result.image.image, expected.image)
    assert_array_equal(result.uncertainty.image, expected.uncertainty)
    assert_array_equal(result.mixture.means, expected.mixture.means)
    assert steps[-1] == (100, 100)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda picture: plejax.denoise(picture, channel_axis=0), "names its own axes"),
        (lambda picture: plejax.inpaint(picture, np.ones((3, 3))), "does not match"),
        (lambda picture: plejax.deblur(picture, "shake"), "psf must be one of"),
        (lambda picture: plejax.deblur(picture.image, "auto"), "pass estimate_psf"),
        (lambda picture: plejax.demosaic(picture), "give pattern="),
        (lambda picture: plejax.denoise(picture, uncertainty=True), "needs full_output"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(io.read("in.jpg"))
