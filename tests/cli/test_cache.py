"""The compilation cache is private, and its failures never reach the user."""

import os
import warnings
import zlib
from pathlib import Path

import jax
import numpy as np
import platformdirs
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import plejax
from plejax.cli.cache import compilation_cache
from plejax.pipeline.cache import cache_folder

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(isolated, tmp_path, monkeypatch):
    monkeypatch.setenv("PLEJAX_CACHE_DIR", str(tmp_path / "cache"))
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    return tmp_path / "cache"


def compile_afresh():
    """Compile a function that this process has not seen, as a new run would, and demand silence."""

    def triple(x):
        return 3 * x

    with warnings.catch_warnings(record=True) as shown, compilation_cache():
        assert jax.jit(triple)(np.float32(2)) == 6
    assert not shown


def test_even_quick_compilations_are_kept_and_corrupt_ones_rebuilt(folder):
    compile_afresh()
    (entry,) = folder.glob("*triple*")
    entry.write_bytes(zlib.compress(b"rubbish"))
    compile_afresh()
    assert entry.stat().st_size > 100
    entry.write_bytes(b"")
    compile_afresh()
    assert entry.stat().st_size > 100


def test_read_only_cache_is_bypassed(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "write_bytes", refuse)
    compile_afresh()
    assert not list(folder.iterdir())


def test_folder_that_cannot_be_made_is_bypassed(folder):
    folder.write_text("a file")
    compile_afresh()
    assert cache_folder() is None


def test_other_warnings_pass():
    with pytest.warns(UserWarning, match="other"), compilation_cache():
        warnings.warn("other", stacklevel=1)


@posix
def test_default_folder_is_private(tmp_path, monkeypatch):
    monkeypatch.delenv("PLEJAX_CACHE_DIR")
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name, _: tmp_path / "home" / name)
    assert cache_folder() == tmp_path / "home" / "plejax"
    assert cache_folder().stat().st_mode & 0o777 == 0o700


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_folder_that_others_can_write_is_not_used(folder, mode):
    folder.mkdir()
    folder.chmod(mode)
    assert cache_folder() is None


@posix
def test_folder_of_another_user_is_not_used(monkeypatch):
    someone_else = os.getuid() + 1
    monkeypatch.setattr(os, "getuid", lambda: someone_else)
    assert cache_folder() is None


def test_empty_setting_turns_it_off(monkeypatch):
    monkeypatch.setenv("PLEJAX_CACHE_DIR", "")
    assert cache_folder() is None


def test_users_own_jax_cache_is_respected(folder, tmp_path, monkeypatch):
    own = tmp_path / "own"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(own))
    jax.config.update("jax_compilation_cache_dir", str(own))  # as JAX does on import
    compile_afresh()
    assert (len(list(own.iterdir())), folder.exists()) == (1, False)


def test_the_oldest_entries_go_beyond_the_bound_and_nothing_else_does(folder, monkeypatch):
    monkeypatch.setattr("plejax.pipeline.cache.MAX_BYTES", 250)
    folder.mkdir(0o700)
    names = ["my-cache", *(f"f-{digit * 64}-{kind}" for digit in "01" for kind in ("cache", "trace"))]
    for age, name in enumerate(names):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (age, age))
    with compilation_cache():
        pass
    assert {entry.name for entry in folder.iterdir()} == {names[0], *names[3:]}


def test_the_bound_covers_the_names_that_jax_gives(folder, monkeypatch):
    monkeypatch.setattr("plejax.pipeline.cache.MAX_BYTES", 0)
    compile_afresh()
    assert not list(folder.iterdir())


def test_one_call_turns_it_on_for_a_library(folder):
    assert plejax.cache_compilations() == folder
    assert jax.jit(lambda x: 5 * x)(np.float32(2)) == 10
    assert len(list(folder.glob("*-cache"))) == 1
