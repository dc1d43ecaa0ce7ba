"""A process that shares its machine, or that lives for long."""

import os
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

import plejax
from plejax.pipeline.tiling import plan_tiles


def in_new_process(script):
    """With two threads for each BLAS, whatever this machine and its environment would give."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    return subprocess.check_output([sys.executable, "-c", script], text=True, env=environment).split()


@pytest.mark.slow
@pytest.mark.skipif(os.cpu_count() == 1, reason="BLAS has one thread anyway")
@pytest.mark.parametrize("door", ["plejax", "plejax.functional"])
def test_every_blas_has_one_thread_while_a_task_computes_and_gets_the_rest_back(door):
    script = f"""
import jax, numpy, plejax, threadpoolctl
from plejax.functional import steps

def threads(*_):
    print(max(library["num_threads"] for library in threadpoolctl.threadpool_info()))

def split(*arguments, split=steps.split):
    solution = split(*arguments)
    jax.debug.callback(threads, solution.image)
    return solution

steps.split = split
{door}.denoise(numpy.eye(20) * 99, sigma=9, preset="fast")
threads()
"""
    assert in_new_process(script) == ["1", "2"]


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="needs Linux")
def test_compiled_code_is_let_go_when_it_outgrows_its_share_of_the_memory_maps():
    script = """
import numpy
from plejax.functional import programs

programs.MAX_MEMORY_MAPS = 50
double = programs.program(lambda x: 2 * x)
for length in range(1, 100):
    assert double(numpy.ones(length)).sum() == 2 * length
    print(len(open("/proc/self/maps").readlines()))
"""
    maps = np.array(in_new_process(script), int)
    assert np.diff(maps).clip(0).sum() > 200
    assert maps[50:].max() < maps[:50].max() + 25


@pytest.mark.parametrize("kernel", [None, plejax.gaussian_kernel((2, 1, 1))])
def test_volumes_of_all_shapes_share_a_few_tiles(rng, kernel):
    shapes = np.rint(np.exp(rng.uniform(np.log(16), np.log(300), (500, 3)))).astype(int).tolist()
    tiles = {tuple(map(len, plan_tiles(tuple(shape), (1, 1, 1), kernel)[0].box)) for shape in shapes}
    assert len(tiles) < 20


def test_lazy_calls_share_a_name_only_if_they_are_equal(gray):
    def name(image=gray, task=plejax.denoise, **keywords):
        return task(da.from_array(image.copy(), chunks=16), **{"sigma": 2} | keywords).name

    assert name() == name()
    assert name(sigma=None, noise=plejax.Noise.from_gain(2)) == name(
        sigma=None, noise=plejax.Noise.from_gain(2)
    )
    others = [
        name(),
        name(gray.T),
        name(sigma=3),
        name(preset="fast"),
        name(sigma=None, noise=plejax.Noise.from_gain(2)),
        name(sigma=None, noise=plejax.Noise.from_gain(3)),
        name(task=plejax.inpaint, missing=gray > 9),
        name(task=plejax.inpaint, missing=gray > 99),
        name(task=plejax.deblur, psf=np.eye(3)),
        name(task=plejax.deblur, psf=np.eye(3)[::-1]),
    ]
    assert len(set(others)) == len(others)
