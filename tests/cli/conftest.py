"""Fixtures of the command's tests: a scratch folder, a private cache, and trivial restorations."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from jax.experimental.compilation_cache import compilation_cache

import plejax
from plejax.cli import main
from plejax.spec.axes import is_lazy, stretched
from plejax.spec.enlargement import read_enlargement


@pytest.fixture(autouse=True)
def isolated(tmp_path, tmp_path_factory, monkeypatch):
    """Run in an empty folder, away from the user's cache, and leave JAX's settings as they were."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PLEJAX_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "plejax-cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    settings = {name: getattr(jax.config, name) for name in names}
    yield
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def noise():
    """Random samples that use the whole range of their dtype."""
    random = np.random.default_rng(0)

    def make(shape, dtype=np.uint8):
        if np.dtype(dtype).kind == "f":
            return random.normal(size=shape).astype(dtype)
        return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)

    return make


@pytest.fixture
def run():
    """Run a command line, check its exit code, and return what it said on standard error."""

    def invoke(line, code=0):
        result = CliRunner().invoke(main, line, prog_name="plejax", catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.stderr

    return invoke


@pytest.fixture
def calls(monkeypatch):
    """Replace the restorations by ones that fill holes with 7 and repeat pixels, and record their calls."""
    made = []

    def stand_in(image, *_, **arguments):
        missing = None if is_lazy(image) else np.ma.getmaskarray(image)
        made.append(SimpleNamespace(image=image, missing=missing, arguments=arguments))
        axes = image.ndim - (arguments.get("channel_axis") is not None)
        filled = image if is_lazy(image) else np.ma.filled(image, 7)
        factor, size = arguments.get("factor", 1), arguments.get("size")
        result = stretched(
            filled, read_enlargement(image.shape[:axes], None if size else factor, size, None).size
        )
        return np.dstack([result] * 3) if "pattern" in arguments else result

    for name in ("inpaint", "zoom", "deblur", "denoise", "demosaic"):
        monkeypatch.setattr(plejax, name, stand_in)
    return made
