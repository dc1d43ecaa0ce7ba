"""Image restoration without training data, by piecewise linear estimators (Yu, Sapiro and Mallat 2012).

The tasks here take and return NumPy arrays. `plejax.core` and `plejax.solvers` hold the JAX parts.
"""

from importlib.metadata import version

from plejax.core import Mixture
from plejax.measure.model import Noise
from plejax.restore.blur import Blur, estimate_blur
from plejax.restore.kernels import gaussian_kernel
from plejax.restore.mixtures import load_mixture, save_mixture
from plejax.restore.noise import estimate_noise
from plejax.restore.pipeline import Restoration
from plejax.restore.presets import PRESETS, Preset
from plejax.restore.tasks import deblur, demosaic, denoise, inpaint, zoom

__version__ = version("plejax")

__all__ = [
    "PRESETS",
    "Blur",
    "Mixture",
    "Noise",
    "Preset",
    "Restoration",
    "deblur",
    "demosaic",
    "denoise",
    "estimate_blur",
    "estimate_noise",
    "gaussian_kernel",
    "inpaint",
    "load_mixture",
    "save_mixture",
    "zoom",
]
