"""Images of several tiles: seams, large holes, lazy arrays and several devices."""

import gc
import os
import subprocess
import sys
import time

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import psnr
from skimage import data
from skimage.restoration import inpaint_biharmonic

import plejax
from experiments.harness import masks, protocol
from plejax.core.fill import smooth_fill
from plejax.measure.patterns import find_pattern
from plejax.pipeline.tiling import plan_tiles


@settings(max_examples=100)
@given(st.integers(1, 900), st.integers(1, 900), st.integers(0, 80))
def test_cores_partition_the_image_and_have_their_context(height, width, radius):
    halo, owners = 2 * radius + 8, np.zeros((height, width), int)
    for box, core in plan_tiles((height, width), kernel=np.eye(2 * radius + 1)):
        owners[np.ix_(*core)] += 1
        for outer, inner, side in zip(box, core, owners.shape, strict=True):
            assert inner.start - outer.start >= (halo if inner.start else radius)
            assert outer.stop - inner.stop >= (halo if inner.stop < side else radius)
    assert (owners == 1).all()


def test_only_tiles_near_damage_are_solved():
    image, missing = np.tile(data.camera(), (3, 3)), np.zeros((1536, 1536), bool)
    missing[700:703, 100:160] = True
    result = plejax.inpaint(image, missing, preset="fast", full_output=True)
    assert (result.labels[missing] >= 0).all()
    assert (result.labels >= 0).mean() < 0.01


@pytest.mark.slow
def test_thin_damage_is_a_decibel_above_biharmonic(rng):
    clean, gains = data.camera()[60:240, 150:330].astype(float), []
    for maker in masks.THIN:
        missing = maker(clean.shape, rng)
        gains.append(
            psnr(clean, plejax.inpaint(clean, missing)) - psnr(clean, inpaint_biharmonic(clean, missing))
        )
    assert np.mean(gains) > 1


@pytest.mark.slow
def test_large_holes_are_smooth_across_tiles_and_above_biharmonic_on_average():
    clean, missing = data.camera().astype(float), np.zeros((512, 512), bool)
    holes = [
        np.s_[210:300, 200:310],
        *(np.s_[i : i + 50, j : j + 50] for i in (0, 110, 380) for j in (80, 230, 400)),
    ]
    for hole in holes:
        missing[hole] = True
    restored, peer = plejax.inpaint(clean, missing, preset="fast"), inpaint_biharmonic(clean, missing)
    assert np.mean([psnr(clean[hole], restored[hole]) - psnr(clean[hole], peer[hole]) for hole in holes]) > 0
    for axis in (0, 1):
        assert np.abs(np.diff(restored[226:284, 216:294], 2, axis=axis)).max() < 1.5


def test_the_smooth_fill_minimises_its_energy(rng):
    values, known = rng.normal(size=(9, 9, 1)), rng.random((9, 9, 1)) < 0.3
    steps = np.diff(np.eye(9), axis=0)
    laplacian = np.kron(steps.T @ steps, np.eye(9)) + np.kron(np.eye(9), steps.T @ steps)
    gradient = (laplacian @ laplacian + 0.05 * laplacian) @ smooth_fill(values, known, 200).ravel()
    assert_allclose(gradient[~known.ravel()], 0, atol=5e-3)


@given(st.integers(1, 8), st.integers(2, 8), st.integers(0, 100))
def test_periodic_masks_are_found_under_other_damage_and_random_ones_are_not(down, across, seed):
    rng = np.random.default_rng(seed)
    cell = rng.random((down, across, 1)) < 0.5
    cell[0, :2, 0] = True, False
    known = np.tile(cell, (100, 100, 1))[:100, :90]
    found = find_pattern(~known | (rng.random(known.shape) < 0.01))
    assert_array_equal(np.tile(found, (100, 100, 1))[:100, :90], known)
    assert find_pattern(rng.random(known.shape) < rng.uniform(0.01, 0.99)) is None


LAZY = {
    "inpaint": lambda clean: protocol.randomly_masked(clean, 0.5, 0),
    "zoom": protocol.subsampled,
    "deblur": lambda clean: protocol.blurred(clean, plejax.gaussian_kernel(1, 5), 3.0, 0),
    "denoise": lambda clean: protocol.noisy(clean, 20.0, 0),
}


@pytest.mark.parametrize("task", LAZY)
@pytest.mark.slow
def test_zarr_to_zarr_is_lazy_and_matches_memory(task, tmp_path, monkeypatch):
    monkeypatch.setattr("plejax.pipeline.lazy._BLOCK", 192)
    clean = data.camera()[100:332, 150:230].astype(float)
    case = LAZY[task](clean)
    arguments = [array for array in (case.missing, case.psf) if array is not None]
    da.from_array(case.observed, chunks=64).to_zarr(tmp_path / "in.zarr")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        lazy = getattr(plejax, task)(da.from_zarr(tmp_path / "in.zarr"), *arguments, preset="fast")
    lazy.to_zarr(tmp_path / "out.zarr")
    restored = da.from_zarr(tmp_path / "out.zarr").compute()
    expected = getattr(plejax, task)(case.observed, *arguments, preset="fast")
    assert psnr(clean, restored) == pytest.approx(psnr(clean, expected), abs=0.05)
    # A seam would be a row that is much worse than it is in memory.
    rows = [((image - clean) ** 2).mean(axis=1) for image in (restored, expected)]
    assert (rows[0] < 1.5 * rows[1] + 2).all()


@pytest.mark.parametrize("persist", [False, True])
def test_lazy_arrays_run_on_a_cluster(gray, persist):
    gray[7, 5:30] = np.nan
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "processes": False}
    with distributed.Client(n_workers=1, **options):
        image = da.from_array(gray, chunks=16) * 1
        lazy = plejax.inpaint(image.persist() if persist else image, preset="fast")
        gc.collect()  # The result alone must keep a persisted input alive.
        time.sleep(0.5)
        restored = lazy.compute()
    assert psnr(plejax.inpaint(gray, preset="fast"), restored) > 55


def test_lazy_arrays_keep_dtype_and_channels_and_are_checked_at_once(colour):
    image, missing = np.moveaxis(colour, 2, 0).astype(np.uint8), np.eye(44)
    lazy = plejax.inpaint(
        da.from_array(image, chunks=(1, 10, 10)), da.from_array(missing), channel_axis=0, preset="fast"
    )
    assert lazy.dtype == np.uint8
    assert_allclose(lazy.compute(), plejax.inpaint(image, missing, channel_axis=0, preset="fast"), atol=1)
    with pytest.raises(ValueError, match="mask's shape"):
        plejax.inpaint(da.zeros((9, 9)), missing)


@pytest.mark.slow
def test_four_devices_share_the_tiles_and_agree_with_one(tmp_path):
    program = """
import numpy as np, plejax
from plejax.pipeline import devices
used, sharded = set(), devices.sharded
def watched(mesh):
    return lambda *stack: (result := sharded(mesh)(*stack), used.update(result.image.devices()))[0]
devices.sharded = watched
np.save("out.npy", plejax.inpaint(np.load("in.npy"), preset="fast"))
assert len(used) == 4, used
"""
    image = data.camera().astype(float)
    image[20::150, 20::150] = np.nan
    np.save(tmp_path / "in.npy", image)
    subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        check=True,
    )
    assert_allclose(np.load(tmp_path / "out.npy"), plejax.inpaint(image, preset="fast"), atol=1e-3)
