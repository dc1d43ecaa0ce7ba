"""Settings for every test: checked shapes, strict broadcasting, and seeded, quick Hypothesis."""

import gc
import os

import jax
import jaxlib
import numpy as np
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook
from skimage import data

with install_import_hook(["plejax.core", "plejax.solvers"], "shapes.check"):
    import plejax.solvers  # noqa: F401

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# The images here are tiny, so the time is nearly all the compiler's, and optimising takes most of that.
# An XLA that does not know a flag aborts.
_FLAGS = ["--xla_backend_optimization_level=0"]
if jaxlib.__version__.startswith("0.10."):
    # Every core has a worker, so compiling a program in parallel parts would only add work.
    _FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
# Tracing takes the rest. It makes many small objects, and records a traceback for each operation.
gc.set_threshold(50_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def gray():
    """44x44 pixels with edges and flat parts: small enough to share the smallest tile's compilations."""
    return data.camera()[130:174, 230:274].astype(float)


@pytest.fixture
def colour():
    return data.astronaut()[80:124, 180:224].astype(float)


@pytest.fixture
def compilations():
    """Grows by one with each compilation."""
    seen = []

    def listen(event, *_, **__):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
