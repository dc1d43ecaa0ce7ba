"""`plejax diagnose`: saying what is wrong with a file, in words or as JSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

import plejax
from plejax.cli.findings import in_words
from plejax.cli.report import warnings_about
from plejax.io import files
from plejax.io.errors import blaming
from plejax.io.marks import Marks
from plejax.spec.blurs import as_round

# The version of the JSON's layout. Keys may be added without a new one.
FORMAT_VERSION = 1


def report(path: Path, volume: bool, marks: Marks, max_megapixels: float, as_json: bool) -> str:
    """One line on the file's first picture or volume."""
    with warnings_about(path) as warnings, blaming(path):
        (document,) = marks.apply(files.load(path, max_megapixels, volume, lazy=True)[:1], max_megapixels)
        damage = plejax.diagnose(document)
    if not as_json:
        return f"{path}: {in_words(damage)}"
    shares = {"missing": damage.missing, "overlay": damage.overlay, "defect": damage.defects}
    return json.dumps(
        {
            "version": FORMAT_VERSION,
            "file": str(path),
            "summary": in_words(damage),
            **{f"{name}_share": 0.0 if mask is None else float(mask.mean()) for name, mask in shares.items()},
            **_noise_fields(damage.noise, document.unit),
            "stripes": damage.stripes and str(damage.stripes),
            "blur": None if damage.psf is None else _blur_fields(damage.psf),
            "warnings": list(dict.fromkeys(warnings)),
        }
    )


def _blur_fields(kernel: Float[np.ndarray, "h w"]) -> dict[str, Any]:
    """The kind of an estimated blur, and its size in pixels."""
    blur = as_round(kernel)
    return (
        {"kind": blur.kind, "size": round(blur.size, 2)} if blur else {"kind": "shake", "size": len(kernel)}
    )


def _noise_fields(noise: plejax.Noise | None, unit: float) -> dict[str, Any]:
    """The noise as plain numbers in the file's own values, which are the pixels' divided by `unit`."""
    assert noise is not None
    curves = [
        {"values": (curve.intensities / unit).tolist(), "sigmas": (np.sqrt(curve.variances) / unit).tolist()}
        for curve in noise.curves
    ]
    described = {
        "channels": curves,
        "correlated": len(noise.power) > 1,
        "level_map": None if noise.level_map is None else noise.level_map.gains.round(3).tolist(),
        "fixed_share": noise.fixed_share,
    }
    return {
        "noise": described if any(curve.variances.any() for curve in noise.curves) else None,
        "jpeg_steps": None if noise.jpeg is None else noise.jpeg.steps.astype(int).tolist(),
    }
