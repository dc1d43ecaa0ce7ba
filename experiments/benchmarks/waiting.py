"""How long people wait in everyday use: for colour photographs with nothing given, and for first runs."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image as Pillow
from scipy import ndimage

import plejax
from experiments.benchmarks.scaling import compilation_log, grainy, launcher, photograph, warm_seconds
from experiments.harness import masks, peers, protocol
from experiments.harness.run import timed
from experiments.harness.store import Row


def _from_camera(height: int, width: int) -> np.ndarray:
    """A photograph whose colours and colour noise are coarser than its brightness, as a camera's are."""
    image = grainy(height, width, True).astype(np.float32)
    luma = image.mean(axis=-1, keepdims=True)
    return protocol.eight_bit(luma + ndimage.gaussian_filter(image - luma, 1.5, axes=(0, 1)))


def colour_denoising(picture: Callable[[int, int], np.ndarray]) -> Row:
    """Warm seconds for 1.5 megapixels, beside OpenCV's non-local means."""
    image = picture(1000, 1500)
    calls = {name: functools.partial(plejax.denoise, image, preset=name) for name in ("balanced", "fast")}
    opencv = functools.partial(peers.colour_means, protocol.Case("denoise", image), 5)
    seconds = warm_seconds(*calls.values(), opencv, laps=2)
    return {f"{name} seconds": time for name, time in zip((*calls, "OpenCV"), seconds, strict=True)}


def _runs(image: np.ndarray, command_line: str, count: int) -> Row:
    """The seconds of the command's first `count` runs on this image, from an empty compilation cache."""
    with tempfile.TemporaryDirectory() as folder:
        plejax.io.write(Path(folder, "in.png"), image)
        launch = launcher(folder, command_line)
        return {f"{name} run seconds": timed(launch)[1] for name in ("first", "second")[:count]}


def denoising_runs() -> Row:
    return _runs(_from_camera(512, 512), "denoise in.png", 2)


def shake_run() -> Row:
    kernel = masks.shake(19, np.random.default_rng(0))
    blurred = protocol.blurred(photograph(512, 768, True) / 1, kernel / kernel.sum(), 2.0, 0).observed
    return _runs(protocol.eight_bit(blurred), "deblur in.png --psf auto", 1)


def mixed_folder() -> Row:
    """The compilations and seconds for nine small pictures: three sizes, each with three kinds of noise."""
    rng, pictures = np.random.default_rng(0), list[object]()
    for side, colour in ((90, True), (160, False), (170, True)):
        clean = photograph(side, side, colour)
        camera = _from_camera(side, side) if colour else grainy(side, side, False)
        pictures += [rng.normal(clean, 15), camera, Pillow.open(protocol.jpeg_file(clean, 30))]
    messages = compilation_log()
    seconds = timed(lambda: list(map(plejax.denoise, pictures)))[1]  # type: ignore[arg-type]
    return {"compilations": sum(message.startswith("Compiling") for message in messages), "seconds": seconds}


STUDIES: dict[str, Callable[[], Row]] = {
    "denoise, 1.5 MP from a camera": functools.partial(colour_denoising, _from_camera),
    "denoise, 1.5 MP with fine colours": functools.partial(
        colour_denoising, functools.partial(grainy, colour=True)
    ),
    "the command's denoise, 512x512": denoising_runs,
    "the command's deblur --psf auto, 0.4 MP": shake_run,
    "nine small pictures": mixed_folder,
}
