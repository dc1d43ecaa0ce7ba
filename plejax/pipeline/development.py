"""Developing a raw file: its sensor's damage is undone on the linear values, which then become a picture."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import plejax
from plejax.io.camera import BLACK, WHITE, Camera
from plejax.io.document import Document, as_image
from plejax.measure.defects.mosaic import find_hot_pixels, replace_by_neighbours
from plejax.measure.noise.channels import measure_noise
from plejax.measure.noise.sensor import measure_sensor_noise
from plejax.pipeline.arguments import read_mosaic
from plejax.pipeline.layers import Restoration
from plejax.pipeline.options import read_noise
from plejax.pipeline.progress import Progress
from plejax.pipeline.requests import Request
from plejax.spec.curve import Curve
from plejax.spec.damage import KINDS, Damage, noise_model, read_kinds
from plejax.spec.mosaic import read_pattern
from plejax.spec.noise import Noise, for_image
from plejax.spec.preset import Preset, rules_of
from plejax.threads import serial_blas

# The tasks that a development fulfils. Any other is then run on the developed picture.
OWN_TASKS = ("demosaic", "denoise", "restore")


@serial_blas
def sensor_damage(raw: Document, kinds: Collection[str] = KINDS, strength: float = 1.0) -> Damage:
    """The pattern of a raw file, and those of its noise and its defects that are among `kinds`."""
    assert raw.camera is not None
    camera, missing = raw.camera, raw.missing
    cell, defects = None if camera.pattern is None else read_pattern(camera.pattern), None
    if "defects" in kinds and raw.channels == 1 and strength:
        colours, values = np.ones((1, 1, 1), bool) if cell is None else cell, camera.balanced(raw.pixels)
        found = find_hot_pixels(values[..., 0], missing[..., 0], colours, (BLACK, WHITE), strength)
        defects, missing = found if found.any() else None, missing | found[..., None]
    noise = None
    if "noise" in kinds and cell is not None:
        values, gaps, _ = read_mosaic(raw.pixels[..., 0], missing[..., 0], camera.pattern)[0]
        noise = measure_sensor_noise(values, gaps, (camera.black, camera.saturation))
    elif "noise" in kinds:
        # A file that is already demosaiced no longer has a sensor's plain noise.
        noise = measure_noise(raw.pixels, missing)
    return Damage(pattern=cell, noise=noise, defects=defects)


def develop(request: Request, raw: Document, damage: Damage, progress: Progress) -> Restoration:
    """Undo the sensor's damage and develop the picture. The result has its channels last."""
    assert raw.camera is not None
    camera, keywords, image = raw.camera, request.keywords, _balanced_image(raw, damage)
    names = ("preset", "strength", "directions", *["mixture"] * (request.task in OWN_TASKS))
    shared: dict[str, Any] = {name: keywords[name] for name in names if name in keywords} | {
        "progress": progress,
        "full_output": True,
    }
    shared |= {"noise": balanced_noise(damage, camera), "uncertainty": request.uncertainty}
    pattern = camera.pattern
    result = plejax.inpaint(image, **shared) if pattern is None else plejax.demosaic(image, pattern, **shared)
    result = finished(result, camera)
    steps = ("replace the defects",) * (damage.defects is not None) + result.steps
    return replace(result, damage=damage, steps=steps)


def shared_camera(frames: Sequence[Any]) -> Camera | None:
    """The camera with which the frames of a merge are developed; None if they are not raw files."""
    cameras = [frame.camera for frame in frames if isinstance(frame, Document) and frame.camera]
    if not cameras:
        return None
    if len(cameras) < len(frames) or len({camera.pattern for camera in cameras}) > 1:
        raise ValueError("the frames must all be raw files of one pattern, or none of them")
    found = [camera.saturation for camera in cameras if camera.saturation < camera.white]
    return cameras[0]._replace(saturation=max(found, default=cameras[0].white))


