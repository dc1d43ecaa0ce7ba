"""A before and after for each job, with the default preset. All damage is simulated."""

from pathlib import Path

import numpy as np
from PIL import Image as Pillow
from scipy import ndimage
from skimage import data, transform

import plejax
from experiments.harness import bursts, camera, masks, peers, phantoms, protocol, scans
from experiments.harness.protocol import Image
from experiments.manual.drawing import enlarged, row, scored

SIDE = 160


def _crop(picture: np.ndarray, top: int, left: int, side: int = SIDE) -> Image:
    return picture[top : top + side, left : left + side].astype(float)


def restore(path: Path) -> None:
    """Noise, column offsets and impulses at once, with nothing given."""
    clean, rng = _crop(data.camera(), 60, 170), np.random.default_rng(0)
    damaged = rng.normal(clean, 6) + rng.normal(0, 8, SIDE)
    damaged = np.where(rng.random(clean.shape) < 0.03, rng.uniform(0, 255, clean.shape), damaged)
    row(path, scored(clean, {"damaged": damaged, "restore": plejax.restore(damaged)}))


def denoise(path: Path) -> None:
    """Photon noise, with 30 photons for white, and nothing given."""
    clean, gain = _crop(data.coffee(), 170, 260), 255 / 30
    noisy = gain * np.random.default_rng(0).poisson(clean / gain)
    row(path, scored(clean, {"photon noise": noisy, "denoise": plejax.denoise(noisy)}))


def known_blur(path: Path) -> None:
    """A Gaussian blur whose kernel is given. The noise is estimated."""
    clean, kernel = _crop(data.camera(), 90, 200), plejax.gaussian_kernel(1.6)
    blurred = protocol.blurred(clean, kernel, 2.0, 0).observed
    row(path, scored(clean, {"blurred": blurred, "deblur": plejax.deblur(blurred, kernel)}))


def unknown_blur(path: Path) -> None:
    """A camera's shake, with nothing given. The corners show the true kernel and the one that was found."""
    kernel = masks.shake(17, np.random.default_rng(1))
    kernel = protocol.centred(kernel / kernel.sum())
    shaken = _crop(protocol.blurred(data.camera().astype(float), kernel, 1.5, 0).observed, 60, 130, 256)
    found = plejax.estimate_psf(shaken)
    panels = {
        "shaken, and the true kernel": _with_inset(shaken, kernel),
        "deblur, and the kernel found": _with_inset(plejax.deblur(shaken, found), found),
    }
    row(path, panels)


def _with_inset(picture: Image, kernel: Image, side: int = 25) -> Image:
    """The picture with the middle of the kernel, enlarged twofold, in its top right corner."""
    padded = np.pad(kernel / kernel.max(), side)
    top, left = ((length - side) // 2 for length in padded.shape)
    shown = picture.copy()
    shown[: 2 * side, -2 * side :] = enlarged(255 * _crop(padded, top, left, side), 2)
    return shown


def zoom(path: Path) -> None:
    """A picture that a bicubic resizer has shrunk threefold."""
    clean = _crop(data.astronaut(), 330, 130, 144)
    small = peers.resize(clean, 48, 48, Pillow.Resampling.BICUBIC)
    results = {
        "Lanczos": peers.resize(small, 144, 144, Pillow.Resampling.LANCZOS),
        "zoom": plejax.zoom(small, 3, align="center"),
    }
    row(path, {"48x48 pixels": enlarged(small, 3), **scored(clean, results)})


def inpaint(path: Path) -> None:
    """Scratches and print, whose mask is given."""
    clean, rng = _crop(data.chelsea(), 60, 110), np.random.default_rng(0)
    missing = masks.scratches(clean.shape[:2], rng) | masks.text(clean.shape[:2], rng)
    damaged = np.where(missing[..., None], 255, clean)
    row(path, scored(clean, {"scratched": damaged, "inpaint": plejax.inpaint(damaged, missing)}))


def removal(path: Path) -> None:
    """A silhouette on a brick wall, removed without and with made-up texture."""
    wall = transform.downscale_local_mean(data.brick(), 2)[40:184, 50:194].T
    horse = np.pad(transform.resize(~data.horse(), (66, 80)), ((39, 39), (32, 32)))
    painted, missing = np.where(horse, 20, wall), ndimage.binary_dilation(horse, iterations=3)
    panels = {
        "an unwanted object": painted,
        "inpaint": plejax.inpaint(painted, missing),
        "inpaint, texture=True": plejax.inpaint(painted, missing, texture=True),
    }
    row(path, panels)


def raw(path: Path) -> None:
    """A simulated camera's DNG file, with 250 electrons for white."""
    clean = _crop(data.astronaut(), 40, 145)
    shot = camera.shot(clean, "RGGB", 250, 0)
    libraw = camera.libraw(camera.as_dng(shot.observed.astype(np.uint16), "RGGB"))
    mosaic = 255 * ((shot.observed - camera.BLACK) / (camera.WHITE - camera.BLACK)).clip(0) ** (1 / 2.2)
    # The simulation's top left corner holds a lamp, which is no part of the picture.
    inside = np.s_[8:-8, 8:-8]
    results = {"LibRaw, without denoising": libraw[inside], "demosaic": shot.restore()[inside]}
    row(path, {"the sensor's values": mosaic[inside], **scored(clean[inside], results)})


def merge(path: Path) -> None:
    """Eight noisy frames at half size, merged at a factor of 2 with nothing else given."""
    scene, sides = _crop(data.camera(), 80, 180, 200), (144, 144)
    frames = bursts.halved(scene, sides, 8, 0.8, 6.0, 0)
    results = {
        "zoom of that frame": plejax.zoom(frames[0], 2, blur=0.8),
        "merge": plejax.merge(frames, 2, reference=0),
    }
    row(path, {"one of 8 frames": enlarged(frames[0], 2), **scored(bursts.view(scene, sides), results)})


def volume(path: Path) -> None:
    """The middle slice of a stack with 20 photons for white. The scores are those of that slice."""
    rng, gain = np.random.default_rng(0), 255 / 20
    clean = phantoms.tissue((24, 72, 72), rng)
    noisy = gain * rng.poisson(clean / gain)
    panels = {
        "one of 24 slices": noisy[12],
        "denoised alone": plejax.denoise(noisy[12]),
        "denoised as a volume": plejax.denoise(noisy, channel_axis=None)[12],
    }
    row(path, scored(clean[12], panels), scale=4)


def solve(path: Path) -> None:
    """A phantom from a fifth of its k-space, on radial lines."""
    clean = 255 * transform.resize(data.shepp_logan_phantom(), (144, 144))
    case = scans.k_space(clean, 0.2, 1.0, 0)
    results = {
        "zero filling": np.fft.ifft2(case.observed[..., 0], norm="ortho").real,
        "solve": case.restore(),
    }
    sampled = 255.0 * np.fft.fftshift(scans.spokes(clean.shape, 0.2))
    row(path, {"the sampled frequencies": sampled, **scored(clean, results)})
