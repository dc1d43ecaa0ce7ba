"""Developing a raw file: its sensor's damage is undone on the linear values, which then become a picture."""

from collections.abc import Collection, Iterator, Mapping, Sequence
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
from plejax.spec.damage import KINDS, Damage, read_kinds
from plejax.spec.mosaic import read_pattern
from plejax.spec.noise import Noise, for_image, white_noise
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
    if "defects" in kinds and cell is not None and strength:
        found = find_hot_pixels(
            camera.balanced(raw.pixels)[..., 0], missing[..., 0], cell, (BLACK, WHITE), strength
        )
        defects, missing = found if found.any() else None, missing | found[..., None]
    noise = None
    if "noise" in kinds and cell is not None:
        values, gaps, _ = read_mosaic(raw.pixels[..., 0], missing[..., 0], camera.pattern)[0]
        noise = measure_sensor_noise(values, gaps, (camera.black, camera.saturation))
    elif "noise" in kinds:
        # Whatever demosaiced the file has also changed its noise.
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


def balanced_frames(frames: Sequence[Any]) -> Iterator[Any]:
    """Yield the frames of a merge. Raw files are balanced as the first one is, without their hot pixels."""
    cameras = [frame.camera if isinstance(frame, Document) else None for frame in frames]
    for index, (frame, camera) in enumerate(zip(frames, cameras, strict=True)):
        if (camera and camera.pattern, not camera) != (cameras[0] and cameras[0].pattern, not cameras[0]):
            raise ValueError(f"frame {index} and the first are not both raw files of one pattern")
        if camera and cameras[0]:
            raw = replace(frame, camera=cameras[0]._replace(black=camera.black))
            frame = _balanced_image(raw, sensor_damage(raw, ["defects"]))
        yield frame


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
    noise = white_noise(Curve.constant(damage.sigma**2)) if damage.noise is None else damage.noise
    noise = for_image(noise, (1, 1, len(camera.gains))) if len(noise.curves) == 1 else noise
    if len(noise.curves) != len(camera.gains):
        raise ValueError(f"the noise is given for {len(noise.curves)} colours, not {len(camera.gains)}")
    curves = tuple(map(Curve.converted, noise.curves, camera.offsets, camera.scales))
    return replace(noise, curves=curves) if noise else None


def damage_for(request: Request, raw: Document) -> Damage:
    """What the request states of the sensor's damage, and what it leaves to be found."""
    keywords = request.keywords
    kinds = read_kinds(keywords.get("only"), keywords.get("skip", ()))
    stated = read_noise(keywords.get("sigma"), keywords.get("noise"), True)
    if "noise" not in kinds or not rules_of(Preset(request.preset)).noise_models:
        stated = Damage()
    given: Damage | None = keywords.get("damage")
    sought = () if given else kinds - {"noise"} if stated else kinds
    damage = sensor_damage(raw, sought, keywords.get("strength", 1.0))
    if given and "defects" in kinds:
        damage = replace(damage, defects=given.defects)
    noise = stated or given or damage
    return replace(damage, noise=noise.noise, sigma=noise.sigma)


def remaining(request: Request) -> Request | None:
    """What is left of a request for the developed picture; None if nothing is."""
    keywords: Mapping[str, Any] = {
        name: value for name, value in request.keywords.items() if name not in ("sigma", "noise")
    }
    if request.task not in OWN_TASKS:
        return replace(request, keywords=keywords)
    kinds = read_kinds(keywords.get("only"), keywords.get("skip", ())) - {"noise", "defects"}
    if request.task != "restore" or not kinds:
        return None
    given = keywords.get("damage")
    damage = given and Damage(psf=given.psf, psf_grid=given.psf_grid, stripes=given.stripes)
    return replace(request, keywords={**keywords, "only": kinds, "damage": damage, "mixture": None})
