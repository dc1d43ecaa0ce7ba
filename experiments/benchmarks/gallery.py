"""The README's picture, from public-domain samples that scikit-image and Matplotlib ship."""

import functools
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib import cbook
from PIL import Image as Pillow
from skimage import data as samples

import plejax
from experiments.harness import figures, masks, protocol
from experiments.harness.protocol import Image
from experiments.harness.run import Run
from experiments.harness.store import Cell

# A title, the damaged picture, what restores it, and its score if the truth is known.
Entry = tuple[str, Image, Callable[[], Image], Callable[[Image], float] | None]


def _unshaken(image: Image) -> Image:
    return plejax.deblur(image, plejax.estimate_psf(image))


def _real() -> Iterator[Entry]:
    sky = samples.hubble_deep_field()[380:580, 330:530].astype(float)
    bright = functools.partial(np.multiply, 3)
    yield "a telescope's own noise", bright(sky), lambda: bright(plejax.denoise(sky)), None
    with Pillow.open(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))) as portrait:
        portrait.crop((128, 96, 384, 352)).save(saved := io.BytesIO(), "JPEG", quality=10)
    jpeg: Any = Pillow.open(saved)
    yield "a JPEG of quality 10", np.asarray(jpeg, float), lambda: plejax.denoise(jpeg), None


def _simulated(run: Run) -> Iterator[Entry]:
    rng, face = np.random.default_rng(run.seed), samples.astronaut()[20:276, 90:346].astype(float)
    clean = run.image("color") if run.quick else face
    case = protocol.masked(clean, rng.random(clean.shape[:2]) < 0.8)
    yield "80 % lost", case.observed, case.restore, functools.partial(case.score, clean)
    kernel = masks.shake(21, rng)
    blurred = protocol.blurred(face, protocol.centred(kernel / kernel.sum()), 1.0, run.seed).observed
    score = functools.partial(protocol.Shaken("deblur", blurred, 15).score, protocol.to_gray(face))
    yield "unknown shake", blurred, lambda: _unshaken(blurred), lambda image: score(protocol.to_gray(image))


def gallery(run: Run) -> None:
    """Real and simulated damage, restored with nothing given but the mask."""
    before, after = [], []
    for title, damaged, restore, score in (
        run.some(_simulated(run)) if run.quick else (*_real(), *_simulated(run))
    ):
        restored = run.cell({"damage": title}, [damaged], functools.partial(_stored, restore)).arrays["image"]
        run.report(damage=title, psnr=score and score(restored))
        before.append((f"simulated: {title}" if score else title, damaged))
        after.append(("restored", restored))
    figures.sheet(run.out / "gallery.png", [before, after], 2.2)


def _stored(restore: Callable[[], Image]) -> Cell:
    return Cell({}, {"image": np.asarray(restore(), float)})