def balanced_frame(raw: Document, camera: Camera) -> Any:
    """One raw frame of a merge, balanced for this `shared_camera` and without its hot pixels."""
    assert raw.camera is not None
    raw = replace(raw, camera=camera._replace(black=raw.camera.black))
    return _balanced_image(raw, sensor_damage(raw, ["defects"]))


def _balanced_image(raw: Document, damage: Damage) -> Any:
    """The balanced values as a task takes them, without the defects."""
    assert raw.camera is not None
    values, missing = raw.camera.balanced(raw.pixels), raw.missing
    if damage.defects is not None:
        missing = missing | (defects := np.atleast_3d(damage.defects))
        if damage.pattern is not None:
            # Missing pixels would cost each tile a fill by the solver, which for so few gains nothing.
            missing[..., 0] &= ~replace_by_neighbours(
                values[..., 0], defects[..., 0], missing[..., 0], damage.pattern
            )
    return as_image(values, missing if missing.any() else None)


def finished(result: Restoration, camera: Camera) -> Restoration:
    """A result in balanced values, with its image and error bars developed, and its noise in the file's."""
    balanced, deviations = np.atleast_3d(result.image), result.uncertainty
    if deviations is not None:
        deviations = camera.developed_deviations(balanced, np.atleast_3d(deviations))
    if (noise := result.damage.noise) is not None:
        curves = map(Curve.converted, noise.curves, -camera.offsets / camera.scales, 1 / camera.scales)
        noise = replace(noise, curves=tuple(curves))
    return replace(
        result,
        image=camera.developed(balanced),
        uncertainty=deviations,
        sigma=result.sigma / float(np.sqrt(np.mean(camera.scales**2))),
        damage=replace(result.damage, noise=noise),
        steps=("apply the white balance", *result.steps, "develop the colours"),
    )


def balanced_noise(damage: Damage, camera: Camera) -> Noise | None:
    """The damage's noise in balanced values; None if it has none."""
    noise = noise_model(damage)
    noise = for_image(noise, (1, 1, len(camera.gains))) if len(noise.curves) == 1 else noise
    if len(noise.curves) != len(camera.gains):
        raise ValueError(f"the noise is given for {len(noise.curves)} colours, not {len(camera.gains)}")
    curves = tuple(map(Curve.converted, noise.curves, camera.offsets, camera.scales))
    return replace(noise, curves=curves) if noise else None


def damage_for(request: Request, raw: Document) -> tuple[Damage, Damage]:
    """The sensor's damage that a request is to undo, and the part of it that had to be found."""
    keywords = request.keywords
    kinds = read_kinds(keywords.get("only"), keywords.get("skip", ()))
    given: Damage | None = keywords.get("damage")
    stated = read_noise(keywords.get("sigma"), keywords.get("noise"), True)
    if "noise" not in kinds or not rules_of(Preset(request.preset)).noise_models:
        stated = Damage()
    elif stated is None:
        stated = given
    sought = set(kinds if given is None else ()) - ({"noise"} if stated is not None else set())
    damage = found = sensor_damage(raw, sought, keywords.get("strength", 1.0))
    if stated is not None:
        damage = replace(damage, noise=stated.noise, sigma=stated.sigma)
    if given is not None and "defects" in kinds:
        damage = replace(damage, defects=given.defects)
    return damage, found


def remaining(request: Request, raw: Document) -> Request | None:
    """What is left of a request for the developed picture; None if nothing is."""
    keywords = {name: value for name, value in request.keywords.items() if name not in ("sigma", "noise")}
    if request.task not in OWN_TASKS:
        return replace(request, keywords=keywords)
    done = {"noise", "defects"} if raw.channels == 1 else {"noise"}
    kinds = read_kinds(keywords.get("only"), keywords.get("skip", ())) - done
    if request.task != "restore" or not kinds:
        return None
    if (given := keywords.get("damage")) is not None:
        keywords["damage"] = Damage(psf=given.psf, psf_grid=given.psf_grid, stripes=given.stripes)
    return replace(request, keywords=keywords | {"only": kinds, "mixture": None})
