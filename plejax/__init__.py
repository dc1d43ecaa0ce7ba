"""Image restoration without training data, by piecewise linear estimators (Yu, Sapiro and Mallat 2012).

The tasks here take and return NumPy arrays. `plejax.functional` has them as pure JAX functions, `plejax.core`
and `plejax.solvers` hold their parts, and `plejax.io` reads and writes files.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from plejax.core import Mixture
    from plejax.io.mixtures import load_mixture, save_mixture
    from plejax.measure.blur import Blur
    from plejax.pipeline.cache import cache_compilations
    from plejax.pipeline.estimates import diagnose, estimate_blur, estimate_noise, estimate_psf
    from plejax.pipeline.layers import Restoration
    from plejax.pipeline.linear import solve
    from plejax.pipeline.merge import merge
    from plejax.pipeline.tasks import batch, deblur, demosaic, denoise, inpaint, restore, zoom
    from plejax.spec.checks import InputWarning
    from plejax.spec.damage import Damage
    from plejax.spec.kernels import gaussian_kernel
    from plejax.spec.microscope import microscope_psf
    from plejax.spec.noise import Noise
    from plejax.spec.preset import PRESETS, Preset

__all__ = [
    "PRESETS",
    "Blur",
    "Damage",
    "InputWarning",
    "Mixture",
    "Noise",
    "Preset",
    "Restoration",
    "batch",
    "cache_compilations",
    "deblur",
    "demosaic",
    "denoise",
    "diagnose",
    "estimate_blur",
    "estimate_noise",
    "estimate_psf",
    "gaussian_kernel",
    "inpaint",
    "load_mixture",
    "merge",
    "microscope_psf",
    "restore",
    "save_mixture",
    "solve",
    "zoom",
]

# Names are imported on first use, because importing JAX takes longer than all else that `--help` does.
_HOMES = {
    "core": ("Mixture",),
    "io.mixtures": ("load_mixture", "save_mixture"),
    "measure.blur": ("Blur",),
    "pipeline.cache": ("cache_compilations",),
    "pipeline.estimates": ("diagnose", "estimate_blur", "estimate_noise", "estimate_psf"),
    "pipeline.layers": ("Restoration",),
    "pipeline.linear": ("solve",),
    "pipeline.merge": ("merge",),
    "pipeline.tasks": ("batch", "deblur", "demosaic", "denoise", "inpaint", "restore", "zoom"),
    "spec.checks": ("InputWarning",),
    "spec.damage": ("Damage",),
    "spec.kernels": ("gaussian_kernel",),
    "spec.microscope": ("microscope_psf",),
    "spec.noise": ("Noise",),
    "spec.preset": ("PRESETS", "Preset"),
}
_PACKAGES = ("core", "functional", "io", "solvers")


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("plejax")
    if name in _PACKAGES:
        return importlib.import_module(f"plejax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f"plejax.{home}"), name))
    raise AttributeError(f"module 'plejax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES, "__version__"]
